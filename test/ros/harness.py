"""Plays the part of the drivers and the consumers around a node that runs as a separate process."""

import importlib
import pathlib
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import OccupancyGrid, Odometry, Path
from rcl_interfaces.srv import SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage

from dlio_py.common.geometry import transform
from dlio_py.sensors.headers import stamp_of
from dlio_py.sim.messages import TF_TOPIC, TYPES
from dlio_py.sim.recording import START_NS

NODE = (sys.executable, "-m", "dlio_py.ros.main")
COMPILE_LIMIT, LIMIT = 240, 30  # s; only a failing test waits this long
TYPE_OF = {
    "odom": Odometry,
    "odom_imu": Odometry,
    "path": Path,
    "cloud": PointCloud2,
    "map": PointCloud2,
    "slice": OccupancyGrid,
    "slice_cloud": PointCloud2,
    "tf": TFMessage,
    "diagnostics": DiagnosticArray,
}


class Probe:
    def __init__(self, folder):
        self.folder = folder
        self.node = rclpy.create_node("probe", start_parameter_services=False)
        self.process = None
        self.publishers = {}
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self._is_open = True
        self._thread = threading.Thread(target=self._spin)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        if self.process is not None:
            self.stop()
            print(self.log)
        self._is_open = False
        self._thread.join()
        self._executor.shutdown()
        self.node.destroy_node()

    def _spin(self):
        while self._is_open:
            self._executor.spin_once(0.05)

    @property
    def log(self):
        return (self.folder / "node.log").read_text()

    def start(self, *parameters, arguments=(), command=None):
        """`parameters` are `name:=value`. Returns when the node is ready."""
        options = [word for parameter in parameters for word in ("-p", parameter)]
        command = command or [*NODE, "--ros-args", *options, *arguments]
        with (self.folder / "node.log").open("w") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, cwd=self.folder)
        self.wait(lambda: "Ready" in self.log, COMPILE_LIMIT)

    def stop(self):
        self.process.send_signal(signal.SIGINT)
        try:
            return self.process.wait(LIMIT)
        except subprocess.TimeoutExpired:
            self.process.kill()
            raise

    def wait(self, condition, limit=LIMIT):
        deadline = time.monotonic() + limit
        while not (result := condition()):
            assert self.process.poll() is None, f"the node has ended:\n{self.log}"
            assert time.monotonic() < deadline, f"waited in vain:\n{self.log}"
            time.sleep(0.02)
        return result

    def listen(self, topic, kind=None):
        """The list that the topic's messages will be added to."""
        heard = []
        self.node.create_subscription(kind or TYPE_OF[topic.rpartition("/")[2]], topic, heard.append, 2000)
        return heard

    def advertise(self, stamped, reliable=True, latched=True):
        """Makes publishers for the topics of a simulated recording, and waits for the node to subscribe."""
        kinds = {topic: message.__msgtype__ for topic, _, message in stamped if topic not in self.publishers}
        for topic, kind in kinds.items():
            qos = QoSProfile(depth=1000)
            if topic == TF_TOPIC and latched:
                qos.durability = DurabilityPolicy.TRANSIENT_LOCAL
            elif topic != TF_TOPIC and not reliable:
                qos.reliability = ReliabilityPolicy.BEST_EFFORT
            package, _, name = kind.split("/")
            message_class = getattr(importlib.import_module(f"{package}.msg"), name)
            self.publishers[topic] = self.node.create_publisher(message_class, topic, qos)
        if kinds:
            self.wait(lambda: all(self.publishers[topic].get_subscription_count() for topic in kinds))
            time.sleep(0.3)  # the other end completes the match a moment later

    def play(self, stamped, rate=3.0, **qos):
        self.advertise(stamped, **qos)
        started, first_ns = time.monotonic(), stamped[0][1]
        for topic, arrival_ns, message in stamped:
            time.sleep(max(0.0, started + (arrival_ns - first_ns) * 1e-9 / rate - time.monotonic()))
            self.publishers[topic].publish(bytes(TYPES.serialize_cdr(message, message.__msgtype__)))

    def play_until(self, stamped, condition, rate=2.0):
        """Half a second at a time, since the node acts on a scan's arrival. It takes what it plays off the list."""
        while not (result := condition()):
            assert stamped, f"played in vain:\n{self.log}"
            count = sum(row[1] < stamped[0][1] + 5 * 10**8 for row in stamped[:500])
            self.play(stamped[:count], rate)
            del stamped[:count]
        return result

    def kill(self):
        self.process.kill()
        self.process.wait()
        for publisher in self.publishers.values():
            self.node.destroy_publisher(publisher)
        self.publishers.clear()

    def children(self):
        files = pathlib.Path(f"/proc/{self.process.pid}/task").glob("*/children")
        return [int(pid) for file in files for pid in file.read_text().split()]

    def set(self, name, value):
        change = [Parameter(name, value=value).to_parameter_msg()]
        return self.call("/dlio/set_parameters", SetParameters, parameters=change).results[0]

    def call(self, service, kind, **request):
        client = self.node.create_client(kind, service)
        self.wait(client.service_is_ready)
        future = client.call_async(kind.Request(**request))
        self.wait(future.done)
        return future.result()

    def wait_until_near_end(self, odometry, recording):
        """The last scans wait for IMU samples that never come."""
        self.wait(lambda: odometry and stamp_of(odometry[-1]) >= recording.scans[-1].end_ns - 250_000_000)


def pose_of(message):
    """The 4x4 pose in an Odometry, a PoseStamped or a TransformStamped."""
    if hasattr(message, "transform"):
        t, q = message.transform.translation, message.transform.rotation
    else:
        pose = getattr(message.pose, "pose", message.pose)
        t, q = pose.position, pose.orientation
    return transform((t.x, t.y, t.z), (q.x, q.y, q.z, q.w))


def rows_of(cloud):
    return np.frombuffer(cloud.data, np.float32).reshape(-1, len(cloud.fields))


def values_of(diagnostics):
    return {pair.key: pair.value for pair in diagnostics.status[0].values}


def status_of(diagnostics, part):
    """The latest report on a part, as its level, its text and its values."""
    for status in diagnostics[-1].status if diagnostics else ():
        if status.name.endswith(part):
            level = ("OK", "WARN", "ERROR")[ord(status.level)]
            return level, status.message, {pair.key: pair.value for pair in status.values}
    return "", "", {}


def links(tf, parent):
    return [
        transform for message in list(tf) for transform in message.transforms if transform.header.frame_id == parent
    ]


def between(stamped, start, end):
    return [item for item in stamped if start <= (item[1] - START_NS) * 1e-9 < end]


def ate_of(odometry, recording):
    return recording.ate([stamp_of(message) for message in odometry], [pose_of(message)[:3, 3] for message in odometry])
