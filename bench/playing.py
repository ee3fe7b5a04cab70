"""Plays a sequence's bag over DDS as drivers would, for the scripts that measure the node."""

from __future__ import annotations

import importlib
import json
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from bagio import LATCHED, STORE
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from rosbags.highlevel import AnyReader

START_LIMIT_S = 240  # a first start compiles the kernels


def message_class(name: str) -> type:
    package, _, message = name.split("/")
    return getattr(importlib.import_module(f"{package}.msg"), message)


def play(node: Node, folder: Path, listeners: Sequence[subprocess.Popen], rate: float = 1.0) -> Iterator[float]:
    """Begins once all `listeners` have subscribed. Just before each scan goes out, it yields its time in the bag."""
    info = json.loads((folder / "info.json").read_text())
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    with AnyReader([folder / "bag"], default_typestore=STORE) as reader:
        publishers = {
            c.topic: node.create_publisher(
                message_class(c.msgtype), c.topic, latched if c.topic == LATCHED else qos_profile_sensor_data
            )
            for c in reader.connections
        }
        deadline = time.monotonic() + START_LIMIT_S
        while any(publishers[info[kind]].get_subscription_count() < len(listeners) for kind in ("lidar", "imu")):
            if time.monotonic() > deadline or any(process.poll() is not None for process in listeners):
                sys.exit("a process has not subscribed to the LiDAR and the IMU")
            time.sleep(0.1)
        started = time.monotonic() + 1
        for connection, arrival_ns, raw in reader.messages():
            data = bytes(raw)
            time.sleep(max(0, started + (arrival_ns - reader.start_time) * 1e-9 / rate - time.monotonic()))
            if connection.topic == info["lidar"]:
                yield arrival_ns * 1e-9
            publishers[connection.topic].publish(data)
