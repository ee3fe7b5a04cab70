"""Meshes of shapes whose surface is known exactly."""

import numpy as np
import pytest
from scipy.spatial import cKDTree

from dlio_py.common.geometry import rotation_from_vector
from dlio_py.common.log_once import LogOnce
from dlio_py.field.cloud import Cloud
from dlio_py.field.planes import refit_planes
from dlio_py.field.surface_map import SurfaceMap
from dlio_py.mapping.disk_cache import DiskCache
from dlio_py.mapping.live import LiveMap
from dlio_py.mapping.map import Map
from dlio_py.mapping.mesh import changes
from dlio_py.mapping.mesh.chunks import mesh_chunk
from dlio_py.mapping.mesh.whole import export_mesh
from dlio_py.mapping.tiled_map import SURFACE

pytest.importorskip("skimage")


def square(side=4.0, height=0.0, count=20_000, seed=0):
    rng = np.random.default_rng(seed)
    return np.c_[rng.uniform(-side / 2, side / 2, (count, 2)), height + rng.normal(0, 0.005, count)]


def dome(center, radius=3.0, cell_size=0.25):
    """A sphere, seen from its middle."""
    rays = np.random.default_rng(0).normal(size=(80_000, 3))
    local = SurfaceMap(cell_size)
    local.insert(Cloud.of(center + radius * rays / np.linalg.norm(rays, axis=1, keepdims=True), np.array(center)))
    return local


def map_of(local):
    return Map(LiveMap(local.surface, DiskCache(LogOnce())))


def areas(mesh):
    """Each triangle's normal, as long as its area."""
    a, b, c = mesh.vertices[mesh.triangles].transpose(1, 0, 2)
    return np.cross(b - a, c - a) / 2


@pytest.mark.parametrize(
    ("center", "radius", "cell_size"),
    [((0.1, -0.2, 0.3), 3.0, 0.25), ((-4e4, 16.0, 900.0), 3.0, 0.25), ((0, 0, 0), 1.0, 0.08)],
)
def test_a_sphere_across_chunks_and_tiles_is_closed_and_faces_the_sensor(center, radius, cell_size):
    mesh = map_of(dome(center, radius, cell_size)).mesh()
    assert np.abs(np.linalg.norm(mesh.vertices - center, axis=1) - radius).max() < 0.1 * cell_size
    edges = set(map(tuple, np.c_[mesh.triangles.ravel(), np.roll(mesh.triangles, 1, axis=1).ravel()].tolist()))
    assert len(edges) == mesh.triangles.size and all((b, a) in edges for a, b in edges)
    volume = (areas(mesh) * (center - mesh.vertices[mesh.triangles[:, 0]])).sum() / 3
    assert volume == pytest.approx(4 / 3 * np.pi * radius**3, rel=0.02)


@pytest.mark.parametrize("thickness", [0.06, 0.12, 0.2])
@pytest.mark.parametrize(("turn", "shift"), [((0, 0, 0), 0.125), ((0, 0, 0), 0.01), ((0.5, 0.3, 0.1), 0.0)])
def test_both_faces_of_a_thin_wall_are_kept(thickness, turn, shift):
    R, local = rotation_from_vector(turn), SurfaceMap(0.25)
    for side in (1, -1):  # seen at a slant from the same end, as from two corridors
        local.insert(Cloud.of(square(height=shift + side * thickness / 2) @ R.T, R @ (9.0, 0.0, side * 2.0)))
        refit_planes(local.surface.cells, np.arange(len(local.surface.records)))  # as registration does
    mesh = map_of(local).mesh()
    middles, normals = mesh.vertices[mesh.triangles].mean(1) @ R, areas(mesh) @ R
    for side in (1, -1):
        face = (np.abs(middles[:, :2]) < 1.5).all(1) & (side * normals[:, 2] > 0)
        assert abs(normals[face, 2].sum()) == pytest.approx(9.0, rel=0.06)
        assert np.abs(middles[face, 2] - shift - side * thickness / 2).mean() < 0.005


def test_a_surface_ends_where_it_was_seen_and_stray_points_are_left_out():
    local = SurfaceMap(0.25)
    local.insert(Cloud.of(square(height=0.07), np.array([0.0, 0.0, 2.0])))
    local.insert(Cloud.of(np.random.default_rng(1).uniform((-2, -2, 1), (2, 2, 3), (60, 3)), np.array([0.0, 0.0, 2.0])))
    before = local.surface.records.copy()
    mesh = map_of(local).mesh()
    assert np.abs(mesh.vertices[:, 2] - 0.07).max() < 0.01
    assert 1.9 < np.abs(mesh.vertices[:, :2]).max() < 2.15
    assert (local.surface.records == before).all()  # or asking for a mesh would change the trajectory


def test_a_saved_map_gives_the_same_mesh_and_so_does_the_file(tmp_path):
    o3d = pytest.importorskip("open3d")
    live = map_of(dome((0.1, 15.0, 0.3)))
    live.save(tmp_path / "map.dlio")
    mesh, saved = live.mesh(), Map.load(tmp_path / "map.dlio")
    assert all(map(np.array_equal, mesh, saved.mesh()))
    export_mesh(tmp_path / "mesh.ply", saved._tiled_map, LogOnce())
    read = o3d.io.read_triangle_mesh(str(tmp_path / "mesh.ply"))
    assert np.array_equal(read.triangles, mesh.triangles) and np.allclose(read.vertices, mesh.vertices, atol=1e-5)


def test_an_empty_map_gives_an_empty_mesh_and_a_warning(tmp_path):
    empty, log = map_of(SurfaceMap(0.25)), LogOnce(lambda *_: None)
    assert [part.shape for part in empty.mesh()] == [(0, 3), (0, 3)]
    export_mesh(tmp_path / "mesh.ply", empty._tiled_map, log)
    assert b"element face 0\n" in (tmp_path / "mesh.ply").read_bytes() and "empty" in log.warnings[0]


def test_only_changed_chunks_are_meshed_and_they_add_up_to_the_whole(monkeypatch):
    local, follower, shown, meshed = dome((0.0, 0.0, 0.0)), changes.MeshChanges(), {}, []
    tiled_map = map_of(local)._tiled_map
    monkeypatch.setattr(changes, "mesh_chunk", lambda *given: meshed.append(given[2]) or mesh_chunk(*given))

    def catch_up():
        meshed.clear()
        tiled_map.changed(SURFACE)
        follower.look_near(tiled_map, [np.zeros(3)], 50.0)
        while follower.is_behind:
            shown.update(filter(None, follower.next_tile(tiled_map, np.zeros(3))))
        whole = map_of(local).mesh()
        vertices = np.vstack([part.vertices for part in shown.values()])
        assert sum(len(part.triangles) for part in shown.values()) == len(whole.triangles)
        assert cKDTree(whole.vertices).query(vertices)[0].max() == 0
        return set(meshed)

    first = catch_up()
    assert len(first) >= 8 and not catch_up()
    local.insert(Cloud.of(square(1.0) + (22.0, 2.0, 2.0), np.array([22.0, 2.0, 4.0])), tag=1)
    assert catch_up().isdisjoint(first) and len(shown[5, 0, 0].triangles)
    local.remove(np.flatnonzero(local.surface.records["tag"] == 1))
    assert not catch_up() and not len(shown[5, 0, 0].triangles)
    follower.repeat_all(tiled_map)
    assert catch_up() == first
