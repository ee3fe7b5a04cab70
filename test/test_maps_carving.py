"""Carving removes what has moved on, and nothing else."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mapping_runs import track
from routes import lined, planar
from scipy.spatial import cKDTree

from dlio_py.common.geometry import apply, invert
from dlio_py.field.cells import coordinates_of
from dlio_py.field.cloud import Cloud
from dlio_py.field.masks import DistanceField
from dlio_py.field.surface_map import SurfaceMap
from dlio_py.mapping.carving import Carver
from dlio_py.mapping.free_space import SUNK, ObservedSpace
from dlio_py.mapping.range_image import range_image_of
from dlio_py.mapping.tiled_map import groups
from dlio_py.sim.devices import Lidar
from dlio_py.sim.motion import rest, straight
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import Box, room


def both_maps(recording):
    runs = (track(recording, map_carve=carve) for carve in (False, True))
    return [apply(invert(T_odom_world), odometry.map.points()) for odometry, _, T_odom_world in runs]


def test_a_trace_goes_and_the_room_and_a_thin_pole_stay():
    pole = Box((3.5, 2.2, 1.5), (0.08, 0.08, 3.0))
    world = room(moving_box=True).plus(pole)
    before, after = both_maps(simulate(6.0, world, lidars=[Lidar(columns=900)]))
    traces = [((world.distance(points) > 0.3) & (points[:, 0] < 1.5)).sum() for points in (before, after)]
    assert traces[0] > 200
    assert traces[1] < 0.1 * traces[0]
    kept = cKDTree(after).query(before)[0] < 0.15
    assert kept[world.distance(before) < 0.1].mean() > 0.99
    assert kept[pole.distance(before) < 0.1].mean() > 0.95


def test_a_follower_that_hides_its_own_trace_is_carved_by_earlier_scans():
    world = room().plus(Box((-8.0, 0, 0.9), (0.4, 1.2, 1.8), velocity=(1.5, 0, 0)))
    recording = simulate(6.0, world, straight((1.5, 0, 0), (-4.0, 0, 1.2), wait=None), [Lidar(columns=900)])
    traces = [(Box((-2.5, 0, 1.1), (3, 1.4, 1.4)).distance(points) < 0.7).sum() for points in both_maps(recording)]
    assert traces[1] < 0.7 * traces[0]


def test_what_arrives_and_stays_in_view_is_kept():
    box = Box((3.0, 0.0, 0.9), (0.6, 0.6, 1.8))
    recording = simulate(4.0, motion=rest())
    recording.scans[20:] = simulate(4.0, room().plus(box), rest()).scans[20:]
    before, after = ((box.distance(points) < 0.1).sum() for points in both_maps(recording))
    assert after >= before > 10


@pytest.mark.parametrize(("bits", "truncation"), [(8, 3), (16, 4), (64, 2), (32, 6)])
def test_the_field_is_as_if_erased_cells_had_never_been(bits, truncation):
    rng, local = np.random.default_rng(0), SurfaceMap(0.25, bits, truncation)
    local.insert(Cloud.of(rng.uniform(-3, 3, (400, 3)), np.zeros(3)))
    assert len(local.remove(np.arange(1, 200, 2))) == 100
    records, anew = local.surface.records, DistanceField(0.25, bits, truncation)
    anew.stamp(coordinates_of(records[records["count"] > 0]))
    points = rng.uniform(-4, 4, (20_000, 3))
    assert np.array_equal(local.field.query(points)[0], anew.query(points)[0])


@pytest.mark.parametrize(("speed", "looks"), [(0.0, 3), (10.0, 5)])
def test_a_calm_scene_is_looked_at_half_as_often_and_a_scan_does_one_stage(monkeypatch, speed, looks):
    scans, stages = [], []

    def count(owner, name):
        stage = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *arguments: stages.append((name, len(scans))) or stage(*arguments))

    count(Carver, "count_hits"), count(Carver, "seen_through"), count(ObservedSpace, "add")
    recording = simulate(8.0, lined([planar(x, 0, 0) for x in range(-7, 90)]), straight((speed, 0, 0), wait=None))
    track(recording, scans.append)
    during = [(name, scan) for name, scan in stages if 19 < scan < len(scans)]  # the start gives its poses together
    assert len({scan for _, scan in during}) == len(during)
    assert looks <= sum(name == "count_hits" for name, _ in during) <= looks + (speed > 0)


@pytest.mark.parametrize("rise", [-70, -17, 1, 16, 47, 48])
def test_observed_space_is_the_same_wherever_the_slabs_divide_it(rise):
    def voxels(height):
        directions = np.random.default_rng(0).normal(size=(200_000, 3))
        sensor, observed = np.array([0.0625, 0.125, 0.125 + 0.25 * height]), ObservedSpace(0.25)
        observed.add(range_image_of(sensor + 5 * directions / np.linalg.norm(directions, axis=1)[:, None], sensor))
        slabs = observed.slabs(*observed.store.listing())
        n, column, bit = np.nonzero(slabs["columns"][:, :, None] >> np.arange(64, dtype=np.uint64) & np.uint64(1))
        x, y, z = 8 * slabs["x"][n] + column % 8, 8 * slabs["y"][n] + column // 8, 64 * slabs["z"][n] + bit - SUNK
        return set(zip(x.tolist(), y.tolist(), (z - height).tolist(), strict=True))

    level = voxels(0)
    assert 19**3 < len(level) / (4 / 3 * np.pi) < 20**3  # the ball, up to a voxel short of its surface
    assert len(voxels(rise) ^ level) < 0.001 * len(level)


@pytest.mark.parametrize("spread", [3, 300, 2**30])
def test_groups_are_whole_and_in_order(spread):
    x, y = np.random.default_rng(0).integers(-spread, spread, (2, 500), np.int32)
    found = [(key, members.tolist()) for key, members in groups(x, y)]
    keys = sorted(set(zip(x.tolist(), y.tolist(), strict=True)))
    assert found == [(key, np.flatnonzero((x == key[0]) & (y == key[1])).tolist()) for key in keys]


@given(st.integers(0, 3000), st.floats(0.01, 30.0))
def test_a_range_image_keeps_the_nearest_return_of_each_pixel_and_only_the_rows_in_use(count, height):
    points = np.random.default_rng(count).uniform(-1, 1, (count, 3)) * (9, 9, height)
    image = range_image_of(points, np.zeros(3))
    assert image.returns.shape[1] == image.rows[1] - image.rows[0] + 1 and not image.returns[:, -1].any()
    assert not count or (image.returns[:, 0].any() and image.returns[:, -2].any())
    with_farther = range_image_of(np.r_[2 * points, points, 4 * points], np.zeros(3))
    np.testing.assert_array_equal(with_farther.returns, image.returns)
    assert np.isin(image.returns[image.returns[:, :, 0] > 0][:, 1], points[:, 2].astype(np.float32)).all()
