"""Surface cells as oriented discs (surfels), and the signed distance to them: positive on the side they were seen from.

Patches that face one way are blended into a face. Up to three faces are then cut or joined as solids are, which
keeps corners sharp and the two sides of a thin wall apart. Lengths are in cells.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.field.cells import FLAT, Cell, Cells, coordinates_of, covariance_of, find_cell, mean_of, normal_of, view_of
from dlio_py.field.planes import WIDEST, refit_planes
from dlio_py.field.surface import SurfaceCells
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.vectors import Vec, add_scaled, cross, dot, row, scaled, set_row, times, unit

MAX_NEAR = 2 * 27  # two faces in each of 3 x 3 x 3 cells
MARGIN = WIDEST + 3  # cells that bear on a chunk: its seam, the patches there, their neighbours, and those planes
FEWEST = 4  # points; a cell with fewer is left out, unless it lies on a plane with its neighbours
BORROWED_WEIGHT, ROUGH_WEIGHT = 0.2, 0.1  # a flat cell's is 1
ON_PLANE = 0.35  # cells; a rough cell this near to a neighbour's plane is that plane's edge or corner
BLUR = 0.2  # cells; keeps the normal of a few points from following their noise
UNKNOWN = 1e3  # the distance where there is no patch
SAME_FACE, SAME_ROUGH_FACE, OPPOSITE = 0.8, 0.0, -0.8  # cosines between normals
REACH = 1.6  # from a patch's centre; spans its neighbours, so that the blend is smooth
SECOND_REACH = 1.3  # within which another flat face than the nearest counts
SUPPORT = 0.9  # a vertex farther from every patch's centre lies beyond what was seen; a cell's corner is at 0.71
SETTLED = 0.2  # a vertex that cannot be brought this near to the surface lies on a jump in the distance

Face = tuple[float, Vec, Vec]  # the point's height above it, its normal, and the way from its middle to the point


class Patches(NamedTuple):
    """One row per record of `cells`. Lengths are in cells."""

    cells: Cells
    centers: np.ndarray  # (N, 3)
    normals: np.ndarray  # (N, 3)
    weights: np.ndarray  # 0 for a cell that is left out


@subroutine
def gather(cells: Cells, x: int, y: int, z: int, near: np.ndarray) -> int:
    """List the records of a cell and of its 26 neighbours."""
    size = 0
    for n in range(27):
        index = find_cell(cells, x + n % 3 - 1, y + n // 3 % 3 - 1, z + n // 9 - 1)
        while index != 0 and size < MAX_NEAR:
            near[size] = index
            size += 1
            index = np.int64(cells.records[index].back_face)  # type: ignore[assignment]
    return size


@subroutine
def _mean(cell: Cell, cell_size: float) -> Vec:
    return add_scaled((cell.i + 0.5, cell.j + 0.5, cell.k + 0.5), mean_of(cell), 1.0 / cell_size)


@subroutine
def rough_normal(cells: Cells, cell: Cell, near: np.ndarray, size: int) -> Vec:
    """The view direction, bent toward where the points around are thin: the inverse of their scatter, times it."""
    view, middle, square = view_of(cell), _mean(cell, cells.cell_size), cells.cell_size**2
    xx = yy = zz = BLUR**2
    xy = xz = yz = 0.0
    for n in range(size):
        other = cells.records[near[n]]
        if dot(view, view_of(other)) > 0.0:
            x, y, z = add_scaled(_mean(other, cells.cell_size), middle, -1.0)
            own, share = covariance_of(other), min(other.count / FEWEST, 1.0) / (1.0 + x * x + y * y + z * z) ** 2
            xx, xy = xx + share * (x * x + own[0] / square), xy + share * (x * y + own[1] / square)
            xz, yy = xz + share * (x * z + own[2] / square), yy + share * (y * y + own[3] / square)
            yz, zz = yz + share * (y * z + own[4] / square), zz + share * (z * z + own[5] / square)
    a, b, c = cross((xy, yy, yz), (xz, yz, zz)), cross((xz, yz, zz), (xx, xy, xz)), cross((xx, xy, xz), (xy, yy, yz))
    return unit(times((a[0], a[1], a[2], b[1], b[2], c[2]), view))


@subroutine
def _borrow_plane(patches: Patches, index: int, near: np.ndarray, size: int) -> bool:
    """Give a cell the flat neighbour's plane that it lies nearest to, if any is near enough and faces its way."""
    center, view, best, best_gap = row(patches.centers, index), view_of(patches.cells.records[index]), 0, ON_PLANE
    for n in range(size):
        normal = row(patches.normals, near[n])
        if patches.cells.records[near[n]].shape == FLAT and dot(normal, view) > 0.0:
            gap = dot(normal, add_scaled(center, row(patches.centers, near[n]), -1.0))
            if abs(gap) < abs(best_gap):
                best, best_gap = near[n], gap
    if best:
        set_row(patches.normals, index, row(patches.normals, best))
        set_row(patches.centers, index, add_scaled(center, row(patches.normals, best), -best_gap))
    return best != 0


