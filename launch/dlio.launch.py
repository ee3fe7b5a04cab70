"""Starts the node, and on request RViz and a bag: `ros2 launch dlio_py dlio.launch.py bag:=my_bag rviz:=true`."""

import os
import re
from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction, RegisterEventHandler, Shutdown
from launch.conditions import evaluate_condition_expression
from launch.event_handlers import OnProcessIO
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

CONFIG = Path(get_package_share_directory("dlio_py")) / "config"
READY = b"Ready: waiting for"  # the node logs this once its kernels are compiled
LAYOUT = CONFIG / "dlio.rviz"
DDS_SETTINGS = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")
ARGUMENTS = {
    "lidar_topic": ("", "The point cloud topic, or several with commas between. Empty: find it."),
    "imu_topic": ("", "The Imu topic. Empty: find it. 'none': use the LiDAR alone."),
    "config_file": ("", "A YAML file, or the name of a shipped one: ouster, velodyne, livox_mid360, hesai."),
    "namespace": ("", "The node's namespace."),
    "rviz": ("false", "Open RViz with the shipped layout."),
    "bag": ("", "A ROS 2 bag to play, with simulated time, once the node is ready."),
    "use_sim_time": ("false", "Follow /clock. Implied by 'bag'."),
}


def generate_launch_description():
    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=processes)])


def processes(context):
    given = {name: LaunchConfiguration(name).perform(context) for name in ARGUMENTS}
    rviz, sim_time = (is_true(context, name) for name in ("rviz", "use_sim_time"))
    clock = {"use_sim_time": sim_time or bool(given["bag"])}
    config_file = find_config(given["config_file"])
    texts = {"config_file": config_file, "imu.topic": given["imu_topic"]}
    texts |= lidar_parameters(given["lidar_topic"], config_file)
    node = Node(
        package="dlio_py",
        executable="dlio_node",
        name="dlio",
        namespace=given["namespace"] or None,
        parameters=[clock | {key: ParameterValue(text, value_type=str) for key, text in texts.items() if text}],
        output="screen",
        sigterm_timeout="30",  # time to save the map
        on_exit=lambda _, context: None if context.is_shutdown else Shutdown(reason="the dlio node stopped"),
    )
    actions = [play_when_ready(node, given["bag"])] if given["bag"] else []
    actions.append(node)
    if rviz:
        actions.append(viewer(given["namespace"], config_file, clock))
    return actions


def is_true(context, name):
    return evaluate_condition_expression(context, [LaunchConfiguration(name)])


def find_config(name):
    if not name:
        return ""
    path, shipped = Path(name).expanduser(), CONFIG / f"{name.removesuffix('.yaml')}.yaml"
    return str(shipped if not path.is_file() and shipped.is_file() else path.absolute())


def read_config(config_file):
    from dlio_py.config.loader import load_config

    return load_config(config_file)


def lidar_parameters(topics, config_file):
    """Gives the topics to the file's LiDARs in order, so that each keeps its extrinsic."""
    if not topics:
        return {}
    names = list(read_config(config_file).lidars) if config_file else []
    return {
        f"lidars.{names[index] if index < len(names) else f'lidar{index + 1}'}.topic": topic.strip()
        for index, topic in enumerate(topics.split(","))
    }


def play_when_ready(node, bag):
    path = Path(bag).expanduser().absolute()
    if not path.exists():
        raise FileNotFoundError(f"There is no bag at {path}. Give bag:= the folder that holds metadata.yaml.")
    # The delay lets the node find the player's topics before the first message.
    command = ["ros2", "bag", "play", str(path), "--clock", "100", "--delay", "2"]
    waiting = [ExecuteProcess(cmd=command, output="screen", additional_env=large_cloud_profile())]

    def on_output(event):
        return waiting.pop() if waiting and READY in event.text else None

    return RegisterEventHandler(OnProcessIO(target_action=node, on_stdout=on_output, on_stderr=on_output))


def large_cloud_profile():
    """The shipped Fast DDS profile, unless the user has set up transports: it would override them."""
    if any(map(os.environ.get, DDS_SETTINGS)) or os.environ.get("ROS_LOCALHOST_ONLY") == "1":
        return {}
    return dict.fromkeys(DDS_SETTINGS, str(CONFIG / "fastdds.xml"))


def viewer(namespace, config_file, clock):
    frame = ["-f", read_config(config_file).frames.odom] if config_file else []
    return Node(
        package="rviz2",
        executable="rviz2",
        namespace=namespace or None,
        arguments=["-d", str(LAYOUT), *frame],
        parameters=[clock],
        remappings=[(topic, topic[1:]) for topic in re.findall(r"/dlio/\w+", LAYOUT.read_text())],  # into the namespace
    )
