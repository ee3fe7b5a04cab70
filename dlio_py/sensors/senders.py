"""Tells several sensors on one topic, by their frame ids, from one sensor whose frame id changes."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

_PATIENCE_NS = 250_000_000  # within which a sensor that still sends is heard again: a LiDAR at 5 Hz
_MOST_HELD = 300  # messages: an IMU's in that time, should the arrival times stand still
_TURNS = 3  # in which a frame id must come between the sensor's own, to be another sensor's and no stray


def own_topics(parameter: str) -> str:
    return f"Give each a topic of its own (Livox: `multi_topic: 1`; else remap it), and set `{parameter}`."


class Sent(NamedTuple):
    frame: str
    arrival_ns: int
    message: Any


class Senders:
    """Holds messages with a new frame id back, until it is clear whether the first sensor still sends."""

    def __init__(self) -> None:
        self.own = ""  # the frame id of the first sensor
        self.others: set[str] = set()  # those of further sensors
        self.strays = 0
        self._held: list[Sent] = []
        self._turns: Counter[str] = Counter()

    def is_settled(self, frame: str) -> bool:
        """Whether `add` would only hand back a message in this frame, as the first sensor's."""
        return frame == self.own and not self._held and not self.others

    def add(self, sent: Sent) -> list[Sent]:
        """The messages that are now settled. They are the first sensor's, unless their frame is among `others`."""
        self.own = self.own or sent.frame
        if sent.frame in self.others:
            return [sent]
        if sent.frame and sent.frame != self.own:
            self._held.append(sent)
            is_renamed = sent.arrival_ns - self._held[0].arrival_ns > _PATIENCE_NS or len(self._held) > _MOST_HELD
            return self.flush() if is_renamed else []
        if not self._held:
            return [sent]
        held, self._held = self._held, []
        self._turns.update({waiting.frame for waiting in held if len(self._turns) < _MOST_HELD})
        self.others |= {frame for frame, turns in self._turns.items() if turns >= _TURNS}
        settled = [waiting for waiting in held if waiting.frame in self.others]
        self.strays += len(held) - len(settled)
        return [*settled, sent]

    def flush(self) -> list[Sent]:
        """The first sensor has a new frame id."""
        held, self._held = self._held, []
        self.own = held[-1].frame if held else self.own
        self._turns.clear()
        return held
