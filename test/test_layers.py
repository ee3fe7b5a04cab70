"""Imports point down only, and each layer needs no more than it says."""

import ast
import importlib.util
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "dlio_py"
LAYERS = (  # from the top; those on one line are independent, except on the last
    ("__main__",),
    ("cli", "ros"),
    ("__init__", "estimator"),
    ("api",),
    ("tools",),
    ("sources", "survey"),
    ("bags", "sim"),
    ("warmup",),
    ("pipeline",),
    ("backend",),
    ("localization",),
    ("mapping",),
    ("odometry",),
    ("sensors",),
    ("field",),
    ("config", "common", "jit"),
)
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
ROS = ("rclpy", "rcl_interfaces", "builtin_interfaces", "tf2_ros", "sensor_msgs_py", "launch", "launch_ros")
HEAVY = {"rosbags", "matplotlib", "tqdm", "open3d", "skimage", "dask", "laspy", "plotly", "velodyne_decoder"}
SOURCES = sorted(PACKAGE.rglob("*.py"))


def layer_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def loaded_by(modules):
    code = f"import sys, {', '.join(modules)}; print(*sys.modules)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stderr
    return {name.partition(".")[0] for name in result.stdout.split()}


def test_imports_point_down():
    assert {layer_of(path) for path in SOURCES} <= DEPTH.keys(), "give each new top-level module a place in LAYERS"
    wrong = []
    for path in SOURCES:
        own = layer_of(path)
        for name in imports_of(path):
            if name.startswith("dlio_py."):
                other = name.split(".")[1] if name.split(".")[1] in DEPTH else "__init__"
                if other != own and DEPTH[other] <= DEPTH[own] and other not in LAYERS[-1]:
                    wrong.append(f"{path.relative_to(PACKAGE)} imports {name}")
    assert not wrong


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(str(path.relative_to(PACKAGE)))
    assert not {name: paths for name, paths in homes.items() if len(paths) > 1}


def test_only_the_ros_layer_imports_ros():
    for path in SOURCES:
        packages = {name.partition(".")[0] for name in imports_of(path)}
        ros = {name for name in packages if name in ROS or name.endswith(("_msgs", "_srvs"))}
        assert layer_of(path) == "ros" or not ros, path


def test_the_engine_imports_no_optional_library():
    engine = [path for path in SOURCES if DEPTH[layer_of(path)] >= DEPTH["pipeline"]]
    modules = [".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts) for path in engine]
    assert not HEAVY & loaded_by(name.removesuffix(".__init__") for name in modules)


@pytest.mark.skipif(not importlib.util.find_spec("rclpy"), reason="no rclpy")
def test_the_node_imports_no_bag_or_plotting_library():
    assert not HEAVY & loaded_by(["dlio_py.ros.node"])
