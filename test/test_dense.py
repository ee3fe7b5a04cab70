"""The dense cloud, its files, and the mesh that is made from all points."""

import errno
import json
import os
from dataclasses import replace

import laspy
import numpy as np
import pytest
from scipy.spatial import cKDTree

from dlio_py import Map, Odometry, load_config, run
from dlio_py.cli.main import main
from dlio_py.common.geometry import apply
from dlio_py.common.scratch import Scratch
from dlio_py.mapping import dense
from dlio_py.mapping.cloud_files import CLOUD_SUFFIXES, write_cloud
from dlio_py.mapping.cloud_reader import CloudFile
from dlio_py.mapping.mesh.scans import ScannedMap
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import GROUND, Box, World, room

POLE = Box((3.5, 2.2, 1.5), (0.08, 0.08, 3.0))
WORLD = replace(room(moving_box=True).plus(POLE), albedo=lambda at: np.where(at[:, 0] > 0, 200.0, 40.0))
RECORDING = simulate(4.0, WORLD)
T_WORLD_ODOM = RECORDING.truth(RECORDING.start_ns)


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    return write_bag(tmp_path_factory.mktemp("dense") / "bag", messages(RECORDING))


@pytest.fixture(scope="module")
def results(bag):
    assert main(["run", str(bag), "-o", str(bag.parent / "out"), "--dense", "dense.laz"]) == 0
    return bag.parent / "out"


def rows_of(path):
    return np.concatenate(list(CloudFile(str(path)).pieces()))


def scans_of(world, sensors, beams=16):
    up, around = np.meshgrid(np.radians(np.linspace(-15, 15, beams)), np.linspace(0, 2 * np.pi, 1200))
    rays = np.stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], -1).reshape(-1, 3)
    for index, sensor in enumerate(np.array(sensors, float)):
        ranges = world.cast(np.tile(sensor, (len(rays), 1)), rays, np.zeros(len(rays)))
        points = sensor + rays[ranges < 14] * ranges[ranges < 14, None]
        yield dense.PlacedScan(index * 10**9, points, np.ones(len(points), np.float32), sensor)


def test_it_holds_the_static_world_with_its_intensity_and_no_trace(results):
    cloud = laspy.read(results / "dense.laz")
    points = apply(T_WORLD_ODOM, cloud.xyz)
    errors = WORLD.distance(points)
    assert (errors < 0.06).mean() > 0.99 and (errors > 0.3).mean() < 0.002
    assert (POLE.distance(points) < 0.05).sum() > 40
    assert set(cloud.intensity[points[:, 0] > 0.2]) == {200} and set(cloud.intensity[points[:, 0] < -0.2]) == {40}
    assert json.loads((results / "summary.json").read_text())["dense"] == {"file": "dense.laz", "points": len(points)}
    assert set(rows_of(results / "map.pcd")[:, 3].round()) >= {40, 200}


def test_unthinned_it_has_every_static_point_and_the_trajectory_is_unchanged(bag, results, tmp_path):
    run(bag, tmp_path, load_config(None, {"dense.voxel_size": 0}), dense="all.ply")
    returns = sum(np.isfinite(scan.points).all(1).sum() for scan in RECORDING.scans)
    assert 0.93 * returns < len(rows_of(tmp_path / "all.ply")) < returns
    assert (tmp_path / "trajectory.tum").read_bytes() == (results / "trajectory.tum").read_bytes()


def test_in_a_given_map_it_is_in_that_frame(results, bag, tmp_path):
    moved = rows_of(results / "map.pcd") + (5e5, 5.4e6, 300, 0)
    write_cloud(tmp_path / "utm.las", [moved])
    run(bag, tmp_path / "out", load_config(None, {"map.path": str(tmp_path / "utm.las")}), dense="dense.pcd")
    points = rows_of(tmp_path / "out/dense.pcd")[:, :3] - (5e5, 5.4e6, 300)
    assert (WORLD.distance(apply(T_WORLD_ODOM, points)) < 0.06).mean() > 0.98


