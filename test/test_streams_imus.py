"""IMUs that repeat, fail or share a topic are mended or named, and sound ones that look alike are left alone."""

import logging
from dataclasses import replace

import numpy as np
import pytest
import sensor_messages as sm
from faulty_streams import deskewed, is_free_of_advice, outcome, restamped, seconds, simulated_walk, with_readings
from hypothesis import given, settings
from hypothesis import strategies as st

from dlio_py import Odometry, load_config
from dlio_py.common.geometry import rotation_from_vector
from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.imu import ImuStream
from dlio_py.sim.devices import PERFECT_IMU, Lidar
from dlio_py.sim.messages import IMU_TOPIC, imu_message, messages
from dlio_py.sim.motion import wander
from dlio_py.sim.recording import RawScan, arrival_ns, simulate


@pytest.fixture
def walk():
    return simulated_walk()


def frozen(start, end, half=slice(None)):
    def change(rows, times):
        inside = (times >= start) & (times < end)
        rows[inside, half] = rows[inside][0, half]

    return change


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (frozen(4, 6), "readings are frozen"),
        (frozen(4, 99), "readings are frozen"),
        (frozen(4, 6, slice(0, 3)), "gyro is frozen"),
        (frozen(4, 6, slice(3, 6)), "accelerometer is frozen"),
        (frozen(0, 99), "IMU sends constant"),
        (frozen(0, 99, slice(3, 6)), "accelerometer sends constant"),
    ],
)
def test_repeats_are_a_gap_and_are_named(tmp_path, walk, change, words):
    error, tilt, said = outcome(tmp_path, with_readings(walk, change))
    assert error < 0.05 and tilt < 5 and words in said and is_free_of_advice(said)


def cleaned(readings, stamps_ns=None):
    stream, kept = ImuStream(load_config().imu, "IMU", log := LogOnce.unheard()), []
    for stamp_ns, row in zip(stamps_ns or range(10**9, 10**11, 5 * 10**6), readings.tolist(), strict=False):
        kept += stream.add(sm.imu(stamp_ns, row[:3], row[3:]), stamp_ns)
    return np.array([item.value for item in kept + stream.flush()]), log


@given(seed=st.integers(0, 999), kind=st.sampled_from(["coarse", "copied", "shaken"]))
@settings(max_examples=30)
def test_a_coarse_a_copying_or_a_shaken_imu_is_sound(seed, kind):
    rng = np.random.default_rng(seed)
    readings = rng.normal((0.002, 0, 0, 0.1, 0, 9.8), np.repeat([0.002, 0.02], 3), (600, 6))
    if kind == "coarse":
        readings = (readings / np.repeat([0.01, 0.1], 3)).round() * np.repeat([0.01, 0.1], 3)
    elif kind == "copied":  # a slow accelerometer beside a fast gyro
        readings[:, 3:] = readings[::4, 3:].repeat(4, 0)
    else:  # at a half, a third or a quarter of the sample rate
        phases = 2 * np.pi * np.arange(600) / rng.integers(2, 5) + rng.uniform(0, 6)
        readings[:, 3:] += np.outer(np.sin(phases), rng.normal(0, 3, 3))
    kept, log = cleaned(readings)
    assert len(kept) == 600 and np.isfinite(kept).all()
    assert log.faults.keys() <= ({"imu.alternates"} if kind == "shaken" else set())


def test_a_simulator_without_noise_may_rest(tmp_path):
    assert not outcome(tmp_path, simulate(5.0, imu=PERFECT_IMU))[2]


def with_second_imu(recording, turn, frame, lag_ns=1_700_000):
    R, rng = rotation_from_vector(turn), np.random.default_rng(0)
    others = (
        s._replace(
            stamp_ns=s.stamp_ns + lag_ns,
            gyro=R @ s.gyro + rng.normal(0, 0.003, 3),
            accel=R @ s.accel + rng.normal(0, 0.03, 3),
        )
        for s in recording.imu
    )
    rows = messages(recording) + [(IMU_TOPIC, arrival_ns(s), imu_message(s, frame)) for s in others]
    return sorted(rows, key=lambda row: row[1])


@pytest.mark.parametrize(
    ("turn", "frame", "lag_ns"),
    [
        ((0, 0.5, 0), "imu_link", 1_700_000),
        ((2, 0, 0), "imu_link", 2_500_000),
        ((0, 0, 3), "imu_link", 0),
        ((0, 0.5, 0), "rear", 99),
    ],
)
def test_two_imus_on_one_topic(tmp_path, walk, turn, frame, lag_ns):
    error, tilt, said = outcome(tmp_path, walk, with_second_imu(walk, turn, frame, lag_ns))
    assert error < (0.01 if frame == "rear" else 0.05) and tilt < 5
    assert "two IMUs" in said and "multi_topic" in said and is_free_of_advice(said)


