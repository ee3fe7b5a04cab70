"""The plane through a surface cell, fitted to the moments of the neighbours that lie on the same face."""

from __future__ import annotations

import numpy as np

from dlio_py.field.blocks import u64
from dlio_py.field.cells import (
    FLAT,
    ROUGH,
    SLICED,
    SPARSE,
    Cell,
    Cells,
    covariance_of,
    key_of,
    list_cells_near,
    list_entries_near,
    look_up_entries,
    mean_of,
    normal_of,
    prefetch_near,
    prefetch_record,
    seen_along,
    view_of,
)
from dlio_py.jit.compiler import kernel, routine, subroutine
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.vectors import Symmetric, Vec, add_scaled, dot, scaled, thinnest_axis, times, unit

# In multiples of the range noise:
CLEAN = 1.4  # a neighbourhood this thin is one plane and noise
THICKEST = 2.25  # a thicker one is no plane
ON_PLANE = 2.5  # a neighbour whose points lie farther from the plane belongs to something else
SHARED_ERROR = 0.35  # what a beam's own offset adds to all its points, so that no averaging removes it
NARROWEST = 0.18  # cells; points that spread less across their line fix no plane
TANGLED = 0.35  # cells; so thick a neighbourhood gives no hint of a plane
FEWEST = 6  # points
# One ring of a scan is flat whatever it hits. A real plane looks wider from the sensor than it is thick.
EDGE_ON, SLIVER = 2.0, 0.01  # a ratio of variances, and metres
WIDEST = 4  # cells; the rings of a sparse LiDAR lie this far apart
REACHES = 1, 2, WIDEST  # of the neighbourhoods that are tried while they are too sparse
SHARED_WITHIN = 3  # cells
PATIENCE = 4  # hits between two fits of a cell, beside its count
SETTLED, UNSETTLED = 60, 4  # the most hits between two fits of a cell, and of a sparse one
MAX_NEIGHBOURS = 2 * (2 * WIDEST + 1) ** 3
GROUP, GROUP_CELLS = 16, 192  # fits, and about so many neighbours, that are fetched from memory together

Moments = tuple[float, Vec, Symmetric]  # count, mean about the fitted cell's centre, covariance


def neighbour_buffer() -> np.ndarray:
    return np.zeros(2 * MAX_NEIGHBOURS + 2, np.int64)


@subroutine
def _with_back_faces(cells: Cells, firsts: np.ndarray, found: np.ndarray) -> int:
    """Write and count all records of some cells. `firsts` may be the start of `found`."""
    total = len(firsts)
    for n in range(len(firsts)):
        found[n], found[u64(total)] = firsts[n], cells.records[u64(firsts[n])].back_face
        total += found[u64(total)] != 0
    return total


@subroutine
def _spread(cell: Cell, normal: Vec, offset: float) -> float:
    """The mean squared distance of a cell's points from a plane, which is given about its centre."""
    x, y, z = normal
    along = x * cell.x + y * cell.y + z * cell.z
    squares = (
        x * (x * cell.xx + 2 * (y * cell.xy + z * cell.xz)) + y * (y * cell.yy + 2 * z * cell.yz) + z * z * cell.zz
    )
    return (squares - 2 * offset * along) / cell.count + offset * offset


@subroutine
def _offset_to(cells: Cells, cell: Cell, other: Cell) -> Vec:
    return scaled((float(other.i - cell.i), float(other.j - cell.j), float(other.k - cell.k)), cells.cell_size)


@subroutine
def _is_seen_from(cell: Cell, side: Vec) -> bool:
    return dot(side, (cell.view_x, cell.view_y, cell.view_z)) >= 0.0


@subroutine
def _is_on(cells: Cells, other: Cell, step: Vec, normal: Vec, offset: float) -> bool:
    """Whether a neighbour lies on a plane and was seen from its front. A zero normal takes all."""
    if dot(normal, normal) == 0.0:
        return True
    is_near = _spread(other, normal, offset - dot(normal, step)) <= (ON_PLANE * cells.noise) ** 2
    return is_near & _is_seen_from(other, normal)


@subroutine
def _pooled(cells: Cells, cell: Cell, found: np.ndarray, size: int, normal: Vec, offset: float) -> Moments:
    """Pool the listed records that lie on a plane. They are marked in the second half of `found`."""
    total = x = y = z = xx = xy = xz = yy = yz = zz = 0.0
    for n in range(size):
        other = cells.records[u64(found[n])]
        a, b, c = _offset_to(cells, cell, other)
        found[MAX_NEIGHBOURS + 1 + n] = _is_on(cells, other, (a, b, c), normal, offset)
        if not found[MAX_NEIGHBOURS + 1 + n]:
            continue
        sx, sy, sz = other.x + a * other.count, other.y + b * other.count, other.z + c * other.count
        total, x, y, z = total + other.count, x + sx, y + sy, z + sz
        xx, xy, xz = (
            xx + other.xx + a * (sx + other.x),
            xy + other.xy + a * sy + b * other.x,
            xz + other.xz + a * sz + c * other.x,
        )
        yy, yz, zz = (
            yy + other.yy + b * (sy + other.y),
            yz + other.yz + b * sz + c * other.y,
            zz + other.zz + c * (sz + other.z),
        )
    s = 1.0 / max(total, 1.0)
    x, y, z = x * s, y * s, z * s
    return (
        total,
        (x, y, z),
        (xx * s - x * x, xy * s - x * y, xz * s - x * z, yy * s - y * y, yz * s - y * z, zz * s - z * z),
    )


