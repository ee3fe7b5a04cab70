"""`dlio check` on bags whose faults are known."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest

from dlio_py.bags.reader import Bag
from dlio_py.cli.main import main
from dlio_py.common.geometry import angle_between, rigid, rotation_from_quaternion, rotation_from_vector
from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import load_config
from dlio_py.sensors.discovery import Selection
from dlio_py.sim.devices import Lidar
from dlio_py.sim.messages import IMU_TOPIC, TF_TOPIC, messages, tf_message, write_bag
from dlio_py.sim.motion import rest, wander
from dlio_py.sim.recording import simulate
from dlio_py.tools import preview
from dlio_py.tools.check.alignment import align
from dlio_py.tools.run import run

T_IMU_LIDAR = rigid(rotation_from_vector((0.2, -0.1, 2.0)), (0.1, 0.0, 0.2))
LIDARS = [Lidar(T_imu_lidar=T_IMU_LIDAR)]
RECORDING = simulate(6.0, motion=wander(pace=1.4), lidars=LIDARS)
CLOUDS = "/lidar/points"


def without(stamped, topic):
    return [message for message in stamped if message[0] != topic]


@pytest.fixture
def check(tmp_path, capsys):
    """Gives the report, the warnings, and the configuration as loaded from the report's end."""

    def run_check(stamped, *options):
        assert main(["check", str(write_bag(tmp_path / "bag", stamped)), *options]) == 0
        printed = capsys.readouterr()
        (tmp_path / "robot.yaml").write_text(printed.out[printed.out.index("# Save from here") :], encoding="utf-8")
        return printed.out, printed.err, load_config(tmp_path / "robot.yaml")

    return run_check


def rotation_error(config, name="main", T=T_IMU_LIDAR):
    return math.degrees(angle_between(rotation_from_quaternion(config.lidars[name].rotation_xyzw), T[:3, :3]))


def test_a_sound_bag_is_described_without_a_warning(check):
    report, warnings, config = check(messages(RECORDING), "--set", "scan.max_range=50", "--set", "imu.gyro_noise=1e-5")
    for fact in ("10.0 Hz, 60 in the bag", "field 't'", "from TF", "agrees with the extrinsic", "rad/s", "m/s^2"):
        assert fact in report
    assert not warnings and "disagrees" not in report
    assert rotation_error(config) < 0.01 and config.lidars["main"].translation == (0.1, 0.0, 0.2)
    assert (config.imu.topic, config.scan.max_range, config.imu.gyro_noise) == (IMU_TOPIC, 50, 1e-5)


def test_faults_are_measured_and_warned_of_as_in_a_run(check, tmp_path):
    imu = [s._replace(gyro=tuple(np.degrees(s.gyro)), accel=tuple(np.divide(s.accel, 9.81))) for s in RECORDING.imu]
    imu = [sample._replace(stamp_ns=sample.stamp_ns + 35_000_000) for sample in imu]
    report, warnings, config = check(
        messages(replace(RECORDING, imu=imu, scans=np.delete(RECORDING.scans, range(45, 50)).tolist()))
    )
    assert (config.imu.gyro_unit, config.imu.accel_unit) == ("deg/s", "g")
    assert float(re.search(r"stamps are ([\d.]+) ms ahead", report)[1]) == pytest.approx(35, abs=6)
    assert "1, the longest 0.60 s" in report
    of_run = run(tmp_path / "bag", tmp_path / "out")["warnings"]
    of_run = [text for text in of_run if "states.csv" not in text]
    assert of_run and warnings == "".join(f"warning: {text}\n" for text in of_run)


def test_a_missing_extrinsic_is_estimated_and_the_config_runs(check, tmp_path):
    report, warnings, config = check(without(messages(RECORDING), TF_TOPIC))
    assert "is unknown" in warnings and "not given" in report and "NOT estimated" in report
    assert rotation_error(config) < min(
        2.0, 3 * float(re.search(r"determines the rotation to ([\d.]+) deg", report)[1])
    )
    assert run(tmp_path / "bag", tmp_path / "out", config)["scans"] == 60


def test_the_wrong_one_of_two_extrinsics_is_named_and_mended(check):
    recording = simulate(6.0, motion=wander(pace=1.4), lidars=[*LIDARS, Lidar("rear", phase=0.03)])
    stamped = messages(recording)
    stamped[0][2].transforms[1] = tf_message(0, [("imu_link", "rear", T_IMU_LIDAR)]).transforms[0]
    report, _, config = check(stamped, "--set", f"lidars.a.topic={CLOUDS}", "--set", "lidars.b.topic=/rear/points")
    assert re.findall(r"(\w*agrees) with", report) == ["agrees", "disagrees"]
    assert rotation_error(config, "a") < 0.01 and rotation_error(config, "b", np.eye(4)) < 2


