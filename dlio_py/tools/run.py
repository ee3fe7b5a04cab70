"""From a recording to a folder of results, in one plain call."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from dlio_py.bags.source import Message, Source
from dlio_py.common.capacity import usable_cores
from dlio_py.common.geometry import angle_between
from dlio_py.common.keeping import Inputs
from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import load_config
from dlio_py.config.schema import Config
from dlio_py.sources.opening import Given, Window, open_source
from dlio_py.tools.corrected import Stages
from dlio_py.tools.interrupts import Interrupts
from dlio_py.tools.preview import Sensors, find_sensors
from dlio_py.tools.products import Products
from dlio_py.tools.read_ahead import ReadAhead, reading_ahead
from dlio_py.tools.writing import Wanted

Progress = Callable[[int, int], None]  # clouds read, and clouds in all
_MOST_REPLAYS = 3  # an IMU may be wrong in its unit, its signs and its bias
_SYMPTOMS = "lost", "gravity.", "imu.disagrees", "imu.contradicts", "imu.rotation", "imu.offset"  # of a misread IMU


def run(
    bag: Given,
    output: str | os.PathLike[str],
    config: Config | str | os.PathLike[str] | None = None,
    *,
    mesh: bool = False,
    save_map: bool = True,
    close_loops: bool = False,
    progress: Progress | None = None,
    dense: str | os.PathLike[str] | None = None,
    start: float = 0.0,
    duration: float | None = None,
    keep_scans: bool = False,
    refine: bool = False,
) -> dict[str, Any]:
    """Runs the odometry on a recording, writes the results into `output`, and returns the summary.

    `bag` is whatever `dlio run` takes, as one path or several; or an iterable of measurements, as `read` yields them.
    `config` is a `Config` or the path of a YAML file. `progress` is called with the clouds read and the clouds in all.
    `dense` names a `.pcd`, `.ply`, `.las` or `.laz` file in `output`, for the dense cloud.
    Only the `duration` seconds from `start` seconds after the first scan are used.
    `keep_scans` writes `run.scans`, for `export` and `refine`. With `refine`, all poses are adjusted at the end.
    Findings and warnings go to the logger `dlio_py`, and bad input raises DlioError. After Ctrl-C or SIGTERM, what was
    computed is written, and then KeyboardInterrupt is raised. If one result cannot be made, the others are written,
    and then DlioError is raised; if only the room for the scans was lacking, the summary's `missing` says so.
    """
    inputs = [] if config is None or isinstance(config, Config) else [config]
    config = config if isinstance(config, Config) else load_config(config)
    wanted = Wanted(mesh, save_map, dense, keep_scans, refine)
    return run_with(
        bag,
        output,
        config,
        LogOnce(),
        progress,
        wanted,
        close_loops=close_loops,
        inputs=inputs,
        window=(start, duration),
    )


def run_with(
    bag: Given,
    output: str | os.PathLike[str],
    config: Config,
    log: LogOnce,
    progress: Progress | None,
    wanted: Wanted,
    *,
    close_loops: bool = False,
    may_fork: bool = False,
    inputs: Inputs = (),
    stages: Stages | None = None,
    window: Window | None = None,
) -> dict[str, Any]:
    """`run`, for a caller that shows the warnings itself. With `may_fork`, other processes help to read and write.

    `inputs` are further files that it must spare. `stages` is told how the work after the last cloud goes on.
    """
    folder = Path(os.path.expanduser(output))
    config = replace(config, map=replace(config.map, close_loops=True)) if close_loops else config
    source, replays, levelling, may_fork = None, 0, None, may_fork and usable_cores() > 1
    with ExitStack() as cleanup:
        while True:
            products = Products(config, log, folder, wanted, stages, interrupts := Interrupts())
            with interrupts, closing(products):
                if source is None:
                    source, config = cleanup.enter_context(open_source(bag, config, log, window))
                products.spare([*inputs, *source.files, config.map.path])
                sensors = find_sensors(source, config, log)
                may_replay, may_level = replays < _MOST_REPLAYS, levelling is None and not config.map.path
                with reading_ahead(source, sensors, config, log, may_fork) as ahead:
                    products.start(source, sensors, config, levelling)
                    interrupts.deferred = True
                    is_done = _track(source, ahead, sensors, products, interrupts, progress, may_replay, may_level)
                if is_done:
                    return products.write(may_fork)
                amended = products.pipeline.retimed or products.pipeline.amended
                levelling = None if amended else products.pipeline.levelling
            config, replays = amended or config, replays + 1
            _announce_replay(replays, levelling, log)


def _track(
    source: Source,
    ahead: ReadAhead | None,
    sensors: Sensors,
    products: Products,
    interrupts: Interrupts,
    progress: Progress | None,
    may_replay: bool,
    may_level: bool,
) -> bool:
    """False if it stops early, as the scans show a configuration that suits the IMU better, or that odom leans."""
    pipeline, corrected, lidar_topics = products.pipeline, products.corrected, set(sensors.selection.lidars.values())
    fix_topics, arrival_ns = corrected.topics if corrected else [], 0
    done, total = 0, sum(source.counts[topic] for topic in lidar_topics)

    def must_replay() -> bool:
        is_amended = pipeline.amended or pipeline.retimed or (may_level and pipeline.levelling is not None)
        return may_replay and bool(is_amended) and not interrupts.requested

    messages: Iterable[Message]
    if ahead is None:
        messages = takewhile(lambda _: not interrupts.requested, source.messages([*sensors.topics, *fix_topics]))
    else:
        messages = ahead.messages(pipeline.frontend, lambda: interrupts.requested)
    for topic, arrival_ns, message in messages:
        if topic in fix_topics:
            if products.corrected is not None:
                products.corrected.add_fix(message, arrival_ns)
            continue
        products.add(pipeline.add(topic, message, arrival_ns), arrival_ns)
        if must_replay():
            return False
        done += topic in lidar_topics
        if progress and topic in lidar_topics:
            progress(done, total if source.is_counted else max(total, done + 1))
    if interrupts.requested:
        products.log.warn("run.interrupted", f"Interrupted after {done} of {total} clouds.")
    if progress and done and not source.is_counted and not interrupts.requested:
        progress(done, done)
    products.add(pipeline.flush(), arrival_ns)
    if must_replay():
        return False
    products.settle(done, interrupts.requested)
    return True


def _announce_replay(number: int, levelling: np.ndarray | None, log: LogOnce) -> None:
    log.retract(*_SYMPTOMS)
    log.faults.clear()  # those that the new configuration does not mend come again
    text = "So the bag is read again from its start. What was said of tracking before that warning is void."
    if levelling is not None:
        lean = math.degrees(angle_between(levelling, np.eye(3)))
        text = f"The odom frame leaned by {lean:.1f} deg, and was levelled by reading the bag again from its start."
    log.info(f"run.replay.{number}", text)