@subroutine
def _tilt(
    cells: Cells, cell: Cell, found: np.ndarray, size: int, pooled: Moments, thickness: float, width: float
) -> float:
    """The variance of the normal, (thickness + shared error^2) / (cells width (1 - h)^2).

    A cell's points err together, so cells are counted and not points. h is the largest leverage of a cell: a line and
    one more cell always give a thin plane, which proves nothing.
    """
    count, mean, covariance = pooled
    trace = covariance[0] + covariance[3] + covariance[5] - thickness
    members, leverage = 0, 0.0
    for n in range(size):
        if found[MAX_NEIGHBOURS + 1 + n]:
            other = cells.records[u64(found[n])]
            d = add_scaled(add_scaled(_offset_to(cells, cell, other), mean_of(other), 1.0), mean, -1.0)
            mahalanobis = (trace * dot(d, d) - dot(d, times(covariance, d))) / (width * (trace - width))
            members, leverage = members + 1, max(leverage, other.count / count * (1.0 + mahalanobis))
    return (thickness + (SHARED_ERROR * cells.noise) ** 2) / (members * width * max(1.0 - leverage, 0.03) ** 2)


@subroutine
def _facing(normal: Vec, cell: Cell) -> Vec:
    return scaled(normal, 1.0 if _is_seen_from(cell, normal) else -1.0)


@subroutine
def _fit(cells: Cells, cell: Cell, found: np.ndarray, size: int, may_pick: bool) -> int:
    """Return the neighbourhood's shape, and cache its plane in the cell if it is flat."""
    narrowest, clean = (NARROWEST * cells.cell_size) ** 2, (CLEAN * cells.noise) ** 2
    normal, offset = (0.0, 0.0, 0.0), 0.0
    for attempt in range(3):
        count, mean, covariance = _pooled(cells, cell, found, size, normal, offset)
        if count < FEWEST:
            return ROUGH if attempt else SPARSE
        normal, thickness, width = thinnest_axis(covariance)
        if width < narrowest:
            return ROUGH if attempt else SPARSE
        normal = _facing(normal, cell)
        offset = dot(normal, mean)
        if thickness >= clean and not may_pick:  # among scattered rings, picking would always find some plane
            return SPARSE if thickness < (THICKEST * cells.noise) ** 2 else SLICED
        if thickness >= clean and attempt == 0:  # more than one surface: start again from the cell's own points
            own, own_thickness, own_width = thinnest_axis(covariance_of(cell))
            if cell.count >= FEWEST and own_width > max(narrowest / 2, 3 * own_thickness):
                normal = _facing(own, cell)
            elif thickness > (TANGLED * cells.cell_size) ** 2:
                return ROUGH
            offset = dot(normal, mean_of(cell))
        for n in range(0 if attempt else size):
            prefetch_record(cells, found[n])
        if thickness < clean:
            break
    own_spread = _spread(cell, normal, offset)
    if thickness > (THICKEST * cells.noise) ** 2 or 4 * thickness > width or own_spread > (ON_PLANE * cells.noise) ** 2:
        return ROUGH
    view = unit(view_of(cell))
    if dot(normal, view) ** 2 * dot(view, times(covariance, view)) < EDGE_ON * thickness + SLIVER**2:
        return SLICED
    tilt = _tilt(cells, cell, found, size, (count, mean, covariance), thickness, width)
    _keep(cell, normal, offset, max(thickness, own_spread) + 3 * clean / count, tilt)
    ranges = twists = 0.0
    for n in range(size):
        other = cells.records[u64(found[n])]
        (distance, twist), weight = seen_along(other, normal), other.count * found[MAX_NEIGHBOURS + 1 + n]
        ranges, twists = ranges + distance * weight, twists + twist * weight
    cell.plane_range, cell.plane_twist = ranges / count, twists / count
    if thickness < clean:
        _share(cells, cell, found, size, thickness + 6 * clean / count)
    return FLAT


@subroutine
def _keep(cell: Cell, normal: Vec, offset: float, variance: float, tilt: float) -> None:
    cell.nx, cell.ny, cell.nz = normal
    cell.offset, cell.variance, cell.tilt, cell.shape = offset, variance, tilt, FLAT
    cell.refit_count = PATIENCE + min(int(cell.count), SETTLED)


