"""The pipeline, with what a live run needs around it: the choice of sensors, the static tree, and restarts."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Protocol

from dlio_py.backend import is_wanted
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config, ScanConfig
from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline
from dlio_py.ros.endpoints import guarded
from dlio_py.ros.inputs.selector import Selector
from dlio_py.ros.inputs.subscriptions import Delivery, Kind
from dlio_py.ros.site import Site
from dlio_py.sensors.discovery import Selection
from dlio_py.sensors.frames import StaticTree


class Listener(Protocol):
    """Called on the worker's thread, in `LiveTracker.listeners` order. Slow work goes in a `DeferredPublisher`."""

    def on_step(self, step: Step, pipeline: Pipeline) -> None: ...

    def on_restart(self, time_jumped: bool) -> None: ...


class LiveTracker:
    """The pipeline, the site and the static tree, on the worker's thread."""

    def __init__(self, config: Config, log: LogOnce) -> None:
        self._config, self._log = config, log
        self._restarts = 0
        self.site = Site(config, log)
        self.tree = StaticTree()
        self.selector = Selector(config, self.tree, log)
        self.listeners: list[Listener] = [self.site]
        self.step: Step | None = None  # the latest of this run
        self.cloud_received = time.monotonic()  # of the latest cloud that the pipeline was given

    def feed(self, delivery: Delivery, subscribed: frozenset[str]) -> None:
        if delivery.kind is Kind.STATIC_TF:
            self.tree.add(delivery.message)
        elif delivery.kind in (Kind.CLOUD, Kind.IMU):
            for chosen in self.selector.offer(delivery, subscribed):
                self._track(chosen)
        elif self.pipeline is not None:
            self._announce(self.pipeline.add(delivery.topic, delivery.message, delivery.arrival_ns), self.pipeline)
        elif delivery.kind is Kind.TF:
            self.tree.joints.add(delivery.message)

    def set_limits(self, scan: ScanConfig) -> None:
        if scan is not self._config.scan:
            self._config = replace(self._config, scan=scan)
            if self.pipeline is not None:
                self.pipeline.set_limits(scan)

    @property
    def pipeline(self) -> Pipeline | None:
        """Once the sensors are chosen."""
        return self.site.pipeline

    @property
    def wants_tf(self) -> bool:
        """Any thread may ask."""
        return (pipeline := self.pipeline) is None or pipeline.frontend.wants_tf

    def finish(self) -> None:
        """The input has ended: answers the scans that still wait for other messages."""
        for chosen in self.selector.flush():
            self._track(chosen)
        if self.pipeline is not None:
            self._announce(self.pipeline.flush(), self.pipeline)

    def reset(self) -> None:
        """Starts anew from the next scans. If sensors have appeared since the choice, it is made again."""
        self.site.clear()
        if self.selector.has_latecomers:
            self.site.pipeline, self._restarts = None, 0
            if self.site.localizer is not None:
                self.site.localizer.restart()
            self.selector = Selector(self._config, self.tree, self._log)
        elif self.pipeline is not None:
            self.pipeline.reset()
            self._restarts = self.pipeline.restarts
        self._announce_restart(time_jumped=False)

    def _track(self, delivery: Delivery) -> None:
        selection = self.selector.selection
        assert selection is not None
        pipeline = self.pipeline or self._open_pipeline(selection)
        if delivery.kind is Kind.CLOUD:
            self.cloud_received = delivery.received
            for name, topic in selection.lidars.items():
                pipeline.frontend.adopt_lidar(name, topic)
            steps = pipeline.add_cloud(delivery.topic, delivery.message, delivery.arrival_ns)
        else:
            steps = pipeline.add_imu(delivery.message, delivery.arrival_ns)
        self._announce(steps, pipeline)

    def _open_pipeline(self, selection: Selection) -> Pipeline:
        """Beside a back end, its map is kept in case that dies."""
        given = self._config.map
        config, keeps_map = replace(self._config, map=replace(given, path="")), given.extend or not given.path
        pipeline = Pipeline(
            config, selection, self.tree, self._log, given.keep and keeps_map, bounded=is_wanted(config)
        )
        self.site.pipeline, pipeline.localizer = pipeline, self.site.localizer
        return pipeline

    def _announce(self, steps: list[Step], pipeline: Pipeline) -> None:
        if pipeline.frontend.refusal:
            self._log.warn("refusal", f"{pipeline.frontend.refusal} No more poses are published.")
        for step in steps:
            if (stamp_ns := pipeline.frontend.timeline.on_clock(step.estimate.stamp_ns)) != step.estimate.stamp_ns:
                step = replace(step, estimate=replace(step.estimate, stamp_ns=stamp_ns))  # consumers live by the clock
            # One call may return the last steps of a run and the first of the next.
            if self.step is not None and step.estimate.stamp_ns < self.step.estimate.stamp_ns:
                self._note_time_jump(pipeline)
            self.step = step
            for listener in self.listeners:
                with guarded(self._log, type(listener).__name__):
                    listener.on_step(step, pipeline)
        self._note_time_jump(pipeline)

    def _note_time_jump(self, pipeline: Pipeline) -> None:
        if pipeline.restarts != self._restarts:
            self._restarts = pipeline.restarts
            self._announce_restart(time_jumped=True)

    def _announce_restart(self, time_jumped: bool) -> None:
        self.step = None
        for listener in self.listeners:
            with guarded(self._log, type(listener).__name__):
                listener.on_restart(time_jumped)
