"""The back end as the node needs it: the latest correction, a path, a view and the grid, and saving."""

from __future__ import annotations

import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dlio_py.backend.backend import LAG, Backend
from dlio_py.backend.site_map import SiteMap
from dlio_py.backend.submaps import Submap
from dlio_py.common.errors import NoMapError
from dlio_py.common.geometry import apply
from dlio_py.common.scratch import Stored
from dlio_py.config.schema import Config, GridConfig
from dlio_py.field.cells import intensity_of, points_of
from dlio_py.localization.views import at_most, grid_keys
from dlio_py.mapping.exports import write_all
from dlio_py.mapping.grid import Grid
from dlio_py.mapping.site_grid import site_grid
from dlio_py.mapping.store import write_map
from dlio_py.mapping.tiled_map import Origin, TiledMap

MOST_SEARCHES = 3  # in one update; when it is behind, the older submaps are passed over
MOST_POSES, MOST_POINTS = 1000, 500_000  # of the path and the view: RViz still draws these fluently
SUBMAP_POINTS, VIEW_FRAMES = 30_000, 12  # that a submap adds to the view at most, and the keyframes they come from
FEW_SUBMAPS, FEW_FIXES = 100, 3000  # a graph of no more is solved in some 50 ms
SOLVING = 0.05  # of the time, at most, for a larger one. In between, only its latest part is solved
REMAKE_STEP, REMAKE_WAIT = 0.2, 2.0  # s spent on a new site map: in one update, and when it is asked for


class GraphSolution(NamedTuple):
    """The graph's latest word."""

    T_map_odom: np.ndarray | None  # None while the map frame is not settled
    origin: Origin | None
    submaps: int
    loops: int
    fixes: int  # in use
    gnss_offset: float  # s added to their stamps, as estimated
    path: list[tuple[int, np.ndarray]]  # stamps and T_map_base, if asked for
    view: np.ndarray | None  # (N, 4) x, y, z and intensity in the map frame, if asked for


class LiveBackend(Backend):
    """Also keeps a sample of each submap's points, for the view, and the site map."""

    def restart(self) -> None:
        super().restart()
        self._samples: dict[int, Stored] = {}
        self._base_sample: np.ndarray | None = None
        self._site_map = SiteMap(self)
        self._whole_due, self._solved = 0.0, (0, 0)  # when, and the submaps and loops that there were at the last solve

    def solution(self, wants_path: bool, wants_view: bool) -> GraphSolution:
        self.update(most_searches=MOST_SEARCHES)
        self.report_slips()
        self.report_time_offset()
        self._site_map.remake(REMAKE_STEP)
        counts = len(self.submaps), len(self.finder.loops), self.track.used, self.track.time_offset
        if not self.is_anchored:
            return GraphSolution(None, None, *counts, [], None)
        path, view = self._path() if wants_path else [], self._view() if wants_view else None
        return GraphSolution(self.corrections[-1], self.origin, *counts, path, view)

    def save(self, folder: Path, config: Config) -> list[str]:
        self.update(is_last=True, most_searches=MOST_SEARCHES)
        if self.base is not None and not self.is_anchored and (config.map.autosave or not config.map.extend):
            return write_all(folder, self.base, config.grid)  # the node has made it, and has added nothing since
        if not self.submaps:
            raise NoMapError.yet()
        if self.base is not None and not self.is_anchored:
            raise NoMapError("There is nothing to add yet, as the robot is not localized in the map. See /diagnostics.")
        if not self.is_anchored:
            self._log.warn("gnss.early", "The map is saved before GNSS could tell north. Drive farther and save again.")
        return write_all(folder, self.tiled_map(), config.grid)

    def checkpoint(self, path: Path) -> bool:
        """Writes the site map, if there is one yet. Unlike `save`, it takes little time."""
        if (site_map := self._latest_site_map()) is not None:
            write_map(path, self.with_graph(site_map, self.corrections))
        return site_map is not None

    def grid(self, heights: GridConfig) -> Grid | None:
        if (site_map := self._latest_site_map()) is None:
            return None if self.base is None else site_grid(self.base, heights)
        if self.base is not None:
            site_map.route = np.concatenate([self.base.route, site_map.route])
        return site_grid(site_map, heights)

    def _latest_site_map(self) -> TiledMap | None:
        """None until its frame is settled: a later run would take a guessed north for true."""
        self.update(most_searches=MOST_SEARCHES)
        return self._site_map.latest(REMAKE_WAIT) if self.is_anchored else None

    def _refresh(self, is_last: bool) -> None:
        """After hours the whole graph takes seconds, and its old part hardly moves."""
        started, (submaps, loops) = time.monotonic(), self._solved
        self._solved = len(self.submaps), len(self.finder.loops)
        is_small = len(self.submaps) <= FEW_SUBMAPS and len(self.track) <= FEW_FIXES
        if is_last or is_small or started >= self._whole_due or not self._has_graph:
            self._solve()
            self._whole_due = started + (time.monotonic() - started) / SOLVING
            return
        self._guess()
        if len(self.finder.loops) > loops and not self.track.used:
            tied = self.finder.loops[loops - 1].later if loops else 0
            self._solve_latest(range(max(min(tied, submaps) - LAG, 1), len(self.submaps)))

    def _path(self) -> list[tuple[int, np.ndarray]]:
        route, correction = np.concatenate([submap.route for submap in self.submaps]), self.correction()
        chosen = route[np.unique(np.linspace(0, len(route) - 1, MOST_POSES).round().astype(int))].tolist()
        return [(stamp_ns, correction(stamp_ns, pose[:3, 3]) @ pose) for stamp_ns, _, pose in chosen]

    def _view(self) -> np.ndarray:
        """Each submap's own points at its pose: unlike the saved map, it is not carved."""
        kept = [(node, submap) for node, submap in self.placed_submaps() if submap.has_points]
        self._samples = {node: self._samples[node] for node, _ in kept if node in self._samples}
        parts = [self._sample_of_base()]
        for node, submap in kept:
            rows = self._sample_of(node, submap)[: (MOST_POINTS - len(parts[0])) // len(kept) + 1]
            parts.append(np.c_[apply(self.corrections[node] @ submap.T_odom_submap, rows[:, :3]), rows[:, 3]])
        return np.concatenate(parts).astype(np.float32)

    def _sample_of(self, node: int, submap: Submap) -> np.ndarray:
        """In the submap's frame, and shuffled, so that any first part of it is a sample too."""
        if node in self._samples:
            return np.frombuffer(self._samples[node](), np.float32).reshape(-1, 4)
        clouds = [frame.cloud() for frame in submap.frames[:: len(submap.frames) // VIEW_FRAMES + 1]]
        rows = np.concatenate([np.c_[cloud.points - submap.position, cloud.intensity] for cloud in clouds])
        firsts = np.unique(grid_keys(rows[:, :3], self._map_config.cell_size), return_index=True)[1]
        rows = rows[np.random.default_rng(0).permutation(firsts)[:SUBMAP_POINTS]].astype(np.float32)
        if node < len(self.submaps) - 1:  # the last one still grows
            self._samples[node] = self.submaps.store(rows.tobytes())
        return rows

    def _sample_of_base(self) -> np.ndarray:
        if self.base is None:
            return np.empty((0, 4))
        if self._base_sample is None:
            share, size = MOST_POINTS // 2 // max(len(self.base.near(None, None)), 1) + 1, self.base.cell_size
            tiles = (at_most(np.c_[points_of(tile, size), intensity_of(tile)], share) for tile in self.base.tiles())
            self._base_sample = np.concatenate([np.empty((0, 4)), *tiles])
        return self._base_sample
