"""The services ~/pause_mapping, ~/localize and ~/load_map. Odometry goes on through all of them."""

from __future__ import annotations

import os
from typing import Any
from urllib.parse import unquote

import numpy as np
from nav_msgs.srv import LoadMap
from rclpy.node import Node
from std_srvs.srv import SetBool, Trigger

from dlio_py.common.errors import DlioError
from dlio_py.config.loader import map_file_of
from dlio_py.localization.localizer import Localizer
from dlio_py.mapping.exports import MAP_FILES
from dlio_py.ros.parameters import Parameters
from dlio_py.ros.services.calls import Calls
from dlio_py.ros.services.saving import MapSaving, save_directory
from dlio_py.ros.tracker import LiveTracker


class MapSwitching:
    def __init__(
        self, node: Node, parameters: Parameters, tracker: LiveTracker, calls: Calls, saving: MapSaving
    ) -> None:
        self._logger, self._parameters, self._calls, self._saving = node.get_logger(), parameters, calls, saving
        self._tracker, self._site = tracker, tracker.site
        calls.offer(SetBool, "~/pause_mapping", lambda request: self._pause() if request.data else self._resume())
        calls.offer(Trigger, "~/localize", lambda _: self._localize())
        calls.offer_own(LoadMap, "~/load_map", self._answer_load)

    async def _pause(self) -> str:
        self._require_mapping()
        await self._calls.on_worker(self._site.made_map)
        await self._calls.on_worker(self._site.pause)
        return self._told("Mapping is paused: the map stays as it is, and odometry goes on.")

    async def _resume(self) -> str:
        site, calls = self._site, self._calls
        self._require_mapping()
        if (opened := await calls.aside(site.open_paused_map)) is None:
            await calls.on_worker(site.resume)
        else:
            localizer, backend = opened
            T_map_odom = await calls.aside(lambda: self._hand_over(localizer))
            await calls.on_worker(lambda: site.continue_in(localizer, backend, T_map_odom))
        return self._told("Mapping goes on.")

    async def _localize(self) -> str:
        site, calls = self._site, self._calls
        self._require_mapping()
        path = str(save_directory(self._parameters.config) / MAP_FILES[0])
        if site.backend is not None and site.backend.failure:
            raise DlioError(f"{site.backend.failure} Call save_map, and then load_map.")
        was_mapping = site.is_mapping
        await calls.on_worker(site.pause)
        try:
            saved = await self._saving.save()
            localizer = await calls.aside(lambda: site.open_localizer(path))
        except DlioError:
            if was_mapping:
                await calls.on_worker(site.resume)
            raise
        await calls.aside(lambda: self._hand_over(localizer))
        await calls.on_worker(lambda: site.localize_in(localizer))
        return f"{saved}. {self._told(f'Mapping has ended. Localizing in {path}.')}"

    async def _answer_load(self, request: Any, response: Any) -> Any:
        """The answer has no room for a reason, so that is logged."""
        url = request.map_url
        path = map_file_of(os.path.expanduser(unquote(url[7:]) if url.startswith("file://") else url))
        try:
            await self._calls.on_worker(lambda: None)
            localizer = await self._calls.aside(lambda: self._open_whole(path))
            await self._calls.on_worker(lambda: self._switch_to(localizer))
            self._told(f"Localizing in {path}.")
        except DlioError as error:
            self._logger.error(f"The map is not loaded, and all stays as it was. {error}")
            is_there = os.path.exists(path)
            response.result = response.RESULT_INVALID_MAP_DATA if is_there else response.RESULT_MAP_DOES_NOT_EXIST
        return response

    def _open_whole(self, path: str) -> Localizer:
        """A fault anywhere in the file must show now, while the old map can still stay."""
        localizer = self._site.open_localizer(path)
        localizer.reference.outline(None, np.inf)
        return localizer

    def _switch_to(self, localizer: Localizer) -> None:
        """A newer map of the same site has the robot where the old one had it."""
        if (step := self._tracker.step) is not None and (T_map_odom := self._site.correction(step)) is not None:
            localizer.set_pose(T_map_odom @ step.estimate.pose, is_given=False)
        self._site.localize_in(localizer)

    def _hand_over(self, localizer: Localizer) -> np.ndarray | None:
        return None if (step := self._tracker.step) is None else self._site.hand_over(localizer, step)

    def _require_mapping(self) -> None:
        if not self._site.can_map:
            raise DlioError("The node only localizes. To add to that map, start it with `map.extend`.")

    def _told(self, text: str) -> str:
        self._logger.info(text)
        return text
