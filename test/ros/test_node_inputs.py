"""The node among drivers and bags that are less than ideal."""

import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import yaml
from harness import LIMIT, NODE, ate_of, between, pose_of, values_of
from rcl_interfaces.srv import GetParameters
from rosgraph_msgs.msg import Clock
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from dlio_py.common.geometry import rigid, rotation_from_vector
from dlio_py.config.loader import config_to_dict, load_config
from dlio_py.ros.cdr import tf_message
from dlio_py.ros.messages import header
from dlio_py.sensors.headers import stamp_of
from dlio_py.sim.devices import Lidar
from dlio_py.sim.messages import IMU_FRAME, IMU_TOPIC, imu_message, messages
from dlio_py.sim.recording import START_NS, simulate

POINTS = "/lidar/points"


def test_best_effort_sensors_and_a_late_volatile_tf(probe):
    recording = simulate(3.0)
    stamped = messages(recording)
    odometry, tf = probe.listen("/dlio/odom"), probe.listen("/tf")
    probe.start("node.publish_tf:=false")
    probe.advertise(stamped, reliable=False, latched=False)
    probe.play(between(stamped[1:], 0, 1.5))
    probe.wait(lambda: probe.log.count("Waiting for an extrinsic") == 2)
    assert "rotation_xyzw" in probe.log and not odometry
    probe.play(stamped[:1])
    probe.play(between(stamped, 1.5, 4))
    probe.wait_until_near_end(odometry, recording)
    assert abs(stamp_of(odometry[0]) - recording.scans[0].end_ns) < 10**6
    assert ate_of(odometry, recording) < 0.03 and not tf


def test_a_looping_bag_and_a_reset_start_anew_under_simulated_time(probe):
    recording = simulate(4.0)
    stamped = messages(recording)
    odometry, tf, path = (probe.listen(topic) for topic in ("/dlio/odom", "/tf", "/dlio/path"))
    clock = probe.node.create_publisher(Clock, "/clock", 10)

    def play(start, end):
        for tenth in range(round(start * 10), round(end * 10)):
            clock.publish(Clock(clock=header(START_NS + tenth * 10**8, "").stamp))
            probe.play(between(stamped, tenth / 10, (tenth + 1) / 10))

    probe.start("use_sim_time:=true")
    probe.advertise(stamped)
    play(0, 2.5)
    probe.wait(lambda: len(odometry) >= 23)
    play(0, 2.5)
    probe.wait(lambda: len(odometry) >= 47)
    (turn,) = np.flatnonzero(np.diff([stamp_of(message) for message in odometry]) <= 0) + 1
    for first, second in zip(odometry[:20], odometry[turn:], strict=False):
        assert stamp_of(first) == stamp_of(second)
        np.testing.assert_allclose(pose_of(first), pose_of(second), atol=0.01)

    assert np.linalg.norm(pose_of(odometry[-1])[:3, 3]) > 0.5
    assert probe.call("/dlio/reset", Trigger).success
    count = len(odometry)
    play(2.5, 4)
    probe.wait_until_near_end(odometry, recording)
    assert np.linalg.norm(pose_of(odometry[count])[:3, 3]) < 0.01
    probe.wait(lambda: stamp_of(path[-1].poses[0]) == stamp_of(odometry[count]))
    assert np.count_nonzero(np.diff([stamp_of(message.transforms[0]) for message in tf]) <= 0) == 1


def test_another_parent_silences_tf_in_a_namespace(probe):
    recording = simulate(2.0)
    odometry, tf = probe.listen("/robot/dlio/odom"), probe.listen("/tf")
    wheels = probe.node.create_publisher(TFMessage, "/tf", 10)
    other = tf_message(1, "odom", IMU_FRAME, (0, 0, 0, 0, 0, 0, 1))
    probe.node.create_timer(0.05, lambda: wheels.publish(other))
    probe.start("lidars.front.topic:=points", arguments=["-r", "__ns:=/robot"])
    probe.play([(topic.replace("/lidar", "/robot"), *rest) for topic, *rest in messages(recording)])
    probe.wait_until_near_end(odometry, recording)
    assert probe.log.count("Another node already publishes TF odom -> imu_link") == 1
    assert {stamp_of(transform) for message in tf for transform in message.transforms} == {1}


