"""What a back end has found by the end of a run: as messages, and as entries for the summary."""

from __future__ import annotations

import math
from typing import Any

from dlio_py.backend.backend import Backend
from dlio_py.backend.gnss import KNOWN_HEADING
from dlio_py.common.log_once import LogOnce


def report_loops(backend: Backend, log: LogOnce) -> list[dict[str, float]]:
    loops = backend.describe_loops()
    if not loops:
        log.info("loops", "No loop was found.")
    elif backend.is_corrected:
        drift = max(loop["drift"] for loop in loops)
        log.info("loops", f"Closed loops at {len(loops)} places, where odometry was off by up to {drift:.2f} m.")
    else:
        log.info("loops", "Odometry already agrees with each revisit, so the trajectory is that of odometry.")
    backend.report_slips()
    if doubts := backend.open_doubts():
        stamp_ns, metres = max(doubts, key=lambda doubt: doubt[1])
        log.warn(
            "loops.unconfirmed",
            f"The place at {stamp_ns / 1e9:.1f} s fits an earlier one {metres:.1f} m away, but too little "
            "confirms that, so the loop is left open. If it is the same place, the map shows it twice: drive on "
            "for 30 m along the earlier path.",
        )
    return loops


def report_fixes(backend: Backend, log: LogOnce, topic: str, given_offset: float) -> dict[str, Any]:
    """`given_offset` is the `gnss.time_offset` that the fixes were read with."""
    track = backend.track
    if not track.used:
        log.warn(
            "gnss.none",
            f"No message on {topic} holds a fix from the time of the scans, so the results are not placed "
            "on the Earth by GNSS. Check the receiver's `status`, and `gnss.time_offset`.",
        )
    elif track.heading_sigma > KNOWN_HEADING and backend.base is None:
        log.warn(
            "gnss.heading",
            f"The fixes span too little ground to tell north: the map may be turned by "
            f"{math.degrees(track.heading_sigma):.0f} deg. Drive farther under open sky.",
        )
    else:
        log.info("gnss", f"Used {track.used} of {len(track)} GNSS fixes; the rest contradict odometry.")
    backend.report_time_offset()
    time_offset = given_offset + track.time_offset
    return {"topic": topic, "fixes": len(track), "used": track.used, "time_offset": time_offset}
