"""Loop closure, and repeating a route that was taught with drift."""

import json
from dataclasses import replace

import numpy as np
import pytest
from routes import circle, displaced, drifted, lined, planar, steps_along

from dlio_py import DlioError, Map, load_config
from dlio_py.backend.backend import Backend
from dlio_py.backend.graph import factor, solve
from dlio_py.backend.live import LiveBackend
from dlio_py.backend.process import BackendProcess
from dlio_py.backend.submaps import StepSampler
from dlio_py.cli.main import main
from dlio_py.common import extras
from dlio_py.common.geometry import angle_between, apply, invert
from dlio_py.common.log_once import LogOnce
from dlio_py.localization.localizer import Localizer
from dlio_py.localization.taught_path import TaughtPath
from dlio_py.mapping.mapper import Keyframe, Mapper
from dlio_py.mapping.store import MapFile
from dlio_py.mapping.tiled_map import GRAVITY, LOOP, ODOMETRY, ROUTE
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import corridor

pytestmark = pytest.mark.skipif(not extras.is_installed("gtsam"), reason="no gtsam")
RADIUS = 32.0
RING = circle(RADIUS, 1.15)
TOWN = lined(circle(RADIUS, 0.98))
SHORT_MEMORY = {"map.window_radius": 35.0}


@pytest.fixture(scope="module")
def drifting():
    return steps_along(TOWN, RING, yaw_drift=2e-4, climb=2e-3)


def closure_of(steps, live_from=None):
    backend, sampler = Backend(load_config(None, {"map.close_loops": True}), LogOnce()), StepSampler()
    for step in steps:
        backend.add(sampler(step))
        if step.index == live_from:
            backend.update()
    backend.update(is_last=True)
    return backend


def corrected(backend, steps):
    correction = backend.correction()
    return [correction(s.estimate.stamp_ns, s.estimate.pose[:3, 3]) @ s.estimate.pose for s in steps]


def rms(poses, truth):
    return np.sqrt(np.mean(np.sum((np.array(poses) - truth)[:, :3, 3] ** 2, axis=1)))


def test_closing_a_loop_removes_the_drift_keeps_gravity_and_leaves_single_walls(drifting, tmp_path):
    closure = closure_of(drifting)
    poses = corrected(closure, drifting)
    assert rms([step.estimate.pose for step in drifting], RING) > max(0.5, 5 * rms(poses, RING))
    assert max(np.hypot(*pose[2, :2]) for pose in poses) < np.radians(0.3)
    moves = [invert(a) @ b for a, b in zip(poses, poses[1:], strict=False)]
    assert np.ptp([np.linalg.norm(move[:3, 3]) for move in moves]) < 0.01  # no jump at a node
    Map(closure.tiled_map()).save(tmp_path / "map.dlio")
    file = MapFile(tmp_path / "map.dlio")
    assert len(file.submaps) == len(closure.submaps) and {ODOMETRY, LOOP, GRAVITY} == set(file.factors["kind"])
    for loop in file.factors[file.factors["kind"] == LOOP]:
        first, second = file.submaps["pose"][[loop["first"], loop["second"]]]
        assert invert(first) @ second == pytest.approx(loop["measured"], abs=0.02)
    walls = Map(file).points(RING[10][:3, 3], 15)
    assert np.percentile(TOWN.distance(walls[walls[:, 2] > 1]), 95) < 0.06


def test_the_graph_gets_the_whole_covariance_and_the_estimated_gravity():
    along, up = np.array([0.6, 0.8, 0.0]), np.array([0.06, 0.0, np.sqrt(1 - 0.06**2)])
    covariance = 1e-8 * np.eye(6)
    covariance[:3, :3] += 0.05**2 * np.outer(along, along)  # a corridor that lies along no axis
    steps = [
        replace(
            s,
            estimate=replace(s.estimate, covariance=covariance),
            inertial=s.inertial._replace(gravity=-9.8 * up, uses_imu=True),
        )
        for s in steps_along(TOWN, RING[:40])
    ]
    factors = closure_of(steps).tiled_map().factors
    np.testing.assert_allclose(factors["lever"][factors["kind"] == GRAVITY] - up, 0, atol=1e-9)
    for step in factors["covariance"][factors["kind"] == ODOMETRY]:
        assert abs(np.linalg.eigh(step[3:, 3:])[1][:, 2] @ along) > 0.999


def test_a_revisit_from_the_other_direction_counts():
    out = [planar(x, 0, 0) for x in range(70)]
    back = [*(planar(69, 0, yaw) for yaw in (1, 2)), *(planar(x, -1, np.pi) for x in range(69, 0, -1))]
    steps = steps_along(lined(out), out + back, yaw_drift=1e-4, climb=3e-3)
    poses = corrected(closure_of(steps), steps)
    assert np.linalg.norm((steps[-1].estimate.pose - back[-1])[:3, 3]) > 0.5
    assert np.linalg.norm((poses[-1] - back[-1])[:3, 3]) < 0.05
    assert angle_between(poses[-1][:3, :3], back[-1][:3, :3]) < np.radians(0.3)


