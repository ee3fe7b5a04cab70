"""What users may rely on for good. A name here may gain company, but never change or go."""

import ast
import dataclasses
import inspect
import json
import re
from pathlib import Path

import pytest

import dlio_py
from dlio_py import DlioError, Estimate, Health, Map, Odometry, load_config, run
from dlio_py.cli.main import main
from dlio_py.estimator.estimate import RouteOffset
from dlio_py.mapping.grid import Grid
from dlio_py.mapping.mesh.chunks import Mesh
from dlio_py.mapping.planning import Distances
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.recording import simulate

ROOT = Path(__file__).parents[1]
ARGUMENTS = {
    run: "bag output config mesh save_map close_loops progress dense start duration keep_scans refine",
    dlio_py.export: "source output kinds config dense box every level neural",
    dlio_py.refine: "folders output config mesh dense keep_scans",
    dlio_py.read: "source config start duration",
    dlio_py.load_results: "folder",
    load_config: "path overrides",
    Odometry: "config",
    Odometry.add_imu: "self stamp_ns gyro accel",
    Odometry.add_scan: "self stamp_ns points times lidar intensity T_imu_lidar",
    Odometry.points: "self estimate",
    Odometry.add_wheels: "self stamp_ns velocity T_imu_wheels",
    Odometry.flush: "self",
    Map.load: "path",
    Map.save: "self path",
    Map.points: "self center radius",
    Map.distance: "self points",
    Map.signed_distance: "self points",
    Map.raycast: "self origins directions",
    Map.grid: "self min_height max_height storey",
    Map.mesh: "self",
}
FIELDS = {
    Estimate: "stamp_ns pose velocity angular_velocity covariance twist_covariance health weak_directions map_pose "
    "route_offset",
    RouteOffset: "along sideways heading",
    Distances: "distance gradient observed",
    Grid: "cells resolution origin",
    Mesh: "vertices triangles",
    dlio_py.LidarScan: "stamp_ns points times lidar intensity T_imu_lidar",
    dlio_py.ImuReading: "stamp_ns gyro accel",
    dlio_py.WheelReading: "stamp_ns velocity T_imu_wheels",
    dlio_py.GnssFix: "stamp_ns latitude longitude altitude sigmas antenna",
    dlio_py.Results: "stamps_ns poses health velocity angular_velocity sigma_m sigma_deg summary",
}
OPTIONS = {
    "run": "-o --output --map --extend --close-loops --gnss --mesh --dense --no-map --config --set --start --duration "
    "--keep-scans --refine",
    "refine": "-o --output --mesh --dense --keep-scans --config --set",
    "check": "--config --set --start --duration",
    "evaluate": "--truth -o --output",
    "export": "-o --output --mesh --cloud --grid --slice --config --set --plan --scans --dense --box --every --level "
    "--neural",
    "view": "--picture",
    "demo": "-o --output --config --set",
}
PARAMETERS = {
    "lidars.main": "topic translation rotation_xyzw time_offset point_times time_unit time_origin",
    "imu": "topic accel_unit gyro_unit gyro_noise accel_noise estimate_time_offset estimate_extrinsic "
    "follow_elevators gyro_signs accel_signs accel_bias use_accel",
    "frames": "base odom map",
    "scan": "min_range max_range body_min body_max range_noise bearing_noise",
    "registration": "residual points use_intensity",
    "map": "cell_size mask_bits truncation_cells window_radius keyframe_distance keyframe_angle carve path "
    "initial_pose save_directory save_on_exit close_loops extend keep unit autosave",
    "slice": "height extent",
    "grid": "min_height max_height storey",
    "node": "publish_tf player ceilings publish_odom_tf autostart",
    "wheels": "topic",
    "gnss": "enabled topic translation time_offset origin",
    "dense": "voxel_size crs",
}
FILES = (
    "trajectory.tum summary.json states.csv report.png map.dlio map.pcd map.yaml map.pgm report.html trajectory.kitti"
)
SUMMARY = (
    "bags base_frame lidars imu wheels scans health doubtful counts duration path_length segments interrupted "
    "compute_seconds wall_seconds findings warnings config origin files missing checksums"
)
STATES = "stamp,health,vx,vy,vz,wx,wy,wz,sigma_m,sigma_deg,weak"
NODE_NAMES = (
    "odom odom_imu cloud path map grid slice slice_cloud mesh robot saved_map map_pose route_offset corrected_path "
    "corrected_map origin reset save_map scan site_grid map_pose_with_covariance pause_mapping localize load_map"
)
LAUNCH_ARGUMENTS = (
    "lidar_topic imu_topic config_file namespace namespace_tf rviz bag use_sim_time map close_loops gnss extend "
    "odom_topic autosave publish_odom_tf autostart"
)