def test_lidar_only_after_five_seconds_then_a_late_imu(probe):
    recording = simulate(7.5)
    stamped = messages(recording)
    odometry, fast, tf = (probe.listen(topic) for topic in ("/dlio/odom", "/dlio/odom_imu", "/tf"))
    probe.node.create_publisher(TFMessage, "/tf", 10)  # with this, the node hears its own transforms
    probe.start()
    without_imu = [item for item in stamped if item[0] != IMU_TOPIC]
    probe.play(between(without_imu, 0, 4.5), rate=10)
    assert not odometry
    probe.play(between(without_imu, 4.5, 5.6))
    probe.wait(lambda: len(tf) >= 50)
    probe.play(between(stamped, 5.6, 8))
    probe.wait_until_near_end(odometry, recording)
    assert probe.log.count("LiDAR-only") == probe.log.count("An IMU has appeared") == 1
    assert len(odometry) >= 72 and len(fast) > 150 and "Another node" not in probe.log
    assert ate_of(odometry, recording) < 0.1


def test_two_lidars_are_found_and_one_carries_on(probe):
    upright = Lidar("upright", rigid(rotation_from_vector((1.2, 0, 0)), (0.1, 0, 0.1)), phase=0.04)
    recording = simulate(3.5, lidars=[Lidar(), upright])
    stamped = messages(recording)
    copy = [("/lidar/points_filtered", *rest) for topic, *rest in stamped if topic == POINTS]
    stamped = sorted(stamped + copy, key=lambda item: item[1])
    odometry = probe.listen("/dlio/odom")
    probe.start()
    probe.play(between(stamped, 0, 2) + [item for item in between(stamped, 2, 4) if "/lidar" not in item[0]])
    probe.wait_until_near_end(odometry, recording)
    assert "Not used, as copies or no LiDARs: /lidar/points_filtered" in probe.log
    assert probe.publishers["/lidar/points_filtered"].get_subscription_count() == 0
    assert 30 <= len(odometry) <= 35 and ate_of(odometry, recording) < 0.03


def test_scans_lost_in_transport_are_counted_and_explained(probe):
    stamped = messages(simulate(4.0))
    lost = {id(item) for item in [item for item in stamped if item[0] == POINTS][12:36:4]}
    diagnostics = probe.listen("/diagnostics")
    probe.start()
    probe.play([item for item in stamped if id(item) not in lost], rate=4)
    probe.wait(lambda: diagnostics and values_of(diagnostics[-1])["scans_lost_in_transport"] == "6")
    probe.wait(lambda: "fastdds.xml" in probe.log)


def test_under_overload_the_oldest_scans_are_dropped(probe):
    stamped = messages(simulate(12.0, lidars=[Lidar(beams=32, columns=512)]))
    odometry, diagnostics = probe.listen("/dlio/odom"), probe.listen("/diagnostics")
    probe.start("registration.points:=100000", "map.cell_size:=0.1", "map.truncation_cells:=10", "imu.topic:=none")
    probe.play([item for item in stamped if item[0] == POINTS], rate=40)
    probe.wait(lambda: odometry and stamp_of(odometry[-1]) > START_NS + 8 * 10**9)
    probe.wait(lambda: diagnostics and int(values_of(diagnostics[-1])["scans_dropped_by_overload"]) > 0)
    assert probe.log.count("oldest are dropped") == 1 and "cable" not in probe.log


@pytest.mark.parametrize(
    ("parameter", "advice"),
    [
        ("map.cellsize:=0.2", "map.cell_size"),
        ("config_file:=absent.yaml", "absent.yaml"),
        ("imu.topic:=my imu", "must be a topic name"),
    ],
)
def test_a_bad_parameter_ends_with_status_2(ros, parameter, advice):
    result = subprocess.run([*NODE, "--ros-args", "-p", parameter], capture_output=True, text=True, timeout=60)
    assert result.returncode == 2 and advice in result.stderr and "Traceback" not in result.stderr


