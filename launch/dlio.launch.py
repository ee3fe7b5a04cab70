"""Starts the node, and on request RViz and a bag: `ros2 launch dlio_py dlio.launch.py bag:=my_bag rviz:=true`."""

import atexit
import os
import re
import shutil
import tempfile
from pathlib import Path

import yaml
from ament_index_python.packages import PackageNotFoundError, get_package_prefix, get_package_share_directory
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction, Shutdown, TimerAction
from launch.conditions import evaluate_condition_expression
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from dlio_py import DlioError, load_config
from dlio_py.config.loader import map_file_of
from dlio_py.ros.main import NOT_SAVED
from dlio_py.ros.transports import lossless_history, profile_variable

CONFIG = Path(get_package_share_directory("dlio_py")) / "config"
READ_TYPES = ("/PointCloud2", "/CustomMsg", "/Imu", "/TFMessage", "/Odometry", "/NavSatFix", "Stamped")
SHARED_TOPICS = ("/tf", "/tf_static", "/initialpose")
PLAYER_SEGMENT, NODE_SEGMENT = 128 * 2**20, 16 * 2**20  # bytes of shared memory: a second of scans, and two maps
SAVING_TIME = "120"  # s that the node gets to save its map, before it is told again to stop
FINAL_STATUSES = (0, 2, NOT_SAVED)  # it was told to stop, or its configuration is wrong, so a restart is no use
RESTART_PAUSE = 2.0  # s, after an error of its own, which may come again at once
SWITCHES = {"close_loops": "map.close_loops", "gnss": "gnss.enabled", "extend": "map.extend"}
ARGUMENTS = {
    "lidar_topic": ("", "The point cloud topic, or several with commas between. Empty: find it."),
    "imu_topic": ("", "The Imu topic. Empty: find it. 'none': use the LiDAR alone."),
    "config_file": ("", "A YAML file, or the name of a shipped one, such as ouster or livox_mid360."),
    "namespace": ("", "The node's namespace."),
    "rviz": ("false", "Open RViz with the shipped layout."),
    "bag": ("", "A ROS 2 bag to play, with simulated time, once the node is ready."),
    "use_sim_time": ("false", "Follow /clock. Implied by 'bag'."),
    "map": ("", "A saved map to localize in: map.dlio or its folder, or a .pcd or .ply cloud."),
    "namespace_tf": ("false", "Put /tf, /tf_static and /initialpose in the namespace, as Nav2 does."),
    "odom_topic": ("", "Publish the odometry under this name, such as odom. Empty: dlio/odom."),
    "close_loops": ("false", "Close loops, and publish map -> odom."),
    "gnss": ("false", "Tie the map to the fixes of a NavSatFix topic."),
    "extend": ("false", "Add to the map given by 'map'."),
    "autosave": ("", "A folder to keep the map and the pose in. The node is restarted if it dies, and goes on there."),
    "publish_odom_tf": ("", "false: another node publishes odom -> base, and this one map -> odom alone."),
    "autostart": ("", "false: wait for a lifecycle manager."),
}


def generate_launch_description():
    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=processes)])


def processes(context):
    given = {name: LaunchConfiguration(name).perform(context) for name in ARGUMENTS}
    rviz, sim_time, namespace_tf = (is_true(context, name) for name in ("rviz", "use_sim_time", "namespace_tf"))
    clock = {"use_sim_time": sim_time or bool(given["bag"])}
    namespace = absolute_namespace(context.launch_configurations.get("ros_namespace", ""), given["namespace"])
    remappings = [(topic, namespace + topic) for topic in SHARED_TOPICS if namespace_tf]
    player_name = f"dlio_player_{os.getpid()}"

    config_file = find_config(given["config_file"])
    config = load_config(config_file or None)
    texts = {"config_file": config_file, "imu.topic": given["imu_topic"], "map.path": find_map(given["map"])}
    texts |= lidar_parameters(given["lidar_topic"], list(config.lidars))
    texts["node.player"] = given["bag"] and f"/{player_name}"
    texts["map.save_directory"] = given["autosave"] and str(Path(given["autosave"]).expanduser().absolute())
    parameters = clock | {key: ParameterValue(text, value_type=str) for key, text in texts.items() if text}
    parameters |= {parameter: True for name, parameter in SWITCHES.items() if is_true(context, name)}
    parameters |= {f"node.{name}": is_true(context, name) for name in ("publish_odom_tf", "autostart") if given[name]}
    parameters |= {"map.autosave": True} if given["autosave"] else {}
    parameters |= {"node.ceilings": False} if rviz else {}
    common = {"namespace": given["namespace"] or None}
    settings = common | {
        "parameters": [parameters],
        "remappings": remappings + [("~/odom", given["odom_topic"])] * bool(given["odom_topic"]),
        "additional_env": large_cloud_profile(NODE_SEGMENT) if rviz else {},
    }
    actions = [node(settings, restarts=bool(given["autosave"]) or config.map.autosave)]
    if given["bag"]:
        actions.append(player(Path(given["bag"]).expanduser().absolute(), player_name, remappings))
    if rviz:
        require("rviz2", "rviz:=true")
        localizes, extends = bool(given["map"] or config.map.path), parameters.get("map.extend", config.map.extend)
        layout = write_scratch("dlio.rviz", adapted_layout(namespace, config, localizes, extends))
        common |= {"arguments": ["-d", layout], "parameters": [clock], "remappings": remappings}
        quiet = ["--log-level", "warn"]  # while not localized, it would report every message that it cannot place
        actions.append(Node(package="rviz2", executable="rviz2", ros_arguments=quiet, **common))
    return actions


def is_true(context, name):
    return evaluate_condition_expression(context, [LaunchConfiguration(name)])


