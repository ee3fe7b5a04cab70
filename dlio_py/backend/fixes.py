"""From NavSatFix messages to fixes: on the LiDAR's clock, with their variances and the antenna's place."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import GnssConfig
from dlio_py.mapping.tiled_map import Origin
from dlio_py.sensors.frames import StaticTree
from dlio_py.sensors.headers import frame_of, offset_stamp, stamp_of

FIX_TYPE = "sensor_msgs/msg/NavSatFix"
NO_FIX = -1  # a status of -2, unknown, is what a driver that sets none gets since Jazzy
UNKNOWN_SIGMAS = np.array([2.5, 2.5, 5.0])  # m east, north and up: a receiver without corrections
LEAST_SIGMA = 0.01  # m; no antenna on a moving robot is placed and timed better
UNKNOWN_ARM = 0.5  # m by which an antenna of unknown place may be off the base
OTHER_CLOCK_NS = 1_000_000_000  # two sensors whose stamps lag their arrival this differently are on different clocks
HISTORY = 1000  # fixes that wait for a pose


class Fix(NamedTuple):
    stamp_ns: int  # on the LiDAR's clock
    geodetic: Origin  # with a height of NaN if it has none
    variances: np.ndarray  # east, north and up
    antenna: np.ndarray  # in the base frame


def fix_topic(types: Mapping[str, str], config: GnssConfig) -> str:
    """The NavSatFix topic to use, given each topic's type."""
    found = sorted(topic for topic, msgtype in types.items() if msgtype == FIX_TYPE)
    chosen = [topic for topic in found if not config.topic or topic.lstrip("/") == config.topic.lstrip("/")]
    if len(chosen) == 1:
        return chosen[0]
    if chosen:
        raise DlioError(f"There are several NavSatFix topics: {', '.join(found)}. Choose one with `gnss.topic`.")
    others = f"Set `gnss.topic` to one of {', '.join(found)}." if found else "Record one, or leave out `--gnss`."
    raise DlioError(f"There is no NavSatFix topic{f' {config.topic}' * bool(config.topic)}. {others}")


class FixReader:
    """Makes fixes of messages. It relates the receiver's clock to the LiDAR's by how far each lags its arrivals."""

    def __init__(self, config: GnssConfig, tree: StaticTree, log: LogOnce) -> None:
        self._config, self._tree, self._log = config, tree, log
        self._scan_lags: deque[int] = deque(maxlen=50)
        self._fix_lags: deque[int] = deque(maxlen=50)
        self._waiting: deque[Any] = deque(maxlen=HISTORY)
        self._place = 0.0, 0.0  # of the last message

    def add(self, message: Any, arrival_ns: int) -> None:
        is_place = abs(message.latitude) <= 90 and abs(message.longitude) <= 360
        place, self._place = self._place, (message.latitude, message.longitude)
        is_new = place != self._place  # a receiver that has lost the sky may repeat its last fix
        if message.status.status != NO_FIX and is_place and is_new and (message.latitude or message.longitude):
            self._fix_lags.append(arrival_ns - stamp_of(message))
            self._waiting.append((message, arrival_ns))

    def take(self, stamp_ns: int, arrival_ns: int, base_frame: str) -> list[Fix]:
        """The fixes so far. Called with the stamp of the latest step, and the arrival of the message that gave it."""
        self._scan_lags.append(arrival_ns - stamp_ns)
        fixes = [self._fix(message, arrived_ns, base_frame) for message, arrived_ns in self._waiting]
        self._waiting.clear()
        return fixes

    def _fix(self, message: Any, arrival_ns: int, base_frame: str) -> Fix:
        variances = np.asarray(message.position_covariance, float)[::4]
        if not (message.position_covariance_type and np.isfinite(variances).all() and (variances > 0).all()):
            self._log.warn(
                "gnss.covariance",
                f"GNSS fixes come without a covariance, so they count as good to {UNKNOWN_SIGMAS[0]} m. "
                "If the receiver is better, have its driver fill in `position_covariance`.",
            )
            variances = UNKNOWN_SIGMAS**2
        antenna = self._antenna(frame_of(message), base_frame)
        variances = np.maximum(variances, LEAST_SIGMA**2) + (antenna is None) * UNKNOWN_ARM**2
        height = float(message.altitude) if abs(message.altitude) < 1e5 else math.nan
        geodetic = float(message.latitude), math.remainder(message.longitude, 360), height
        return Fix(
            self._stamp_of(message, arrival_ns), geodetic, variances, np.zeros(3) if antenna is None else antenna
        )

    def _stamp_of(self, message: Any, arrival_ns: int) -> int:
        stamp_ns = offset_stamp(stamp_of(message), round(self._config.time_offset * 1e9), "gnss.time_offset")
        if self._config.time_offset or abs(min(self._fix_lags) - min(self._scan_lags)) < OTHER_CLOCK_NS:
            return stamp_ns
        self._log.warn(
            "gnss.clock",
            "GNSS and LiDAR are stamped by different clocks, so fixes are timed by their arrival, which costs accuracy "
            "at speed. Synchronise the clocks, or set `gnss.time_offset`.",
        )
        return arrival_ns - min(self._scan_lags)

    def _antenna(self, frame: str, base_frame: str) -> np.ndarray | None:
        if self._config.translation:
            return np.array(self._config.translation)
        if (T_base_antenna := self._tree.lookup(base_frame, frame)) is not None:
            return T_base_antenna[:3, 3]
        self._log.warn(
            "gnss.antenna",
            f"/tf_static does not tie the GNSS frame '{frame}' to {base_frame}, so the antenna is taken to be there. "
            "Publish that transform, or set `gnss.translation`.",
        )
        return None