@subroutine
def _share(cells: Cells, cell: Cell, found: np.ndarray, size: int, variance: float) -> None:
    """Hand a clean plane to the neighbours on it whose turn has come, which saves most fits."""
    normal = normal_of(cell)
    for n in range(size):
        other = cells.records[u64(found[n])]
        steps = float(other.i - cell.i), float(other.j - cell.j), float(other.k - cell.k)
        if (other.refit_count == 0) & (dot(steps, steps) < SHARED_WITHIN**2) & _is_seen_from(other, normal):
            offset = cell.offset - dot(normal, steps) * cells.cell_size
            spread = _spread(other, normal, offset)
            if spread < (CLEAN * cells.noise) ** 2:
                _keep(other, normal, offset, max(variance, spread), cell.tilt)
                other.plane_range, other.plane_twist = cell.plane_range, cell.plane_twist


@subroutine
def refresh_plane(cells: Cells, cell: Cell, found: np.ndarray, widest: int) -> None:
    """Fit a cell's plane when its turn has come: soon after a failure, and less often as it settles."""
    if cell.refit_count > 0:
        cell.refit_count -= 1
    else:
        _fit_plane(cells, cell, found, widest)


@subroutine
def _put_off(cell: Cell) -> None:
    if cell.shape != FLAT:
        cell.refit_count = PATIENCE + (UNSETTLED if cell.shape == SPARSE else min(3 * int(cell.count), SETTLED))


@subroutine
def _may_fit(cells: Cells, cell: Cell) -> bool:
    """Else it is put off as rough: its own points lie on no plane, whatever its neighbours say."""
    if cell.count > 3 and thinnest_axis(covariance_of(cell))[1] > (ON_PLANE * cells.noise) ** 2:
        cell.shape = ROUGH
        _put_off(cell)
        return False
    return True


@routine
def _fit_among(cells: Cells, cell: Cell, firsts: np.ndarray, found: np.ndarray, reach: int, widest: int) -> bool:
    """One of the REACHES. Returns whether the next is to be tried."""
    cell.shape = _fit(cells, cell, found, _with_back_faces(cells, firsts, found), reach == 1)
    if cell.shape == SPARSE and reach < widest:
        return True
    _put_off(cell)
    return False


@routine
def _fit_plane(cells: Cells, cell: Cell, found: np.ndarray, widest: int) -> None:
    goes_on = _may_fit(cells, cell)
    for reach in REACHES:
        if goes_on:
            firsts = found[: list_cells_near(cells, key_of(cell), reach, found)]
            goes_on = _fit_among(cells, cell, firsts, found, reach, widest)


@subroutine
def refresh_planes(cells: Cells, indices: np.ndarray, found: np.ndarray, stride: int) -> None:
    """`refresh_plane` of many records, or zeros. Only one in `stride` may have a wide neighbourhood searched."""
    due, count = scratch((len(indices) + 1,), np.int64), 0
    firsts, ends = scratch((GROUP_CELLS + MAX_NEIGHBOURS // 2,), np.int64), scratch((GROUP + 1,), np.int64)
    for i in range(len(indices)):
        cell, due[u64(count)] = cells.records[u64(indices[i])], i
        count += (cell.refit_count == 0) & (indices[i] != 0)
        cell.refit_count = max(cell.refit_count, 1) - 1
    for reach in REACHES:
        done = sparse = 0
        for i in due[:count]:
            prefetch_near(cells, key_of(cells.records[u64(indices[i])]), reach)
        while done < count:
            size = 0
            while size < min(GROUP, count - done) and ends[size] < GROUP_CELLS:
                cell = cells.records[u64(indices[due[done + size]])]
                # A neighbour may have shared its plane meanwhile.
                near = reach * (cell.refit_count == 0 and (reach > 1 or _may_fit(cells, cell)))
                ends[size + 1], size = list_entries_near(cells, key_of(cell), near, firsts, ends[size]), size + 1
            look_up_entries(cells, firsts, ends[size])
            for n in range(size):
                i = due[done + n]
                cell = cells.records[u64(indices[i])]
                own, widest = firsts[ends[n] : ends[n + 1]], 1 if i % stride else WIDEST
                if cell.refit_count == 0 and _fit_among(cells, cell, own, found, reach, widest):
                    due[sparse], sparse = i, sparse + 1
            done += size
        count = sparse


@kernel
def _refit(cells: Cells, indices: np.ndarray, found: np.ndarray) -> None:
    for index in indices:
        cell = cells.records[index]
        if cell.count > 0:
            cell.refit_count = 0
            refresh_plane(cells, cell, found, WIDEST)


def refit_planes(cells: Cells, indices: np.ndarray) -> None:
    """Fit these records' planes now. Registration fits only the cells that it meets."""
    _refit(cells, np.ascontiguousarray(indices, np.int64), neighbour_buffer())
