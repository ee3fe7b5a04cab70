"""Read a message's header, whichever library deserialized it."""

from __future__ import annotations

from typing import Any

from dlio_py.common.errors import DlioError

SECOND = 1_000_000_000  # ns
_LATEST_NS = 1 << 62  # the year 2116: the difference of two such stamps still fits 64 bits


def stamp_of(message: Any) -> int:
    stamp = message.header.stamp
    return int(stamp.sec) * SECOND + int(stamp.nanosec)


def offset_stamp(stamp_ns: int, offset_ns: int, parameter: str) -> int:
    if abs(stamp_ns + offset_ns) >= _LATEST_NS:
        raise DlioError(
            f"A stamp of {stamp_ns / SECOND:.6g} s, with the {offset_ns / SECOND:.6g} s of `{parameter}`, is beyond "
            f"what can be counted ({_LATEST_NS / SECOND:.2g} s). Check the unit of both."
        )
    return stamp_ns + offset_ns


def frame_of(message: Any) -> str:
    return bare_frame(message.header.frame_id)


def bare_frame(frame: str) -> str:
    """ROS 1 allowed a leading slash, which names the same frame."""
    return frame.strip().lstrip("/")
