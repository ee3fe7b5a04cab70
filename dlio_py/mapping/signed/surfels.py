"""The surface as rectangles (surfels): the mesh's patches, each with four sides. Lengths are in voxels.

A side overlaps the next patch on its plane, or ends on a face that crosses it, or else where its own points end.
"""

from __future__ import annotations

import math

import numpy as np

from dlio_py.field.cells import FLAT, center_of, covariance_of, key_of, list_cells_near, mean_of
from dlio_py.field.planes import WIDEST, neighbour_buffer
from dlio_py.jit.compiler import kernel, routine, subroutine
from dlio_py.jit.vectors import Vec, add_scaled, cross, dot, row, scaled, set_row, times, unit
from dlio_py.mapping.free_space import Volume, is_seen
from dlio_py.mapping.mesh.patches import (
    ON_PLANE,
    OPPOSITE,
    ROUGH_WEIGHT,
    SAME_FACE,
    Patches,
    gather,
    patches_of,
    rough_normal,
)

# A surfel is five rows of three. The last has half its size along U and V, and 1 if it lies on a plane.
CENTER, NORMAL, U, V, SIZE = range(5)
SMALLEST = 0.08  # half the size of a lone point's surfel: about the range noise
STRAY = 0.6  # a few points so near to a plane are the tail of its range noise
ADJACENT = 1.6  # between the centres of patches in neighbouring voxels, at most
ABREAST = 0.75  # a patch that is farther to one side is no neighbour along that axis
FLUSH = 0.15  # two flat patches with a smaller step between them lie on one plane: twice the range noise
OVERLAP = 0.2  # past the middle between two patches, as their centres form no regular grid
LEVEL = 0.9  # the normal's z from which a patch has no upright axis
NONE = 1e9


@routine
def is_free(volume: Volume, point: Vec) -> bool:
    """Whether the sensor has looked through a point's voxel."""
    x, y = math.floor(point[0]), math.floor(point[1])
    return min(x, y) >= 0 and max(x, y) < 64 and is_seen(volume, x, y, math.floor(point[2]))


@subroutine
def _list_near(patches: Patches, index: int, near: np.ndarray) -> int:
    total = size = list_cells_near(patches.cells, key_of(patches.cells.records[index]), WIDEST, near)
    for n in range(size):
        near[total] = patches.cells.records[near[n]].back_face
        total += near[total] != 0
    return total


@subroutine
def _part_faces(patches: Patches, index: int, near: np.ndarray, size: int) -> None:
    """One plane may have been fitted to both faces of a thin wall. This moves a patch to the points of its own face."""
    center, normal, cell_size = row(patches.centers, index), row(patches.normals, index), patches.cells.cell_size
    is_thin, count, height = False, 0.0, 0.0
    for n in range(size):
        cell, facing = patches.cells.records[near[n]], dot(normal, row(patches.normals, near[n]))
        mean = scaled(add_scaled(center_of(cell, cell_size), mean_of(cell), 1.0), 1 / cell_size)
        above = dot(normal, add_scaled(mean, center, -1.0))
        if cell.shape == FLAT and abs(above) < ON_PLANE:
            is_thin |= facing < OPPOSITE
            if facing > SAME_FACE:
                count, height = count + cell.count, height + cell.count * above
    if is_thin and count > 0.0:
        set_row(patches.centers, index, add_scaled(center, normal, height / count))


@subroutine
def _crosses(patches: Patches, index: int, other: int) -> bool:
    is_flat = min(patches.weights[index], patches.weights[other]) > ROUGH_WEIGHT
    return is_flat and abs(dot(row(patches.normals, index), row(patches.normals, other))) < SAME_FACE


@subroutine
def _first_axis(patches: Patches, index: int, near: np.ndarray, size: int) -> Vec:
    """Level on a wall. On a floor or a table, along the nearest face that crosses it."""
    normal, across, least = row(patches.normals, index), (0.0, 1.0, 0.0), NONE
    if abs(normal[2]) < LEVEL:
        return unit(cross(normal, (0.0, 0.0, 1.0)))
    for n in range(size):
        way = add_scaled(row(patches.centers, near[n]), row(patches.centers, index), -1.0)
        if dot(way, way) < least and _crosses(patches, index, near[n]):
            across, least = row(patches.normals, near[n]), dot(way, way)
    return unit(cross(normal, across))


