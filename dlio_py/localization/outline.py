"""Rough poses from floor plans. Both frames are level, so upright surfaces are matched in x, y and yaw alone."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from dlio_py.localization.views import at_most, grid_keys, is_upright, thinned

DETAIL = 0.25  # m; the finest pixel, which is one cell
REACH = 40  # pixels from the robot to the rim of its plan; the pixel's size follows from how far it sees
PATCH = 256  # pixels along the side of a piece of the map's plan
BATCH = 32  # patches in memory together
YAW_STEP = math.radians(3.0)  # moves the plan's rim by two pixels
PEAKS = 4  # kept for each patch and yaw
APART = 3  # pixels between two peaks
RIVAL = 0.7  # of the best score, from which a peak is worth a test
MOST = 12  # poses; each costs a registration
LEAST_OVERLAP = 0.45  # of the plan; below the share that a match needs in 3D
SHAFT, LAYER = 0.5, 0.2  # m: the width and height of the boxes that vote on the height
STOREY = 1.5  # m between two heights


class Spot(NamedTuple):
    """Where the robot is in the map, and by how much odom is turned in it."""

    xy: np.ndarray
    yaw: float


class Area(NamedTuple):
    """The spots that a search is limited to."""

    middle: Spot
    radius: float
    turn: float


class HeightIndex(NamedTuple):
    """The heights at which a map has surfaces, sorted by where they are in the plan."""

    keys: np.ndarray
    heights: np.ndarray


def is_near(a: Spot, b: Spot, distance: float, turn: float) -> bool:
    return math.dist(a.xy, b.xy) <= distance and abs(math.remainder(a.yaw - b.yaw, math.tau)) <= turn


def outline_of(parts: Iterable[np.ndarray]) -> np.ndarray:
    """The (N, 2) floor plan of a map that comes as clouds of whole columns."""
    return np.concatenate([np.empty((0, 2)), *(thinned(part[is_upright(part), :2], DETAIL) for part in parts)])


def likely_spots(outline: np.ndarray, marks: np.ndarray, area: Area | None) -> list[Spot]:
    """The places where `marks`, upright points about the robot, cover the map's outline. The best comes first."""
    from scipy.spatial import cKDTree

    if not len(outline) or not len(marks):
        return []
    plan = thinned(marks[:, :2], DETAIL)
    ranges = np.linalg.norm(plan, axis=1)
    pixel = max(float(np.percentile(ranges, 90)) / REACH, DETAIL)
    plan = thinned(plan[ranges <= REACH * pixel], pixel / 2)
    peaks = sorted(_peaks(outline, plan, pixel, area), key=lambda peak: -peak[0])
    tree = cKDTree(outline)
    tried: list[Spot] = []
    spots: list[Spot] = []
    for score, rough in peaks:
        if score < RIVAL * peaks[0][0] or len(spots) == MOST or len(tried) == 4 * MOST:
            break
        if not any(is_near(rough, other, APART * pixel, 3.5 * YAW_STEP) for other in tried):
            tried.append(rough)
            spot, overlap = _settled(tree, at_most(plan, 400), rough, pixel)
            if overlap >= LEAST_OVERLAP and not any(is_near(spot, other, pixel, YAW_STEP) for other in spots):
                spots.append(spot)
    return spots


def columns_of(points: np.ndarray) -> HeightIndex:
    scale = (1 / SHAFT, 1 / SHAFT, 1 / LAYER)
    points = thinned(points * scale, 1.0) / scale
    keys = grid_keys(points[:, :2], SHAFT)
    order = np.argsort(keys)
    return HeightIndex(keys[order], points[order, 2])


def likely_heights(mapped: HeightIndex, points: np.ndarray) -> list[float]:
    """The lifts that bring most of `points` onto the map: one for each storey that fits. The best comes first."""
    from scipy.ndimage import maximum_filter1d

    wanted = grid_keys(points[:, :2], SHAFT)
    first, last = np.searchsorted(mapped.keys, wanted, "left"), np.searchsorted(mapped.keys, wanted, "right")
    counts = last - first
    if not counts.any():
        return []
    pairs = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    lifts = mapped.heights[pairs] - np.repeat(points[:, 2], counts)
    low = lifts.min() - 2 * LAYER
    votes = np.convolve(np.bincount(((lifts - low) / (LAYER / 2)).astype(int)), (1, 2, 1, 0, 0))[1:]
    peaks = np.flatnonzero(votes >= np.maximum(maximum_filter1d(votes, round(4 * STOREY / LAYER)), RIVAL * votes.max()))
    return [low + (peak + 0.5) * LAYER / 2 for peak in sorted(peaks, key=lambda peak: -votes[peak])]


