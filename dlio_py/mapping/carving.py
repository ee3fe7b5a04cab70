"""Free-space carving: finds the surface cells that a sweep sees through.

A coarse test picks the candidates: the cells between the lowest and the highest ray. A far return in a cell's direction
proves little, since rays graze the ground and slip past poles and leaves. So a candidate must lie clear in front of the
line that joins the returns above and below it, and no return may be near it.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Generator

import numpy as np

from dlio_py.field.cells import Cell, Cells, center_of, find_cell, mean_of
from dlio_py.field.cloud import Cloud
from dlio_py.field.masks import cell_of
from dlio_py.field.surface import SurfaceCells
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.intrinsics import prefetch
from dlio_py.jit.vectors import Vec, add_scaled, f32, row
from dlio_py.mapping.range_image import (
    COLUMNS,
    FARTHEST,
    PIXEL,
    ROWS,
    RangeImage,
    pixel_of,
    return_at,
)
from dlio_py.mapping.seen_volume import BEYOND, BORN, OVERHEAD, TURNS, UNDER_SKY, YOUNG, SeenVolume

GAP = 5  # pixels; a column with no return for this long saw nothing there
CLEARANCE = 0.15  # m in front of the line between two returns
BETWEEN_RAYS = 0.4, 0.15  # m by which the nearer of two passing rays may miss a glimpsed, and a well seen, cell
LEVEL = 0.1  # m above the sensor; higher up, what lies above a column's last ray may be a ceiling
PAST_EDGE = 0.05  # m by which a ray may miss it, if the other one stopped short
ASIDE = 0.3  # m across the ray within which a return counts as near
FEW = 6  # points; a cell with no more was only glimpsed
MOST_TESTED, MOST_REMOVED = 25_000, 2000  # in one look, which bounds the time that it takes
TESTED_AT_ONCE, SIFTED = 8000, 16  # cells, after which the past images wait for another scan; coarse tests per test
PAST_IMAGES, PAST_SPACING_NS = 4, 1_500_000_000  # one in 2 s is kept, so they go back 8 s
SAME_THING = 0.2  # m from a point, within which a return hits what it is part of
NEAR_MISS = 0.1  # m by which a ray may miss a point of the dense cloud, and still see through it
TO_REMOVE = 255  # in `misses`; each later hit takes one off
# A cell's `evidence`: a look adds its `weight`, the seconds that it stands for, if it has a return in the cell, and
# takes it off if it sees through it.
LEAST_EVIDENCE, MOST_EVIDENCE = -3, 8  # clamped as in OctoMap, so that a change shows within seconds
CONFIRMED = 3  # a walker does not stay in a cell for three seconds
WEIGHED_WITHIN = 15.0  # m; farther off, a pixel is wider than a pole, and misses come too easily


@subroutine
def _next_return(image: RangeImage, i: int, j: int, step: int) -> int:
    """The first row from `i` on, up or down a column, that has a return; or -1."""
    for _ in range(GAP):
        if not 0 <= i < ROWS:
            break
        if return_at(image, i, j)[0] > 0:
            return i
        i += step
    return -1


@subroutine
def _is_passed(image: RangeImage, i: int, j: int, out: float, up: float, between_rays: float) -> bool:
    own_out, own_up = return_at(image, i, j)
    i += own_up * out < up * own_out
    above, below = _next_return(image, i, j, 1), _next_return(image, i - 1, j, -1)
    if below < 0:
        return False
    low_out, low_up = return_at(image, below, j)
    low_passes, low_miss = low_out > out + BEYOND, up - low_up * out / low_out
    if above < 0:
        return low_passes and low_miss < UNDER_SKY and up < LEVEL
    high_out, high_up = return_at(image, above, j)
    high_passes, high_miss = high_out > out + BEYOND, high_up * out / high_out - up
    if low_passes and high_passes:
        return min(low_miss, high_miss) < between_rays
    rise, run = high_up - low_up, high_out - low_out
    is_clear = rise * (low_out - out) + run * (up - low_up) > CLEARANCE * math.sqrt(rise * rise + run * run)
    return is_clear and ((low_passes and low_miss < PAST_EDGE) or (high_passes and high_miss < PAST_EDGE))


@subroutine
def _has_return_near(image: RangeImage, i: int, j: int, out: float, up: float, lowest: float, or_screen: bool) -> bool:
    """Whether a return is near the cell; or, just beside it, in front of it, as on a wall that is seen at a slant.

    Returns below `lowest` do not count.
    """
    spread = min(int(ASIDE / (PIXEL * math.sqrt(out * out + up * up)) + 1.5), 12)
    near, far, floor = f32(max(out - BEYOND, 0.0)), f32(out + BEYOND), f32(lowest)
    for column in (j - 1, j + 1):
        for other in range(max(i - 1, 0), min(i + 2, ROWS) * or_screen):
            other_out, other_up = return_at(image, other, column & (COLUMNS - 1))
            if (other_out > 0) & (other_out < far) & (other_up > min(up, 0.0)):
                return True
    for step in range(2 * spread + 1):  # from the middle outward, where a return is likeliest
        column, is_near = (j + ((step + 1) >> 1) * (1 - 2 * (step & 1))) & (COLUMNS - 1), False
        for other in range(max(i - spread, image.rows[0]), min(i + spread + 1, image.rows[1])):
            other_out, other_up = return_at(image, other, column)
            is_near |= (other_out > near) & (other_out < far) & (other_up > floor)  # type: ignore[assignment]
        if is_near:
            return True
    return False


@subroutine
def _find_in(image: RangeImage, cell: Cell, cell_size: float) -> tuple[int, int, float, float]:
    x, y, up = add_scaled(add_scaled(center_of(cell, cell_size), mean_of(cell), 1.0), image.sensor, -1.0)
    out = math.sqrt(x * x + y * y) + 1e-6
    i, j = pixel_of(f32(x), f32(y), f32(out), f32(up))  # type: ignore[arg-type]
    return np.int64(i), np.int64(j), out, up  # type: ignore[return-value]


@kernel
def _count_misses(
    cells: Cells,
    image: RangeImage,
    now: RangeImage,
    born_after: int,
    born_until: int,
    weight: int,
    candidates: np.ndarray,
    to_remove: np.ndarray,
    found: int,
) -> int:
    """Counts a miss on each candidate that `image` sees through, and adds those with enough to `to_remove[:found]`.

    An image from the past gives its step as `born_after`, and tests only what was glimpsed since and is gone `now`.
    Cells that were made after the step of `now`, which is `born_until`, are left alone.
    """
    for n in range(len(candidates)):
        if found + 1 >= len(to_remove):
            break
        prefetch(cells.records, np.int64(candidates[min(n + 12, len(candidates) - 1)]))
        cell = cells.records[candidates[n]]
        is_well_seen, is_past = cell.count > FEW, born_after >= 0
        is_settled = (cell.count == 0) | (cell.misses == TO_REMOVE) | (cell.tag > born_until)
        if is_settled | (is_past & (is_well_seen | (cell.tag <= born_after))):
            continue
        i, j, out, up = _find_in(image, cell, cells.cell_size)
        if (is_past and up > OVERHEAD) or not _is_passed(image, i, j, out, up, BETWEEN_RAYS[int(is_well_seen)]):
            continue
        if not is_past and out < WEIGHED_WITHIN:
            cell.evidence = max(cell.evidence - weight, LEAST_EVIDENCE)
        # The ground under a cell does not count, or the wheels of passing cars would stay.
        drop = FARTHEST if is_well_seen or up > 0 else CLEARANCE
        if is_past:
            i_now, j_now, out_now, up_now = _find_in(now, cell, cells.cell_size)
            if _has_return_near(now, i_now, j_now, out_now, up_now, up_now - drop, False):
                continue
        if _has_return_near(image, i, j, out, up, up - drop, True):
            continue
        if cell.misses < is_well_seen + (up > OVERHEAD):
            cell.misses += 1
        else:
            to_remove[found], to_remove[found + 1], cell.misses = candidates[n], cell.back_face, TO_REMOVE
            found += 1 + (cell.back_face != 0)
            cells.records[cell.back_face].misses = TO_REMOVE * (cell.back_face != 0)
    return found


@kernel
def _count_hits(
    cells: Cells, points: np.ndarray, sensor: Vec, weight: int, is_hit: np.ndarray, hit: np.ndarray
) -> None:
    """Short passes with few branches, so that each one's cache misses overlap. `hit` is scratch."""
    near = found = 0
    for n in range(len(points)):
        hit[np.uint64(near)] = n
        near += (points[n, 0] - sensor[0]) ** 2 + (points[n, 1] - sensor[1]) ** 2 < WEIGHED_WITHIN**2
    for n in range(near):
        x, y, z = cell_of(row(points, hit[n]), cells.cell_size)
        hit[n] = find_cell(cells, x, y, z)
    is_hit[0] = True
    for n in range(near):
        index = hit[np.uint64(found)] = hit[n]
        found, is_hit[index] = found + (not is_hit[index]), True
    for n in range(found):
        prefetch(cells.records, np.int64(hit[min(n + 12, found - 1)]))
        index = np.int64(hit[n])
        while index != 0:
            cell = cells.records[index]
            cell.evidence, index = min(cell.evidence + weight, MOST_EVIDENCE), np.int64(cell.back_face)


