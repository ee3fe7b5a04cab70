"""Streams that are not what they claim to be are mended or named, and sound ones that look alike are left alone."""

import logging
from dataclasses import replace

import numpy as np
import pytest
import sensor_messages as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from routes import lined, planar

from dlio_py import Odometry, load_config, run
from dlio_py.cli.main import main
from dlio_py.common.geometry import apply, invert, rotation_from_vector, transform
from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.imu import ImuStream
from dlio_py.sim.devices import PERFECT_IMU, Lidar
from dlio_py.sim.messages import IMU_TOPIC, imu_message, messages, write_bag
from dlio_py.sim.motion import poses, straight, wander
from dlio_py.sim.recording import RawScan, arrival_ns, simulate

ADVICE = "IMU's stamps are", "extrinsic of LiDAR", "saturates", "contradicts", "bias has changed"
REAR = Lidar("rear", transform((-0.6, 0, 0.15), (0, 0, 1, 0)), phase=0.03)


@pytest.fixture(scope="module")
def walk():
    return simulate(10.0, motion=wander(2.0))


def seconds(recording, stamp_ns):
    return (stamp_ns - recording.start_ns) * 1e-9


def with_readings(recording, change):
    """`change` gets rows of gyro and accel, and their times, and alters them in place."""
    rows = np.array([s.gyro + s.accel for s in recording.imu])
    change(rows, np.array([seconds(recording, s.stamp_ns) for s in recording.imu]))
    samples = [
        s._replace(gyro=tuple(r[:3]), accel=tuple(r[3:])) for s, r in zip(recording.imu, rows.tolist(), strict=True)
    ]
    return replace(recording, imu=samples)


def frozen(start, end, half=slice(None)):
    def change(rows, times):
        inside = (times >= start) & (times < end)
        rows[inside, half] = rows[inside][0, half]

    return change


def deskewed(recording, share):
    """To the instant that lies this far into each sweep."""
    scans = []
    for scan in recording.scans:
        rotations, positions = poses(recording.motion, seconds(recording, scan.stamp_ns) + scan.times.astype(float))
        world = np.einsum("nij,nj->ni", rotations, apply(scan.lidar.T_imu_lidar, scan.points)) + positions
        pose = recording.truth(scan.stamp_ns + round(share * (scan.end_ns - scan.stamp_ns)))
        scans.append(replace(scan, points=apply(invert(pose @ scan.lidar.T_imu_lidar), world).astype(np.float32)))
    return replace(recording, scans=scans)


def restamped(recording, lidar=lambda t: t, imu=lambda t: t):
    """Its messages, which arrive as before, stamped by other clocks."""
    rows = messages(recording, "velodyne")
    for topic, _, message in rows[1:]:
        stamp, clock = message.header.stamp, imu if topic == IMU_TOPIC else lidar
        at = clock(seconds(recording, stamp.sec * 10**9 + stamp.nanosec))
        stamp.sec, stamp.nanosec = divmod(recording.start_ns + round(at * 1e9), 10**9)
    return rows


def outcome(tmp_path, recording, rows=None, late=0.0):
    """The ATE, the worst tilt in degrees, and the warnings of `dlio run`."""
    summary = run(write_bag(tmp_path / "bag", rows or messages(recording)), tmp_path, save_map=False)
    table = np.loadtxt(tmp_path / "trajectory.tum")
    stamps = [round((stamp - late) * 1e9) for stamp in table[:, 0]]
    ups = [
        transform((0, 0, 0), row[4:])[2, :3] @ recording.truth(t)[2, :3] for row, t in zip(table, stamps, strict=True)
    ]
    return recording.ate(stamps, table[:, 1:4]), np.degrees(np.arccos(min(*ups, 1))), " ".join(summary["warnings"])


def is_free_of_advice(said):
    return not any(words in said for words in ADVICE)


@pytest.mark.parametrize(("layout", "share"), [("ouster", 0), ("velodyne", 1), ("velodyne", 0), ("ouster", 1)])
def test_clouds_that_are_deskewed_already(tmp_path, walk, layout, share):
    error, _, said = outcome(tmp_path, walk, messages(deskewed(walk, share), layout))
    assert error < 0.015 and "deskewed already" in said and is_free_of_advice(said)


