"""The learned mesh of a small scene, from the rays of a sparse LiDAR."""

import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest
from scipy.spatial import cKDTree

from dlio_py import DlioError
from dlio_py.common.extras import is_installed
from dlio_py.common.log_once import LogOnce
from dlio_py.mapping.dense import PlacedScan
from dlio_py.sim.world import Box, World
from dlio_py.survey.neural.mesh import require_torch, write_neural_mesh

needs_torch = pytest.mark.skipif(not (is_installed("torch") and is_installed("skimage")), reason="no neural extra")
CELL = 0.2
SHIFT = np.array([40_000, 400_000, 70]) * 64 * CELL + (-3.03, 0.04, 0.07)  # four tiles meet on the floor at x = 3
FLOOR = Box((2, 0, -0.5), (10, 8, 1))
# A wall at x = 6, with a window of 1.2 m to the sky, and a slit of 0.6 m, through which another wall is seen.
WALLS = [Box((6.06, y, 1.5), (0.12, width, 3)) for y, width in ((-3.3, 1.4), (-0.2, 2.4), (2.8, 2.4))]
WALLS += [Box((6.06, -2, z), (0.12, 1.2, height)) for z, height in ((0.6, 1.2), (2.7, 0.6))]
WALLS += [Box((6.06, 1.3, 2.7), (0.12, 0.6, 0.6)), Box((6.9, 1.5, 1.5), (0.2, 2.4, 3))]
WORLD = World([FLOOR, *WALLS, Box((4.5, -100, 0.9), (0.5, 0.5, 1.8), velocity=(0, 50, 0))])  # it is in one scan


class Ply(NamedTuple):
    vertices: np.ndarray
    triangles: np.ndarray
    intensity: np.ndarray


def scans_of(world, sensors, elevations, shift=0.0):
    up, around = np.radians(np.meshgrid(elevations, np.arange(0, 360, 0.5))).reshape(2, -1)
    ways, rng = np.c_[np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], np.random.default_rng(0)
    for second, sensor in enumerate(np.array(sensors, float)):
        ranges = world.cast(sensor, ways, np.full(len(ways), second)) + rng.normal(0, 0.01, len(ways))
        points = sensor + ways[np.isfinite(ranges)] * ranges[np.isfinite(ranges), None]
        yield PlacedScan(second * 10**9, points + shift, np.where(points[:, 2] > 0.1, 80.0, 20.0), sensor + shift)


def meshed(path, scans, progress=None):
    write_neural_mesh(path, lambda: scans, CELL, LogOnce(), progress)
    header, _, body = path.read_bytes().partition(b"end_header\n")
    vertex = np.dtype([("xyz", "<f8" if b"double x" in header else "<f4", 3), ("rgb", "u1", 3), ("intensity", "<f4")])
    rows = np.frombuffer(body, vertex, int(header.split(b"element vertex ")[1].split()[0]))
    faces = np.frombuffer(body, [("corners", "u1"), ("vertices", "<i4", 3)], offset=rows.nbytes)
    return Ply(rows["xyz"], faces["vertices"], rows["intensity"])


def grid(*spans):
    return np.stack(np.meshgrid(*(np.linspace(low, high, 15) for low, high in spans)), -1).reshape(-1, 3)


def normals_of(mesh):
    a, b, c = mesh.vertices[mesh.triangles].transpose(1, 0, 2)
    return (a + b + c) / 3, np.cross(b - a, c - a)


@pytest.fixture(scope="module")
def scans():
    return list(scans_of(WORLD, [(-2, y, 1.2) for y in np.linspace(-0.1, 0.1, 6)], np.arange(-18, 15, 2.5), SHIFT))


@pytest.fixture(scope="module")
def scene(scans, tmp_path_factory):
    mesh = meshed(tmp_path_factory.mktemp("neural") / "mesh.ply", scans)
    return mesh._replace(vertices=mesh.vertices - SHIFT)


@needs_torch
def test_the_gaps_between_rings_are_closed(scene, scans):
    floor, wall = grid((2, 5.5), (-2, 2), (0, 0)), grid((6, 6), (-1.1, 0.7), (0.3, 2.6))
    returns = cKDTree(np.concatenate([scan.points for scan in scans]) - SHIFT)
    assert np.mean(returns.query(floor)[0] < 0.1) < 0.4
    for places in (floor, wall):
        assert np.mean(cKDTree(scene.vertices).query(places)[0] < 0.1) > 0.9


@needs_torch
def test_far_from_the_origin_it_lies_on_what_stood_still(scene):
    errors = WORLD.distance(scene.vertices)
    assert np.median(errors) < 0.01 and np.mean(errors < 0.1) > 0.97
    assert not ((np.abs(scene.vertices[:, 0] - 4.5) < 0.4) & (scene.vertices[:, 2] > 0.5)).any()