def test_a_loop_mends_the_jump_after_odometry_was_lost():
    steps, jump = steps_along(TOWN, RING), planar(3.0, -2.0, 0.1, 0.5)
    steps[100:] = [displaced(step, jump) for step in steps[100:]]
    steps[100] = replace(steps[100], change=steps[100].change._replace(is_new_map=True))
    assert rms([step.estimate.pose for step in steps], RING) > 2
    assert rms(corrected(closure_of(steps), steps), RING) < 0.05


def test_a_place_is_recognised_after_a_slip_in_heading_and_the_slip_is_found():
    steps, pivot = steps_along(TOWN, RING), RING[104][:3, 3]
    slip = planar(*pivot[:2], np.radians(30), 0) @ planar(*-pivot[:2], 0, 0)
    steps[104:] = [displaced(step, slip) for step in steps[104:]]
    assert np.linalg.norm((steps[-1].estimate.pose - RING[-1])[:3, 3]) > 25
    closure = closure_of(steps, live_from=222)  # the slip is found while the run goes on
    assert [(found.frame.index, found.is_seen) for found in closure.finder.slips] == [(104, True)]
    assert np.abs(np.array(corrected(closure, steps)) - RING).max() < 0.05


def test_a_street_just_like_another_is_no_loop():
    street = [planar(x, 0, 0) for x in range(0, 50, 2)]
    world = lined([planar(x, 0, 0) for x in range(-14, 64)])
    twin = world.plus(*(replace(box, center=np.add(box.center, (0, 45, 0))) for box in world.shapes[1:]))
    across = [planar(50 - 2.5 * n, 2.25 * n, 2.4) for n in range(20)]
    closure = closure_of(steps_along(twin, street + across + [planar(0, 45, 0, 0) @ pose for pose in street]))
    assert closure.finder.loops == [] and not closure.is_corrected


def test_a_live_patrol_keeps_the_points_of_two_laps_and_stays_closed():
    lap = circle(16.0, 1, step=2 * np.pi * 16 / 50)[:50]
    first = steps_along(lined(circle(16.0, 0.95)), lap)
    steps = [
        replace(step, index=n, estimate=replace(step.estimate, stamp_ns=n * 10**8)) for n, step in enumerate(first * 5)
    ]
    backend, sampler, sizes = (
        LiveBackend(load_config(None, {"map.close_loops": True}), LogOnce(), True),
        StepSampler(),
        [],
    )
    for step in drifted(steps, lap * 5, yaw_drift=4e-4):
        backend.add(sampler(step))
        if step.index % 10 == 9:
            solution = backend.solution(False, False)
            sizes.append(backend.submaps.scratch.size)
    assert sizes[-1] < 1.1 * sizes[14] and sum(submap.has_points for submap in backend.submaps) < 28
    assert np.linalg.norm((step.estimate.pose - lap[-1])[:3, 3]) > 1
    assert len(backend.tiled_map().route) == len(backend.solution(True, False).path) == 250
    assert solution.T_map_odom @ step.estimate.pose == pytest.approx(lap[-1], abs=0.05)


def test_a_shift_of_solves_leaves_the_first_submap_where_it_is():
    leaning = [
        factor(GRAVITY, n, lever=np.array([0.01 * bool(n), 0, 1]), covariance=np.eye(2) * 1e-5) for n in range(9)
    ]
    steps = [factor(ODOMETRY, n, n + 1, measured=planar(10, 0, 0, 0), covariance=np.eye(6) * 1e-6) for n in range(8)]
    first, factors = planar(1, 2, 0.3), np.concatenate(leaning + steps)
    poses = [first @ planar(10 * n, 0, 0, 0) for n in range(9)]
    for _ in range(300):
        poses = solve(poses, factors)
    assert poses[0] == pytest.approx(first, abs=1e-9) and np.linalg.det(poses[-1]) == pytest.approx(1, abs=1e-9)


def test_the_live_process_ends_with_its_input_and_its_end_stops_nothing_else(drifting, tmp_path):
    config = load_config(None, {"map.close_loops": True})
    process, sampler = BackendProcess(config, LogOnce()), StepSampler()
    process.add(sampler(drifting[0]))
    assert "map.dlio" in process.save(tmp_path, config)
    process._child.terminate()  # as a service manager does, before the node has saved
    assert process.checkpoint(tmp_path / "checkpoint.dlio")
    process.restart()
    with pytest.raises(DlioError, match="no map yet"):
        process.save(tmp_path, config)
    process._child.stdin.close()
    assert process._child.wait(30) == 0
    process.add(sampler(drifting[1]))
    with pytest.raises(DlioError, match="has ended"):
        process.save(tmp_path, config)
    process.close()


