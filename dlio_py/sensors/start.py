"""When the rig is fixed: once every sensor has been heard and aligned, or has had its time."""

from __future__ import annotations

from collections.abc import Collection

from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.sensors.cleaning import CleanSamples, CleanScans
from dlio_py.sensors.clocks import Clock
from dlio_py.sensors.discovery import wants_imu
from dlio_py.sensors.headers import SECOND
from dlio_py.sensors.rig import Placement, Sensor
from dlio_py.sensors.synchronizer import Synchronizer

FIRST_IMU_WAIT_NS = 5 * SECOND  # drivers that are launched together begin within this
_FIRST_LIDAR_WAIT_NS = SECOND  # for the other LiDARs


def sensor_of(lidar: CleanScans) -> Sensor:
    return Sensor(lidar.name, lidar.topic, lidar.frame or "", lidar.is_guest)


class RigStarter:
    def __init__(
        self, config: Config, imu_topic: str | None, placement: Placement, sync: Synchronizer, log: LogOnce
    ) -> None:
        self._config, self._imu_topic, self._placement, self._sync, self._log = config, imu_topic, placement, sync, log
        self._arrivals: tuple[int, int] | None = None  # of the first and the latest cloud

    def note_cloud(self, arrival_ns: int) -> None:
        self._arrivals = (arrival_ns if self._arrivals is None else self._arrivals[0], arrival_ns)

    def attempt(
        self, lidars: dict[str, CleanScans], clocks: Collection[Clock], imu: CleanSamples, imu_clock: Clock, final: bool
    ) -> None:
        """While there is no rig. With `final`, nothing more is waited for."""
        if not (heard := [sensor_of(lidar) for lidar in lidars.values() if lidar.frame is not None]):
            return
        final = final or self._sync.is_full
        overdue = final or self._sync.span_ns > _FIRST_LIDAR_WAIT_NS
        expects_imu = self._imu_topic is not None or imu.frame is not None
        awaits_imu = expects_imu and not (imu_clock.settled or final or imu.is_useless or self._imu_is_overdue())
        if (awaits_imu and imu.frame is None) or (heard[0].name != next(iter(lidars)) and not overdue):
            return
        ready = not awaits_imu and (overdue or all(clock.settled for clock in clocks))
        imu_frame = imu.frame if awaits_imu or imu_clock.settled else None
        self._placement.start(heard, imu_frame, commit=ready and self._sync.has_scans)
        if self._placement.rig is not None:
            for name in lidars.keys() - self._placement.mounts.keys():
                self._sync.forget(name)
            if imu_frame is None:
                self._announce_lidar_only(imu)

    def _imu_is_overdue(self) -> bool:
        waited_ns = 0 if self._arrivals is None else self._arrivals[1] - self._arrivals[0]
        span_ns = self._sync.span_ns  # a second of scans at least, as the host's clock may just have been set
        return span_ns > FIRST_IMU_WAIT_NS or (waited_ns > FIRST_IMU_WAIT_NS and span_ns > SECOND)

    def _announce_lidar_only(self, imu: CleanSamples) -> None:
        if not wants_imu(self._config):
            self._log.info("imu.none", "Running LiDAR-only, as `imu.topic` is none.")
            return
        if imu.is_useless:
            return  # the reason has been given
        cause = f"No usable sample has come on {self._imu_topic}" if self._imu_topic else "There is no IMU"
        fix = "Check the IMU's driver or table, or set `imu.topic` (to none, if there is no IMU)."
        self._log.warn("imu.none", f"{cause}: running LiDAR-only, which is less accurate in fast turns. {fix}")
