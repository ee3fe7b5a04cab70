"""Tells of the time offset that the filter has found between the IMU and the LiDAR, and of its drift."""

from __future__ import annotations

from dlio_py.common.log_once import LogOnce
from dlio_py.odometry import tuning
from dlio_py.odometry.audit import findings
from dlio_py.odometry.filter.state import (
    TIME_OFFSET,
    State,
)
from dlio_py.sensors.measurements import Scan


class ClockAudit:
    def __init__(self, log: LogOnce) -> None:
        self._log = log
        self._steady: tuple[State, float] | None = None  # the first state at which the clocks drifted, and by how much

    def report(self, state: State, scan: Scan) -> None:
        offset = state.values[TIME_OFFSET]
        self._report_slew(state, scan.timing.drift)
        is_steady = abs(scan.timing.drift) < abs(offset) / 4
        if is_steady and abs(offset) > tuning.NOTABLE_OFFSET > 20 * state.time_offset_sigma:
            self._log.advise("imu.offset", findings.time_offset(offset, scan.lidar))

    def _report_slew(self, state: State, drift: float) -> None:
        """The arrival times suggest it, and the time offset has gone the same way."""
        if self._steady is None or not self._steady[1]:
            self._steady = state, drift
        (before, earlier), sigma = self._steady, state.time_offset_sigma
        moved, drift = state.values[TIME_OFFSET] - before.values[TIME_OFFSET], drift - earlier
        seconds, is_followed = (state.stamp_ns - before.stamp_ns) * 1e-9, abs(moved - drift) < abs(moved) / 2
        if is_followed and abs(drift) > tuning.NOTABLE_OFFSET + 3 * sigma and seconds > 2 * tuning.HORIZON:
            self._log.fault("imu.slew", findings.slew(drift / seconds))
