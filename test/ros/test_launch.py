"""The installed launch file, under the real `ros2 launch`."""

import shutil
import subprocess

import pytest
from harness import ate_of

from dlio_py.sim.messages import messages
from dlio_py.sim.recording import simulate


def is_installed():
    command = ["ros2", "pkg", "prefix", "dlio_py"]
    return shutil.which("ros2") and subprocess.run(command, capture_output=True, timeout=60).returncode == 0


@pytest.mark.skipif(not is_installed(), reason="needs `ros2 launch`, and a sourced workspace that holds dlio_py")
def test_launch_arguments_reach_the_node(probe):
    recording = simulate(2.0)
    odometry = probe.listen("/robot/dlio/odom")
    arguments = ["namespace:=robot", "config_file:=livox_mid360", "lidar_topic:=/lidar/points", "imu_topic:=/imu/data"]
    probe.start(command=["ros2", "launch", "--noninteractive", "dlio_py", "dlio.launch.py", *arguments])
    probe.play(messages(recording)[1:])  # without TF: the extrinsic is the file's
    probe.wait_until_near_end(odometry, recording)
    assert ate_of(odometry, recording) < 0.05
    assert probe.stop() == 0 and "process has finished cleanly" in probe.log