@routine
def _extent(patches: Patches, volume: Volume, index: int, near: np.ndarray, size: int, axis: Vec) -> float:
    """How far a patch reaches along an axis in its plane."""
    center, normal = row(patches.centers, index), row(patches.normals, index)
    across, joined, edge, corner, gap = cross(normal, axis), 0.0, NONE, NONE, NONE
    for n in range(size):
        other = near[n]
        way, facing = add_scaled(row(patches.centers, other), center, -1.0), row(patches.normals, other)
        along, aside, above = dot(way, axis), abs(dot(way, across)), dot(way, normal)
        if aside > ABREAST or abs(above) > ADJACENT:
            continue
        is_flat = min(patches.weights[index], patches.weights[other]) > ROUGH_WEIGHT
        if _crosses(patches, index, other):
            slope = dot(axis, facing)
            meeting = dot(way, facing) / slope
            if abs(slope) > abs(dot(facing, across)) and abs(above) > FLUSH and -ON_PLANE < meeting < ADJACENT:
                if above < 0.0 < slope:  # a box's edge
                    edge = min(edge, meeting)
                elif slope < 0.0 < above and meeting > 0.0:  # a room's corner
                    corner = min(corner, meeting)
        elif dot(normal, facing) > SAME_FACE and abs(above) < (FLUSH if is_flat else ON_PLANE) and along > aside:
            if along < ADJACENT:
                joined = max(joined, min(along, along / 2 + OVERLAP))
            elif is_flat:
                gap = min(gap, along)
    if min(edge, corner) < NONE:
        return edge if edge < corner else max(corner, joined)
    if joined == 0.0 and gap < NONE:  # between a sparse LiDAR's rings; unless it has looked through, as at a door
        middle = add_scaled(center, axis, gap / 2)
        if not is_free(volume, add_scaled(middle, normal, -1.0)):
            joined = gap / 2 + OVERLAP
    variance = dot(axis, times(covariance_of(patches.cells.records[index]), axis)) / patches.cells.cell_size**2
    own = math.sqrt(min(max(3 * variance, SMALLEST**2), 1.0))  # even points on [-a, a] have the variance a^2 / 3
    return max(joined, own)


@subroutine
def _is_noise(patches: Patches, index: int, near: np.ndarray, size: int) -> bool:
    """Whether a few stray points lie just off a neighbour's plane."""
    for n in range(size):
        way = add_scaled(row(patches.centers, index), row(patches.centers, near[n]), -1.0)
        if patches.cells.records[near[n]].shape == FLAT and abs(dot(way, row(patches.normals, near[n]))) < STRAY:
            return True
    return False


@kernel
def _amend(patches: Patches, near: np.ndarray) -> None:
    """Makes the mesh's patches fit for distances. Those that are left with no weight are noise."""
    cells = patches.cells
    for index in range(1, len(patches.weights)):
        cell = cells.records[index]
        x, y, z = key_of(cell)
        size = gather(cells, x, y, z, near)
        if patches.weights[index] > ROUGH_WEIGHT:
            _part_faces(patches, index, near, size)
        elif patches.weights[index] == 0.0 and not _is_noise(patches, index, near, size):
            # The mesh leaves so few points out, but they may be a wire.
            set_row(patches.normals, index, rough_normal(cells, cell, near, size))
            patches.weights[index] = ROUGH_WEIGHT
        if patches.weights[index] > 0.0 and not dot(row(patches.normals, index), row(patches.normals, index)) > 0.5:
            set_row(patches.normals, index, (0.0, 0.0, 1.0))  # its views cancel out


@kernel
def _outline(patches: Patches, volume: Volume, chosen: np.ndarray, near: np.ndarray, surfels: np.ndarray) -> None:
    for n in range(len(chosen)):
        index, surfel = chosen[n], surfels[n]
        size, center, normal = (
            _list_near(patches, index, near),
            row(patches.centers, index),
            row(patches.normals, index),
        )
        axis = _first_axis(patches, index, near, size)
        for side in range(2):
            ahead = _extent(patches, volume, index, near, size, axis)
            back = _extent(patches, volume, index, near, size, scaled(axis, -1.0))
            set_row(surfel, U + side, axis)
            surfel[SIZE, side], center = max(ahead + back, 0.0) / 2, add_scaled(center, axis, (ahead - back) / 2)
            axis = cross(normal, axis)
        set_row(surfel, CENTER, center)
        set_row(surfel, NORMAL, normal)
        surfel[SIZE, 2] = patches.weights[index] > ROUGH_WEIGHT


def surfels_of(records: np.ndarray, voxel_size: float, volume: Volume, low: int, high: int) -> np.ndarray:
    """(N, 5, 3): the surfels of those CELL records whose x and y are between `low` and `high`."""
    patches, near = patches_of(records, voxel_size)[0], neighbour_buffer()
    _amend(patches, near)
    x, y, z = patches.centers[1:].T
    is_sound = np.abs(z - patches.cells.records["k"][1:]) < WIDEST  # a file may hold any sums
    chosen = 1 + np.flatnonzero(
        (np.minimum(x, y) >= low) & (np.maximum(x, y) < high) & is_sound & (patches.weights[1:] > 0)
    )
    surfels = np.empty((len(chosen), 5, 3), np.float32)
    _outline(patches, volume, chosen, near, surfels)
    return surfels


@subroutine
def vector(surfels: np.ndarray, index: int, which: int) -> Vec:
    n = np.uint64(index)
    return np.float64(surfels[n, which, 0]), np.float64(surfels[n, which, 1]), np.float64(surfels[n, which, 2])


@subroutine
def offset_from(surfels: np.ndarray, index: int, point: Vec) -> Vec:
    """The way from a surfel's nearest point to this one, along its U, V and NORMAL."""
    way, (width, height, _) = add_scaled(point, vector(surfels, index, CENTER), -1.0), vector(surfels, index, SIZE)
    u, v = dot(way, vector(surfels, index, U)), dot(way, vector(surfels, index, V))
    return u - min(max(u, -width), width), v - min(max(v, -height), height), dot(way, vector(surfels, index, NORMAL))
