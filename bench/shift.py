"""A shift of patrol through the real node, faster than real time: `python shift.py [--hours 8] [--seed N] [-p ...]`.

A robot drives a ring that is longer than the working window, with loops and autosave on. One lap is simulated once, and
played again with new noise. It prints a line for each hour. It needs the project's own environment with ROS; run it in
a network namespace of its own.
"""

from __future__ import annotations

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import Imu as ImuMessage
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage

from dlio_py.common.geometry import invert, rigid, transform
from dlio_py.mapping.store import MapFile
from dlio_py.sensors.headers import stamp_of
from dlio_py.sensors.measurements import ImuSample
from dlio_py.sim import messages
from dlio_py.sim.devices import ImuModel, Lidar
from dlio_py.sim.motion import poses
from dlio_py.sim.recording import START_NS, RawScan
from dlio_py.sim.world import GROUND, Box, World

AXES, LAP_SECONDS = (100.0, 30.0), 300  # m of an ellipse, 440 m round, at 1.5 m/s on average
LIDAR, IMU = Lidar(max_range=30.0, noise=0.0), ImuModel(rate=50.0)
NOISE, AHEAD = 0.01, 15  # m of a range, and scans that may be unanswered
PAUSE = 0.003  # s after each scan. Without it the back end falls behind on two cores, and passes over loops
COLUMNS = "hour", "node MB", "back end MB", "temporary MB", "cells", "map MB", "route and graph MB", "ms per scan"
COLUMNS += "node CPU ms", "back end CPU ms", "submaps", "loops", "dropped scans", "worst error m"


def ring(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    turn = 2 * np.pi * times / LAP_SECONDS
    phase = turn + 0.22 * np.sin(2 * turn)  # evens out the speed
    sway, (a, b) = np.sin(60 * turn), AXES
    yaw = np.arctan2(b * np.cos(phase), -a * np.sin(phase))
    return np.c_[a * np.cos(phase), b * np.sin(phase), 1.2 + 0 * times], np.c_[0.01 * sway, 0.01 * sway, yaw]


def one_lap(rng: np.random.Generator) -> list[RawScan]:
    rotations, positions = poses(ring, np.arange(0, LAP_SECONDS, 5.0))
    beside = [
        at + R @ (rng.uniform(-2, 2), side * rng.uniform(6, 9), 0.8)
        for R, at in zip(rotations, positions, strict=True)
        for side in (-1, 1)
    ]
    world = World((GROUND, *(Box(tuple(at), (*rng.uniform(2, 5, 2), 5.0), rng.uniform(0, 3)) for at in beside)))
    return [RawScan(LIDAR, 0, 0, *LIDAR.sweep(world, ring, scan / 10, rng)) for scan in range(10 * LAP_SECONDS)]


def usage(pid: int) -> np.ndarray:
    """Resident MB without what is shared, the MB of its nameless files, and its CPU time in ms."""
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    nameless = {}
    for link in Path(f"/proc/{pid}/fd").iterdir():
        if link.exists() and os.readlink(link).endswith("(deleted)") and "saving" not in os.readlink(link):
            nameless[link.stat().st_ino] = link.stat().st_size
    ticks = sum(map(int, Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]))
    memory = int(status["RssAnon"].split()[0]) / 1e3
    return np.array([memory, sum(nameless.values()) / 1e6, 1e3 * ticks / os.sysconf("SC_CLK_TCK")])


