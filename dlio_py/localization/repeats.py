"""Where else a view fits, in a place that repeats. Racks are alike in a floor plan, and differ in what they hold."""

from __future__ import annotations

import math

import numpy as np

from dlio_py.localization.outline import APART, DETAIL
from dlio_py.mapping.dilation import dilated

RADIUS = 36.0  # m from the match; with the view's own reach, that is what a window holds
REACH, PIXELS = 25.0, 60  # m from the sensor that are compared at most, and the pixels that they span
LAYER, LAYERS = 0.4, 12  # m, which tells a full shelf from an empty one, and how many of the fullest are compared
ALIKE = 0.7  # of the best score


def likely_shifts(mapped: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """(K, 2) level shifts that lay upright points on a map's, layer by layer. The best comes first.

    Both are given about the sensor, along the map's axes.
    """
    from scipy import fft, ndimage

    ranges = np.hypot(marks[:, 0], marks[:, 1])
    reach = min(float(np.percentile(ranges, 95)), REACH)
    marks, pixel = marks[ranges <= reach], max(reach / PIXELS, DETAIL)
    span = math.ceil(RADIUS / pixel)
    side = fft.next_fast_len(2 * (span + math.ceil(reach / pixel) + 1), real=True)
    ours, theirs = (np.floor(points / (pixel, pixel, LAYER)).astype(int) for points in (marks, mapped))
    theirs = theirs[(np.abs(theirs[:, :2]) < side // 2).all(1)]
    layers, counts = np.unique(ours[:, 2], return_counts=True)
    spectrum = np.zeros((side, side // 2 + 1), np.complex64)
    for layer in layers[np.argsort(-counts)[:LAYERS]]:
        view, site = np.zeros((2, side, side), bool)
        view[tuple(ours[ours[:, 2] == layer, :2].T)] = site[tuple(theirs[theirs[:, 2] == layer, :2].T)] = True
        site = np.roll(site, (side // 2, side // 2), (0, 1))
        closeness = site + dilated(site, 1).astype(np.float32)
        closeness -= 0.5 * ndimage.uniform_filter(closeness, 13)  # or what was mapped most densely would fit best
        spectrum += fft.rfft2(closeness) * fft.rfft2(view.astype(np.float32)).conj()
    middle = slice(side // 2 - span, side // 2 + span + 1)
    scores = fft.irfft2(spectrum, (side, side))[middle, middle]
    peaks = np.argwhere(scores >= np.maximum(ndimage.maximum_filter(scores, APART), max(ALIKE * scores.max(), 1.0)))
    return pixel * (peaks[np.argsort(-scores[tuple(peaks.T)], kind="stable")] - span)
