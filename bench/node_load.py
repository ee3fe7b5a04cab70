"""The node's CPU time and memory beside a bare rclpy subscriber's: `python node_load.py SEQUENCE_DIR OUTPUTS [ARG...]`.

All get the same messages in the same run, and only CPU time is compared, so other load hardly moves `times_steady`.
OUTPUTS names what is subscribed to, and ARGs go to the node. Run it as replay.py is run. The last line is JSON.

On large clouds, a bare subscriber costs up to twice as much if glibc happens to hand each message's memory back to the
system. So a second, `steady` one runs too, whose heap never shrinks: that is the least that a bare one can cost.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import threading
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import rclpy
from playing import message_class, play
from rclpy.executors import SingleThreadedExecutor

CLOUD, GRID, MARKERS = "sensor_msgs/msg/PointCloud2", "nav_msgs/msg/OccupancyGrid", "visualization_msgs/msg/MarkerArray"
POSES = {"/dlio/odom": "nav_msgs/msg/Odometry", "/tf": "tf2_msgs/msg/TFMessage"}
RVIZ = POSES | {"/dlio/path": "nav_msgs/msg/Path", "/dlio/robot": MARKERS}
RVIZ |= dict.fromkeys(("/dlio/cloud", "/dlio/map", "/dlio/slice_cloud"), CLOUD)
ALL = RVIZ | {"/dlio/odom_imu": POSES["/dlio/odom"], "/dlio/slice": GRID, "/dlio/grid": GRID, "/dlio/mesh": MARKERS}
ALL["/diagnostics"] = "diagnostic_msgs/msg/DiagnosticArray"
OUTPUTS = {"poses": POSES, "rviz": RVIZ, "all": ALL}
SETTLING = 3.0  # s of the sequence that are not counted
BARE = """
import rclpy, sys
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Imu, PointCloud2
rclpy.init()
node = rclpy.create_node("bare")
for kind, topic, depth in zip((PointCloud2, Imu), sys.argv[1:], (20, 2000)):  # the node's, so that neither drops any
    qos = QoSProfile(depth=depth, reliability=ReliabilityPolicy.BEST_EFFORT)
    node.create_subscription(kind, topic, lambda message: None, qos)
rclpy.spin(node)
"""
STEADY_HEAP = {
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "MALLOC_TOP_PAD_": str(2**26),
}


def cpu_seconds(processes: list[subprocess.Popen]) -> np.ndarray:
    """User and system time, of all threads."""
    fields = [Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split() for process in processes]
    return np.array([int(row[11]) + int(row[12]) for row in fields]) / os.sysconf("SC_CLK_TCK")


def megabytes(process: subprocess.Popen) -> tuple[int, int]:
    """The peak of the resident memory so far, less DDS's shared segments; and those, which are mostly the sender's."""
    status = dict(line.split(":", 1) for line in Path(f"/proc/{process.pid}/status").read_text().splitlines())
    peak, shared = (int(status[key].split()[0]) // 1024 for key in ("VmHWM", "RssShmem"))
    return peak - shared, shared


def measure(folder: Path, outputs: dict[str, str], processes: list[subprocess.Popen]) -> dict:
    node, heard = rclpy.create_node("load"), defaultdict(list)
    for topic, kind in outputs.items():
        note = heard[topic].append
        node.create_subscription(message_class(kind), topic, lambda _, note=note: note(time.monotonic()), 100, raw=True)
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    spinner = threading.Thread(target=executor.spin, daemon=True)
    spinner.start()
    scans = [(time.monotonic(), cpu_seconds(processes), megabytes(processes[0])) for _ in play(node, folder, processes)]
    time.sleep(1)
    executor.shutdown()
    spinner.join()
    (begin, before, _), *_, (end, after, (_, shared)) = (scan for scan in scans if scan[0] > scans[0][0] + SETTLING)
    own, bare, steady = 100 * (after - before) / (end - begin)
    return {
        "node_percent": round(own, 1),
        "bare_percent": round(bare, 1),
        "steady_percent": round(steady, 1),
        "times_bare": round(own / bare, 2),
        "times_steady": round(own / steady, 2),
        "peak_mb": max(memory[0] for *_, memory in scans),
        "dds_shared_mb": shared,
        "answered": round(len(heard["/dlio/odom"]) / len(scans), 3),
        "hz": {topic: round(sum(begin < t <= end for t in times) / (end - begin), 1) for topic, times in heard.items()},
    }


def main() -> None:
    folder = Path(sys.argv[1])
    info = json.loads((folder / "info.json").read_text())
    bare = [sys.executable, "-c", BARE, info["lidar"], info["imu"]]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dlio_py.ros.main", *sys.argv[3:]], stdout=sys.stderr),
        *(subprocess.Popen(bare, env=os.environ | heap, stderr=subprocess.DEVNULL) for heap in ({}, STEADY_HEAP)),
    ]
    rclpy.init()
    try:
        result = measure(folder, OUTPUTS[sys.argv[2]], processes)
    finally:
        for n, process in enumerate(processes):
            process.kill() if n else process.terminate()  # now and then a bare `rclpy.spin` outlives SIGTERM
            process.wait()
    print(json.dumps(result), flush=True)


if __name__ == "__main__":
    main()