@kernel(exact=True)
def _shape(patches: Patches, near: np.ndarray) -> None:
    cells = patches.cells
    for index in range(1, len(patches.weights)):
        cell = cells.records[index]
        center = _mean(cell, cells.cell_size)
        if cell.shape == FLAT:
            above = (dot(normal_of(cell), mean_of(cell)) - cell.offset) / cells.cell_size
            center = add_scaled(center, normal_of(cell), -above)
            set_row(patches.normals, index, normal_of(cell))
            patches.weights[index] = 1.0
        set_row(patches.centers, index, center)
    for index in range(1, len(patches.weights)):
        cell = cells.records[index]
        if cell.shape != FLAT:
            size = gather(cells, np.int64(cell.i), np.int64(cell.j), np.int64(cell.k), near)  # type: ignore[arg-type]
            if _borrow_plane(patches, index, near, size):
                patches.weights[index] = BORROWED_WEIGHT
            elif cell.count >= FEWEST:
                set_row(patches.normals, index, rough_normal(cells, cell, near, size))
                patches.weights[index] = ROUGH_WEIGHT


def patches_of(records: np.ndarray, cell_size: float) -> tuple[Patches, np.ndarray]:
    """The patches of CELL records, and the (N, 3) cells that hold one. Planes are fitted on a copy."""
    cells = _indexed(records, cell_size)
    count = len(cells.records)
    refit_planes(cells, np.arange(count))
    patches = Patches(cells, np.zeros((count, 3)), np.zeros((count, 3)), np.zeros(count))
    _shape(patches, np.zeros(MAX_NEAR, np.int64))
    return patches, coordinates_of(cells.records)[patches.weights > 0]


def _indexed(records: np.ndarray, cell_size: float) -> Cells:
    """Keep the fullest record of each face, whatever their order."""
    surface = SurfaceCells(cell_size, small=True)
    surface.adopt(records.take(np.lexsort([records["x"], -records["count"], records["i"], records["j"], records["k"]])))
    return surface.cells._replace(records=surface.records)


@subroutine
def _weight(patches: Patches, index: int, square: float) -> float:
    return patches.weights[index] * max(REACH**2 - square, 0.0) / (square + 0.25) ** 2


@subroutine
def _take_face(patches: Patches, point: Vec, near: np.ndarray, size: int, is_first: bool) -> tuple[int, Face]:
    """Blend the weightiest of `near[:size]` with those like it, and move them to the end. Returns how many are left."""
    leader, most = 0, 0.0
    for n in range(size):
        way = add_scaled(point, row(patches.centers, near[n]), -1.0)
        weight = _weight(patches, near[n], dot(way, way))
        is_distinct = dot(way, way) < SECOND_REACH**2 and patches.weights[near[n]] > ROUGH_WEIGHT
        if weight > most and (is_first or is_distinct):
            leader, most = near[n], weight
    total, height, normal, middle, left = 0.0, 0.0, (0.0, 0.0, 0.0), (0.0, 0.0, 0.0), 0
    for n in range(size if leader else 0):
        index, own = near[n], row(patches.normals, near[n])
        is_rough = min(patches.weights[index], patches.weights[leader]) <= ROUGH_WEIGHT
        if dot(own, row(patches.normals, leader)) < (SAME_ROUGH_FACE if is_rough else SAME_FACE):
            near[left], near[n] = index, near[left]
            left += 1
            continue
        way = add_scaled(point, row(patches.centers, index), -1.0)
        weight = _weight(patches, index, dot(way, way))
        total, height = total + weight, height + weight * dot(own, way)
        normal, middle = add_scaled(normal, own, weight), add_scaled(middle, way, weight)
    if total == 0.0:
        return 0, (UNKNOWN, normal, middle)
    return left, (height / total, unit(normal), scaled(middle, 1.0 / total))


