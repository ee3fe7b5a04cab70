"""A patrol's map stays current and does not grow, and a map can be continued."""

import json

import numpy as np
import pytest
from routes import lined, planar, steps_along

from dlio_py import DlioError, Map, load_config, run
from dlio_py.common import extras
from dlio_py.common.geometry import apply, invert, transform
from dlio_py.common.log_once import LogOnce
from dlio_py.localization.localizer import Localizer
from dlio_py.mapping import renewal
from dlio_py.mapping.mapper import Keyframe, Mapper
from dlio_py.mapping.store import MapFile
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.motion import straight, wander
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import Box, room

STREET = lined([planar(x, 0, 0) for x in range(-7, 90)])
CRATE = Box((10.0, 2.6, 0.5), (1.0, 1.0, 1.0))
LAP = [*(planar(x, 0, 0) for x in range(0, 80, 2)), *(planar(x, 0, np.pi) for x in range(80, 0, -2))]
SHORT_MEMORY = {"map.window_radius": 25.0}


@pytest.fixture(scope="module")
def laps():
    """The steps of a lap with the crate, and of one without."""
    return steps_along(STREET.plus(CRATE), LAP), steps_along(STREET, LAP)


def patrol(steps, shifts=None, **settings):
    shifts = np.zeros((len(steps), 3)) if shifts is None else shifts
    moves = (planar(x, y, 0, z) for x, y, z in shifts)
    frames = (
        Keyframe(step.cloud.transformed(T), T @ step.estimate.pose, n, n * 500_000_000)
        for n, (step, T) in enumerate(zip(steps, moves, strict=True))
    )
    return Mapper.replay(load_config(None, SHORT_MEMORY | settings).map, frames, LogOnce()).tiled_map


def has_crate(tiled_map):
    grid = Map(tiled_map).grid()
    column, row = ((np.array(CRATE.center[:2]) - grid.origin) / grid.resolution).astype(int)
    return (grid.cells[row - 3 : row + 4, column - 3 : column + 4] == 100).any()


def test_a_crate_that_was_taken_away_leaves_the_map_and_one_that_stays_does_not(laps):
    with_crate, without = laps
    assert has_crate(patrol(with_crate * 2))
    assert has_crate(patrol(with_crate[:40] + without[40:], **{"map.carve": False}))
    first, renewed = Map(patrol(with_crate[:40])).points(), patrol(with_crate[:40] + without[40:])
    assert not has_crate(renewed)
    assert not has_crate(patrol(with_crate[:40] + without[40:], np.tile((0.15, 0.18, 0.14), (80, 1))))
    assert Map(renewed).distance([CRATE.center]).distance > 0.3
    assert (Map(renewed).distance(first[CRATE.distance(first) > 0.5]).distance < 0.3).mean() > 0.995


def test_the_map_and_its_file_stop_growing_though_odometry_creeps(laps):
    def size_after(count):
        creep = np.outer(np.arange(count * len(LAP)) / len(LAP), (0.03, 0.02, 0.01))
        tiled_map = patrol(laps[1] * count, creep)
        return np.array([len(tiled_map.records()), tiled_map.disk_cache.scratch.size])

    assert (size_after(7) < 1.08 * size_after(3)).all()


@pytest.mark.parametrize("drift", [(0, 0, 0), (0.7, 0, 0), (0, 0, 0.5)])
def test_each_visit_can_be_repeated_whether_or_not_they_line_up(laps, drift, tmp_path):
    shifts = np.outer(np.clip(np.arange(80) - 35, 0, 10) / 10, drift)
    Map(patrol(laps[1], shifts)).save(tmp_path / "map.dlio")
    walls = Map.load(tmp_path / "map.dlio").points((20, 0, 1), 15)
    on_first, on_second = (STREET.distance(walls - shift) < 0.05 for shift in (0, drift))
    assert min(on_first.mean(), on_second.mean()) > (0.4 if any(drift) else 0.95)
    localizer = Localizer(load_config(None, {"map.path": str(tmp_path / "map.dlio"), **SHORT_MEMORY}).map, LogOnce())
    offsets = [localizer.update(step).route_offset for step in laps[1]]
    assert all(offsets[15:])
    sideways = np.abs([offset.sideways for offset in offsets[15:]])
    assert np.delete(sideways, range(15, 35)).max() < 0.03  # but for where the drift shears the map


@pytest.mark.skipif(not extras.is_installed("gtsam"), reason="no gtsam")
def test_a_map_is_continued_in_its_own_frame_and_never_harmed(tmp_path):
    gone, come = Box((2.0, 3.2, 0.6), (1.0, 0.8, 1.2)), Box((-1.0, -3.0, 0.6), (1.0, 0.8, 1.2))
    teach = simulate(4.0, room().plus(gone), wander(pace=2.0))
    again = simulate(5.0, room().plus(come), straight((1.0, 0.2, 0), (-2.0, 0.5, 1.0), (0, 0, 2.0)), seed=1)
    run(write_bag(tmp_path / "teach", messages(teach)), tmp_path / "old")
    bag, old = write_bag(tmp_path / "again", messages(again)), tmp_path / "old/map.dlio"
    before, config = old.read_bytes(), load_config(None, {"map.path": str(old), "map.extend": True})
    with pytest.raises(DlioError, match="would replace"):
        run(bag, tmp_path / "old", config)
    with pytest.raises(DlioError, match="no map to extend"):
        run(bag, tmp_path / "new", load_config(None, {"map.extend": True}))
    assert run(bag, tmp_path / "new", config)["localization"] == dict(map=str(old), left_out=0, coasted=0, withdrawn=0)
    assert old.read_bytes() == before and json.loads((tmp_path / "new/summary.json").read_text())["origin"] is None

    first, poses = np.loadtxt(tmp_path / "old/trajectory.tum")[0], np.loadtxt(tmp_path / "new/trajectory.tum")
    T_world_map = teach.truth(teach.scans[0].end_ns) @ invert(transform(first[1:4], first[4:]))
    truth = [again.truth(scan.end_ns)[:3, 3] for scan in again.scans]
    assert apply(T_world_map, poses[:, 1:4]) == pytest.approx(np.array(truth), abs=0.05)
    files = MapFile(old), MapFile(tmp_path / "new/map.dlio")
    was, now = (apply(T_world_map, Map(file).points()) for file in files)
    counts = [[((box.distance(at) < 0.05) & (at[:, 2] > 0.3)).sum() for at in (was, now)] for box in (gone, come)]
    assert counts[0][0] > 15 > 5 * counts[0][1] and counts[1][0] == 0 and counts[1][1] > 15
    assert (again.world.distance(now) < 0.1).mean() > 0.99 and 0.95 < len(now) / len(was) < 1.4
    assert np.array_equal(files[1].route[: len(files[0].route)], files[0].route)
    assert (np.diff(files[1].route["index"]) > 0).all() and (np.diff(files[1].submaps["first"]) > 0).all()


def test_renewal_goes_on_though_its_votes_are_stale_by_each_next_scan(laps, monkeypatch):
    monkeypatch.setattr(renewal, "AGAIN_AT_REST_NS", -1)
    judge, judged = renewal.Renewal._lines_up, set()
    monkeypatch.setattr(renewal.Renewal, "_lines_up", lambda self, key: judged.add(key) or judge(self, key))
    patrol(laps[1])
    assert len(judged) > 3