def turned(xy: np.ndarray, yaw: float) -> np.ndarray:
    cos, sin = math.cos(yaw), math.sin(yaw)
    return xy @ np.array([[cos, sin], [-sin, cos]])


def _peaks(outline: np.ndarray, plan: np.ndarray, pixel: float, area: Area | None) -> Iterator[tuple[float, Spot]]:
    """Cross-correlate the plan, at every yaw, with every patch of the outline."""
    from scipy import fft

    rim = REACH + 1
    if area is None:
        low, high = outline.min(0) - rim * pixel / 2, outline.max(0) + rim * pixel / 2
        yaws = np.arange(0, math.tau, YAW_STEP)
    else:
        low, high = area.middle.xy - area.radius, area.middle.xy + area.radius
        steps = math.ceil(min(area.turn, math.pi) / YAW_STEP)
        yaws = area.middle.yaw + YAW_STEP * np.arange(-steps, steps + 1)
    inner = min(math.ceil((high - low).max() / pixel) + 1, PATCH - 2 * rim)
    side = fft.next_fast_len(inner + 2 * rim, real=True)
    corners, best = _patch_corners(outline, low, high, inner * pixel, rim * pixel), 0.0
    for start in range(0, len(corners), BATCH):
        batch = corners[start : start + BATCH]
        spectra = [fft.rfft2(_closeness((outline - corner) / pixel + rim, side)) for corner in batch]
        for yaw in yaws.tolist():
            pattern = fft.rfft2(_image(turned(plan, yaw) / pixel + rim, side)).conj()
            for corner, spectrum in zip(batch, spectra, strict=True):
                scores = fft.irfft2(spectrum * pattern, (side, side))[:inner, :inner]
                for _ in range(PEAKS):
                    i, j = divmod(int(scores.argmax()), inner)
                    if scores[i, j] <= RIVAL * best:
                        break
                    best = max(best, float(scores[i, j]))
                    yield float(scores[i, j]), Spot(corner + pixel * np.array([i, j]), yaw)
                    scores[max(i - APART, 0) : i + APART + 1, max(j - APART, 0) : j + APART + 1] = 0.0


def _patch_corners(outline: np.ndarray, low: np.ndarray, high: np.ndarray, side: float, rim: float) -> np.ndarray:
    """The low corners of the squares between `low` and `high` that have some of the outline in sight."""
    if (high - low).max() <= side:
        return low[None]
    coarse = thinned(outline, rim / 4)
    squares = np.concatenate([(coarse + (x, y) - low) // side for x in (-rim, 0, rim) for y in (-rim, 0, rim)])
    corners = low + side * np.unique(squares[(squares >= 0).all(1)], axis=0)
    return corners[(corners < high).all(1)]


def _image(pixels: np.ndarray, side: int) -> np.ndarray:
    image = np.zeros((side, side), np.float32)
    inside = ((pixels > -0.5) & (pixels < side - 0.5)).all(1)
    image[tuple(np.rint(pixels[inside]).astype(int).T)] = 1.0
    return image


def _closeness(pixels: np.ndarray, side: int) -> np.ndarray:
    """1 on the outline and 0 far from it, less most of its local mean: else a thicket would match everything."""
    from scipy import ndimage

    closeness = np.exp(-(ndimage.distance_transform_edt(_image(pixels, side) == 0) ** 2) / 2).astype(np.float32)
    return closeness - 0.7 * ndimage.uniform_filter(closeness, 9)


def _settled(tree: Any, plan: np.ndarray, spot: Spot, pixel: float) -> tuple[Spot, float]:
    """A few rounds of planar ICP, and the share of the plan that then lies on the outline."""
    for gate in np.array([2.0, 2.0, 1.5, 1.5, 1.0, 1.0, 1.0]) * pixel:
        distances, nearest = tree.query(turned(plan, spot.yaw) + spot.xy, distance_upper_bound=gate)
        paired = np.isfinite(distances)
        if paired.sum() < 3:
            return spot, 0.0
        ours, theirs = plan[paired], tree.data[nearest[paired]]
        (xx, xy), (yx, yy) = (ours - ours.mean(0)).T @ (theirs - theirs.mean(0))
        yaw = math.atan2(xy - yx, xx + yy)
        spot = Spot(theirs.mean(0) - turned(ours.mean(0), yaw), yaw)
    return spot, float(paired.mean())
