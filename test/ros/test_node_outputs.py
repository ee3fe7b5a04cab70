"""One run of a robot with a static tree, seen on every topic."""

from types import SimpleNamespace

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from harness import TYPE_OF, Probe, pose_of, rows_of, values_of
from rcl_interfaces.srv import DescribeParameters, GetParameters
from rclpy.parameter import Parameter
from rclpy.qos import ReliabilityPolicy
from scipy.spatial import cKDTree

from dlio_py.common.geometry import angle_between, apply, invert, rigid, rotation_from_vector, vector_from_rotation
from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import load_config, parameters
from dlio_py.pipeline import Pipeline
from dlio_py.sensors.discovery import Selection
from dlio_py.sensors.frames import StaticTree
from dlio_py.sensors.headers import stamp_of
from dlio_py.sim.messages import IMU_FRAME, IMU_TOPIC, TF_TOPIC, messages, tf_message
from dlio_py.sim.recording import simulate

T_BASE_IMU = rigid(rotation_from_vector((0, 0, 0.7)), (0.3, -0.1, 0.2))
T_FOOTPRINT_BASE = rigid(np.eye(3), (0, 0, 0.15))
CONFIG = "/**:\n  ros__parameters:\n    slice: {extent: 30, height: 0.5}\n    scan: {max_range: 80}\n"


@pytest.fixture(scope="module")
def run(ros, tmp_path_factory):
    recording = simulate(4.0)
    mounts = [("base_footprint", "base_link", T_FOOTPRINT_BASE), ("base_link", IMU_FRAME, T_BASE_IMU)]
    stamped = messages(recording)
    stamped[0][2].transforms += tf_message(0, mounts).transforms
    with Probe(tmp_path_factory.mktemp("node")) as probe:
        heard = {
            name: probe.listen(f"/{name}" if name in ("tf", "diagnostics") else f"/dlio/{name}") for name in TYPE_OF
        }
        (probe.folder / "robot.yaml").write_text(CONFIG)
        probe.start("config_file:=robot.yaml", "slice.extent:=24", "lidars.main.time_offset:=0")
        probe.wait(lambda: probe.node.count_publishers("/tf") and probe.node.count_publishers("/dlio/odom_imu"))
        probe.play(stamped, rate=1.5)
        probe.wait_until_near_end(heard["odom"], recording)
        for name in ("path", "map", "slice", "slice_cloud"):
            probe.wait(lambda seen=heard[name]: seen and stamp_of(seen[-1]) == stamp_of(heard["odom"][-1]))
        T_odom_world = pose_of(heard["odom"][0]) @ T_BASE_IMU @ invert(recording.truth(stamp_of(heard["odom"][0])))
        yield SimpleNamespace(probe=probe, recording=recording, stamped=stamped, T_odom_world=T_odom_world, **heard)


def true_pose(run, stamp_ns):
    return run.T_odom_world @ run.recording.truth(stamp_ns) @ invert(T_BASE_IMU)


def true_surface(run):
    """A dense sample of what the LiDAR saw, in odom."""
    points = []
    for scan in run.recording.scans:
        for time in np.unique(scan.times)[::2]:
            T_odom_imu = run.T_odom_world @ run.recording.truth(scan.stamp_ns + int(time * 1e9))
            points.append(apply(T_odom_imu, scan.points[scan.times == time]))
    return cKDTree(np.vstack(points))


def test_odometry_is_what_the_pipeline_gives_offline(run):
    tree, steps = StaticTree(), []
    pipeline = Pipeline(load_config(), Selection({"main": "/lidar/points"}, IMU_TOPIC), tree, LogOnce())
    for topic, arrival_ns, message in run.stamped:
        if topic == TF_TOPIC:
            tree.add(message)
        elif topic == IMU_TOPIC:
            steps += pipeline.add_imu(message, arrival_ns)
        else:
            steps += pipeline.add_cloud(topic, message, arrival_ns)
    assert [stamp_of(message) for message in run.odom] == [step.estimate.stamp_ns for step in steps]
    assert len(steps) >= len(run.recording.scans) - 2
    for message, step in zip(run.odom, steps, strict=True):
        np.testing.assert_allclose(pose_of(message), step.estimate.pose, atol=1e-3)


@pytest.mark.parametrize("topic", ["odom", "odom_imu"])
def test_pose_twist_and_covariance_are_the_bases(run, topic):
    for message in getattr(run, topic)[15::3]:
        assert (message.header.frame_id, message.child_frame_id) == ("odom", "base_link")
        pose, truth = pose_of(message), true_pose(run, stamp_of(message))
        np.testing.assert_allclose(pose[:3, 3], truth[:3, 3], atol=0.06)
        assert angle_between(pose[:3, :3], truth[:3, :3]) < 0.02
        change = invert(truth) @ true_pose(run, stamp_of(message) + 10**6)
        linear, angular = message.twist.twist.linear, message.twist.twist.angular
        np.testing.assert_allclose((linear.x, linear.y, linear.z), change[:3, 3] * 1e3, atol=0.15)
        np.testing.assert_allclose(
            (angular.x, angular.y, angular.z), vector_from_rotation(change[:3, :3]) * 1e3, atol=0.05
        )
        for covariance in (message.pose.covariance, message.twist.covariance):
            assert np.linalg.eigvalsh(covariance.reshape(6, 6)).min() > 0