@pytest.mark.parametrize("seed", range(3))
def test_a_voxel_gives_the_mean_of_its_points_however_little_memory_there_is(seed, monkeypatch):
    monkeypatch.setattr(dense, "ROWS_HELD", 500)
    monkeypatch.setattr(dense, "BATCH", 50)
    rng, bins = np.random.default_rng(seed), dense.Bins(Scratch(), 1.6, 12.8)
    rows = rng.uniform((-15, -15, -2, 0), (15, 15, 2, 100), (12, 400, 4))
    for scan in rows:
        bins.add(dense.PlacedScan(0, scan[:, :3].copy(), scan[:, 3], np.zeros(3)))
    found = np.concatenate([bins.read(key, 1.6)[:, :4] + (*bins.corner(key), 0) for key in bins.tiles()])
    rows = rows.reshape(-1, 4)
    voxel = np.unique(rows[:, :3] // 1.6, axis=0, return_inverse=True)[1].ravel()
    means = np.stack([np.bincount(voxel, column) / np.bincount(voxel) for column in rows.T], -1)
    assert len(found) == len(means) and cKDTree(found).query(means)[0].max() < 1e-3


@pytest.mark.parametrize("suffix", CLOUD_SUFFIXES)
@pytest.mark.parametrize("shift", [0.0, 5.4e6])
def test_each_format_keeps_millimetres_and_intensity(tmp_path, suffix, shift):
    rows = np.random.default_rng(0).uniform(0, 200, (50, 4)).round(3) + (shift, shift, 0, 0)
    rows[:, 3] = rows[:, 3].round()
    assert write_cloud(tmp_path / f"a{suffix}", [rows[:0], rows[:20], rows[20:]]) == 50
    assert rows_of(tmp_path / f"a{suffix}") == pytest.approx(rows, abs=6e-4)
    assert write_cloud(tmp_path / f"empty{suffix}", []) == 0


def test_las_stretches_a_unit_intensity_and_says_where_it_is_on_the_earth(tmp_path):
    pyproj, pymap3d = pytest.importorskip("pyproj"), pytest.importorskip("pymap3d")
    origin, point = (49.01, 8.41, 163.5), (1200.0, -800.0, 12.0)
    write_cloud(tmp_path / "a.las", [np.array([(*point, 0.5)])], 1.0, origin)
    cloud = laspy.read(tmp_path / "a.las")
    on_earth = pyproj.Transformer.from_crs(cloud.header.parse_crs(), "EPSG:4978").transform(*cloud.xyz[0])
    assert on_earth == pytest.approx(pymap3d.enu2ecef(*point, *origin), abs=1e-3) and cloud.intensity[0] == 32768


@pytest.mark.parametrize("name", ["dense", "dense.xyz", "../dense.las", "map.pcd", "mesh.ply", ""])
def test_a_bad_name_is_refused_before_any_work(tmp_path, capsys, name):
    assert main(["run", "no-bag", "-o", str(tmp_path / "out"), "--dense", name]) == 2
    assert "`--dense" in capsys.readouterr().err and not os.listdir(tmp_path)


def test_a_full_temporary_disk_costs_only_the_dense_cloud(bag, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Scratch, "put", refuse)
    summary = run(bag, tmp_path, dense="dense.las")
    assert "map.dlio" in summary["files"] and "dense.las" not in summary["files"]
    assert any("dense.las is not written" in warning for warning in summary["warnings"])


def test_map_save_writes_what_the_suffix_says_and_obeys_the_grid_parameters(results, tmp_path):
    saved = Map.load(results / "map.dlio")
    for suffix in CLOUD_SUFFIXES:
        saved.save(tmp_path / f"a{suffix}")
        assert rows_of(tmp_path / f"a{suffix}")[:, :3] == pytest.approx(saved.points(), abs=1e-3)
    saved.save(tmp_path / "a.npz")  # any other suffix gets the map itself
    assert len(Map.load(tmp_path / "a.npz").points()) == len(saved.points())
    occupied = []
    for least in (0.2, 1.5):
        odometry = Odometry(load_config(None, {"grid.min_height": least}))
        for scan in RECORDING.scans[:8]:
            odometry.add_scan(scan.stamp_ns, scan.points, scan.times)
        odometry.flush()
        odometry.map.save(tmp_path / "a.yaml")
        occupied.append((tmp_path / "a.pgm").read_bytes().count(0))
    assert 0 < occupied[1] < 0.9 * occupied[0]


def test_the_mesh_bridges_the_rings_on_the_ground_but_not_a_window():
    pytest.importorskip("skimage")
    frame = [Box((6.1, 0, z), (0.2, 8, 0.8)) for z in (0.4, 2.2)]
    world = World([GROUND, *frame, Box((12, 0, 2), (0.2, 30, 6))])
    mesh = Map(ScannedMap(scans_of(world, [(0, 0, 1.05)] * 2), Scratch(), 0.2)).mesh()
    behind = np.c_[np.linspace(-4.2, -11, 40), np.zeros((40, 2))]  # the last rings are 2 m apart
    assert cKDTree(mesh.vertices).query(behind)[0].max() < 0.1
    assert world.distance(mesh.vertices).max() < 0.2


def test_view_draws_the_dense_cloud_and_the_mesh_is_grey_by_intensity(bag, results, tmp_path):
    o3d = pytest.importorskip("open3d")
    from PIL import Image

    assert main(["view", str(results), "--picture", str(tmp_path / "a.png")]) == 0
    brightness = np.asarray(Image.open(tmp_path / "a.png").convert("L"))
    assert (brightness < 100).mean() > 0.03 and ((brightness > 130) & (brightness < 240)).mean() > 0.03
    run(bag, tmp_path, mesh=True)
    mesh = o3d.io.read_triangle_mesh(str(tmp_path / "mesh.ply"))
    x, grey = apply(T_WORLD_ODOM, np.asarray(mesh.vertices))[:, 0], np.asarray(mesh.vertex_colors)[:, 0]
    assert grey[x > 0.5].min() > 0.9 and grey[x < -0.5].max() < 0.2
