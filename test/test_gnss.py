"""GNSS: the map lands on the Earth, through outages, false fixes and a failing odometry."""

import json

import numpy as np
import pytest

pytest.importorskip("gtsam")

from fixes import ANTENNA, fix_message, in_world, with_fixes
from routes import planar

from dlio_py import DlioError, load_config, run
from dlio_py.backend.backend import Backend
from dlio_py.backend.fixes import FIX_TYPE, Fix, FixReader, fix_topic
from dlio_py.backend.live import LiveBackend
from dlio_py.backend.submaps import StepSample
from dlio_py.cli.main import main
from dlio_py.common.geometry import apply, invert, rigid, rotation_from_vector
from dlio_py.common.log_once import LogOnce
from dlio_py.field.cloud import Cloud
from dlio_py.mapping.store import MapFile
from dlio_py.sensors.frames import StaticTree
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.motion import wander
from dlio_py.sim.recording import simulate

ROAD = [planar(300 * np.sin(n / 300), 300 - 300 * np.cos(n / 300), n / 300) for n in range(600)]  # 10 m/s for a minute


def fused(fault=lambda n, at: at, slip=lambda n: 0.0, sigma=0.02, fix_clock_ns=0, settings=None, lean=0.0):
    """The errors in metres, and the log. `fault` spoils a fix, and `slip` adds to odometry's step."""
    config, log = load_config(None, {"gnss.enabled": True, "gnss.translation": ANTENNA} | (settings or {})), LogOnce()
    backend, reader, rng = Backend(config, log), FixReader(config.gnss, StaticTree(), log), np.random.default_rng(0)
    poses = [rigid(rotation_from_vector((0, lean, 0)), (0, 0, 0))]
    for n, (before, pose) in enumerate(zip([ROAD[0], *ROAD], ROAD, strict=False)):
        poses.append(poses[-1] @ invert(before) @ pose @ planar(slip(n), 0, 2e-5, 1e-3))
        cloud = Cloud.of(poses[-1][None, :3, 3] + 1, poses[-1][:3, 3])
        backend.add(StepSample(n * 10**8, n, poses[-1], np.zeros((6, 6)), False, np.eye(3)[2], False, cloud, None))
        if n % 2 and (at := fault(n, apply(pose, ANTENNA) + rng.normal(0, sigma, 3))) is not None:
            reader.add(fix_message(n * 10**8 + fix_clock_ns, at, sigma), n * 10**8)
        for fix in reader.take(n * 10**8, n * 10**8, "base"):
            backend.track.add_fix(fix)
    backend.update(is_last=True)
    correction = backend.correction()
    enu = [apply(correction(n * 10**8, pose[:3, 3]), pose[:3, 3]) for n, pose in enumerate(poses[1:])]
    return np.linalg.norm(in_world(enu, backend.origin) - np.array(ROAD)[:, :3, 3], axis=1), backend, log


@pytest.mark.parametrize(
    "fault",
    [
        lambda n, at: None if 200 < n < 300 else at,
        lambda n, at: at + 0.7 * (200 < n < 320),
        lambda n, at: at + 50.0 * (n < 30) - 4.0 * (n > 560),
        lambda n, at: None if 200 < n < 260 else at + 8.0 * (260 <= n < 280),
        lambda n, at: apply(ROAD[480], ANTENNA) if n > 480 else at,
        lambda n, at: at + (n % 14 == 1) * np.sin([n, 2 * n, 3 * n]) * 9,
    ],
    ids=["outage", "false for 12 s", "false at both ends", "false after an outage", "frozen", "spikes"],
)
def test_faults_of_the_receiver_do_not_move_the_path(fault):
    assert fused(fault)[0].max() < 0.3


def test_good_fixes_are_all_used_and_a_coarse_receiver_is_smoothed():
    errors, backend, log = fused()
    assert errors.max() < 0.05 and backend.track.used == len(backend.track) == 299 and not log.warnings
    errors, backend, _ = fused(sigma=2.0)
    assert errors.max() < 1.2 and backend.track.used == 299


@pytest.mark.parametrize("slip", [lambda n: 6.0 * (n == 305), lambda n: -0.2 * (n > 300)], ids=["jump", "speed"])
def test_fixes_win_over_an_odometry_that_fails(slip):
    errors = fused(slip=slip)[0]
    assert np.percentile(errors, 95) < 0.1 and errors[-10] < 0.3


def test_an_odom_that_leans_is_set_upright():
    errors, backend, _ = fused(lambda n, at: None if 200 < n < 260 else at, lean=0.07)
    assert errors.max() < 0.1 and backend.track.used == len(backend.track)


def test_a_receiver_on_another_clock_is_timed_by_arrival_and_a_given_origin_is_kept():
    errors, backend, log = fused(fix_clock_ns=37 * 10**9, settings={"gnss.origin": (-41.31, 174.8, 100.0)})
    assert errors.max() < 0.05 and "different clocks" in log.warnings[0] and backend.origin == (-41.31, 174.8, 100.0)


def surging(n):
    """The road's scan at which a robot is that speeds up and slows down, between 3 and 9 m/s."""
    return 0.6 * n + 9 * np.sin(n / 30)


