import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import distance_transform_edt

from dlio_py.field import blocks
from dlio_py.field.cells import FLAT, coordinates_of, list_cells_near, points_of
from dlio_py.field.cloud import Cloud
from dlio_py.field.masks import DistanceField, level_distances
from dlio_py.field.planes import refit_planes
from dlio_py.field.surface import MAX_COUNT
from dlio_py.field.surface_map import SurfaceMap
from dlio_py.jit.compiler import kernel
from dlio_py.mapping.tiled_map import distinct

LIST_CELLS_NEAR = kernel(list_cells_near.py_func)
SIZE = 0.25
GRID = np.mgrid[:30, :30, :30].reshape(3, -1).T
seeded = settings(max_examples=10, deadline=None, derandomize=True)
seeds = st.integers(0, 2**31)


def centers(cells):
    return (cells + 0.5) * SIZE


def exact(cells, truncation):
    free = np.ones((30, 30, 30), bool)
    free[tuple(cells.T)] = False
    return np.minimum(distance_transform_edt(free).ravel(), truncation) * SIZE


@pytest.mark.parametrize(
    ("bits", "truncation"), [(8, 1), (8, 3), (16, 4), (32, 6), (64, 8), (16, 8), (64, 10), (8, 16)]
)
@pytest.mark.parametrize("shift", [0, -17, 400_000_003])
def test_field_is_the_euclidean_distance_transform(bits, truncation, shift):
    cells = np.random.default_rng(bits).integers(0, 30, (25, 3))
    field = DistanceField(SIZE, bits, truncation)
    field.stamp(cells + shift)
    fits = len(np.unique(level_distances(1000, truncation))) <= bits + 1
    tolerance = 1e-6 if fits else np.diff(level_distances(bits, truncation)).max() / 2 * SIZE + 1e-6
    np.testing.assert_allclose(field.query(centers(GRID + shift))[0], exact(cells, truncation), atol=tolerance)


@seeded
@given(seeds, st.sampled_from([8, 16, 32, 64]))
def test_order_of_insertion_does_not_change_the_field(seed, bits):
    rng = np.random.default_rng(seed)
    cells, points = rng.integers(-20, 20, (200, 3)), rng.uniform(-6, 6, (2000, 3))
    first, second = DistanceField(SIZE, bits, 5), DistanceField(SIZE, bits, 5)
    first.stamp(cells)
    for part in np.array_split(rng.permutation(np.r_[cells, cells[:50]]), 7):
        second.stamp(part)
    np.testing.assert_array_equal(first.query(points)[0], second.query(points)[0])


