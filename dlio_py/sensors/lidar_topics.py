"""Which LiDAR a cloud is of. A topic has one, unless the frame ids of its clouds show more."""

from __future__ import annotations

import re

from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config, LidarConfig
from dlio_py.sensors.frames import StaticTree
from dlio_py.sensors.senders import Senders, Sent, own_topics

_MOST_GUESTS = 16  # more frame ids are no sensors


class LidarTopics:
    def __init__(self, config: Config, tree: StaticTree, log: LogOnce) -> None:
        self.names: dict[str, str] = {}  # of the first LiDAR on each topic
        self.guests: dict[tuple[str, str], str] = {}  # of the further ones, by topic and frame
        self._config, self._tree, self._log = config, tree, log
        self._senders: dict[str, Senders] = {}

    @property
    def strays(self) -> int:
        return sum(senders.strays for senders in self._senders.values())

    def add(self, topic: str, sent: Sent) -> list[tuple[str, Sent]]:
        """The clouds that are now settled, each with its LiDAR's name."""
        senders = self._senders.get(topic) or self._senders.setdefault(topic, Senders())
        is_new = senders.own and sent.frame not in (senders.own, "", *senders.others)
        if is_new and self._tree.joints.lookup(senders.own, sent.frame) is not None:
            senders.others.add(sent.frame)  # TF places it, so nothing is lost if it is only a new name
        named = ((self._name(topic, settled.frame), settled) for settled in senders.add(sent))
        return [(name, settled) for name, settled in named if name]

    def _name(self, topic: str, frame: str) -> str:
        senders, first = self._senders[topic], self.names[topic]
        if frame not in senders.others:
            return first
        if (topic, frame) in self.guests or len(self.guests) >= _MOST_GUESTS:
            return self.guests.get((topic, frame), "")
        name = re.sub(r"\W", "_", frame, flags=re.ASCII)
        while name in (*self.names.values(), *self.guests.values(), *self._config.lidars):
            name += "_"
        self.guests[topic, frame] = name
        text = f"{topic} carries two LiDARs, in the frames '{senders.own}' and '{frame}'."
        if self._config.lidars.get(first, LidarConfig()).translation:
            text += f" `lidars.{first}.translation` is taken to be of '{senders.own}', which came first."
            self._log.warn(f"lidar.two:{name}", f"{text} {own_topics('lidars.<name>.topic')}")
        else:
            self._log.info(f"lidar.two:{name}", f"{text} Each cloud is placed by its own frame.")
        return name