class Shift:
    def __init__(self, folder: Path, seed: int, parameters: list[str]) -> None:
        self._folder, self._rng = folder, np.random.default_rng(seed)
        self._lap, self._node = one_lap(self._rng), rclpy.create_node("shift")
        settings = ["map.close_loops:=true", "map.autosave:=true", f"map.save_directory:={folder}", *parameters]
        options = [word for setting in settings for word in ("-p", setting)]
        self.child = subprocess.Popen([sys.executable, "-m", "dlio_py.ros.main", "--ros-args", *options], stdout=2)
        self._answered_ns, self._values, self._errors, self._computing = START_NS + 10**9, {}, [], []
        self._T_world_map: np.ndarray | None = None
        self._node.create_subscription(PoseStamped, "/dlio/map_pose", self._on_pose, 100)
        self._node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)
        self._points = self._node.create_publisher(PointCloud2, "/lidar/points", 100)
        self._imu = self._node.create_publisher(ImuMessage, messages.IMU_TOPIC, 1000)
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._tf = self._node.create_publisher(TFMessage, messages.TF_TOPIC, latched)
        self._send(self._tf, messages.tf_message(START_NS, [(messages.IMU_FRAME, LIDAR.name, LIDAR.T_imu_lidar)]))
        self._wait(lambda: self._points.get_subscription_count() and self._imu.get_subscription_count(), 240)
        time.sleep(1.0)
        self._cpu = np.zeros(2)

    def play(self, scans: range) -> None:
        times = np.arange(5 * scans.start + 1, 5 * scans.stop + 1) / IMU.rate
        samples = zip(times.tolist(), *(part.tolist() for part in IMU.measure(ring, times, self._rng)), strict=True)
        for number in scans:
            for seconds, gyro, accel in (next(samples) for _ in range(5)):
                self._send(self._imu, messages.imu_message(ImuSample(START_NS + round(seconds * 1e9), gyro, accel)))
            scan, stamp_ns = self._lap[number % len(self._lap)], START_NS + number * 10**8
            noise = (
                NOISE * self._rng.standard_normal(len(scan.points), np.float32) / np.linalg.norm(scan.points, axis=1)
            )
            scan = replace(scan, stamp_ns=stamp_ns, end_ns=stamp_ns + 10**8, points=scan.points * (1 + noise)[:, None])
            self._send(self._points, messages.cloud_message(scan))
            time.sleep(0.1 if number < 2 * AHEAD else PAUSE)  # the first second's poses come together
            self._wait(lambda due_ns=stamp_ns - AHEAD * 10**8: self._answered_ns >= due_ns)

    def figures(self, scans: int) -> list[float]:
        children = Path(f"/proc/{self.child.pid}/task").glob("*/children")
        (backend,) = (int(pid) for file in children for pid in file.read_text().split())
        memory, disk, cpu = np.transpose([usage(self.child.pid), usage(backend)])
        path = self._folder / "autosave/map.dlio"
        file, (spent, self._cpu) = MapFile(path), (cpu - self._cpu, cpu)
        tables = file.route.nbytes + file.submaps.nbytes + file.factors.nbytes
        sizes = file.cells, (path.stat().st_size - tables) / 1e6, tables / 1e6
        graph = (float(self._values[name]) for name in ("submaps", "loops", "scans_dropped_by_overload"))
        row = [*memory, disk.sum(), *sizes, np.median(self._computing), *spent / scans, *graph, max(self._errors)]
        self._errors, self._computing = [], []
        return row

    def _send(self, publisher, message) -> None:
        publisher.publish(bytes(messages.TYPES.serialize_cdr(message, message.__msgtype__)))

    def _wait(self, condition, limit: float = 20.0) -> None:
        deadline = time.monotonic() + limit
        while not condition():
            if self.child.poll() is not None or time.monotonic() > deadline:
                self.child.kill()
                sys.exit("the node does not answer")
            rclpy.spin_once(self._node, timeout_sec=0.1)

    def _on_pose(self, message: PoseStamped) -> None:
        self._answered_ns, at = stamp_of(message), message.pose.position
        if self._T_world_map is None or self._answered_ns // 10**8 % 10 == 0:
            (rotation,), (position,) = poses(ring, np.array([(self._answered_ns - START_NS) * 1e-9]))
            if self._T_world_map is None:
                q = message.pose.orientation
                self._T_world_map = rigid(rotation, position) @ invert(
                    transform((at.x, at.y, at.z), (q.x, q.y, q.z, q.w))
                )
            self._errors.append(np.linalg.norm((self._T_world_map @ (at.x, at.y, at.z, 1))[:3] - position))

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        self._values = {pair.key: pair.value for status in message.status for pair in status.values}
        self._computing.append(float(self._values["compute_ms"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=8)
    parser.add_argument("--every", type=float, default=1, help="hours between two lines")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-p", action="append", default=[], metavar="NAME:=VALUE", help="a parameter of the node")
    args = parser.parse_args()
    rclpy.init()
    with tempfile.TemporaryDirectory() as folder:
        shift, scans, started = Shift(Path(folder), args.seed, args.p), round(36_000 * args.every), time.monotonic()
        print("| " + " | ".join(COLUMNS) + " |\n" + "|---" * len(COLUMNS) + "|")
        for part in range(round(args.hours / args.every)):
            shift.play(range(part * scans, (part + 1) * scans))
            row = [(part + 1) * args.every, *shift.figures(scans)]
            print(
                "| " + " | ".join(f"{value:.0f}" if value > 99 else f"{value:.3g}" for value in row) + " |", flush=True
            )
        pace, started = args.hours * 3600 / (time.monotonic() - started), time.monotonic()
        shift.child.send_signal(signal.SIGINT)
        status, file = shift.child.wait(), MapFile(Path(folder, "map.dlio"))
        seconds = time.monotonic() - started
        print(f"{pace:.1f} times real time. On exit: status {status}, {file.cells} cells in {seconds:.0f} s.")


if __name__ == "__main__":
    main()