@pytest.mark.parametrize("is_deskewed", [True, False])
def test_a_car_at_a_steady_speed_shows_it_by_what_it_passes(tmp_path, is_deskewed):
    street = lined([planar(x, 0, 0) for x in range(-30, 100)])
    drive = simulate(6.0, street, straight((10, 0, 0), wait=None), [Lidar(beams=32, columns=400)])
    error, _, said = outcome(tmp_path, drive, messages(deskewed(drive, 0) if is_deskewed else drive))
    assert error < 0.03 and ("deskewed already" in said) == is_deskewed


def test_two_lidars_that_both_deskew(tmp_path):
    pair = simulate(8.0, motion=wander(2.0), lidars=[Lidar(), REAR])
    error, _, said = outcome(tmp_path, pair, messages(deskewed(pair, 0)))
    assert error < 0.015 and said.count("deskewed already") == 2 and is_free_of_advice(said)


def test_two_lidars_with_one_frame_id_are_named(tmp_path):
    pair = simulate(6.0, motion=wander(2.0), lidars=[Lidar(), REAR])
    rows = on_one_topic(pair)
    for topic, _, message in rows:
        if topic == "/points":
            message.header.frame_id = "lidar"
    said = outcome(tmp_path, pair, rows)[2]
    assert "two LiDARs with one frame id" in said and "deskewed" not in said and is_free_of_advice(said)


def test_a_gyro_that_deskews_wrongly_does_not_make_the_clouds_seem_deskewed(tmp_path, walk):
    def swap(rows, _):
        rows[:, :3] = rows[:, (2, 0, 1)] * 3

    assert "deskewed" not in outcome(tmp_path, with_readings(walk, swap))[2]


def test_stated_times_can_be_declared_true(tmp_path, walk):
    bag = write_bag(tmp_path / "bag", messages(deskewed(walk, 0)))
    summary = run(bag, tmp_path, load_config(None, {"lidars.main.point_times": "field"}), save_map=False)
    assert "deskewed" not in " ".join(summary["warnings"])


def on_one_topic(recording):
    return [("/points" if "points" in topic else topic, *rest) for topic, *rest in messages(recording)]


def test_two_lidars_on_one_topic_are_each_placed_by_their_frame(tmp_path, capsys):
    pair = simulate(5.0, motion=wander(2.0), lidars=[Lidar(), REAR])
    error, _, said = outcome(tmp_path, pair, on_one_topic(pair))
    assert error < 0.01 and not said and main(["check", str(tmp_path / "bag")]) == 0
    report = capsys.readouterr().out
    (tmp_path / "robot.yaml").write_text(report[report.index("# Save from here") :])
    assert "agrees with the extrinsic" in report and list(load_config(tmp_path / "robot.yaml").lidars) == ["main"]


def test_a_second_frame_without_a_place_is_left_out_but_a_new_name_is_followed():
    front, other = sm.lidar_log(), sm.lidar_log(make=lambda end: sm.velodyne(end, frame="other"), phase_ms=40)
    both = sm.run(front, other, sm.imu_log())
    assert both.warned("second frame 'other'") and both.ends == sm.run(front, sm.imu_log()).ends
    renamed = sm.run(front[:10], other[10:], sm.imu_log())
    back = sm.run(front[:8], other[8:16], front[17:], sm.imu_log())
    assert (len(renamed.sweeps), len(back.sweeps)) == (29, 28) and not renamed.log.warnings and not back.warned("frame")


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


def test_stamps_that_jitter_give_way_to_the_beat(tmp_path, walk):
    rng = np.random.default_rng(0)
    error, _, said = outcome(tmp_path, walk, restamped(walk, lambda t: t + rng.uniform(0, 0.04)), late=0.02)
    assert error < 0.015 and "jitter" in said and is_free_of_advice(said)


