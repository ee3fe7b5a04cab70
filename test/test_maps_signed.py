"""The signed distance field and its rays, against the simulator's closed forms."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mapping_runs import track
from test_maps_planning import surveyed

from dlio_py import DlioError, Map, Odometry
from dlio_py.common.geometry import apply
from dlio_py.mapping.signed import field
from dlio_py.mapping.signed.columns import column_of
from dlio_py.mapping.tiled_map import OBSERVED, SURFACE
from dlio_py.sim.devices import Lidar
from dlio_py.sim.motion import straight
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import GROUND, Box, World, room

HALL = Box((0.1, 0.05, 1.5), (10, 8, 3))
CRATE = Box((0.3, 0.2, 0.8), (1.6, 1.3, 1.6), 0.4)
AROUND = [(3.2 * np.cos(turn), 2.6 * np.sin(turn), 1.2 + n % 2) for n, turn in enumerate(np.arange(8) * np.pi / 4)]
DENSE = (-75, 75), 80


def uniform(low, high, count=3000):
    return np.random.default_rng(0).uniform(low, high, (count, 3))


def directions(count=3000):
    ways = np.random.default_rng(1).normal(size=(count, 3))
    return ways / np.linalg.norm(ways, axis=1, keepdims=True)


class Noisy(World):
    """Its ranges have the 2 cm of noise that `scan.range_noise` expects."""

    def cast(self, origins, ways, times):
        ranges = super().cast(origins, ways, times)
        return ranges + np.random.default_rng(int(abs(origins[0].sum()) * 100)).normal(0, 0.02, len(ranges))


def is_inside(box, points):
    return (np.abs(np.stack(box._to_own_axes(points - box.center), -1)) < np.array(box.size) / 2).all(1)


def truth(points, hall, *solids):
    is_solid = np.any([~is_inside(hall, points), *(is_inside(box, points) for box in solids)], axis=0)
    return World([hall, *solids]).distance(points) * np.where(is_solid, -1, 1)


@cache
def furnished():
    return surveyed(World([HALL, CRATE]), AROUND, *DENSE)


@pytest.mark.parametrize(
    ("cell_size", "yaw", "shift"),
    [(0.25, 0, (0, 0, 0)), (0.25, 0.5, (6e5, -5.4e6, 2523.1)), (0.05, 0.3, (-40, 3, -9)), (0.5, 0.2, (0, 0, 0))],
)
def test_walls_are_good_to_2_cm_on_both_sides(cell_size, yaw, shift):
    hall = Box((0, 0, 1.5), (10, 8, 3), yaw)  # without a yaw, its walls lie between two cells
    found = surveyed(Noisy([hall]), AROUND[::2], *DENSE, shift=shift, cell_size=cell_size)
    turn = np.array([(np.cos(yaw), np.sin(yaw), 0), (-np.sin(yaw), np.cos(yaw), 0), (0, 0, 1)])
    points = uniform((4.5, -3, 0.8), (5.5, 3, 2.2)) @ turn
    (distance, gradient, observed), true = found.signed_distance(points + shift), truth(points, hall)
    assert np.abs(distance - true).max() < 0.02
    assert np.percentile(gradient @ -turn[0], 1) > 0.98
    assert observed[true > 0].all() and not observed[true < -0.3].any()
    ranges = found.raycast(np.add((0, 0, 1.5), shift), points - (0, 0, 1.5))
    expected = 5 * np.linalg.norm(points - (0, 0, 1.5), axis=1) / (points @ turn[0])
    assert np.abs(ranges - expected).max() < 0.025


@pytest.mark.parametrize(("thickness", "cell_size"), [(0.002, 0.25), (0.06, 0.25), (0.12, 0.25), (0.06, 0.05)])
def test_a_thin_wall_has_two_faces(thickness, cell_size):
    wall = Box((0.12, 0, 1.5), (thickness, 4, 3))  # both are in one voxel
    found = surveyed(Noisy([HALL, wall]), AROUND, *DENSE, cell_size=cell_size)
    points = uniform((-0.4, -1.5, 0.8), (0.65, 1.5, 2.2))
    distance, true = found.signed_distance(points).distance, truth(points, HALL, wall)
    is_good = np.abs(distance - true) < 0.02
    assert is_good[true > 0].all() and is_good.mean() > 0.998  # a few cells mix the two faces, which shows inside
    for side in (-1, 1):
        origins = points * (0, 1, 1) + (0.12 + side, 0, 0)
        assert found.raycast(origins, (-side, 0, 0)) == pytest.approx(1 - thickness / 2, abs=0.02)


def test_edges_and_corners_are_sharp():
    for low, high, share in [((-1.3, -1.3, 0.1), (1.9, 1.7, 2.1), 0.93), ((4.6, 3.55, -0.5), (5.6, 4.55, 0.5), 0.99)]:
        points = uniform(low, high, 20_000)
        found, true = furnished().signed_distance(points), truth(points, HALL, CRATE)
        near = np.abs(true) < 0.45
        near &= ~is_inside(CRATE, points) | (points[:, 2] > 0.5)  # the floor under it is not in the map
        assert (np.abs(found.distance - true)[near] < 0.02).mean() > share
        assert (found.distance * true > 0)[near & (np.abs(true) > 0.05)].mean() > 0.998
    outside = uniform((5.2, 3.8, 1), (6.4, 4.3, 2))  # along the line of one wall, and behind the other
    assert (furnished().signed_distance(outside).distance < 0).all()


def test_rays_agree_with_the_world_and_none_leaks():
    ways, origins = directions(20_000), np.repeat(AROUND, 2500, axis=0)
    error = furnished().raycast(origins, ways) - World([HALL, CRATE]).cast(origins, ways, np.zeros(len(ways)))
    assert np.isfinite(error).all()
    assert (np.abs(error) < 0.02).mean() > 0.98


def test_a_pole_and_a_stray_point_are_obstacles_that_cast_no_negative_shadow():
    pole, stray = Box((2.1, 0.1, 1.5), (0.06, 0.06, 3)), np.array([(-2.1, 1.1, 1.4)])
    sensors = [(0, -1.5, 1.2), (0, 1.5, 1.2), (0, 0, 1.2)]
    found = surveyed(World([HALL, pole]), sensors, *DENSE, extra=lambda scan: stray[: scan == 2], carve=False)
    points = uniform((1.7, -0.3, 1), (2.5, 0.5, 2))
    points = points[pole.distance(points) > 0.15]
    assert found.signed_distance(points).distance == pytest.approx(pole.distance(points), abs=0.06)
    assert found.raycast((0, 0.1, 1.4), (1, 0, 0)) == pytest.approx(2.07, abs=0.03)
    assert found.signed_distance(stray + 0.3 * directions(50)).distance == pytest.approx(0.3, abs=0.03)


def test_a_stray_point_just_off_a_wall_is_noise():
    stray = np.array([(4.98, 0.1, 1.4)])  # in a cell of its own, 12 cm out
    found = surveyed(World([HALL]), [(0, 0, 1.2)], *DENSE, extra=lambda _: stray)
    assert found.signed_distance((4.8, 0.1, 1.4)).distance == pytest.approx(0.3, abs=0.02)


def test_gaps_between_rings_are_closed_and_a_door_is_not():
    sparse = surveyed(
        World([Box((0, 0, 0), (20.2, 20.2, 20))]), [(0, 0, 0), (0.1, 0, 0)], (-15, 15), 11
    )  # 0.53 m apart
    points = uniform((9.6, -2, -2), (10.1, 2, 2))
    assert sparse.signed_distance(points).distance == pytest.approx(10.1 - points[:, 0], abs=0.02)
    walls = [Box((2.1, side * 2.3, 1.5), (0.1, 4, 3)) for side in (-1, 1)]  # 0.6 m apart
    door = surveyed(World([HALL, *walls]), [(0, 0, 1.2), (-1, 0, 1.4)], *DENSE)
    origins = uniform((1, -0.25, 0.8), (1, 0.25, 1.8))
    assert door.raycast(origins, (1, 0, 0)) == pytest.approx(4.1, abs=0.02)
    assert door.signed_distance((2.05, 0, 1.3)).distance == pytest.approx(0.3, abs=0.03)


def test_space_that_was_looked_through_is_positive_unless_it_is_right_behind_a_plane():
    crate = Box((2.6, 0, 1.2), (1.0, 2, 2.4))
    later = surveyed(lambda scan: World([HALL, *[crate] * (scan > 0)]), [(0, 0, 1.2)] * 3, *DENSE)
    inside = later.signed_distance(uniform((2.3, -0.4, 0.8), (2.55, 0.4, 1.6)))
    assert (inside.distance < -0.18).all() and not inside.observed.any()
    beyond = later.signed_distance(uniform((3.2, -0.4, 0.8), (3.5, 0.4, 1.6)))
    assert (beyond.distance > 0.7).all() and beyond.observed.all()


def is_fresh(found, points, ways):
    anew = Map(found._tiled_map)
    is_same = all(map(np.array_equal, found.signed_distance(points), anew.signed_distance(points)))
    return is_same and np.array_equal(found.raycast(points, ways), anew.raycast(points, ways))


def test_the_live_field_stays_current_and_asking_changes_nothing(tmp_path):
    recording, scans = simulate(4.0, room(moving_box=True), straight((1.5, 0, 0)), [Lidar(beams=32)]), []
    points, ways = uniform((-7, -6, -1), (7, 6, 2), 1000), directions(1000) * (0.1, 0.1, 1)

    def ask(odometry):
        scans.append(None)
        assert len(scans) % 5 or is_fresh(odometry.map, points, ways)

    odometry, estimates, T_odom_world = track(recording, ask, map_window_radius=12.0)
    assert np.array_equal([e.pose for e in estimates], [e.pose for e in track(recording, map_window_radius=12.0)[1]])
    beside = apply(T_odom_world, uniform((3, -1, 0.1), (4, 1, 0.5)))
    assert odometry.map.signed_distance(beside).distance == pytest.approx(beside[:, 2] + 1.2, abs=0.02)
    odometry.map.save(tmp_path / "map.dlio")
    assert all(map(np.array_equal, odometry.map.signed_distance(points), Map.load(tmp_path).signed_distance(points)))


def test_only_a_change_rebuilds_and_memory_is_bounded(monkeypatch):
    found, points, built = Map(furnished()._tiled_map), uniform((-6, -5, 0), (6, 5, 3)), []
    expected = found.signed_distance(points)
    monkeypatch.setattr(field, "column_of", lambda *given: built.append(None) or column_of(*given))
    found._tiled_map.changed(SURFACE)
    assert all(map(np.array_equal, found.signed_distance(points), expected)) and not built
    monkeypatch.setattr(field, "MOST_BYTES", found._signed._bytes // 2)
    small = Map(found._tiled_map)
    for _ in range(2):
        assert all(map(np.array_equal, small.signed_distance(points), expected))
        assert 0 < sum(entry.column.nbytes for entry in small._signed._entries.values()) <= field.MOST_BYTES
    assert len(built) < 8  # of four columns, those that fit were used again


def test_a_map_of_format_1():
    old = Map.load(Path(__file__).parent / "data/version-1.dlio")
    points = old.points()
    found = old.signed_distance(points)
    assert np.percentile(np.abs(found.distance), 90) < 0.02 and found.observed.all()
    assert np.isfinite(old.raycast(points + 0.3 * found.gradient, -found.gradient)).mean() > 0.9


def test_impossible_sums_do_no_harm():
    records, slabs = (furnished()._tiled_map.read(layer, (0, 0)) for layer in (SURFACE, OBSERVED))
    for n, name in enumerate(("x", "z", "zz", "xz", "view_z")):
        records[name][n::20] = 1e30
    column = column_of(records, slabs, (-16, -16), 0.25)
    assert np.isfinite(column.surfels).all() and 0 < len(column.levels) < 64


def test_where_nothing_is_known():
    far = [(1e300, 0, 0), (-9e6, 9e6, 9e6), (0, 0, -9e6), (8, 0, 1), (40, 0, 1)]
    for found in (Odometry().map, furnished()):
        distance, gradient, observed = found.signed_distance(far)
        assert (distance == 2).all() and not gradient.any() and not observed.any()
        assert np.isposinf(found.raycast(far, (1, 0, 0))).all()
        assert found.signed_distance([]).gradient.shape == (0, 3) and found.raycast([], (0, 0, 1)).shape == (0,)
    yard = surveyed(World([GROUND, Box((12, 0, 5), (1, 9, 10))]), [(0, 0, 3)], *DENSE)
    distance, gradient, observed = yard.signed_distance((5, 0, 3))
    assert (distance, gradient.any(), observed) == (2, False, True)
    assert np.isposinf(yard.raycast((0, 0, 3), [(0, 0, 1), (-1, 0, 0)])).all()


def test_rays_cross_empty_columns_and_layers_from_every_side(monkeypatch):
    """The middle column has no layers between its floor and its roof. The far origins lie in several regions."""
    hall = World([Box((4, 4, 5), (15, 15, 10))])
    found, ways = surveyed(hall, [(2, 2, 5), (6, 6, 5)], *DENSE), directions(2000)
    targets = uniform((1, 1, 2), (7, 7, 8), len(ways))
    origins = targets - 150 * ways
    for starts in (targets, origins):
        ranges = found.raycast(starts, ways)
        assert np.mean(np.abs(ranges - hall.cast(starts, ways, np.zeros(len(ways)))) < 0.05) > 0.95
        assert np.array_equal(found.raycast(starts[::-1], ways[::-1]), ranges[::-1])  # now that the spans are known
    monkeypatch.setattr(field, "REGION", 8)
    assert np.array_equal(found.raycast(origins, ways), ranges)
    assert np.diff(found._signed._entries[0, 0].column.levels).max() > 1


def test_a_ray_ends_after_200_m_and_hits_from_behind_too():
    origins = [(-204, 2, 1), (-206, 2, 1), (3, 2, 150), (0, 2, 1), (0, 2, 1)]
    ways = [(1, 0, 0), (1, 0, 0), (0, 0, -1), (1e300, 0, 0), (-1e-300, 0, 0)]
    assert furnished().raycast(origins, ways) == pytest.approx([199.1, np.inf, 147, 5.1, 4.9], abs=0.02)


@pytest.mark.parametrize(
    ("origins", "ways", "message"),
    [
        ((0, 0, 0), [(1, 0, 0), (0, 0, 0)], "must not be zero, but row 1"),
        (np.zeros((2, 3)), np.ones((3, 3)), "2 `origins` and 3 `directions`"),
        ((0, np.nan, 0), (1, 0, 0), "`origins` must be finite"),
        ((0, 0, 0), [(1, 0)], "`directions` must have the shape"),
    ],
)
def test_bad_rays_are_refused(origins, ways, message):
    with pytest.raises(DlioError, match=message):
        furnished().raycast(origins, ways)


def test_bad_points_are_refused():
    with pytest.raises(DlioError, match="`points` must be finite"):
        furnished().signed_distance([(0, 0, np.inf)])


def coordinates(limit):
    """Some lie right on the borders of voxels and columns."""
    return st.floats(-limit, limit) | st.integers(-4 * limit, 4 * limit).map(lambda quarters: quarters / 4)


POINTS = st.lists(st.tuples(coordinates(8), coordinates(6), coordinates(4)), min_size=1, max_size=20).map(np.array)
WAYS = st.tuples(*[coordinates(1)] * 3).filter(lambda way: max(map(abs, way)) > 1e-3).map(np.array)


@given(POINTS, WAYS)
def test_the_field_is_a_distance(points, step):
    distance, gradient, _ = found = furnished().signed_distance(points)
    near = distance < 2
    assert (np.abs(distance) <= 2).all() and np.linalg.norm(gradient, axis=1) == pytest.approx(1.0 * near)
    feet = points - distance[:, None] * gradient
    assert (np.abs(furnished().signed_distance(feet[near]).distance) < 0.03).all()
    change = np.abs(furnished().signed_distance(points + 0.2 * step).distance) - np.abs(distance)
    assert (np.abs(change) < 0.2 * np.linalg.norm(step) + 0.03).all()
    assert all(np.array_equal(a[-1:], b) for a, b in zip(found, furnished().signed_distance(points[-1]), strict=True))


@given(POINTS, WAYS)
def test_a_ray_ends_on_the_first_surface(origins, way):
    ranges, way = furnished().raycast(origins, way), way / np.linalg.norm(way)
    assert (ranges > np.abs(furnished().signed_distance(origins).distance) - 0.03).all()
    hit = np.isfinite(ranges) & (ranges > 0.01)
    assert hit[truth(origins, HALL, CRATE) > 0.05].all()
    origins, ranges = origins[hit], ranges[hit]
    assert (np.abs(furnished().signed_distance(origins + np.outer(ranges, way)).distance) < 0.011).all()
    assert furnished().raycast(origins + np.outer(ranges / 2, way), way) == pytest.approx(ranges / 2, abs=1e-3)