@kernel
def vote(image: RangeImage, points: np.ndarray, hits: np.ndarray, misses: np.ndarray) -> None:
    """Counts a hit on each point that has a return beside it, and else a miss if the rays around it pass it."""
    for n in range(len(points)):
        x, y, up = add_scaled(row(points, n), image.sensor, -1.0)
        out = math.sqrt(x * x + y * y) + 1e-6
        i, j = pixel_of(f32(x), f32(y), f32(out), f32(up))  # type: ignore[arg-type]
        is_hit = is_screened = False
        for column in range(j - 1, j + 2):
            for other in range(max(i - 2, 0), min(i + 3, ROWS)):
                other_out, other_up = return_at(image, other, column & (COLUMNS - 1))
                is_hit |= (other_out > 0) & ((other_out - out) ** 2 + (other_up - up) ** 2 < SAME_THING**2)
                is_screened |= (other_out > 0) & (other_out < out) & (abs(other - i) < 2) & (other_up > min(up, 0.0))
        hits[n] += is_hit
        misses[n] += not (is_hit or is_screened) and _is_passed(image, np.int64(i), np.int64(j), out, up, NEAR_MISS)  # type: ignore[arg-type]


@kernel
def _note(fresh: np.ndarray, look: int, places: np.ndarray, indices: np.ndarray) -> None:
    for n in range(len(fresh)):
        at = np.uint64(indices[n])
        places[0, at], places[1, at], places[2, at], places[BORN, at] = fresh[n, 0], fresh[n, 1], fresh[n, 2], look


