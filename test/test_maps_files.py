"""Saving and loading: nothing is lost, and nothing damaged is taken for a map."""

import errno
import os
import resource
import signal
import struct
import subprocess
import sys
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from mapping_runs import track

from dlio_py import DlioError, Health, Map, load_config, run
from dlio_py.common.log_once import LogOnce
from dlio_py.common.scratch import PAGE, Scratch
from dlio_py.field.cells import CELL, LASTING_BYTES, intensity_of
from dlio_py.field.cloud import Cloud
from dlio_py.mapping.disk_cache import WRITES, DiskCache
from dlio_py.mapping.mapper import Keyframe, Mapper
from dlio_py.mapping.store import MapFile
from dlio_py.mapping.tiled_map import SURFACE
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import Box, World

# 1.5 s at rest, with 16 beams, in the middle of a simulated 3 x 2.5 x 2 m room. It must stay readable for good.
VERSION_1 = Path(__file__).parent / "data" / "version-1.dlio"
MAP_FILES = {"map.dlio", "map.pcd", "map.yaml", "map.pgm"}


def in_order(points):
    return points[np.lexsort(points.T)]


def lane(metres, start=0):
    """Keyframes of a floor, 2 m apart, that hit every cell within 4 m, 16 times."""
    floor = np.c_[np.mgrid[-4:4:0.0625, -4:4:0.0625].reshape(2, -1).T + 0.03, np.full(128**2, -0.9)]
    for index, x in enumerate(metres, start):
        pose = np.eye(4)
        pose[0, 3] = x
        yield Keyframe(Cloud.of(floor + pose[:3, 3], pose[:3, 3]), pose, index, index * 10**9)


def replayed(keyframes, log=None, radius=10):
    return Mapper.replay(load_config(overrides={"map.window_radius": radius}).map, keyframes, log or LogOnce())


@pytest.fixture(scope="module")
def live():
    return track(simulate(2.0))[0].map


def test_a_loaded_map_answers_like_the_live_one(live, tmp_path):
    live.save(tmp_path / "a.dlio")
    loaded, points = Map.load(tmp_path / "a.dlio"), np.random.default_rng(0).uniform(-12, 12, (3000, 3)) * (1, 1, 0.2)
    assert np.array_equal(loaded.points(), live.points())
    assert all(map(np.array_equal, loaded.distance(points), live.distance(points)))
    assert np.array_equal(loaded.grid().cells, live.grid().cells)
    loaded.save(tmp_path / "a.dlio")
    assert np.array_equal(Map.load(tmp_path / "a.dlio").points(), loaded.points())


def test_the_version_1_file_still_opens():
    old = Map.load(VERSION_1)
    found = old.distance([(1.0, 0.0, 0.0), (2.5, 0.0, 0.0)])
    assert np.abs(old.points()).max(0)[:2] == pytest.approx((1.5, 1.25), abs=0.05)
    assert found.distance == pytest.approx((0.5, 1.0), abs=0.15)
    assert found.observed.tolist() == [True, False]
    assert len(MapFile(VERSION_1).submaps) == 1


def test_version_2_keeps_intensity_and_the_origin_and_takes_in_version_1_whole(tmp_path):
    old = MapFile(VERSION_1)
    assert (old.origin, len(old.factors), old.records()["intensity"].any()) == (None, 0, False)
    Map(old).save(tmp_path / "a.dlio")
    new = MapFile(tmp_path / "a.dlio")
    assert all(np.array_equal(*pair) for pair in ((new.records(), old.records()), (new.route, old.route)))
    assert np.array_equal(Map(new).grid().cells, Map(old).grid().cells) and np.array_equal(new.submaps, old.submaps)

    (frame,) = lane([0])
    bright = replayed([replace(frame, cloud=Cloud.of(frame.cloud.points, np.zeros(3), 37.0))]).close()
    bright.origin = (-33.5, 151.25, 40.0)
    Map(bright).save(tmp_path / "a.dlio")
    file = MapFile(tmp_path / "a.dlio")
    assert file.origin == bright.origin and intensity_of(file.records()) == pytest.approx(37.0)
    assert np.array_equal(file.records()["evidence"], bright.records()["evidence"])


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 20_000)), max_size=40))
def test_the_temporary_file_reuses_what_is_freed_and_harms_nothing_else(writes):
    scratch, held, rng = Scratch(), {}, np.random.default_rng(0)
    for slot, size in writes:
        held[slot] = (data := rng.bytes(size)), scratch.put(data)
        assert all(stored() == data for data, stored in held.values())
    assert scratch.size <= 7 * 5 * PAGE


