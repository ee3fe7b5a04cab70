"""The installed launch file, under the real `ros2 launch`."""

import os
import shutil
import signal
import subprocess

import pytest
from geometry_msgs.msg import PoseStamped
from harness import ate_of

from dlio_py.sim.devices import Lidar
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.motion import wander
from dlio_py.sim.recording import simulate


def is_installed():
    command = ["ros2", "pkg", "prefix", "dlio_py"]
    return shutil.which("ros2") and subprocess.run(command, capture_output=True, timeout=60).returncode == 0


LAUNCH = ("ros2", "launch", "--noninteractive", "dlio_py", "dlio.launch.py")
pytestmark = pytest.mark.skipif(not is_installed(), reason="needs `ros2 launch`, and a sourced workspace with dlio_py")


def test_launch_arguments_reach_the_node(probe):
    recording = simulate(2.0)
    odometry = probe.listen("/robot/dlio/odom")
    arguments = ["namespace:=robot", "config_file:=livox_mid360", "lidar_topic:=/lidar/points", "imu_topic:=/imu/data"]
    probe.start(command=[*LAUNCH, *arguments])
    probe.play(messages(recording)[1:])  # without TF: the extrinsic is the file's
    probe.wait_until_near_end(odometry, recording)
    assert ate_of(odometry, recording) < 0.05
    assert probe.stop() == 0 and "process has finished cleanly" in probe.log


def test_a_bag_is_answered_whole_though_the_node_is_too_slow(probe):
    pytest.importorskip("rosbag2_py")
    recording = simulate(5.0, lidars=[Lidar(beams=32, columns=512, rate=40.0)])
    write_bag(probe.folder / "bag", messages(recording))
    (probe.folder / "slow.yaml").write_text("registration: {points: 100000}\nmap: {cell_size: 0.1}\n")
    odometry = probe.listen("/dlio/odom")
    probe.start(command=[*LAUNCH, "bag:=bag", "config_file:=slow.yaml"])
    probe.wait(lambda: "The bag has ended" in probe.log and len(odometry) == len(recording.scans), limit=120)
    assert "dropped" not in probe.log and ate_of(odometry, recording) < 0.05


@pytest.mark.parametrize("argument", ["bag:=absent", "bag:=.", "map:=absent"])
def test_a_wrong_path_ends_the_launch(ros, tmp_path, argument):
    result = subprocess.run([*LAUNCH, argument], capture_output=True, text=True, timeout=60, cwd=tmp_path)
    assert result.returncode == 1 and str(tmp_path) in result.stdout + result.stderr


def test_with_autosave_a_killed_node_is_restarted_in_its_map(probe):
    stamped, poses = messages(simulate(30.0, motion=wander(0.1))), probe.listen("/dlio/map_pose", PoseStamped)
    probe.start(command=[*LAUNCH, "autosave:=site"])
    probe.play_until(stamped, lambda: poses and (probe.folder / "site/autosave/map.dlio").exists(), rate=1.0)
    os.kill(*probe.children(), signal.SIGKILL)
    probe.play_until(stamped, lambda: "Now localized" in probe.log, rate=1.0)
    assert probe.stop() == 0 and (probe.folder / "site/map.dlio").exists()