def test_without_gtsam_it_fails_before_the_work(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(extras, "is_installed", lambda module: module != "gtsam")
    assert main(["run", str(tmp_path / "no bag"), "-o", str(tmp_path), "--close-loops"]) == 2
    assert "dlio_py[gtsam]" in capsys.readouterr().err


def test_a_smooth_corridor_gives_no_loop():
    poses = [*(planar(x, 0, 0) for x in range(0, 40, 2)), *(planar(x, 0, np.pi) for x in range(40, 0, -2))]
    assert closure_of(steps_along(corridor(), poses, climb=5e-3)).finder.loops == []


def test_exact_odometry_is_left_as_it_is():
    closure = closure_of(steps_along(TOWN, RING[::2]))
    assert closure.finder.loops and not closure.is_corrected


def test_the_command_writes_both_trajectories_and_refuses_a_map(tmp_path, capsys):
    bag = str(write_bag(tmp_path / "bag", messages(simulate(1.5))))
    assert main(["run", bag, "-o", str(tmp_path), "--close-loops"]) == 0
    assert json.loads((tmp_path / "summary.json").read_text())["loops"] == []
    assert (tmp_path / "odometry.tum").read_text() == (tmp_path / "trajectory.tum").read_text() != ""
    assert main(["run", bag, "-o", str(tmp_path), "--close-loops", "--map", str(tmp_path / "map.dlio")]) == 2
    assert "Leave out `--close-loops`" in capsys.readouterr().err


def test_a_route_taught_with_drift_is_repeated_lap_after_lap(drifting, tmp_path):
    frames = (Keyframe(s.cloud, s.estimate.pose, s.index, s.estimate.stamp_ns) for s in drifting)
    Map(Mapper.replay(load_config(None, SHORT_MEMORY).map, frames, LogOnce()).tiled_map).save(tmp_path / "map.dlio")
    localizer = Localizer(load_config(None, {"map.path": str(tmp_path / "map.dlio"), **SHORT_MEMORY}).map, LogOnce())
    poses = [pose @ planar(0, 0.4, 0.1, 0) for pose in circle(RADIUS, 1.5, step=1.3)]
    offsets = [localizer.update(step).route_offset for step in steps_along(TOWN, poses, yaw_drift=-1e-4)]
    along, sideways, heading = np.array([(o.along, o.sideways, o.heading) if o else (np.nan,) * 3 for o in offsets]).T
    taught = int(len(RING) / 1.3) - 2
    assert np.abs(along - 1.3 * np.arange(len(along)))[:taught].max() < 0.1
    assert np.abs(sideways[:taught] - 0.4).max() < 0.03
    assert np.abs(heading[:taught] - 0.1).max() < 0.01
    # Past the end of the taught path it goes over to the start, which lies a metre away in the map.
    assert np.abs(sideways[taught + 12 :] - 0.4).max() < 0.03
    assert abs(along[-1] - (1.3 * (len(along) - 1) - 2 * np.pi * RADIUS)) < 0.1


def test_offsets_keep_to_their_stretch_where_the_path_retraces_itself():
    poses = [*(planar(x, 0, 0) for x in range(20)), *(planar(x, 0, np.pi) for x in range(20, -1, -1))]
    path = TaughtPath(np.array([(0, index, pose) for index, pose in enumerate(poses)], ROUTE))
    out, back = path.offset(planar(5, 0.3, 0.1), None, None), path.offset(planar(5, 0.3, np.pi), None, None)
    assert (out.along, out.sideways, out.heading) == pytest.approx((5, 0.3, 0.1))
    assert (back.along, back.sideways, back.heading) == pytest.approx((35, -0.3, 0))
    offset = None
    for index, pose in enumerate(poses):
        offset = path.offset(planar(*apply(pose, (0, 0.2, 0))[:2], np.arctan2(pose[1, 0], pose[0, 0])), None, offset)
        assert offset.along == pytest.approx(index)


def test_a_patrol_solves_the_whole_graph_only_a_few_times(monkeypatch):
    ring, sizes = circle(12.0, 1), []
    lap = steps_along(lined(ring), ring)
    steps = [replace(s, index=n, estimate=replace(s.estimate, stamp_ns=n * 10**8)) for n, s in enumerate(lap * 10)]
    monkeypatch.setattr("dlio_py.backend.backend.solve", lambda *a, **k: sizes.append(len(a[0])) or solve(*a, **k))
    steps = drifted(steps, ring * 10, yaw_drift=6e-4, climb=4e-3)
    closure = closure_of(steps)
    assert len(sizes) > 20 and sizes.count(len(closure.submaps)) <= 9
    monkeypatch.setattr("dlio_py.backend.backend.FIRST_SOLVES", 1000)
    assert rms(corrected(closure, steps), corrected(closure_of(steps), steps)) < 0.02