@seeded
@given(seeds)
def test_gradient_matches_finite_differences(seed):
    rng = np.random.default_rng(seed)
    field = DistanceField(SIZE)
    field.stamp(rng.integers(-8, 8, (60, 3)))
    points = centers(rng.integers(-8, 8, (300, 3)) + rng.uniform(0.01, 0.99, (300, 3)))
    numeric = [(field.query(points + step)[0] - field.query(points - step)[0]) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(field.query(points)[1], np.transpose(numeric), atol=1e-6)


def test_wild_points_are_far_from_everything_and_never_inserted():
    local = SurfaceMap(SIZE)
    wild = np.array([[np.nan, 0, 0], [0, np.inf, 0], [0, 0, -1e300]])
    assert len(local.insert(Cloud.of(wild, np.zeros(3)))) == 0
    distances, gradients = local.field.query(wild)
    assert (distances == 3 * SIZE).all() and not gradients.any()


def test_pools_grow_past_their_reserve(monkeypatch):
    monkeypatch.setattr(blocks, "RESERVED_BYTES", 1 << 16)
    monkeypatch.setattr("dlio_py.field.surface.RESERVED_BYTES", 1 << 16)
    cells = np.unique(np.random.default_rng(0).integers(-500, 500, (5000, 3)), axis=0)
    local = SurfaceMap(SIZE)
    local.insert(Cloud.of(centers(cells), np.zeros(3)))
    assert len(local.surface) == len(cells)
    assert not local.field.query(centers(cells))[0].any()


@seeded
@given(seeds, st.sampled_from([(8, 3), (64, 8)]))
def test_removal_leaves_the_field_of_the_remaining_cells(seed, form):
    local = SurfaceMap(SIZE, *form)
    local.insert(Cloud.of(centers(np.random.default_rng(seed).integers(0, 30, (60, 3))), np.zeros(3)))
    local.remove(np.arange(1, 30))
    remaining = coordinates_of(local.surface.records[30:])
    np.testing.assert_allclose(local.field.query(centers(GRID))[0], exact(remaining, form[1]), atol=1e-9)


def test_window_hands_over_what_it_forgets_and_reuses_the_room():
    local, handed = SurfaceMap(SIZE), 0
    patch = centers(np.mgrid[:16, :16, :1].reshape(3, -1).T)
    for step in range(100):
        here = np.array([4.0 * step, 0, 0])
        local.insert(Cloud.of(patch + here, here + 2))
        handed += len(local.keep_near(here, 12.0))
    assert handed + len(local.surface) == 100 * len(patch)
    assert len(local.surface.records) < 6 * len(patch)
    assert local.field.query(patch[:1] + [[0, 0, 0], here])[0].tolist() == [3 * SIZE, 0]


def test_a_cell_keeps_the_mean_of_its_first_points():
    points = np.random.default_rng(1).uniform(0, SIZE, (300, 3)) + 1e5
    local = SurfaceMap(SIZE)
    local.insert(Cloud.of(points, np.zeros(3)))
    np.testing.assert_allclose(
        points_of(local.surface.records[1:], SIZE), [points[:MAX_COUNT].mean(0)], rtol=0, atol=1e-6
    )


def test_both_faces_of_a_thin_wall_keep_their_own_plane():
    rng, local = np.random.default_rng(2), SurfaceMap(SIZE)
    for x, side in ((0.06, -1), (0.18, 1)):
        wall = np.c_[rng.normal(x, 0.01, 4000), rng.uniform(-1, 1, (4000, 2))]
        local.insert(Cloud.of(wall, np.array([2.0 * side, 0, 0])))
        refit_planes(local.surface.cells, np.arange(len(local.surface.records)))
    records = local.surface.records[1:]
    assert len(records) == 2 * 64 and (records["shape"] == FLAT).all()
    assert (np.abs(records["nx"]) > 0.999).all()
    np.testing.assert_allclose(
        SIZE / 2 + records["offset"] * records["nx"], np.where(records["nx"] > 0, 0.18, 0.06), atol=0.004
    )


@pytest.mark.parametrize(("second_side", "faces"), [(-1, 2), (1, 1)])
def test_a_wall_seen_at_a_slant_from_one_end_keeps_one_record_for_each_face(second_side, faces):
    rng, visits = np.random.default_rng(3), []
    for side in (1, second_side):
        visits.append(SurfaceMap(SIZE))
        wall = np.c_[rng.normal(0.12 + 0.06 * side, 0.01, 4000), rng.uniform(-1, 1, (4000, 2))]
        visits[-1].insert(Cloud.of(wall, np.array([1.5 * side, 9.0, 0.0])))
    records, adopter = np.concatenate([visit.surface.records[1:] for visit in visits]), SurfaceMap(SIZE)
    adopter.adopt(records)
    assert len(adopter.surface) == len(distinct(records)) == faces * 64


@seeded
@given(seeds, st.integers(0, 4))
def test_the_cells_near_one_are_listed_once_each_also_after_removals(seed, reach):
    rng, local, found = np.random.default_rng(seed), SurfaceMap(SIZE, small=True), np.empty(13**3, np.int64)
    local.insert(Cloud.of(rng.uniform(-3, 3, (3000, 3)), (0, 0, 9)))
    local.remove(rng.choice(len(local.surface), 500) + 1)
    records, middle = local.surface.records, rng.integers(-12, 12, 3)
    is_near = (np.abs(coordinates_of(records) - middle).max(1) <= reach) & (records["count"] > 0)
    count = LIST_CELLS_NEAR(local.surface.cells, tuple(middle.tolist()), reach, found)
    np.testing.assert_array_equal(np.sort(found[:count]), np.flatnonzero(is_near))


@seeded
@given(seeds)
def test_dropping_blocks_hides_none_of_the_others(seed):
    rng, local = np.random.default_rng(seed), SurfaceMap(SIZE, small=True)
    for center in rng.uniform(-10, 10, (4, 3)):
        local.insert(Cloud.of(rng.uniform(-30, 30, (900, 3)), center))
        local.keep_near(center, 25.0)
        records = local.surface.records
        listed = local.surface.in_blocks(local.surface.store.listing()[0])
        np.testing.assert_array_equal(np.sort(listed), np.flatnonzero(records["count"]))
        assert np.abs(local.field.query(centers(coordinates_of(records[listed])))[0]).max() < 1e-9


@seeded
@given(seeds, st.integers(0, 3))
def test_the_squares_that_hold_blocks_are_those_of_the_cells(seed, shift):
    local = SurfaceMap(SIZE, small=True)
    local.insert(Cloud.of(np.random.default_rng(seed).uniform(-150, 150, (2000, 3)), (0, 0, 0)))
    squares = coordinates_of(local.surface.records[1:])[:, :2] >> 3 + shift
    assert local.surface.store.columns(shift) == set(map(tuple, squares.tolist()))


@pytest.mark.parametrize("leaves_the_window", [False, True])
def test_pages_are_given_back_with_their_last_cell_and_come_out_blank(leaves_the_window):
    rng, local = np.random.default_rng(1), SurfaceMap(SIZE, small=True)
    for _ in range(3):
        cells = np.unique(rng.integers(-20, 20, (600, 3)), axis=0)
        assert len(local.insert(Cloud.of(centers(cells), (0, 0, 9)))) == len(cells)
        slices = len(np.unique(cells >> (3, 3, 0), axis=0))
        assert local.surface.cells.page_counts[blocks.USED] == slices
        if leaves_the_window:
            local.keep_near(np.full(3, 99.0), 1.0)
        else:
            local.remove(np.flatnonzero(local.surface.records["count"]))
        assert local.surface.cells.page_counts[blocks.USED] == len(local.surface) == 0
