"""What appeared and what went between runs that share a frame.

A thing has appeared if it stood still for the later runs, and the earlier ones saw through its place. What they merely
did not see is no change. Memory holds a few tiles, as for the dense cloud.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count

import numpy as np

from dlio_py.common.errors import DlioError
from dlio_py.common.scratch import Scratch
from dlio_py.mapping.carving import vote
from dlio_py.mapping.dense import FINEST_VOXEL, INTENSITY, SURE_MISSES, TILE, VOTED_VOXEL, Bins, Looks, merged
from dlio_py.mapping.tiled_map import Key
from dlio_py.survey.recorded import Run
from dlio_py.survey.run_file import Survey
from dlio_py.survey.views import Progress, scans_of

LOPSIDED = 4  # times as many votes for as against, both that a thing stood and that its place was empty
SURE_HITS = 5  # looks, or a second at least, that found it in its place
# A change has so many voxels within so many metres of each: a face of 0.5 x 0.5 m. Fewer are leaves, and edges.
FEWEST_VOXELS, NEIGHBOURHOOD = 6, 0.5


class _Votes(Looks):
    def on(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many looks hit each of one tile's points, and how many saw through it."""
        hits, misses = np.zeros((2, len(points)), np.int32)
        for image in self._near(points.mean(0)) if len(points) and self._sensors else ():
            vote(image, points, hits, misses)
        return hits, misses


class _Visit:
    """The points and the range images of some runs."""

    def __init__(self, runs: Iterable[Run], scratch: Scratch, voxel: float, tick: Callable[[], None]) -> None:
        self.bins, self.votes = Bins(scratch, min(voxel, VOTED_VOXEL), TILE), _Votes(scratch)
        for scan in scans_of(Survey(list(runs), None), lambda *_: tick()):
            self.bins.add(scan)
            self.votes.add(scan)


def changes(
    before: Sequence[Run], after: Sequence[Run], voxel: float, progress: Progress = lambda *_: None
) -> tuple[Iterable[np.ndarray], Iterable[np.ndarray]]:
    """What appeared, and what went, as pieces of (N, 4): x, y, z and intensity.

    Each point is the mean of a voxel's, unless `voxel` is zero. The scans are read at once, and compared on demand.
    """
    if not 0 <= voxel < np.inf:
        raise DlioError(f"A voxel of {voxel} m is impossible. Give a size, or 0 to keep every point.")
    voxel = voxel and max(voxel, FINEST_VOXEL)
    done, total = count(1), sum(len(run.rows) for run in (*before, *after))
    with _disk_space():
        scratch = Scratch()
        earlier, later = (_Visit(runs, scratch, voxel, lambda: progress(next(done), total)) for runs in (before, after))
    return _only_in(later, earlier, voxel), _only_in(earlier, later, voxel)


@contextmanager
def _disk_space() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DlioError(
            f"Cannot keep the points in a temporary file: {error.strerror or error}. "
            "Free some space, or set TMPDIR to another disk."
        ) from None


def _only_in(ours: _Visit, theirs: _Visit, voxel: float) -> Iterator[np.ndarray]:
    from scipy.spatial import cKDTree

    bins, suspects = ours.bins, dict[Key, np.ndarray]()  # of the tiles beside the one in hand, as they come in order
    tiles = bins.tiles()
    known = set(tiles)
    for key in tiles:
        around = [near for dx in (-1, 0, 1) for dy in (-1, 0, 1) if (near := (key[0] + dx, key[1] + dy)) in known]
        suspects = {near: rows for near, rows in suspects.items() if near[0] >= key[0] - 1}
        suspects |= {near: _suspects(ours, theirs, near) for near in around if near not in suspects}
        if not len(own := suspects[key]):
            continue
        tree = cKDTree(np.concatenate([suspects[near][:, :3] + bins.corner(near) for near in around]))
        counts = tree.query_ball_point(own[:, :3] + bins.corner(key), NEIGHBOURHOOD, return_length=True)
        if not len(changed := own[counts >= FEWEST_VOXELS]):
            continue
        parts = (_within(rows, changed) for rows in bins.parts(key))
        for rows in [merged(np.concatenate(list(parts)), voxel)[0]] if voxel else parts:
            yield rows[:, : INTENSITY + 1] + (*bins.corner(key), 0.0)


def _suspects(ours: _Visit, theirs: _Visit, key: Key) -> np.ndarray:
    """A tile's rows, one for each voxel, that stood still for us and were empty for them."""
    rows = ours.bins.read(key, VOTED_VOXEL)
    points = rows[:, :3] + ours.bins.corner(key)
    hits, misses = theirs.votes.on(points)
    is_empty = (misses >= SURE_MISSES) & (misses >= LOPSIDED * hits)
    hits, misses = ours.votes.on(points[is_empty])
    return rows[is_empty][(hits >= SURE_HITS) & (hits >= LOPSIDED * misses)]


def _within(rows: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """The rows that share a voxel with one of these."""
    return rows[merged(np.concatenate([voxels, rows]), VOTED_VOXEL)[1][len(voxels) :] < len(voxels)]