def test_what_leaves_the_window_comes_back_once(tmp_path):
    mapper = replayed([*lane(range(0, 200, 2)), *lane(range(198, 150, -2), start=100)])
    assert len(mapper.tiled_map.surface) < 4000
    Map(mapper.tiled_map).save(tmp_path / "a.dlio")
    for whole in (Map(mapper.tiled_map), Map.load(tmp_path / "a.dlio")):
        assert len(whole.points()) == 206 * 4 * 32
        found = whole.distance(np.c_[np.arange(2.0, 190), np.ones(188), np.full(188, -0.375)])
        assert found.distance == pytest.approx(0.5, abs=0.03)
        assert found.observed.all()
    file = MapFile(tmp_path / "a.dlio")
    assert file.submaps["pose"][:3, 0, 3].tolist() == [0, 20, 40]
    tags = file.records()["tag"]
    assert set(tags[file.submap_of(tags) == 1]) == set(range(10, 20))
    assert file.route["index"][:3].tolist() == [0, 1, 2]


def test_a_snapshot_stays_as_it_was():
    mapper = replayed(lane(range(0, 40, 2)))
    snapshot, points = mapper.tiled_map.snapshot(), Map(mapper.tiled_map).points()
    mapper._put_away(0, mapper._local.surfaces.keep_near(np.array([500.0, 0, 0]), 10))
    mapper._local.surfaces.insert(Cloud.of(np.array([[500.0, 0, 0]]), np.zeros(3)))
    assert np.array_equal(in_order(Map(snapshot).points()), in_order(points))


def test_a_full_temporary_disk_loses_nothing(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "pwrite", refuse)
    log = LogOnce()
    assert len(Map(replayed(lane(range(0, 40, 2)), log).tiled_map).points()) == 46 * 4 * 32
    assert len(log.warnings) == 1
    assert "TMPDIR" in log.warnings[0]


@given(st.integers(0, VERSION_1.stat().st_size - 1), st.booleans())
def test_any_changed_or_missing_byte_is_refused(tmp_path_factory, at, cut):
    data, path = bytearray(VERSION_1.read_bytes()), tmp_path_factory.getbasetemp() / "damaged.dlio"
    data[at] ^= 0x10
    path.write_bytes(data[:at] if cut else data)
    with pytest.raises(DlioError, match="damaged|newer"):
        Map.load(path)


def test_a_newer_or_missing_file_is_refused(tmp_path):
    data = bytearray(VERSION_1.read_bytes()[:-4])
    data[8] = 3
    (tmp_path / "new.dlio").write_bytes(data + struct.pack("<I", zlib.crc32(data)))
    for name, words in (("new.dlio", "version 3.*Upgrade"), ("none.dlio", "No such file"), (".", "not a file")):
        with pytest.raises(DlioError, match=words):
            Map.load(tmp_path / name)


