"""Play a sequence to a live node over DDS and score its odometry: `python replay.py SEQUENCE_DIR [RATE [COMMAND...]]`.

Run it with a Python that has rclpy, inside a network namespace (see docs/benchmarks.md). The last line is JSON.
"""

from __future__ import annotations

import importlib
import json
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import rclpy
from bagio import LATCHED, STORE
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from referee import ate
from rosbags.highlevel import AnyReader

START_LIMIT_S = 120


def message_class(name: str) -> type:
    package, _, message = name.split("/")
    return getattr(importlib.import_module(f"{package}.msg"), message)


def replay(folder: Path, rate: float) -> dict:
    info = json.loads((folder / "info.json").read_text())
    node, executor = rclpy.create_node("replay"), SingleThreadedExecutor()
    sent, poses, delays = [], [], []

    def on_odometry(message: Odometry) -> None:
        now, p = time.perf_counter(), message.pose.pose.position
        stamp = message.header.stamp.sec + message.header.stamp.nanosec * 1e-9
        poses.append([stamp, p.x, p.y, p.z])
        delays.append(now - min(sent, key=lambda scan: abs(scan[0] - stamp))[1])

    node.create_subscription(Odometry, "/dlio/odom", on_odometry, 100)
    executor.add_node(node)
    spinner = threading.Thread(target=executor.spin)
    spinner.start()
    try:
        with AnyReader([folder / "bag"], default_typestore=STORE) as reader:
            latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            sensor = QoSProfile(depth=5, reliability=ReliabilityPolicy.BEST_EFFORT)
            publishers = {
                c.topic: node.create_publisher(
                    message_class(c.msgtype), c.topic, latched if c.topic == LATCHED else sensor
                )
                for c in reader.connections
            }
            deadline = time.perf_counter() + START_LIMIT_S
            while not all(publishers[info[kind]].get_subscription_count() for kind in ("lidar", "imu")):
                if time.perf_counter() > deadline:
                    sys.exit("the node never subscribed to the LiDAR and the IMU")
                time.sleep(0.1)
            started = time.perf_counter() + 1
            for connection, arrival_ns, raw in reader.messages():
                time.sleep(max(0, started + (arrival_ns - reader.start_time) * 1e-9 / rate - time.perf_counter()))
                if connection.topic == info["lidar"]:
                    sent.append((arrival_ns * 1e-9, time.perf_counter()))
                publishers[connection.topic].publish(bytes(raw))
        time.sleep(1)
    finally:
        executor.shutdown()
        spinner.join()
    if not poses:
        sys.exit("nothing arrived on /dlio/odom")
    median, p99 = np.percentile(delays[20:] or delays, [50, 99]) * 1000  # past the start, which waits for several scans
    return {
        "ate_m": ate(np.array(poses), np.loadtxt(folder / "truth.tum")),
        "answered": len(poses) / len(sent),
        "median_ms": median,
        "p99_ms": p99,
    }


def main() -> None:
    child = subprocess.Popen(sys.argv[3:] or ["dlio_node"], stdout=sys.stderr)
    rclpy.init()
    try:
        result = replay(Path(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else 1.0)
    finally:
        child.send_signal(signal.SIGINT)
        try:
            child.wait(20)
        except subprocess.TimeoutExpired:
            child.kill()
    print(json.dumps(result | {"exit_status": child.wait()}))


if __name__ == "__main__":
    main()