def absolute_namespace(pushed, own):
    """As launch_ros joins them: empty, or with a leading slash."""
    joined = own if own.startswith("/") else f"{pushed}/{own}"
    return "".join(f"/{part}" for part in joined.split("/") if part)


def require(package, argument):
    try:
        get_package_prefix(package)
    except PackageNotFoundError:
        raise DlioError(f"{argument} needs {package}: sudo apt install ros-$ROS_DISTRO-{package}") from None


def find_config(name):
    if not name:
        return ""
    path, shipped = Path(name).expanduser(), CONFIG / f"{name.removesuffix('.yaml')}.yaml"
    return str(shipped if not path.is_file() and shipped.is_file() else path.absolute())


def find_map(name):
    if not name:
        return ""
    path = Path(map_file_of(str(Path(name).expanduser().absolute())))
    if not path.is_file():
        raise DlioError(f"There is no map at {path}. Give map:= a map.dlio, its folder, or a .pcd or .ply cloud.")
    return str(path)


def lidar_parameters(topics, names):
    """Gives the topics to the file's LiDARs in order, so that each keeps its extrinsic."""
    return {
        f"lidars.{names[index] if index < len(names) else f'lidar{index + 1}'}.topic": topic.strip()
        for index, topic in enumerate(topics.split(",") if topics else [])
    }


def node(settings, restarts):
    def on_exit(event, context):
        status = event.returncode
        if status and context.is_shutdown and status != NOT_SAVED:
            return None
        if restarts and status not in FINAL_STATUSES:
            return TimerAction(period=RESTART_PAUSE * (status > 0), actions=[node(settings, restarts)])
        if status:
            raise DlioError(f"The node has stopped with status {status}; its reason is above.")
        return None if context.is_shutdown else Shutdown(reason="the dlio node stopped")

    names = {"package": "dlio_py", "executable": "dlio_node", "name": "dlio"}
    return Node(**names, **settings, output="screen", sigterm_timeout=SAVING_TIME, on_exit=on_exit)


def on_player_exit(event, context):
    if event.returncode and not context.is_shutdown:
        raise DlioError("`ros2 bag play` has failed; its reason is above. `dlio run` also reads damaged bags.")


def player(path, name, remappings):
    """Paused until the node resumes it. Whatever QoS was recorded, it sends reliably, and latches /tf_static."""
    keep, types = {"reliability": "reliable"} | lossless_history(os.environ), topics_of(path)
    qos = {
        topic: dict(keep, durability="transient_local" if topic.endswith("/tf_static") else "volatile")
        for topic, kind in types.items()
        if kind.endswith(READ_TYPES)
    }
    options = ["--clock", "100", "--start-paused", "--disable-keyboard-controls", "--wait-for-all-acked", "30000"]
    options += ["--qos-profile-overrides-path", write_scratch("qos.yaml", qos)] if qos else []
    if "/clock" in types:  # Humble's player would send the recorded clock beside its own
        options += ["--topics", *(topic for topic in types if topic != "/clock")]
    options += ["--remap", f"__node:={name}", *(f"{old}:={new}" for old, new in remappings)]
    return ExecuteProcess(
        cmd=["ros2", "bag", "play", str(path), *options],
        name="player",
        output="screen",
        additional_env=large_cloud_profile(PLAYER_SEGMENT),
        on_exit=on_player_exit,
    )


def topics_of(path):
    """The type of each topic in a bag."""
    from dlio_py.bags.reader import Bag
    from dlio_py.common.log_once import LogOnce

    if path.suffix == ".bag":
        raise DlioError(f"{path} is a ROS 1 bag. Give it to `dlio run`, or convert it with `rosbags-convert`.")
    try:
        listed = yaml.safe_load((path / "metadata.yaml").read_bytes())["rosbag2_bagfile_information"]
        topics = [entry["topic_metadata"] for entry in listed["topics_with_message_count"]]
        return {topic["name"]: topic["type"] for topic in topics}
    except (OSError, yaml.YAMLError, LookupError, TypeError):  # a single file, or no bag: the reader tells which
        with Bag(path, LogOnce.unheard()) as bag:
            return bag.types


def large_cloud_profile(segment_size):
    if (variable := profile_variable(os.environ)) is None:
        return {}
    profile = re.sub(r"(?<=<segment_size>)\d+", str(segment_size), (CONFIG / "fastdds.xml").read_text())
    return {variable: write_scratch("fastdds.xml", profile)}


def adapted_layout(namespace, config, localizes, extends):
    """The shipped layout, with this node's topics and frames. In a saved map, it shows that one instead of the live."""
    layout = yaml.safe_load((CONFIG / "dlio.rviz").read_text())
    scene = layout["Visualization Manager"]
    scene["Global Options"]["Fixed Frame"] = config.frames.map if localizes else config.frames.odom
    followed = f"{namespace}/dlio_view".lstrip("/") if config.node.publish_tf else config.frames.base or "base_link"
    for view in (scene["Views"]["Current"], *scene["Views"]["Saved"]):
        view["Target Frame"] = followed
    for display in scene["Displays"]:
        if "Topic" in display:
            display["Topic"]["Value"] = namespace + display["Topic"]["Value"]
        if localizes:
            display["Enabled"] = {"Map": extends, "Saved map": True}.get(display["Name"], display["Enabled"])
    return layout


def write_scratch(name, content):
    """A file that lasts as long as the launch. What is no text is written as YAML."""
    path = Path(tempfile.mkdtemp(prefix="dlio-launch-")) / name
    atexit.register(shutil.rmtree, path.parent, ignore_errors=True)
    path.write_text(content if isinstance(content, str) else yaml.safe_dump(content, sort_keys=False))
    return str(path)
