"""~/mesh, as a viewer that applies the markers sees it."""

import time

import numpy as np
import pytest
from harness import pose_of
from rclpy.serialization import deserialize_message
from std_srvs.srv import Trigger
from visualization_msgs.msg import Marker, MarkerArray

from dlio_py.common.geometry import apply, invert
from dlio_py.ros.outputs.mesh import _serialized
from dlio_py.sim.messages import messages
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import Box, World


def corners_of(marker):
    return np.array([(point.x, point.y, point.z) for point in marker.points]).reshape(-1, 3)


def shown(heard):
    markers = {}
    for marker in (marker for array in list(heard) for marker in array.markers):
        if marker.action == Marker.DELETEALL:
            markers.clear()
        elif marker.action == Marker.DELETE:
            markers.pop(marker.id, None)
        else:
            markers[marker.id] = marker
    return markers


def sizes(heard):
    return {number: (len(marker.points), marker.points[0]) for number, marker in shown(heard).items()}


@pytest.mark.parametrize("frame", ["odom", "a", "robot_1/odom", "odometry"])
def test_spliced_points_are_read_back_at_any_alignment(frame):
    corners = [np.random.default_rng(0).normal(size=(count, 3, 3)) for count in (5, 0, 1, 2)]
    markers = [Marker(id=n, ns=frame, text="after" * n, frame_locked=bool(n % 2)) for n in range(4)]
    read = deserialize_message(_serialized(markers, corners), MarkerArray).markers
    assert [(marker.id, marker.text) for marker in read] == [(n, "after" * n) for n in range(4)]
    assert all(np.array_equal(corners_of(m), c.reshape(-1, 3)) for m, c in zip(read, corners, strict=True))
    assert [len(marker.colors) for marker in read] == [5, 0, 1, 2]
    assert all(0.2 < color.g < 1 and color.a == 1 for marker in read for color in marker.colors)


def test_early_and_late_viewers_end_with_the_same_mesh_and_a_reset_clears_it(probe):
    pytest.importorskip("skimage")

    recording = simulate(2.5, World([Box((0.6, 0.1, 1.4), (7.0, 5.0, 2.8))]))
    early, odometry = probe.listen("/dlio/mesh", MarkerArray), probe.listen("/dlio/odom")
    probe.start()
    probe.play(messages(recording), rate=1.5)
    probe.wait_until_near_end(odometry, recording)
    probe.wait(lambda: early)
    time.sleep(1.0)
    late = probe.listen("/dlio/mesh", MarkerArray)

    def area():
        a, b, c = np.vstack([*map(corners_of, shown(late).values())]).reshape(-1, 3, 3).transpose(1, 0, 2)
        return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2

    probe.wait(lambda: late and sizes(early) == sizes(late) and area() > 2 * 2.0 * (7 + 5))  # most of the walls
    T_world_odom = recording.truth(recording.scans[0].end_ns) @ invert(pose_of(odometry[0]))
    vertices = apply(T_world_odom, np.vstack([*map(corners_of, shown(late).values())]))
    assert recording.world.distance(vertices).mean() < 0.02
    assert {(m.type, m.header.frame_id) for m in shown(late).values()} == {(Marker.TRIANGLE_LIST, "odom")}
    is_ceiling = np.concatenate([[m.ns == "ceiling"] * len(m.points) for m in shown(late).values()])
    assert is_ceiling[np.abs(vertices[:, 2] - 1.4) < 1].mean() < 0.01
    assert probe.call("/dlio/reset", Trigger).success
    probe.wait(lambda: not shown(early) and not shown(late))