def test_at_rest_no_rotation_is_made_up(check):
    report, _, config = check(without(messages(simulate(3.0, motion=rest(), lidars=LIDARS)), TF_TOPIC))
    assert "not determined" in report and not config.lidars["main"].rotation_xyzw and config.imu.gyro_unit == "auto"


@pytest.mark.parametrize("topic", ['/a: "b" #[c]\\', "/\u00e9\U0001f600 'x", "/lidar\n\x1b[2J"])
def test_the_config_loads_whatever_a_topic_is_called(check, topic):
    stamped = [(topic, *message[1:]) for message in messages(RECORDING) if message[0] == CLOUDS][:12]
    _, warnings, config = check(stamped, "--set", "lidars.no.time_offset=0.5")
    assert "LiDAR-only" in warnings
    assert (config.lidars["no"].time_offset, config.imu.topic) == (0.5, "none")
    assert config.lidars["no"].topic == (topic if topic.isprintable() else "")


def level(times, travel):
    """A ground vehicle, which turns about the vertical only."""
    positions, angles = wander(pace=1.4)(times)
    return positions * (travel, travel, 0) + (0, 0, 1), angles * (0, 0, 1)


@pytest.mark.parametrize("travel", [1.0, 0.0])
def test_accelerations_settle_a_ground_vehicles_twist_unless_it_turns_on_the_spot(travel):
    recording, rng = simulate(15.0, motion=lambda times: level(times, travel), lidars=[]), np.random.default_rng(0)
    stamps = [recording.start_ns + n * 10**8 for n in range(1, 150)]
    noise = [rigid(rotation_from_vector(rng.normal(0, 5e-4, 3)), rng.normal(0, 0.004, 3)) for _ in stamps]
    found = align(
        [(s, recording.truth(s) @ T_IMU_LIDAR @ n) for s, n in zip(stamps, noise, strict=True)], recording.imu
    )
    assert abs(found.least_axis[2]) > 0.99 and found.gyro.rotation_sigma > 0.2
    if travel:
        assert angle_between(found.R_imu_lidar, T_IMU_LIDAR[:3, :3]) < found.sigma < math.radians(5)
    else:
        assert found.sigma > math.radians(20)


def test_of_a_long_bag_the_part_with_motion_is_read_and_its_pauses_are_found(tmp_path, monkeypatch):
    recording = simulate(60.0, motion=wander(wait=44.0), lidars=[Lidar(beams=4, columns=64)])
    scans = [scan for scan in recording.scans if not 10e9 < scan.end_ns - recording.start_ns < 20e9]
    monkeypatch.setattr(preview, "MOST_CLOUDS", 120)
    monkeypatch.setattr("dlio_py.bags.sqlite.BATCH_BYTES", 1 << 15)
    with Bag(write_bag(tmp_path / "bag", messages(replace(recording, scans=scans))), LogOnce()) as bag:
        chosen = preview.choose_stretch(bag, Selection({"main": CLOUDS}, IMU_TOPIC))
        seconds = [(message.arrival_ns - bag.start_ns) * 1e-9 for message in chosen.messages(bag, [CLOUDS])]
        assert 100 < len(seconds) < 140 and seconds[0] > 42
        assert preview.silences(bag, CLOUDS) == pytest.approx(np.array([[10.0, 10.0]]), abs=1.0)


def test_a_slightly_wrong_extrinsic_is_refined_into_lines_to_paste(check, tmp_path):
    stamped = messages(simulate(12.0, motion=wander(pace=2.2), lidars=LIDARS))
    taped = rigid(rotation_from_vector((0.03, -0.03, 0.02)), (0.04, -0.04, 0.0)) @ T_IMU_LIDAR
    stamped[0] = (*stamped[0][:2], tf_message(0, [("imu_link", "lidar", taped)]))
    report, _, config = check(stamped)
    assert "which is clearly off" in report and rotation_error(config) < 0.7
    refined = run(tmp_path / "bag", tmp_path / "out", save_map=False)["lidars"]["main"]["refined_extrinsic"]
    (tmp_path / "pasted.yaml").write_text("\n".join(refined["config"]))
    pasted = load_config(tmp_path / "pasted.yaml")
    # `run` reads the bag again to level it, and so draws other points.
    ours, checked = pasted.lidars["main"], config.lidars["main"]
    assert ours == replace(checked, topic="", translation=ours.translation, rotation_xyzw=ours.rotation_xyzw)
    assert ours.translation == pytest.approx(checked.translation, abs=refined["sigma_m"])
    assert ours.rotation_xyzw == pytest.approx(checked.rotation_xyzw, abs=1e-3)
    assert rotation_error(pasted) < 4 * refined["sigma_deg"] and refined["change_deg"] > 2
