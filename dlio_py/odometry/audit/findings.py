"""What the audit tells the user: each cause, with the lines that mend it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dlio_py.config.schema import ImuConfig
from dlio_py.odometry import tuning
from dlio_py.odometry.audit.gyro import Calibration, rotation_lines
from dlio_py.odometry.audit.imu_axes import Convention
from dlio_py.sensors.measurements import Scan

DEGREES = "The gyro is in deg/s, not rad/s, and is converted. Set `imu.gyro_unit: deg/s` to say so."


def constant(sensor: str, effect: str) -> str:
    return (
        f"The {sensor} sends constant readings while the scans show motion: {effect}. Check its cable and its driver."
    )


def contradiction(found: Calibration | None) -> str:
    """No cause is known, so it says what has been ruled out."""
    text = "The gyro contradicts the scans: running LiDAR-only while that lasts."
    if found is None or found.is_sound:
        return f"{text} The cause is not known yet. More turning may show it, and so may `dlio check`."
    return (
        f"{text} No unit, scale or rotation of the gyro makes them agree, nor a clock offset of up to "
        f"{tuning.MAX_TIME_OFFSET} s. That leaves an IMU on another body, or scans that do not show the turns."
    )


def wrong_rate(scale: float, is_clock: bool) -> str:
    text = f"The scans turn {scale:.2f} times as fast as the gyro says"
    if is_clock:
        return (
            f"{text}, and their arrival shows why: the sensors' clock has the wrong rate, {1 / scale:.2f} of the "
            "true one. The path is right, but its speeds are not. Mend the driver's time source."
        )
    return (
        f"{text}. Either the driver scales the gyro wrongly, or the stamps run at {1 / scale:.2f} times the true rate."
    )


def slew(rate: float) -> str:
    change = f"{'gains' if rate > 0 else 'loses'} {abs(rate) * 1e3:.{0 if abs(rate) > 5e-3 else 2}f} ms"
    return (
        f"The IMU's clock slews against the LiDAR's: it {change} a "
        "second, as both the arrival times and the gyro show. That is followed while the robot turns, and no fixed "
        "offset mends it. Let NTP or PTP settle before starting."
    )


def far_off(accel: float) -> str:
    return f"The accelerometer is off by some {accel:.0f} m/s^2, so what it reads is not gravity and motion."


def too_noisy(density: float) -> str:
    return (
        f"The accelerometer's noise of {density:.1f} m/s^2/sqrt(Hz) drowns the motion, and the scans disagree with it."
    )


def gyro_alone(cause: str, begins_anew: bool) -> str:
    effect = f"The gyro is used alone{', and odometry begins anew' * begins_anew}."
    return f"{cause} {effect} Mend it, or set `imu.use_accel: false`."


def toppled(found: Calibration) -> str:
    return (
        f"The gyro's turns disagree with the scans' by {math.degrees(found.least_rotation):.0f} deg, which has toppled "
        "the map. Odometry begins anew, without the IMU. Mend the fault named before, and the cause may show."
    )


def time_offset(seconds: float, lidar: str) -> str:
    return (
        f"The IMU's stamps are {abs(seconds) * 1e3:.0f} ms {'ahead of' if seconds > 0 else 'behind'} the LiDAR's. That "
        f"is estimated and corrected; to remove it, synchronise the two, or add {seconds:.3f} to "
        f"`lidars.{lidar}.time_offset`."
    )


def accel_bias(bias: tuple[float, ...]) -> str:
    return (
        f"The accelerometer has a bias of {math.hypot(*bias):.2f} m/s^2, which tilts odom. It is estimated, and these "
        f"lines remove it from the start:\nimu:\n  accel_bias: {list(bias)}"
    )


def not_gravity(accel: float) -> str:
    return (
        f"What the accelerometer reads is not gravity and motion alone: it is off by {accel:.1f} m/s^2 or more. The "
        "robot has turned too little to show all of that, so odom may lean. Calibrate the accelerometer."
    )


def lean(angle: float) -> str:
    return (
        f"The odom frame leans by {math.degrees(angle):.1f} deg, and stays so, as it must not jump. The cause is an "
        "accelerometer bias, the extrinsic's rotation, or a start while speeding up."
    )


def disagreement(accel: float) -> str:
    return (
        f"The IMU and the scans disagree by {accel:.2f} m/s^2, and the scans are trusted. Either the accelerometer's "
        "bias has changed, or the room itself moves. For elevators, set `imu.follow_elevators`."
    )


def rotation(found: Calibration, scan: Scan, effect: str = "") -> str:
    text = (
        f"The extrinsic of LiDAR {scan.lidar} is wrong: the gyro's turns disagree with the scans' "
        f"by {math.degrees(found.least_rotation):.0f} deg.{effect}"
    )
    if not found.is_determined:
        text += " The robot has turned about one axis only, so the twist about that axis is a guess."
    lines = rotation_lines(scan.lidar, found.rotation @ scan.T_imu_lidar[:3, :3], scan.T_imu_lidar[:3, 3])
    return f"{text} This rotation fits:\n{lines}"


def convention(imu: ImuConfig, found: Convention) -> tuple[ImuConfig, str, str]:
    """The amended configuration, the warning, and the lines in it."""
    effect = "Odometry begins anew, as with these lines"
    if not found.has_gravity:
        imu, lines = replace(imu, use_accel=False), "\n  use_accel: false"
        cause = "The IMU's acceleration lacks gravity, which a filter has removed. Give `imu.topic` its raw data."
    elif found.accel_scale != 1:  # the sensors layer owns that unit
        imu, lines, effect = replace(imu, accel_unit="m/s^2"), "\n  accel_unit: m/s^2", "These lines mend that"
        cause = "The IMU's acceleration is in m/s^2, but was taken to be in g."
    else:
        gyro = tuple(np.multiply(imu.gyro_signs or 1.0, found.gyro).tolist())
        accel = tuple(np.multiply(imu.accel_signs or 1.0, found.accel).tolist())
        imu, lines, causes = replace(imu, gyro_signs=gyro, accel_signs=accel), "", []
        for key, name, signs, whole in (
            ("accel", "accelerometer", found.accel, accel),
            ("gyro", "gyro", found.gyro, gyro),
        ):
            if axes := " and ".join(axis for axis, sign in zip("xyz", signs, strict=True) if sign < 0):
                lines += f"\n  {key}_signs: {[round(sign) for sign in whole]}"
                causes.append(f"its {name} is negated" if max(signs) < 0 else f"its {name} is mirrored in {axes}")
        cause = f"The IMU's axes have the wrong sign: {', and '.join(causes)}."
    return imu, f"{cause} {effect}:\nimu:{lines}", lines