def spoilt(half, scale=0.0, offset=0.0, since=0.0):
    def change(rows, times):
        rows[times >= since, half] += offset + scale * np.random.default_rng(0).normal(size=((times >= since).sum(), 3))

    return change


@pytest.mark.parametrize(
    "change",
    [
        spoilt(slice(3, 6), 1e20),
        spoilt(slice(3, 6), 40),
        spoilt(slice(3, 6), 20),
        spoilt(slice(3, 6), 1e20, since=4),
        spoilt(slice(3, 6), offset=(17, 0, 0)),
    ],
)
def test_a_sound_gyro_outlives_its_accelerometer(tmp_path, walk, change):
    error, tilt, said = outcome(tmp_path, with_readings(walk, change))
    assert error < 0.02 and tilt < 2 and "gyro is used alone" in said and is_free_of_advice(said)


def test_an_accelerometer_that_goes_far_off_is_given_up(tmp_path, walk):
    error, tilt, said = outcome(tmp_path, with_readings(walk, spoilt(slice(3, 6), offset=(12, 0, 0), since=4)))
    assert error < 0.03 and tilt < 2 and "use_accel: false" in said and is_free_of_advice(said)


def test_an_accelerometer_alone_levels_odom(tmp_path):
    def leaning(times):
        positions, angles = wander()(times)
        return positions, angles + (0.4, 0, 0)

    _, tilt, said = outcome(tmp_path, with_readings(simulate(3.0, motion=leaning), spoilt(slice(0, 3), 1e20)))
    assert tilt < 2 and "only levels odom" in said


def test_a_fault_that_is_over_no_longer_hides_another(tmp_path, walk):
    rows = restamped(with_readings(walk, frozen(1.5, 1.8)), imu=lambda t: t + 0.05)
    said = outcome(tmp_path, walk, rows)[2]
    assert "frozen" in said and "IMU's stamps are 50 ms" in said


def test_two_imus_that_could_be_a_vibration_give_no_extrinsic(tmp_path, walk):
    said = outcome(tmp_path, walk, with_second_imu(walk, (0, 0, 1.57), "imu_link", 2_500_000))[2]
    assert "two IMUs" in said and is_free_of_advice(said)


def test_a_fault_withholds_and_withdraws_advice():
    log = LogOnce.unheard()
    log.advise("offset", "Paste this.")
    log.fault("frozen", "It is frozen.")
    log.advise("extrinsic", "Paste that.")
    assert log.warnings == ["It is frozen. Do not use the calibration that was printed before."]


def test_a_hard_swing_is_followed_through_a_gap_in_the_imu(tmp_path):
    def swung(times):
        positions, angles = wander()(times)
        return positions, angles + np.clip(times - 1, 0, 1)[:, None] * np.sin(np.outer(times, (7, 8.3, 6))) * (
            0.25,
            0.2,
            0.6,
        )

    swing = simulate(7.0, motion=swung, lidars=[Lidar(beams=32, elevation=(-40, 40))])
    error, tilt, _ = outcome(
        tmp_path, replace(swing, imu=[s for s in swing.imu if not 3 < seconds(swing, s.stamp_ns) < 5])
    )
    assert error < 0.06 and tilt < 5


@pytest.mark.parametrize("fault", ["deskewed", "frozen", "gyro is used alone", "jitter", "slews"])
def test_the_api_mends_them_too(walk, caplog, fault):
    recording = {
        "deskewed": lambda: deskewed(walk, 0),
        "frozen": lambda: with_readings(walk, frozen(4, 6)),
        "gyro is used alone": lambda: with_readings(walk, spoilt(slice(3, 6), 1e20)),
    }.get(fault, lambda: walk)()
    odometry, estimates, rng = Odometry(), [], np.random.default_rng(0)
    with caplog.at_level(logging.WARNING):
        for event in recording.events():
            if isinstance(event, RawScan):
                late_ns = int(rng.uniform(-15e6, 15e6)) * (fault == "jitter")
                estimates += odometry.add_scan(event.stamp_ns + late_ns, event.points, event.times)
            else:
                odometry.add_imu(
                    event.stamp_ns + (event.stamp_ns - walk.start_ns) // 30 * (fault == "slews"), *event[1:]
                )
    error = walk.ate([e.stamp_ns for e in estimates], [e.pose[:3, 3] for e in estimates])
    # It cannot read its input again, so the first second's sweeps stay as they were deskewed a second time.
    assert error < (0.08 if fault == "deskewed" else 0.05) and fault in caplog.text and is_free_of_advice(caplog.text)