def public_names(thing):
    return " ".join(name for name in dir(thing) if not name.startswith("_"))


def test_names():
    assert dlio_py.__all__ == [
        *("Config", "DlioError", "Estimate", "Health", "Map", "Odometry", "load_config", "run"),
        *("Distances", "Grid", "Mesh", "RouteOffset"),
        *("GnssFix", "ImuReading", "LidarScan", "Results", "WheelReading", "load_results", "read"),
        *("export", "refine"),
    ]
    assert all(getattr(dlio_py, kind.__name__) is kind for kind in FIELDS)
    assert all(getattr(dlio_py, name).__name__ == name for name in dlio_py.__all__)
    assert public_names(Odometry()) == "add_imu add_scan add_wheels flush map points"
    assert public_names(Odometry().map) == "cell_size distance grid load mesh points raycast save signed_distance"
    assert [health.value for health in Health] == ["tracking", "weak", "lost"]


@pytest.mark.parametrize("function", ARGUMENTS)
def test_arguments(function):
    assert " ".join(inspect.signature(function).parameters) == ARGUMENTS[function]


@pytest.mark.parametrize("kind", FIELDS)
def test_results(kind):
    names = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else kind._fields
    assert " ".join(names) == FIELDS[kind]


@pytest.mark.parametrize("command", OPTIONS)
def test_options(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(OPTIONS[command].split()) <= set(re.findall(r"-[\w-]+", capsys.readouterr().out))


def test_parameters():
    load_config(overrides={f"{group}.{name}": None for group, names in PARAMETERS.items() for name in names.split()})
    with pytest.raises(DlioError, match="Unknown parameter"):
        load_config(overrides={"map.gone": None})


def test_result_files(tmp_path):
    summary = run(write_bag(tmp_path / "bag", messages(simulate(1.5))), out := tmp_path / "out")
    assert set(FILES.split()) <= {file.name for file in out.iterdir()}
    assert set(SUMMARY.split()) <= summary.keys() == json.loads((out / "summary.json").read_text()).keys()
    assert (out / "states.csv").read_text().startswith(STATES)


def strings_in(*paths):
    nodes = (node for path in paths for node in ast.walk(ast.parse(path.read_text())))
    return {node.value for node in nodes if isinstance(node, ast.Constant)}


def test_names_in_ros():
    """By the source, so that it runs without ROS too. test/ros tries what they do."""
    assert {f"~/{name}" for name in NODE_NAMES.split()} <= strings_in(*ROOT.glob("dlio_py/ros/**/*.py"))
    assert set(LAUNCH_ARGUMENTS.split()) <= strings_in(ROOT / "launch/dlio.launch.py")


def test_extras():
    nodes = ast.walk(ast.parse((ROOT / "setup.py").read_text()))
    (extras,) = (node.value for node in nodes if isinstance(node, ast.keyword) and node.arg == "extras_require")
    assert {"open3d", "gtsam", "velodyne", "test", "dev"} <= {key.value for key in extras.keys}


def test_a_config_of_the_first_release_loads():
    config = load_config(ROOT / "test/data/version-1.yaml")
    assert config.lidars["front"].translation == (0.1, 0.0, 0.2)
    assert (config.imu.gyro_unit, config.map.window_radius, config.node.publish_tf) == ("deg/s", 90.0, False)
