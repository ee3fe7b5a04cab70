"""Read a message's header, whichever library deserialized it."""

from __future__ import annotations

from typing import Any

SECOND = 1_000_000_000  # ns


def stamp_of(message: Any) -> int:
    stamp = message.header.stamp
    return int(stamp.sec) * SECOND + int(stamp.nanosec)


def frame_of(message: Any) -> str:
    return bare_frame(message.header.frame_id)


def bare_frame(frame: str) -> str:
    """ROS 1 allowed a leading slash, which names the same frame."""
    return frame.strip().lstrip("/")