def test_tf_goes_to_the_root_at_imu_rate_with_rising_stamps(run):
    transforms = [transform for message in run.tf for transform in message.transforms]
    assert {(item.header.frame_id, item.child_frame_id) for item in transforms} == {("odom", "base_footprint")}
    stamps = [stamp_of(item) for item in transforms]
    assert np.diff(stamps).min() > 0
    assert np.median(np.diff(stamps)) == pytest.approx(5e6, rel=0.05)
    # DDS matches the two topics one after the other, so on a busy machine they may begin a few messages apart.
    assert stamps[10:] == [stamp for stamp in map(stamp_of, run.odom_imu) if stamp >= stamps[10]]
    np.testing.assert_allclose(pose_of(transforms[-1]) @ T_FOOTPRINT_BASE, pose_of(run.odom_imu[-1]), atol=1e-9)


def test_path_runs_through_the_poses(run):
    poses = {stamp_of(message): pose_of(message) for message in run.odom}
    path = run.path[-1]
    assert path.header.frame_id == "odom" and len(path.poses) > 10
    assert [stamp_of(path.poses[i]) for i in (0, -1)] == [min(poses), max(poses)]
    for pose in path.poses:
        np.testing.assert_allclose(pose_of(pose), poses[stamp_of(pose)])


def test_cloud_map_and_slices_lie_on_the_world(run):
    surface = true_surface(run)
    for cloud in (run.cloud[-1], run.map[-1]):
        assert cloud.header.frame_id == "odom" and cloud.width > 1000
        assert [field.name for field in cloud.fields] == ["x", "y", "z", "intensity"]
        assert np.median(surface.query(rows_of(cloud)[:, :3])[0]) < 0.1
    assert [field.name for field in run.slice_cloud[-1].fields] == ["x", "y", "z", "distance"]
    rows = rows_of(run.slice_cloud[-1])
    np.testing.assert_allclose(rows[:, 2], pose_of(run.odom[-1])[2, 3] + 0.5, atol=1e-5)
    assert np.abs(rows[:, 3] - np.minimum(surface.query(rows[:, :3])[0], 2)).mean() < 0.2

    info = run.slice[-1].info
    values = np.reshape(run.slice[-1].data, (info.height, info.width))
    assert info.width * info.resolution == info.height * info.resolution == 24
    assert values.max() >= 90 and values.min() == -1
    columns, lines = ((rows[:, :2] - (info.origin.position.x, info.origin.position.y)) / info.resolution).astype(int).T
    np.testing.assert_allclose(values[lines, columns], 100 - 50 * rows[:, 3], atol=0.51)
    assert np.count_nonzero(values >= 0) == len(rows)


def test_diagnostics_give_rates_latency_and_health(run):
    tracking = [values_of(message) for message in run.diagnostics if message.status[0].level == DiagnosticStatus.OK]
    busiest = max(tracking, key=lambda values: float(values["lidar_rate_hz"]))
    assert busiest["health"] == "tracking" and busiest["uses_imu"] == "true"
    assert float(busiest["imu_rate_hz"]) / float(busiest["lidar_rate_hz"]) == pytest.approx(20, rel=0.3)
    assert float(busiest["latency_ms"]) > 0
    assert busiest["scans_lost_in_transport"] == busiest["scans_dropped_by_overload"] == "0"
    run.probe.wait(lambda: run.diagnostics[-1].status[0].message.startswith("no scans"))


def test_reliable_publishers_get_a_reliable_subscription(run):
    for topic in ("/lidar/points", IMU_TOPIC):
        (info,) = run.probe.node.get_subscriptions_info_by_topic(topic)
        assert info.qos_profile.reliability == ReliabilityPolicy.RELIABLE


def test_every_parameter_is_declared_with_help_and_range(run):
    expected = list(parameters(load_config(overrides={"lidars.main.topic": ""})))
    described = run.probe.call("/dlio/describe_parameters", DescribeParameters, names=[name for name, *_ in expected])
    for (name, value, spec), descriptor in zip(expected, described.descriptors, strict=True):
        assert descriptor.description.startswith(spec.help) and descriptor.read_only != spec.live, name
        if spec.limits and not isinstance(value, tuple):
            (limits,) = [*descriptor.floating_point_range, *descriptor.integer_range]
            assert (limits.from_value, limits.to_value) == spec.limits
    values = run.probe.call("/dlio/get_parameters", GetParameters, names=["scan.max_range", "scan.body_min"]).values
    assert values[0].double_value == 80 and values[1].type == Parameter.Type.DOUBLE_ARRAY.value


def test_the_slice_follows_its_parameters_while_running(run):
    def accepts(name, value):
        return run.probe.set(name, value).successful

    assert not any(accepts(*bad) for bad in [("slice.extent", 0), ("slice.height", "high"), ("map.cell_size", 0.5)])
    assert accepts("slice.height", -0.25) and accepts("slice.extent", 5)
    run.probe.wait(lambda: run.slice[-1].info.width == 20)
    assert run.slice[-1].info.origin.position.z == pytest.approx(pose_of(run.odom[-1])[2, 3] - 0.25)


def test_sigint_ends_a_run_without_warnings(run):
    assert run.probe.stop() == 0
    assert "WARN" not in run.probe.log and "Traceback" not in run.probe.log
