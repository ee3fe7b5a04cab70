"""Clouds that are not what they claim to be are mended or named, and sound ones that look alike are left alone."""

from dataclasses import replace

import numpy as np
import pytest
import sensor_messages as sm
from faulty_streams import deskewed, is_free_of_advice, outcome, simulated_walk, with_readings
from filter_states import history, true_state
from routes import lined, planar

from dlio_py import load_config, run
from dlio_py.cli.main import main
from dlio_py.common.geometry import transform
from dlio_py.odometry import tuning
from dlio_py.odometry.recovery.trial_run import gyro_misses
from dlio_py.odometry.registration.deskew import limits_of
from dlio_py.sim.devices import Lidar
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.motion import straight, wander
from dlio_py.sim.recording import simulate

REAR = Lidar("rear", transform((-0.6, 0, 0.15), (0, 0, 1, 0)), phase=0.03)


@pytest.fixture
def walk():
    return simulated_walk()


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


def test_a_2d_laser_is_named_and_its_extrinsic_is_not_blamed(tmp_path, capsys):
    flat = simulate(8.0, motion=wander(1.5), lidars=[Lidar(beams=1, columns=700, elevation=(0, 0))])
    said = outcome(tmp_path, flat)[2]
    assert "2D laser" in said and is_free_of_advice(said) and main(["check", str(tmp_path / "bag")]) == 0
    assert "mend the fault above" in capsys.readouterr().out
    assert "2D" not in outcome(tmp_path / "thin", simulate(1.5, lidars=[Lidar(beams=4, elevation=(-1.6, 1.6))]))[2]


@pytest.mark.parametrize("share", [0.0, 0.5, 1.0])
def test_the_gyro_shows_the_instant_of_deskewed_clouds_unless_the_turn_is_steady(walk, share):
    config, offsets = load_config(), [-0.1, -0.05, 0.0]
    steady = simulate(4.0, motion=lambda t: (np.outer(t, (0.3, 0, 0)) + (0, 0, 1.5), np.outer(t, (0, 0, 0.5))))
    for recording in (walk, steady):
        scans = [scan.as_scan() for scan in deskewed(replace(recording, scans=recording.scans[30:34]), share).scans]
        first = true_state(recording, scans[0].end_ns)
        misses = gyro_misses(config, limits_of(config, np.eye(4)), history(recording), first, scans, offsets)
        best, second, _ = sorted(misses)
        assert (tuning.ALIKE * best + tuning.RATE_NOISE < second) is (recording is walk)
        assert recording is steady or misses.index(best) == 2 * share
