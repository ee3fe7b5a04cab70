"""The package as pip and colcon install it, and the files that it ships."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
import yaml

from dlio_py.config.loader import load_config

ROOT = Path(__file__).parents[1]
SHIPPED = ("dlio_py", "launch", "config", "resource", "package.xml", "setup.py", "setup.cfg", "pyproject.toml")
PIP = (sys.executable, "-m", "pip")
OFFLINE = ("--no-index", "--no-deps", "--no-build-isolation")


def run(*command, cwd, **environment):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | environment
    result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=280)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def site_of(prefix):
    return next(prefix.glob("**/*-packages/dlio_py")).parent


def assert_complete(prefix):
    def files(folder, pattern):
        return {path.relative_to(folder) for path in folder.glob(pattern)}

    assert files(site_of(prefix), "dlio_py/**/*.py") == files(ROOT, "dlio_py/**/*.py")
    for pattern in ("config/*", "launch/*.py", "package.xml"):
        assert files(prefix / "share/dlio_py", pattern) == files(ROOT, pattern)
    assert (prefix / "share/ament_index/resource_index/packages/dlio_py").exists()


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "source"
    folder.mkdir()
    for name in SHIPPED:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, folder / name)
    return folder


def as_wheel(source):
    run(*PIP, "wheel", *OFFLINE, ".", cwd=source)
    return str(next(source.glob("*.whl")))


def as_git_url(source):
    for command in (["init"], ["add", "."], ["-c", "user.name=test", "-c", "user.email=test", "commit", "-m", "all"]):
        run("git", *command, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize(("requirement", "command"), [(as_wheel, "demo"), (as_git_url, "--help")])
def test_pip_puts_both_commands_on_the_path(source, tmp_path, requirement, command):
    prefix = tmp_path / "prefix"
    run(*PIP, "install", *OFFLINE, "--ignore-installed", "--prefix", prefix, requirement(source), cwd=tmp_path)
    assert_complete(prefix)
    (dlio,) = prefix.glob("**/bin/dlio")
    assert os.access(dlio.with_name("dlio_node"), os.X_OK)
    assert run(dlio, command, cwd=tmp_path, PYTHONPATH=str(site_of(prefix)))


def test_colcons_install_step_puts_both_commands_where_ros2_run_looks(source, tmp_path):
    prefix = tmp_path / "install"
    install = ("install", "--prefix", prefix, "--record", "log", "--single-version-externally-managed")
    run(sys.executable, "setup.py", *install, cwd=source)
    assert_complete(prefix)
    assert os.access(prefix / "lib/dlio_py/dlio_node", os.X_OK)
    assert "run" in run(prefix / "lib/dlio_py/dlio", "--help", cwd=tmp_path, PYTHONPATH=str(site_of(prefix)))


def test_the_manifest_is_valid_and_names_what_the_node_imports():
    package = pytest.importorskip("catkin_pkg.package").parse_package(str(ROOT), warnings=(warnings := []))
    assert not warnings and package.get_build_type() == "ament_python"
    declared = {dependency.name.removesuffix("_py") for dependency in package.exec_depends} | {"dlio_py", "numpy"}
    lines = (line.split() for path in (ROOT / "dlio_py/ros").rglob("*.py") for line in path.read_text().splitlines())
    imported = {words[1].partition(".")[0] for words in lines if words[:1] == ["from"] and words[2:3] == ["import"]}
    assert imported - sys.stdlib_module_names - {"sensor_msgs_py"} <= declared


@pytest.mark.parametrize("name", ["ouster", "velodyne", "livox_mid360", "hesai", "robosense_airy", "unitree_l2"])
def test_a_sensor_config_loads_as_it_is_and_with_its_extrinsic_uncommented(name, tmp_path):
    path = ROOT / "config" / f"{name}.yaml"
    assert load_config(path).lidars["main"].topic.startswith("/")
    text = path.read_text().replace("# translation:", "translation:").replace("# rotation_xyzw:", "rotation_xyzw:")
    (tmp_path / "edited.yaml").write_text(text)
    assert len(load_config(tmp_path / "edited.yaml").lidars["main"].rotation_xyzw) == 4


def test_the_rviz_layout_shows_the_main_outputs():
    displays = yaml.safe_load((ROOT / "config/dlio.rviz").read_text())["Visualization Manager"]["Displays"]
    shown = {display.get("Topic", {}).get("Value", display["Name"]) for display in displays if display["Enabled"]}
    assert shown >= {"/dlio/cloud", "/dlio/map", "/dlio/slice_cloud", "/dlio/path", "/dlio/robot", "TF"}


def test_the_dds_profile_has_room_for_large_clouds():
    assert int(ElementTree.parse(ROOT / "config/fastdds.xml").findtext(".//{*}segment_size")) > 10 * 6 * 2**20
