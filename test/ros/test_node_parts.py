"""The node's parts that need no second process."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from harness import pose_of
from nav_msgs.msg import Odometry, Path
from rclpy.serialization import deserialize_message
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from tf2_msgs.msg import TFMessage

from dlio_py.common.geometry import invert, rigid, rotation_from_vector, transform, vector_from_rotation
from dlio_py.common.log_once import LogOnce
from dlio_py.common.pieces import finished
from dlio_py.config.loader import load_config
from dlio_py.odometry.estimate import Estimate, Health, Inertial
from dlio_py.pipeline import Session
from dlio_py.ros import cdr
from dlio_py.ros.inputs.message_queue import CAPACITY, MAX_WAIT, MessageQueue
from dlio_py.ros.inputs.selector import Selector
from dlio_py.ros.inputs.subscriptions import Delivery, Kind
from dlio_py.ros.outputs.maps import surface_rows
from dlio_py.ros.outputs.path import MAX_POSES, PathOutput
from dlio_py.ros.outputs.predictor import Predictor
from dlio_py.ros.tracker import LiveTracker
from dlio_py.sensors.cloud import decode
from dlio_py.sensors.frames import StaticTree
from dlio_py.sensors.headers import stamp_of
from dlio_py.sensors.imu import reading_of
from dlio_py.sensors.livox import cloud_from_custom_message
from dlio_py.sensors.measurements import ImuSample
from dlio_py.sim.devices import GRAVITY, PERFECT_IMU, Lidar
from dlio_py.sim.messages import IMU_TOPIC, TYPES, messages
from dlio_py.sim.recording import START_NS, simulate
from dlio_py.sim.world import Box, World

FRAMES = ["", "l", "os", "lid", "odom", "robot_1/lidar", "größe"]  # every alignment of what follows


def drain(queue):
    return [delivery.message for delivery in iter(lambda: queue.take(0), None)]


def test_a_full_queue_drops_its_oldest_scans_and_no_imu_sample():
    queue = MessageQueue()
    for number in range(100):
        queue.put(Delivery(Kind.CLOUD, "/points", "", number, 0))
        queue.put(Delivery(Kind.IMU, "/imu", "", f"imu {number}", 0))
    taken = drain(queue)
    assert [item for item in taken if isinstance(item, int)] == list(range(100 - CAPACITY[Kind.CLOUD], 100))
    assert len(taken) == 100 + CAPACITY[Kind.CLOUD] == 200 - queue.dropped[Kind.CLOUD]


def test_stale_scans_give_way_to_the_newest_of_their_lidar():
    queue = MessageQueue()
    for topic, name in [("/a", "a1"), ("/b", "b1"), ("/a", "a2")]:
        queue.put(Delivery(Kind.CLOUD, topic, "", name, 0, received=-2 * MAX_WAIT))
    assert drain(queue) == ["b1", "a2"]


def test_the_route_stays_bounded_and_keeps_both_ends(probe):
    route = PathOutput(probe.node, "odom", SimpleNamespace(deferred=[]))
    for step in range(10 * MAX_POSES):
        estimate = SimpleNamespace(stamp_ns=step, pose=rigid(np.eye(3), (0.1 * step, 0, 0)))
        route.on_step(SimpleNamespace(estimate=estimate), None)
        assert len(route.poses) <= MAX_POSES and (route.poses[0][0], route.poses[-1][0]) == (0, step)
    assert np.diff([stamp for stamp, _ in route.poses]).max() < 100


def test_the_predictor_follows_the_truth_and_skips_a_stray_stamp():
    recording = simulate(3.0, lidars=[], imu=PERFECT_IMU)
    start_ns, offset_ns = START_NS + 2_002_000_000, 30_000_000
    T_imu_base, bias = rigid(rotation_from_vector((0.2, 0, 1)), (0.5, 0, 0)), np.array([0.01, 0.02, -0.03])
    velocity = (recording.truth(start_ns + 10**5) - recording.truth(start_ns - 10**5))[:3, 3] / 2e-4
    gravity, zero = np.array([0, 0, -GRAVITY]), np.zeros(3)
    scales = np.repeat([0.5, 1.0], 3)
    inertial = Inertial(start_ns, recording.truth(start_ns), velocity, gravity, scales, bias, bias, T_imu_base, True)
    estimate = Estimate(start_ns - offset_ns, np.eye(4), zero, zero, np.eye(6), np.eye(6), Health.TRACKING, zero)
    predictor, results = Predictor(), []
    predictor.anchor(
        SimpleNamespace(estimate=estimate, inertial=inertial),
        lambda sample: sample._replace(gyro=2 * (sample.gyro + bias), accel=sample.accel + bias),
    )
    samples = recording.imu[:500]
    samples[450] = samples[450]._replace(stamp_ns=samples[450].stamp_ns + 2 * 10**9)
    for sample in samples:
        predictor.add(sample)
        if motion := predictor.predict():
            results.append(motion.odometry())
    assert len(results) == 97 and results[-1].stamp_ns == samples[-1].stamp_ns - offset_ns
    for result in results:
        before, truth, after = (
            recording.truth(result.stamp_ns + offset_ns + ns) @ T_imu_base for ns in (-1000, 0, 1000)
        )
        np.testing.assert_allclose(transform(result.pose[:3], result.pose[3:]), truth, atol=1e-3)
        change = invert(before) @ after
        np.testing.assert_allclose(
            result.twist, np.r_[change[:3, 3], vector_from_rotation(change[:3, :3])] / 2e-6, atol=0.01
        )
    assert results[-1].covariance[0, 0] > results[0].covariance[0, 0] > 1


@pytest.mark.parametrize("frame", ["", "l", "livox", "livox_frame", "a_longer_frame"])
def test_a_serialized_livox_message_decodes_like_the_message(frame):
    store = get_typestore(Stores.ROS2_HUMBLE)
    definitions = {
        "CustomPoint": "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\nuint8 reflectivity\nuint8 tag\nuint8 line",
        "CustomMsg": "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\nuint8[3] rsvd\n"
        "CustomPoint[] points",
    }
    for name, text in definitions.items():
        store.register(get_types_from_msg(text, f"livox_ros_driver2/msg/{name}"))
    kinds = {name.rpartition("/")[2]: kind for name, kind in store.types.items()}
    points = [kinds["CustomPoint"](1000 * i, 1.0 + i, 2.0, 3.0, 9, 0, 1) for i in range(5)]
    header = kinds["Header"](kinds["Time"](12, 34), frame)
    message = kinds["CustomMsg"](header, 12 * 10**9 + 34, 5, 0, np.zeros(3, np.uint8), points)
    raw = bytes(store.serialize_cdr(message, message.__msgtype__))
    expected = 12 * 10**9 + 34, [[p.x, p.y, p.z] for p in points], np.arange(5) * 1000, "offset_time", np.full(5, 9)
    np.testing.assert_equal(tuple(decode(cloud_from_custom_message(raw))), expected)
    assert all(cloud_from_custom_message(raw[:size]) is None for size in range(len(raw)))


@pytest.mark.parametrize("frame", FRAMES)
def test_rclpy_reads_the_bytes_of_a_pose(frame):
    rng = np.random.default_rng(0)
    pose, square = rigid(rotation_from_vector((1, -2, 0.5)), (4e5, 2, 3)), rng.normal(size=(6, 6))
    estimate = Estimate(START_NS + 7, pose, square[0, :3], square[1, :3], square, square.T, Health.TRACKING, square[:0])
    odometry = deserialize_message(cdr.odometry(cdr.odometry_of(estimate), frame, frame[1:]), Odometry)
    (link,) = deserialize_message(
        cdr.tf_message(START_NS + 7, frame, frame[1:], cdr.pose_of(pose)), TFMessage
    ).transforms
    for message in (odometry, link):
        assert (stamp_of(message), message.header.frame_id, message.child_frame_id) == (START_NS + 7, frame, frame[1:])
        np.testing.assert_allclose(pose_of(message), pose, atol=1e-12)
    assert (odometry.twist.twist.linear.z, odometry.twist.twist.angular.x) == (square[0, 2], square[1, 0])
    np.testing.assert_equal([odometry.pose.covariance, odometry.twist.covariance], [square.ravel(), square.T.ravel()])


@pytest.mark.parametrize("frame", FRAMES)
def test_rclpy_reads_the_bytes_of_a_path(frame):
    poses = {START_NS + n: rigid(rotation_from_vector((n, -2, 0.5)), (n, 2, 3)) for n in range(3)}
    path = deserialize_message(cdr.path(frame, [(ns, cdr.pose_of(T)) for ns, T in poses.items()]), Path)
    assert [(stamp_of(m), m.header.frame_id) for m in (*path.poses, path)] == [(n, frame) for n in (*poses, max(poses))]
    np.testing.assert_allclose(list(map(pose_of, path.poses)), list(poses.values()), atol=1e-12)


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("is_little_endian", [True, False])
def test_the_bytes_of_an_imu_sample_read_like_the_message(frame, is_little_endian):
    message = next(message for topic, _, message in messages(simulate(0.1, lidars=[])) if topic == IMU_TOPIC)
    message.header.frame_id, message.linear_acceleration_covariance = frame, np.arange(1.0, 10.0)
    data = bytes(TYPES.serialize_cdr(message, message.__msgtype__, little_endian=is_little_endian))
    read = cdr.read_imu(data)
    assert (stamp_of(read), read.header.frame_id, reading_of(read)) == (stamp_of(message), frame, reading_of(message))
    assert (read.angular_velocity_covariance[0], read.linear_acceleration_covariance[0]) == (0, 1)
    assert all(cdr.read_imu(data[:size]) is None for size in range(0, len(data), 7))


def test_a_cutaway_drops_the_ceiling_and_keeps_the_floor_and_the_walls():
    recording = simulate(
        2.0, World([Box((0.0, 0.0, 1.6), (9.0, 7.0, 3.2))]), lidars=[Lidar(beams=48, elevation=(-60, 60))]
    )
    session = Session(load_config(), LogOnce(), keep_map=True)
    events = [event if isinstance(event, ImuSample) else (event.as_scan(),) for event in recording.events()]
    session.play(events, np.eye(4), final=True)
    whole, cut = (finished(surface_rows(session.tiled_map, ceilings))[:, 2] for ceilings in (True, False))
    floor, top = whole.min() + 0.3, whole.max() - 0.3
    assert np.sum(whole > top) > 500 and np.sum(cut > top) < 0.3 * np.sum(whole > top)
    assert np.sum(cut < floor) == np.sum(whole < floor) and np.sum(cut < top) > 0.97 * np.sum(whole < top)


def offer_all(selector, stamped, subscribed):
    passed = []
    for topic, arrival_ns, message in stamped:
        kind = Kind.IMU if topic == IMU_TOPIC else Kind.CLOUD
        passed += selector.offer(Delivery(kind, topic, message.__msgtype__, message, arrival_ns), subscribed)
    return [(delivery.topic, delivery.arrival_ns) for delivery in passed]


def test_a_silent_topic_is_not_chosen_and_nothing_is_lost_meanwhile():
    stamped = messages(simulate(1.5))[1:]
    selector = Selector(load_config(), StaticTree(), LogOnce())
    passed = offer_all(selector, stamped, frozenset({"/a/points", "/a/imu", "/lidar/points", IMU_TOPIC}))
    assert selector.selection == ({"main": "/lidar/points"}, IMU_TOPIC)
    assert passed == [item[:2] for item in stamped]


def late_run(stamped, overrides=None):
    tracker, steps = LiveTracker(load_config(None, overrides), log := LogOnce()), []
    tracker.listeners.append(SimpleNamespace(on_step=lambda step, _: steps.append(step)))
    for topic, arrival_ns, message in sorted(stamped, key=lambda item: item[1]):
        kind = {IMU_TOPIC: Kind.IMU, "/tf_static": Kind.STATIC_TF}.get(topic, Kind.CLOUD)
        delivery = Delivery(kind, topic, message.__msgtype__, message, arrival_ns)
        tracker.feed(delivery, frozenset({"/lidar/points", IMU_TOPIC}))
    return tracker.selector, steps, log.warnings


@pytest.mark.parametrize("named", [{}, {"lidars.a.topic": "/lidar/points", "lidars.b.topic": "/rear/points"}])
def test_a_lidar_that_starts_late_is_adopted(named):
    recording = simulate(3.5, lidars=[Lidar(), Lidar("rear", rigid(np.eye(3), (1, 0, 0)), phase=1.53)])
    _, steps, warnings = late_run(messages(recording), named)
    assert [len(step.sweep) for step in steps[:10] + steps[-5:]] == [1] * 10 + [2] * 5 and not warnings
    assert recording.ate([s.estimate.stamp_ns for s in steps], [s.estimate.pose[:3, 3] for s in steps]) < 0.03


def test_a_late_copy_in_another_frame_is_not_adopted():
    recording = simulate(2.5, lidars=[Lidar(), Lidar("moved", rigid(np.eye(3), (1, 0, 0)))])
    scans = [scan for scan in recording.scans if scan.lidar.name == "lidar"]
    scans += [replace(s, lidar=recording.lidars[1], points=s.points - np.float32((1, 0, 0))) for s in scans[15:]]
    selector, _, warnings = late_run(messages(replace(recording, scans=scans)))
    assert selector.unwanted == {"/moved/points"} and not warnings


def test_a_late_original_of_a_chosen_copy_is_reported():
    stamped = messages(simulate(2.5))
    late = [("/lidar/a", *rest) for topic, *rest in stamped if topic == "/lidar/points"][15:]
    selector, _, warnings = late_run(stamped + late)
    assert selector.has_latecomers and "/lidar/a began after" in warnings[0]