@given(seed=st.integers(0, 999), jitter_ms=st.integers(10, 45), lost=st.sets(st.integers(10, 70), max_size=5))
@settings(max_examples=25)
def test_the_beat_is_steady_also_across_lost_scans(seed, jitter_ms, lost):
    rng = np.random.default_rng(seed)
    rows = sm.lidar_log(8, lambda end: sm.velodyne(end + int(rng.uniform(0, jitter_ms) * sm.MS)))
    ends = np.array(sm.run([row for n, row in enumerate(rows) if n not in lost], imu_topic=None).ends) - sm.EPOCH
    assert (
        len(ends) == 79 - len(lost)
        and np.diff(ends).min() > 0
        and np.diff(ends % (100 * sm.MS))[30:].std() < 1.5 * sm.MS
    )


@given(steps=st.lists(st.integers(1, 4), min_size=8, max_size=30), share=st.sampled_from([1.0, 0.4]))
def test_exact_stamps_stay_however_many_sweeps_are_left_out(steps, share):
    ends = [sm.EPOCH + 100 * sm.MS * int(count) for count in np.cumsum(steps)]
    rows = [(end, "/points", sm.velodyne(end, period=0.1 * share)) for end in ends]
    assert sm.run(rows, imu_topic=None).ends == ends


def test_sweeps_that_are_truly_uneven_keep_their_stamps():
    """Two LiDARs in one frame that take turns, and sweeps whose last sector is empty by chance."""
    rng = np.random.default_rng(0)
    pair = sm.by_arrival(sm.lidar_log(), sm.lidar_log(phase_ms=30))
    cuts = ((end, int(rng.uniform(0, 20) * sm.MS)) for end in range(sm.EPOCH, sm.EPOCH + 4 * sm.S, 100 * sm.MS))
    cropped = [(end, "/points", sm.velodyne(end - cut, period=0.1 - cut / sm.S)) for end, cut in cuts]
    for rows in (pair, cropped):
        stamps = [message.header.stamp.sec * sm.S + message.header.stamp.nanosec for _, _, message in rows]
        assert sm.run(rows, imu_topic=None).ends == stamps


@pytest.mark.parametrize("rate", [0.05, -0.05, 0.01])
def test_a_slew_is_followed_and_named(tmp_path, walk, rate):
    error, _, said = outcome(tmp_path, walk, restamped(walk, imu=lambda t: t + rate * max(t - 2, 0)))
    assert (
        error < 0.015
        and f"{'gains' if rate > 0 else 'loses'} {abs(rate) * 1e3:.0f} ms" in said
        and is_free_of_advice(said)
    )


def test_clouds_that_come_later_and_later_are_no_slew(tmp_path, walk):
    rows = [(t, at + ("points" in t) * (at - walk.start_ns) // 20, message) for t, at, message in messages(walk)]
    error, _, said = outcome(tmp_path, walk, sorted(rows, key=lambda row: row[1]))
    assert error < 0.01 and not said


def test_a_clock_at_the_wrong_rate_is_named_but_a_slow_replay_is_not(tmp_path, walk):
    said = outcome(tmp_path / "clock", walk, restamped(walk, lambda t: 0.8 * t, lambda t: 0.8 * t))[2]
    assert "clock has the wrong rate, 0.80" in said and is_free_of_advice(said)
    assert not outcome(tmp_path / "replay", walk, [(t, 2 * at - walk.start_ns, m) for t, at, m in messages(walk)])[2]
    assert "at 0.50 times the rate" in outcome(tmp_path / "imu", walk, restamped(walk, imu=lambda t: t / 2))[2]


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


def test_a_2d_laser_is_named_and_its_extrinsic_is_not_blamed(tmp_path, capsys):
    flat = simulate(8.0, motion=wander(1.5), lidars=[Lidar(beams=1, columns=700, elevation=(0, 0))])
    said = outcome(tmp_path, flat)[2]
    assert "2D laser" in said and is_free_of_advice(said) and main(["check", str(tmp_path / "bag")]) == 0
    assert "mend the fault above" in capsys.readouterr().out
    assert "2D" not in outcome(tmp_path / "thin", simulate(1.5, lidars=[Lidar(beams=4, elevation=(-1.6, 1.6))]))[2]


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
