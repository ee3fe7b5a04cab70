"""Whether a time field can be true, by what is known without it: the period, and how fast LiDARs turn."""

from __future__ import annotations

import math

import numpy as np

# Spinning LiDARs turn at 3 to 40 Hz. Each limit lies between two round figures, so that no usual rate and no usual
# tick lands on it, where rounding would decide.
_TURN_SECONDS = (0.022, 0.37)
_QUICK_TURN = 0.0375  # s; a shorter turn that leaves most of a usual period empty is more likely a misread tick
_FULL_SWEEP = (0.8, 1.25)  # periods; the stamps of a host jitter, and a sector may have no returns
_THROTTLED_PERIOD = 0.15  # s; messages this far apart may be every n-th sweep
_DECADE_TOLERANCE = 0.12  # of the period, within which a power of ten explains a sweep
_BEAM_SPREAD = 0.6  # rad; the beams that a spinning LiDAR fires together lie closer in azimuth
_LEAST_ARC = 0.2  # rad; a narrower view does not show that it turns
_STEADY = 0.99  # the correlation of time with the azimuth of a spinning LiDAR, whose beams are a few degrees apart
_RISING = 0.9  # that of time with the place in the message, for a scanner that stores points as it takes them


def fills_period(sweep: float, period: float) -> bool:
    """Whether a sweep of so many seconds is what the period leads one to expect."""
    is_throttled = period > _THROTTLED_PERIOD and _QUICK_TURN < sweep < period
    return is_throttled or _FULL_SWEEP[0] < sweep / period < _FULL_SWEEP[1]


def examine_order(points: np.ndarray, times: np.ndarray) -> tuple[bool, float | None]:
    """Whether the times follow the points' places in the message or their directions, and the radians that the
    azimuth covers if it moves steadily with them. Takes a few hundred points, in the message's order."""
    by_time = np.argsort(times, kind="stable")
    angles = np.unwrap(np.arctan2(points[by_time, 1], points[by_time, 0]).astype(float))
    if np.quantile(np.abs(np.diff(angles)), 0.85) > _BEAM_SPREAD:
        return _correlation(times, np.arange(len(times))) > _RISING, None
    arc = abs(float(angles[-1] - angles[0]))
    return True, arc if arc > _LEAST_ARC and abs(_correlation(times[by_time], angles)) > _STEADY else None


def scale_error(sweep: float, period: float, arc: float | None) -> float:
    """The factor that makes an impossible sweep last as long as it must; 1 if it is possible."""
    share = 1.0 if arc is None else min(arc / math.tau, 1.0)
    shortest = _TURN_SECONDS[0] if period > _THROTTLED_PERIOD else min(_QUICK_TURN, _FULL_SWEEP[0] * period)
    if max(shortest, _TURN_SECONDS[0]) < sweep / share < max(_TURN_SECONDS[1], _FULL_SWEEP[1] * period):
        return 1.0
    for expected in (share * period, period):  # a cropped turn, or a part of one that goes on in the next message
        decade = 10.0 ** round(math.log10(expected / sweep))
        if abs(decade * sweep / expected - 1) < _DECADE_TOLERANCE:
            return decade
    if arc is None:
        return 1.0
    if period > _THROTTLED_PERIOD:
        return 10.0 ** round(math.log10(0.1 * share / sweep))
    return share * period / sweep


def unwrapped(times: np.ndarray, period: float) -> np.ndarray:
    """The readings of a running counter, continued past an overflow within the sweep. `period` is in its unit."""
    top, reach = float(times.max()), _FULL_SWEEP[1] * period
    late = (times >= 0) & (times < reach) & (times < top - reach)
    if not late.any() or not 0 < float(times[late].max()) < reach - (top - float(times[~late].min())):
        return times
    return times + top * late  # the last reading before the overflow is within a step of the counter's range


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    x, y = (values - values.mean() for values in (a.astype(float), b.astype(float)))
    return float(x @ y / np.sqrt((x @ x) * (y @ y) + 1e-300))
