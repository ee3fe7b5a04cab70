"""The service ~/save_map, and saving on exit."""

from __future__ import annotations

import os
import threading
from pathlib import Path

from rclpy.node import Node
from rclpy.task import Future

from dlio_py.backend.process import BackendProcess
from dlio_py.common.errors import DlioError
from dlio_py.mapping.exports import MAP_FILES, write_all
from dlio_py.mapping.tiled_map import TiledMap
from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline
from dlio_py.ros.parameters import Parameters
from dlio_py.ros.tracker import Tracker
from dlio_py.ros.worker import Worker


class MapSaving:
    """Owns the thread that writes the map, for ~/save_map and on exit, and a map that a jump in time has ended."""

    def __init__(
        self, node: Node, parameters: Parameters, tracker: Tracker, worker: Worker, backend: BackendProcess | None
    ) -> None:
        self._logger, self._parameters, self._tracker, self._backend = node.get_logger(), parameters, tracker, backend
        self._writer: threading.Thread | None = None  # the service takes one call at a time
        self._worth = (False, 0)  # of the current map: whether it has been saved, and its scans
        self._earlier: tuple[tuple[bool, int], TiledMap] | None = None  # the one worth most of those that ended
        worker.offer_trigger(node, "~/save_map", self._begin)

    def on_step(self, step: Step, pipeline: Pipeline) -> None:
        self._worth = self._worth[0], self._worth[1] + 1

    def on_restart(self, time_jumped: bool) -> None:
        pipeline, worth, self._worth = self._tracker.pipeline, self._worth, (False, 0)
        if not time_jumped:  # the user has asked to begin anew
            self._earlier = None
        elif pipeline and pipeline.ended_map and (self._earlier is None or worth[0] or worth > self._earlier[0]):
            self._earlier = worth, pipeline.ended_map

    def close(self) -> None:
        """Once the worker has ended: lets a save finish, and makes the last one if it is wanted."""
        if self._writer is not None:
            self._writer.join()
        if self._parameters.config.map.save_on_exit:
            try:
                if self._tracker.pipeline is not None:
                    self._tracker.pipeline.flush()
                self._write_last()
            except DlioError as error:
                self._logger.error(f"The map was not saved on exit. {error}")

    def _write_last(self) -> None:
        """The map that was saved last, else the longer one, takes the folder. The other goes in a folder within."""
        if self._earlier is None or not len(self._earlier[1].submaps):
            self._write(self._snapshot())
        elif self._worth[0] or self._worth > self._earlier[0]:
            self._write(self._snapshot())
            self._write(self._earlier[1], "before_time_jump")
        else:
            self._write(self._earlier[1])
            if self._worth[1]:
                self._write(self._snapshot(), "after_time_jump")

    def _snapshot(self) -> TiledMap | BackendProcess:
        if self._backend is not None:
            return self._backend
        pipeline = self._tracker.pipeline
        if self._parameters.config.map.path:
            raise DlioError("No map is made while `map.path` is set. Start the node without it to make one.")
        if not self._parameters.config.map.keep:
            raise DlioError("No map is kept, as `map.keep` is false. Start the node without that to make one.")
        if pipeline is None or not len(pipeline.tiled_map.submaps):
            raise DlioError("There is no map yet, as no scan has been tracked. See /diagnostics, and call again later.")
        return pipeline.tiled_map.snapshot()

    def _begin(self) -> Future:
        snapshot, answer = self._snapshot(), Future()
        self._worth = True, self._worth[1]

        def write() -> None:
            try:
                answer.set_result(self._write(snapshot))
            except Exception as error:  # whatever it is, the caller gets an answer and odometry goes on
                text = str(error) if isinstance(error, DlioError) else f"Cannot save the map: {error!r}"
                answer.set_exception(DlioError(text))

        self._writer = threading.Thread(target=write, name="dlio save")
        self._writer.start()
        return answer

    def _write(self, source: TiledMap | BackendProcess, within: str = "") -> str:
        config = self._parameters.config
        folder = Path(os.path.abspath(os.path.expanduser(config.map.save_directory))) / within
        replaces = (folder / MAP_FILES[0]).exists()
        names = write_all(folder, source, config.grid) if isinstance(source, TiledMap) else source.save(folder, config)
        text = f"Wrote {', '.join(names)} to {folder}" + ", in place of the earlier map" * replaces
        self._logger.info(text)
        return text