class Carver:
    """Tests cells against new and past range images: a car that follows the robot hides its trace from later ones."""

    def __init__(self, surface: SurfaceCells) -> None:
        self._surface = surface
        self._places = np.zeros((4, 1 << 18), np.int16)  # each record's cell and BORN, packed to be quickly read
        self._young: deque[list[np.ndarray]] = deque([[]], maxlen=YOUNG)  # the records made since each look
        self._past: deque[SeenVolume] = deque(maxlen=PAST_IMAGES)
        self._looks = self._kept_ns = 0

    def note(self, fresh: np.ndarray, indices: np.ndarray) -> None:
        """To be told of every cell that becomes surface, and of its record."""
        while self._places.shape[1] < len(self._surface.records):
            self._places = np.hstack([self._places, np.zeros_like(self._places)])
        self._young[-1].append(indices)
        _note(fresh, self._looks, self._places, indices)

    def count_hits(self, cloud: Cloud, sensor: Vec, weight: int) -> None:
        is_hit, scratch = np.zeros(len(self._surface.records), bool), np.empty(len(cloud.records) + 1, np.uint32)
        _count_hits(self._surface.cells, cloud.records, sensor, weight, is_hit, scratch)

    def seen_through(
        self, image: RangeImage, index: int, stamp_ns: int, weight: int
    ) -> Generator[bool, None, np.ndarray]:
        """Returns the records that the caller must remove, given the image of step `index`. It yields to pause."""
        to_remove, look = np.empty(MOST_REMOVED, np.int64), self._looks
        volume = SeenVolume(image, index, self._surface.cell_size)
        young = np.concatenate([np.empty(0, np.int32), *(part for parts in self._young for part in parts)])
        self._looks += 1
        self._young.append([])
        candidates = volume.candidates(self._places, len(self._surface.records), look, look % TURNS)
        stride = len(candidates) // MOST_TESTED + 1
        candidates = candidates[look % stride :: stride].copy()
        found = _count_misses(self._surface.cells, image, image, -1, index, weight, candidates, to_remove, 0)
        if found + 1 < MOST_REMOVED:
            tested, places = len(candidates) + len(self._surface.records) // SIFTED, self._places.take(young, axis=1)
            for past in self._past:
                if tested > TESTED_AT_ONCE:
                    tested = 0
                    yield True
                cells, candidates = self._surface.cells, young[past.candidates(places, len(young), look)]
                found = _count_misses(cells, past.image, image, past.index, index, 0, candidates, to_remove, found)
                tested += len(candidates) + len(young) // SIFTED
        if not self._past or stamp_ns - self._kept_ns > PAST_SPACING_NS:
            self._past.append(volume)
            self._kept_ns = stamp_ns
        return to_remove[:found]

    def still_marked(self, indices: np.ndarray) -> np.ndarray:
        """Of an earlier `seen_through`, the records that have not been given to another cell since."""
        return indices[self._surface.records["misses"][indices] > TO_REMOVE // 2]