@subroutine
def _distance(patches: Patches, point: Vec, listed: np.ndarray, size: int, thinnest: float) -> tuple[float, Vec]:
    """The distance and its gradient. Walls count as at least `thinnest` thick. `listed[1]` is scratch."""
    near, distance, gradient = listed[1], UNKNOWN, (0.0, 0.0, 0.0)
    for n in range(size):
        near[n] = listed[0, n]
    first: Face = (UNKNOWN, gradient, gradient)
    for number in range(3):
        size, face = _take_face(patches, point, near, size, number == 0)
        height, normal, way = face
        if height == UNKNOWN:
            break
        if number == 0:
            first, distance, gradient = face, height, normal
            continue
        is_convex = dot(add_scaled(first[1], normal, -1.0), add_scaled(first[2], way, -1.0)) < 0.0
        if (height > distance) == is_convex:
            distance, gradient = height, normal
        lacking = thinnest + first[0] + height
        if is_convex and thinnest > 0.0 and lacking > -thinnest and dot(first[1], normal) < OPPOSITE:
            distance -= max(lacking, 0.0) / 2
            if distance < 0.0:  # so that each crossing stays on its own side of the wall
                distance = -thinnest / 2
    return distance, gradient


@kernel(exact=True)
def sample(
    patches: Patches, corner: np.ndarray, cells: np.ndarray, fineness: int, listed: np.ndarray, volume: np.ndarray
) -> None:
    """Fill in the samples of `cells`. `volume` starts in the cell `corner`, and has `fineness` samples per cell."""
    origin = (float(corner[0]), float(corner[1]), float(corner[2]))
    for n in range(len(cells)):
        x, y, z = cells[n, 0], cells[n, 1], cells[n, 2]
        size = gather(patches.cells, corner[0] + x, corner[1] + y, corner[2] + z, listed[0])
        for part in range(fineness**3):
            i, j = x * fineness + part // fineness**2, y * fineness + part // fineness % fineness
            k = z * fineness + part % fineness
            if max(i, j, k) < len(volume):
                point = add_scaled(origin, (i + 0.5, j + 0.5, k + 0.5), 1.0 / fineness)
                # A wall thinner than the samples' spacing would slip between them.
                distance = _distance(patches, point, listed, size, 1.2 / fineness)[0]
                # A vertex right on a sample would be shared by several edges.
                volume[i, j, k] = distance if abs(distance) >= 1e-3 else 1e-3


@kernel(exact=True)
def settle(
    patches: Patches, vertices: np.ndarray, listed: np.ndarray, is_sound: np.ndarray, intensity: np.ndarray
) -> None:
    """Move each vertex onto the surface, and tell whether that surface was seen there, and how bright."""
    for n in range(len(vertices)):
        point, distance, nearest = row(vertices, n), UNKNOWN, UNKNOWN
        size = gather(patches.cells, math.floor(point[0]), math.floor(point[1]), math.floor(point[2]), listed[0])
        for _ in range(3):
            distance, gradient = _distance(patches, point, listed, size, 0.0)
            if abs(distance) > 1.0:
                break
            point = add_scaled(point, gradient, -distance)
            if abs(distance) < SETTLED / 8:
                break
        total = brightness = 0.0
        for m in range(size):
            if patches.weights[listed[0, m]] > 0.0:
                way = add_scaled(point, row(patches.centers, listed[0, m]), -1.0)
                nearest, cell = min(nearest, dot(way, way)), patches.cells.records[listed[0, m]]
                weight = 1.0 / (dot(way, way) + 0.1) ** 2
                total, brightness = total + weight, brightness + weight * cell.intensity / cell.count
        intensity[n] = brightness / max(total, 1e-9)
        set_row(vertices, n, point)
        is_sound[n] = abs(distance) < SETTLED and nearest < SUPPORT**2
