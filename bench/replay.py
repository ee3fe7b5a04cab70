"""Play a sequence to a live node over DDS and score its odometry: `python replay.py SEQUENCE_DIR [RATE [COMMAND...]]`.

Run it with a Python that has rclpy, inside a network namespace (see docs/benchmarks.md). The last line is JSON.
"""

from __future__ import annotations

import json
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import rclpy
from nav_msgs.msg import Odometry
from playing import play
from rclpy.executors import SingleThreadedExecutor
from referee import ate


def replay(folder: Path, child: subprocess.Popen, rate: float) -> dict:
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
        for seconds in play(node, folder, [child], rate):
            sent.append((seconds, time.perf_counter()))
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
    child = subprocess.Popen(sys.argv[3:] or [sys.executable, "-m", "dlio_py.ros.main"], stdout=sys.stderr)
    rclpy.init()
    try:
        result = replay(Path(sys.argv[1]), child, float(sys.argv[2]) if sys.argv[2:] else 1.0)
    finally:
        child.send_signal(signal.SIGINT)
        try:
            child.wait(20)
        except subprocess.TimeoutExpired:
            child.kill()
    print(json.dumps(result | {"exit_status": child.wait()}))


if __name__ == "__main__":
    main()
