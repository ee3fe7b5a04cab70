"""The service ~/save_map, and saving on exit."""

from __future__ import annotations

import os
from functools import partial
from pathlib import Path

from rclpy.node import Node
from std_srvs.srv import Trigger

from dlio_py.backend import is_wanted
from dlio_py.common.atomic import check_writable, drafting
from dlio_py.common.errors import DlioError, NoMapError
from dlio_py.common.keeping import spare
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.mapping.exports import MAP_FILES, write_all
from dlio_py.mapping.folder import ANOTHER_DIRECTORY, put_in_place
from dlio_py.mapping.tiled_map import TiledMap
from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline
from dlio_py.ros.parameters import Parameters
from dlio_py.ros.services.calls import Calls
from dlio_py.ros.site import MadeMap, Site


def save_directory(config: Config) -> Path:
    return Path(os.path.abspath(os.path.expanduser(config.map.save_directory)))


def check_saving(config: Config) -> None:
    """Raises DlioError now if saving is on and would fail, rather than at the end of a shift."""
    if not (config.map.save_on_exit or config.map.autosave):
        return
    if not config.map.path or config.map.extend:
        spare([config.map.path], save_directory(config), MAP_FILES)
        if not (config.map.keep or is_wanted(config)):
            raise DlioError("The map cannot be saved while `map.keep` is false. Leave that out.")
    check_writable(save_directory(config), ANOTHER_DIRECTORY)


class MapSaving:
    """Writes the map, and on exit also one that a jump in time has ended."""

    def __init__(self, node: Node, parameters: Parameters, site: Site, calls: Calls, log: LogOnce) -> None:
        self._logger, self._parameters, self._site, self._calls = node.get_logger(), parameters, site, calls
        self._log, self._fetch_map = log, partial(calls.wait_for_worker, site.made_map)
        self._worth = (False, 0)  # of the current map: whether it has been saved, and its scans
        self._earlier: tuple[tuple[bool, int], TiledMap] | None = None  # the one worth most of those that ended
        calls.offer(Trigger, "~/save_map", lambda _: self.save())

    def on_step(self, step: Step, pipeline: Pipeline) -> None:
        self._worth = self._worth[0], self._worth[1] + 1

    def on_restart(self, time_jumped: bool) -> None:
        pipeline, worth, self._worth = self._site.pipeline, self._worth, (False, 0)
        if not time_jumped:  # the user has asked to begin anew
            self._earlier = None
        elif self._earlier is None or worth[0] or worth > self._earlier[0]:
            ended = pipeline.ended_map if pipeline and self._site.is_mapping else None
            self._earlier = (worth, ended) if ended else self._earlier

    async def save(self) -> str:
        made = await self._calls.on_worker(self._site.made_map)
        text: str = await self._calls.aside(lambda: self._write(made))
        self._worth = True, self._worth[1]
        return text

    def save_last(self) -> bool:
        """Saves if that is on, while no scan is being tracked. False if there was a map, and it is lost."""
        config = self._parameters.config.map
        try:
            if config.save_on_exit or config.autosave:
                self._write_last()
        except NoMapError as error:
            if self._site.backend is not None and self._site.backend.failure:
                self._logger.error(f"The map was not saved on exit. {self._site.backend.failure} {error}")
                return False
            if config.save_on_exit:
                self._logger.warning(f"The map was not saved on exit. {error}")
        except DlioError as error:
            self._logger.error(f"The map was not saved on exit. {error}")
            return False
        return True

    def _write_last(self) -> None:
        """The map that was saved last, else the longer one, takes the folder. The other goes in a folder within."""
        site, earlier = self._site, self._earlier
        if earlier is None or not len(earlier[1].submaps):
            self._write(site.made_map(), may_yield=True)
        elif self._worth[0] or self._worth > earlier[0] or site.backend is not None:
            self._write(earlier[1], "before_time_jump")
            self._write(site.made_map(), may_yield=True)
        else:
            self._write(earlier[1], may_yield=True)
            if self._worth[1]:
                self._write(site.made_map(), "after_time_jump")

    def _write(self, made: MadeMap, within: str = "", may_yield: bool = False) -> str:
        try:
            return self._try_to_write(made, within, may_yield)
        except DlioError:
            if isinstance(made, TiledMap) or not made.failure:
                raise
        return self._try_to_write(self._fetch_map(), within, may_yield)  # the back end has died just now

    def _try_to_write(self, made: MadeMap, within: str, may_yield: bool) -> str:
        config = self._parameters.config
        folder = save_directory(config) / within
        spare([config.map.path], folder, MAP_FILES)
        if isinstance(made, TiledMap) and self._site.backend is not None and not within:
            folder /= "uncorrected" if (folder / MAP_FILES[0]).exists() else ""
        with drafting(folder, ANOTHER_DIRECTORY) as drafts:
            if isinstance(made, TiledMap):
                write_all(drafts, made, config.grid)
            else:
                made.save(drafts, config)
            place, _ = put_in_place(drafts, self._log, may_yield)
            text = f"Wrote {', '.join(MAP_FILES)} to {place}"
        if isinstance(made, TiledMap) and self._site.backend is not None:
            text += ". It is odometry's own map, which the back end has not corrected."
        self._logger.info(text)
        return text
