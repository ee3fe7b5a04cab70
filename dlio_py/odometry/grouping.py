"""Very short sweeps, as some drivers send them, are registered a tenth of a second at a time."""

from __future__ import annotations

from collections.abc import Sequence

from dlio_py.odometry import tuning
from dlio_py.sensors.measurements import Sweep

GROUP_NS = round((tuning.USUAL_PERIOD - tuning.SLICE_SECONDS / 8) * 1e9)  # a little less, against jitter


class Grouper:
    """The slices of the current view."""

    def __init__(self) -> None:
        self._parts: Sweep = ()
        self._period_ns = 0
        self._last_ns: int | None = None
        self._since_ns: int | None = None  # the end of the last group

    def add(self, sweep: Sweep, later: Sequence[Sweep]) -> Sweep | None:
        """The group that this sweep completes, if any. The `later` ones tell the very first one's period."""
        end_ns, self._parts = sweep[0].end_ns, sweep + self._parts
        if self._last_ns is not None:
            period_ns = end_ns - self._last_ns
        else:
            period_ns = later[0][0].end_ns - end_ns if later else GROUP_NS
        self._last_ns = end_ns
        if self._since_ns is None:
            self._since_ns = end_ns - period_ns
        # One short step between whole sweeps is jitter.
        is_slice, self._period_ns = max(period_ns, self._period_ns) < tuning.SLICE_SECONDS * 1e9, period_ns
        if is_slice and end_ns - self._since_ns < GROUP_NS:
            return None
        group, self._parts, self._since_ns = self._parts, (), end_ns
        return group