def test_sigint_while_compiling_ends_with_status_0(ros, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    with subprocess.Popen(NODE, stderr=subprocess.PIPE, text=True) as node:
        (watchdog := threading.Timer(LIMIT, node.kill)).start()
        assert any("ompiling" in line for line in node.stderr)
        watchdog.cancel()
        node.send_signal(signal.SIGINT)
        assert node.wait(30) == 0 and "Traceback" not in node.stderr.read()


def test_a_parameter_dump_loads_back(probe):
    """With every parameter, empty lists included, under the node's name: as `ros2 param dump` writes them."""
    config = load_config(overrides={"lidars.front.topic": "/points", "slice.height": 0.5})
    dump = config_to_dict(config) | {"config_file": "", "use_sim_time": False}
    (probe.folder / "dump.yaml").write_text(yaml.safe_dump({"/dlio": {"ros__parameters": dump}}))
    probe.start(arguments=["--params-file", "dump.yaml"])
    height, box = probe.call("/dlio/get_parameters", GetParameters, names=["slice.height", "scan.body_min"]).values
    assert height.double_value == 0.5 and not box.double_array_value


def test_the_node_works_where_rclpys_private_parts_are_gone(probe):
    code = (
        "import sys; from dlio_py.ros import executor, main, parameters\n"
        "executor._take = lambda subscription: subscription.handle.renamed()\n"
        "parameters._PRIVATE_OVERRIDES = '_renamed'\n"
        "sys.exit(main.main())"
    )
    recording, odometry = simulate(2.0), probe.listen("/dlio/odom")
    probe.start(command=[sys.executable, "-c", code, "--ros-args", "-p", "dlio:frames.odom:=world"])
    probe.play(messages(recording), rate=1.5)
    probe.wait_until_near_end(odometry, recording)
    assert ate_of(odometry, recording) < 0.03 and odometry[0].header.frame_id == "world"
    assert probe.call("/dlio/reset", Trigger).success
    assert probe.stop() == 0 and probe.log.count("WARN") == probe.log.count("other internals") == 1


def test_two_lidars_and_two_imus_on_one_topic_each_and_an_accelerometer_that_fails(probe):
    rear = Lidar("rear", rigid(rotation_from_vector((0, 0, np.pi)), (-0.6, 0, 0.15)), phase=0.03)
    recording = simulate(4.0, lidars=[Lidar(), rear])
    stamped = [(POINTS if "points" in topic else topic, *rest) for topic, *rest in messages(recording)]
    for topic, _, message in between(stamped, 2, 9):
        if topic == IMU_TOPIC:
            message.linear_acceleration.x = 1e20
    others = (s._replace(stamp_ns=s.stamp_ns + 10**6, accel=(9.8, 0.0, 0.0)) for s in recording.imu[100::4])
    stamped += [(IMU_TOPIC, sample.stamp_ns + 10**6, imu_message(sample, "other_imu")) for sample in others]
    odometry, fast = probe.listen("/dlio/odom"), probe.listen("/dlio/odom_imu")
    probe.start()
    probe.advertise(stamped)
    stamped.sort(key=lambda row: row[1])
    probe.play(between(stamped, 0, 1.5))
    for tenth in range(15, 42):  # at the node's pace: on a gyro alone, a prediction that runs far ahead goes astray
        due_ns = START_NS + (tenth - 3) * 10**8
        probe.wait(lambda due_ns=due_ns: odometry and stamp_of(odometry[-1]) >= due_ns - 10**7)
        if piece := between(stamped, tenth / 10, (tenth + 1) / 10):
            probe.play(piece)
    probe.wait_until_near_end(odometry, recording)
    probe.wait(lambda: all(words in probe.log for words in ("two LiDARs", "two IMUs", "The gyro is used alone")))
    late = [message for message in fast if stamp_of(message) > START_NS + 1.6e9]
    assert ate_of(odometry, recording) < 0.03 and ate_of(late, recording) < 0.05
    assert stamp_of(late[-1]) > START_NS + 3e9 and "lost before they arrive" not in probe.log
