"""Tells several sensors on one topic, by their frame ids, from one sensor whose frame id changes."""

from __future__ import annotations

_PATIENCE_NS = 250_000_000  # within which a sensor that still sends is heard again: a LiDAR at 5 Hz


def own_topics(parameter: str) -> str:
    return f"Give each a topic of its own (Livox: `multi_topic: 1`; else remap it), and set `{parameter}`."


class Senders:
    """The frame id that a topic began with, and whether its messages have come between those of another."""

    def __init__(self) -> None:
        self.first: str | None = None
        self.other = ""  # the latest frame id that differed
        self.are_several = False
        self._since_ns: int | None = None  # the arrival of the first message with another frame id

    def is_first(self, frame: str, arrival_ns: int) -> bool:
        """Whether a message is of the first sensor. It takes a moment to believe that it has a new frame id."""
        self.first = self.first or frame
        if frame == self.first or not frame:
            self.are_several |= self._since_ns is not None
            return True
        self.other, self._since_ns = frame, arrival_ns if self._since_ns is None else self._since_ns
        return not self.are_several and arrival_ns - self._since_ns > _PATIENCE_NS
