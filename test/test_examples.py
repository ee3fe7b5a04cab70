"""The example files for other packages, and the advice on installing."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from dlio_py import DlioError, load_config
from dlio_py.common import extras

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"


def test_the_nav2_overlay_replaces_the_sources_and_keeps_the_rest(tmp_path):
    base = {"collision_monitor": {"ros__parameters": {"observation_sources": ["scan"], "source_timeout": 1.0}}}
    (tmp_path / "base.yaml").write_text(yaml.safe_dump(base))
    command = [sys.executable, EXAMPLES / "merge_parameters.py", tmp_path / "base.yaml", EXAMPLES / "nav2.yaml"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    monitor = yaml.safe_load(text)["collision_monitor"]["ros__parameters"]
    assert (monitor["observation_sources"], monitor["source_timeout"]) == (["cloud"], 1.0)
    assert text.count("topic: /dlio/cloud") == 5 and "&" not in text


def test_the_merged_file_has_no_placeholder_and_docks_by_our_odometry(tmp_path):
    (tmp_path / "base.yaml").write_text("costmap:\n  keepout: {enabled: KEEPOUT_ZONE_ENABLED}\n  feedback: OPEN_LOOP\n")
    command = [sys.executable, EXAMPLES / "merge_parameters.py", tmp_path / "base.yaml", EXAMPLES / "nav2.yaml"]
    merged = yaml.safe_load(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
    assert merged["costmap"] == {"keepout": {"enabled": False}, "feedback": "OPEN_LOOP"}
    assert merged["docking_server"]["ros__parameters"]["odom_topic"] == "/dlio/odom"


def test_the_robot_localization_file_leaves_tf_to_the_ekf():
    assert not load_config(EXAMPLES / "robot_localization.yaml").node.publish_odom_tf
    ekf = yaml.safe_load((EXAMPLES / "robot_localization.yaml").read_text())["ekf_filter_node"]["ros__parameters"]
    assert ekf["publish_tf"] and len(ekf["odom0_config"]) == len(ekf["odom1_config"]) == 15


def test_every_page_gives_the_same_recipe():
    pages = ("README.md", "docs/install.md", "docs/tutorial.md")
    recipes = {re.search(r"rosdep install.*?setup\.bash", (ROOT / page).read_text(), re.DOTALL)[0] for page in pages}
    assert len(recipes) == 1


@pytest.mark.parametrize("module", ["open3d", "skimage.measure", "pymap3d", "laspy"])
def test_no_advice_replaces_numpy(module, monkeypatch):
    monkeypatch.setattr(extras, "is_installed", lambda _: False)
    with pytest.raises(DlioError, match=re.escape(f" numpy=={np.__version__}`")):
        extras.require(module, "This")