@needs_torch
@pytest.mark.parametrize(("y", "z"), [((-2.2, -1.8), (1.6, 2.0)), ((1.3, 1.3), (0.5, 2.0))], ids=["window", "slit"])
def test_openings_stay_open(scene, y, z):
    assert cKDTree(scene.vertices).query(grid((6, 6), y, z))[0].min() > 0.1


@needs_torch
def test_faces_look_outward_and_have_the_intensity_of_their_returns(scene):
    middles, normals = normals_of(scene)
    is_floor, is_wall = middles[:, 0] < 4, (np.abs(middles - (6, -0.2, 1.5)) < (0.1, 0.9, 1)).all(1)
    assert (normals[is_floor, 2] > 0).all() and (normals[is_wall, 0] < 0).all()
    for faces, intensity in ((is_floor, 20), (is_wall, 80)):
        assert np.median(scene.intensity[scene.triangles[faces]]) == pytest.approx(intensity)


@needs_torch
def test_four_tiles_meet_without_a_seam(scene):
    edges = set(map(tuple, np.c_[scene.triangles.ravel(), np.roll(scene.triangles, 1, axis=1).ravel()].tolist()))
    inner = {(a, b) for a, b in edges if np.linalg.norm(scene.vertices[a] - (3, 0, 0)) < 0.9}
    assert len(inner) > 1000 and all((b, a) in edges for a, b in inner)


@needs_torch
def test_a_thin_wall_keeps_both_faces_and_the_file_is_repeatable(tmp_path):
    import torch

    world, steps = World([Box((3.03, 3, 3), (0.12, 2, 2))]), []
    scans = list(scans_of(world, [(0.5, 3, 3), (5.5, 3, 3)], np.arange(-25, 25, 1.0)))
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    middles, normals = normals_of(meshed(tmp_path / "first.ply", scans, lambda *step: steps.append(step)))
    for side in (-1, 1):
        face = (np.abs(middles[:, 1:] - 3) < 0.7).all(1) & (side * normals[:, 0] > 0)
        assert abs(normals[face, 0].sum()) / 2 == pytest.approx(1.4**2, rel=0.1)
        assert np.abs(middles[face, 0] - 3.03 - side * 0.06).mean() < 0.015
    assert steps == [(done + 1, len(steps)) for done in range(len(steps))]
    assert torch.equal(state, torch.get_rng_state()) and threads == torch.get_num_threads()
    meshed(tmp_path / "second.ply", scans)
    assert (tmp_path / "first.ply").read_bytes() == (tmp_path / "second.ply").read_bytes()


@needs_torch
def test_fitting_learns_a_shape_that_planes_miss():
    from dlio_py.survey.neural.field import Decoder, NeuralField
    from dlio_py.survey.neural.points import neural_points

    x, y = np.random.default_rng(0).uniform(0, 20, (2, 6000))
    returns = np.c_[x, y, 0.3 * np.sin(1.5 * x) * np.sin(1.5 * y), np.tile((0, 0, 0, 1, 1), (len(x), 1))]
    fitted, held_out = returns[:5000], returns[5000:, :3]
    field = NeuralField(neural_points(fitted, len(fitted), cKDTree([(10, 10, 10)]), CELL), Decoder())
    before = np.abs(field.at(held_out)[0]).mean()
    field.fit(fitted, with_decoder=True)
    assert np.abs(field.at(held_out)[0]).mean() < 0.6 * before


@needs_torch
@pytest.mark.parametrize("count", [None, 0, 1, 3])
def test_too_few_returns_give_an_empty_mesh_and_a_warning(tmp_path, count):
    scans = [] if count is None else [PlacedScan(0, 3 * np.eye(3)[:count] + 1, np.zeros(count), np.zeros(3))]
    write_neural_mesh(tmp_path / "mesh.ply", lambda: scans, CELL, log := LogOnce(lambda *_: None))
    assert b"element face 0\n" in (tmp_path / "mesh.ply").read_bytes() and "empty" in log.warnings[0]


def test_without_torch_the_error_names_the_extra_and_the_old_file_stays(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    (path := tmp_path / "mesh.ply").write_text("old")
    for call in (require_torch, lambda: write_neural_mesh(path, list, CELL, LogOnce())):
        with pytest.raises(DlioError, match=r"needs torch.*pip install.*dlio_py\[neural\]"):
            call()
    assert path.read_text() == "old"


def test_the_module_does_not_import_torch():
    code = "import sys, dlio_py.survey.neural.mesh; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