@pytest.mark.parametrize("name", ["a.dlio", "a.pcd", "a.pgm"])
def test_a_full_disk_leaves_the_previous_file(live, tmp_path, name):
    (tmp_path / name).write_bytes(b"before")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        with pytest.raises(DlioError, match="Cannot write"):
            live.save(tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == {name: b"before"}


def test_a_kill_leaves_the_previous_file(tmp_path):
    (tmp_path / "a.dlio").write_bytes(b"before")
    script = "import os, sys; from dlio_py import Map; os.fsync = lambda _: os.kill(os.getpid(), 9); "
    script += "Map.load(sys.argv[1]).save(sys.argv[2])"
    ended = subprocess.run([sys.executable, "-c", script, VERSION_1, tmp_path / "a.dlio"], timeout=60)
    assert ended.returncode == -signal.SIGKILL
    assert (tmp_path / "a.dlio").read_bytes() == b"before"


def test_a_run_writes_the_map_unless_told_not_to(tmp_path):
    write_bag(tmp_path / "bag", messages(simulate(1.5)))
    out = tmp_path / "out"
    assert set(run(tmp_path / "bag", out)["files"]) >= MAP_FILES
    saved, trajectory = Map.load(out / "map.dlio"), (out / "trajectory.tum").read_text()
    header, _, body = (out / "map.pcd").read_bytes().partition(b"DATA binary\n")
    assert f"POINTS {len(saved.points())}\n".encode() in header
    assert np.frombuffer(body, "<f4").reshape(-1, 4)[:, :3] == pytest.approx(saved.points(), abs=1e-5)

    grid, described = saved.grid(), yaml.safe_load((out / "map.yaml").read_text())
    kind, size, _, pixels = (out / described["image"]).read_bytes().split(b"\n", 3)
    darkness = 1 - np.frombuffer(pixels, np.uint8).reshape([int(n) for n in size.split()[::-1]])[::-1] / 255
    read = np.select([darkness > described["occupied_thresh"], darkness < described["free_thresh"]], [100, 0], -1)
    assert (kind, described["origin"], described["resolution"]) == (b"P5", [*grid.origin, 0], grid.resolution)
    assert np.array_equal(read, grid.cells)

    run(tmp_path / "bag", out, save_map=False)
    assert not MAP_FILES & {file.name for file in out.iterdir()}
    assert (out / "trajectory.tum").read_text() == trajectory


def test_a_map_that_is_given_up_is_kept_as_a_submap_of_its_own():
    recording = simulate(6.0)
    recording.scans[20:] = simulate(6.0, World([Box((0, 0, 3), (40, 9, 9), yaw=0.7)])).scans[20:]
    sizes = []
    odometry, estimates, _ = track(recording, lambda odometry: sizes.append(len(odometry.map.points())))
    tiled_map, lost = (
        odometry.map._tiled_map,
        [n for n, estimate in enumerate(estimates) if estimate.health is Health.LOST],
    )
    assert len(tiled_map.submaps) == 2
    assert len(set(sizes[lost[0] - 1 : lost[-1] + 1])) == 1
    assert (tiled_map.submap_of(tiled_map.records()["tag"]) == 0).sum() == sizes[lost[0]]


@given(st.lists(st.integers(0, 4000), min_size=1, max_size=5), st.integers(0, 6))
def test_far_records_read_the_same_before_and_after_they_are_written(sizes, scans):
    cache, rng, given_rows = DiskCache(LogOnce()), np.random.default_rng(0), []
    for size in sizes:
        given_rows.append(rows := np.frombuffer(rng.bytes(size * CELL.itemsize), CELL))
        cache.add(SURFACE, rows, {(0, n): np.arange(n, size, 8) for n in range(8)})
    assert cache.scratch is None
    frozen = cache.snapshot()
    for _ in range(scans):
        cache.write_some()
    lasting = set(CELL.names[: CELL.names.index("intensity") + 1]) - {"shape", "refit_count"}
    for reader in (cache, frozen):
        for rows, read in zip(given_rows, reader.read(SURFACE, (0, 3)), strict=True):
            assert all(read[name].tobytes() == rows[name][3::8].tobytes() for name in lasting)
            assert not (read["nx"].any() or read["shape"].any() or read["refit_count"].any())
    assert scans < WRITES or not sum(sizes) or cache.scratch.size >= sum(sizes) * LASTING_BYTES