def timed(late, motion=surging, sigma=0.02, status=2):
    config, log = load_config(None, {"gnss.enabled": True, "gnss.translation": ANTENNA}), LogOnce()
    backend, reader, rng = Backend(config, log), FixReader(config.gnss, StaticTree(), log), np.random.default_rng(0)
    for n in range(400):
        pose = planar(motion(n), 0, 0)
        cloud = Cloud.of(pose[None, :3, 3] + 1, pose[:3, 3])
        backend.add(StepSample(n * 10**8, n, pose, np.zeros((6, 6)), False, np.eye(3)[2], False, cloud, None))
        at = apply(pose, ANTENNA) + rng.normal(0, sigma, 3)
        reader.add(fix_message(n * 10**8 + round(late * 1e9), at, sigma, status), n * 10**8)
        for fix in reader.take(n * 10**8, n * 10**8, "base"):
            backend.track.add_fix(fix)
    backend.update(is_last=True)
    backend.report_time_offset()
    error = in_world(apply(backend.corrections[-1], pose[:3, 3]), backend.origin) - pose[:3, 3]
    return backend.track.time_offset, np.linalg.norm(error), " ".join(log.warnings)


@pytest.mark.parametrize("late", [0.2, 0.05, -0.1, 0.8])
def test_the_lag_of_the_stamps_is_estimated_allowed_for_and_reported(late):
    offset, error, warnings = timed(late)
    assert offset == pytest.approx(-late, abs=0.005) and error < 0.08
    assert f"too {'late' if late > 0 else 'early'}" in warnings and f"`gnss.time_offset` of {offset:.3f}" in warnings


@pytest.mark.parametrize(
    "case", [{}, {"motion": lambda n: 1.0 * n}, {"sigma": 2.5}], ids=["surges", "steady", "coarse"]
)
def test_right_stamps_are_left_alone(case):
    assert timed(0.0, **case)[::2] == (0.0, "")


def test_a_status_of_unknown_is_a_fix():
    assert timed(0.0, status=-2)[1] < 0.05


def test_no_checkpoint_is_written_before_north_is_known(tmp_path):
    backend = LiveBackend(load_config(None, {"gnss.enabled": True}), LogOnce(), bounded=True)
    for n, x in enumerate([0.0] * 20 + list(range(20))):
        cloud = Cloud.of(np.array([[x, 3.0, 1]]), (x, 0, 1.2))
        backend.add(
            StepSample(n * 10**8, n, planar(x, 0, 0), np.zeros((6, 6)), False, np.eye(3)[2], False, cloud, None)
        )
        message = fix_message(n * 10**8, np.array([x, 0, 1.2]))
        geodetic = message.latitude, message.longitude, message.altitude
        backend.track.add_fix(Fix(n * 10**8, geodetic, np.full(3, 4e-4), np.zeros(3)))
        if n in (19, 39):
            assert backend.checkpoint(tmp_path / "map.dlio") == (tmp_path / "map.dlio").exists() == (n == 39)


def test_the_topic_is_never_guessed():
    types, config = {"/a": FIX_TYPE, "/b": FIX_TYPE, "/imu": "Imu"}, load_config(None, {"gnss.topic": "b"}).gnss
    assert fix_topic(types, config) == "/b"
    with pytest.raises(DlioError, match="/a, /b. Choose"):
        fix_topic(types, load_config().gnss)
    with pytest.raises(DlioError, match="no NavSatFix topic b. Set `gnss.topic` to one of /a"):
        fix_topic({"/a": FIX_TYPE}, config)


def test_the_command_places_trajectory_and_map_on_the_earth_or_says_why_not(tmp_path, capsys):
    recording = simulate(5.0, motion=wander(pace=2.0))
    assert main(["run", str(write_bag(tmp_path / "bag", with_fixes(recording))), "-o", str(tmp_path), "--gnss"]) == 0
    summary, file = json.loads((tmp_path / "summary.json").read_text()), MapFile(tmp_path / "map.dlio")
    assert list(file.origin) == summary["origin"] and summary["gnss"]["used"] == summary["gnss"]["fixes"] - 3
    truth = np.array([recording.truth(scan.end_ns)[:3, 3] for scan in recording.scans])
    assert in_world(np.loadtxt(tmp_path / "trajectory.tum")[:, 1:4], file.origin) == pytest.approx(truth, abs=0.05)
    assert np.median(recording.world.distance(in_world(np.concatenate(list(file.clouds())), file.origin))) < 0.05

    short, config = simulate(1.5), load_config(None, {"gnss.enabled": True})
    summary = run(write_bag(tmp_path / "indoors", with_fixes(short, status=-1)), tmp_path, config)
    assert summary["origin"] is None and "not placed on the Earth" in summary["warnings"][0]
    assert main(["run", str(write_bag(tmp_path / "none", messages(short))), "-o", str(tmp_path), "--gnss"]) == 2
    assert "no NavSatFix topic" in capsys.readouterr().err


@pytest.mark.parametrize(("origin", "words"), [((-41.327, 174.8, 120), "3.0 km"), ((-30, 150, 0), "first good fix")])
def test_a_far_origin_is_questioned_and_the_grid_covers_only_the_site(tmp_path, origin, words):
    bag = write_bag(tmp_path / "bag", with_fixes(simulate(5.0, motion=wander(pace=2.0))))
    summary = run(bag, tmp_path, load_config(None, {"gnss.enabled": True, "gnss.origin": origin}))
    assert words in " ".join(summary["warnings"]) and (tmp_path / "map.pgm").stat().st_size < 50_000
