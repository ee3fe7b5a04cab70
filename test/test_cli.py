"""`dlio run` and `dlio demo`, from the bag to the files."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dlio_py.cli.main import main
from dlio_py.common.geometry import transform
from dlio_py.config.loader import load_config
from dlio_py.sim.devices import Lidar
from dlio_py.sim.messages import TF_TOPIC, messages, write_bag
from dlio_py.sim.recording import simulate
from dlio_py.tools.demo import trajectory_error
from dlio_py.tools.run import run

RECORDING = simulate(3.0, lidars=[Lidar(T_imu_lidar=transform((0.1, 0.0, 0.2), (0, 0, 1, 0)))])
STAMPED = messages(RECORDING)
RESULTS = {"trajectory.tum", "states.csv", "summary.json", "report.png", "report.html", "trajectory.kitti"}


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    return write_bag(tmp_path_factory.mktemp("cli") / "bag", STAMPED)


def dlio(*arguments):
    return main(list(map(str, arguments)))


def summary_in(output):
    return json.loads((output / "summary.json").read_text())


def test_a_run_needs_no_configuration(bag, tmp_path, capsys):
    assert dlio("run", bag, "-o", tmp_path) == 0
    summary, printed = summary_in(tmp_path), capsys.readouterr()
    assert RESULTS <= set(summary["files"]) == set(os.listdir(tmp_path))
    assert summary["scans"] == sum(summary["health"].values()) == 30
    assert summary["warnings"] == [] and not summary["interrupted"]
    assert 0 < summary["compute_seconds"] < summary["wall_seconds"]
    assert trajectory_error(RECORDING, tmp_path / "trajectory.tum") < 0.03
    assert "/lidar/points" in printed.out and "/imu/data" in printed.out and "30/30" in printed.err


def test_set_overrides_the_file_and_the_summary_gives_both_back(bag, tmp_path):
    (tmp_path / "robot.yaml").write_text("map.cell_size: 0.5\nscan.max_range: 40")
    assert dlio("run", bag, "-o", tmp_path, "--config", tmp_path / "robot.yaml", "--set", "map.cell_size=0.3") == 0
    (tmp_path / "used.json").write_text(json.dumps(summary_in(tmp_path)["config"]))
    assert load_config(tmp_path / "used.json") == load_config(None, {"map.cell_size": 0.3, "scan.max_range": 40})


def test_a_late_tf_static_counts_from_the_start(tmp_path):
    late = [*STAMPED[1:], (TF_TOPIC, STAMPED[-1][1] + 1, STAMPED[0][2])]
    assert run(write_bag(tmp_path / "bag", late, "mcap"), tmp_path)["scans"] == 30
    assert trajectory_error(RECORDING, tmp_path / "trajectory.tum") < 0.03


def test_a_jump_back_in_time_keeps_both_parts(tmp_path):
    again = [(topic, arrival + 3_100_000_000, message) for topic, arrival, message in STAMPED]
    summary = run(write_bag(tmp_path / "bag", STAMPED + again), tmp_path)
    assert summary["segments"] == [1, 31] and any("line 31" in warning for warning in summary["warnings"])
    rows = np.loadtxt(tmp_path / "trajectory.tum")
    np.testing.assert_allclose(rows[:30], rows[30:], atol=0.02, rtol=0)


@pytest.mark.parametrize(
    ("dropped", "arguments", "message"),
    [
        (TF_TOPIC, [], "rotation_xyzw"),
        ("/lidar/points", [], "PointCloud2"),
        (None, ["--set", "map.celsize=1"], "map.cell_size"),
        (None, ["--set", "imu.topic=/absent"], "/absent"),
        (None, ["--config", "absent.yaml"], "absent.yaml"),
        (None, ["-o", __file__], "not a folder"),
    ],
)
def test_bad_input_gives_status_2_and_spares_earlier_results(tmp_path, capsys, dropped, arguments, message):
    bag = write_bag(tmp_path / "bag", [stamped for stamped in STAMPED if stamped[0] != dropped])
    earlier = tmp_path / "out" / "trajectory.tum"
    earlier.parent.mkdir()
    earlier.write_text("earlier")
    assert dlio("run", bag, "-o", earlier.parent, *arguments) == 2
    assert message in capsys.readouterr().err
    assert os.listdir(earlier.parent) == [earlier.name] and earlier.read_text() == "earlier"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_keeps_what_was_computed(bag, tmp_path, number):
    with pytest.raises(KeyboardInterrupt):
        run(bag, tmp_path, progress=lambda done, total: done == 20 and signal.raise_signal(number))
    summary = summary_in(tmp_path)
    assert summary["interrupted"] and summary["scans"] == len(np.loadtxt(tmp_path / "trajectory.tum")) == 20
    assert RESULTS.issubset(os.listdir(tmp_path))


def test_the_demo_prints_a_small_error_and_replaces_only_its_own_bag(tmp_path, capsys):
    write_bag(tmp_path / "bag", STAMPED[:5])
    assert dlio("demo", "-o", tmp_path) == 0
    assert float(capsys.readouterr().out.split()[-2]) < 0.03
    assert len(np.loadtxt(tmp_path / "truth.tum")) == summary_in(tmp_path)["scans"] == 150
    (tmp_path / "bag" / "metadata.yaml").write_text("someone else's")
    assert dlio("demo", "-o", tmp_path) == 2
    assert (tmp_path / "bag" / "metadata.yaml").read_text() == "someone else's"


@pytest.mark.parametrize(("option", "expected"), [("--help", "usage: dlio"), ("--version", "dlio 0.")])
def test_help_and_version_load_no_numpy(option, expected):
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "dlio_py", option], capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.startswith(expected)
    assert "numpy" not in done.stderr


def test_on_dask_a_bad_bag_does_not_stop_the_rest(tmp_path):
    pytest.importorskip("distributed")
    bags, results = tmp_path / "bags", tmp_path / "results"
    write_bag(bags / "a", STAMPED)
    (bags / "b.mcap").write_text("not a bag")
    write_bag(bags / "c", STAMPED, "mcap")
    example = Path(__file__).parents[1] / "examples" / "reprocess_with_dask.py"
    done = subprocess.run([sys.executable, example, bags, results], capture_output=True, text=True, timeout=250)
    first, bad, last = done.stdout.splitlines()
    assert (done.returncode, first, last) == (1, "a: 30 poses", "c: 30 poses")
    assert bad.startswith("b.mcap: failed") and "is not a bag" in bad
    assert (results / "a" / "trajectory.tum").read_text() == (results / "c" / "trajectory.tum").read_text()


def test_a_map_may_be_given_by_the_folder_of_its_run(bag, tmp_path):
    assert dlio("run", bag, "-o", tmp_path / "first") == 0
    assert dlio("run", bag, "-o", tmp_path / "again", "--map", tmp_path / "first") == 0
    assert summary_in(tmp_path / "again")["config"]["map"]["path"] == str(tmp_path / "first/map.dlio")


def test_the_command_writes_the_same_files_as_the_function(bag, tmp_path):
    """Only the command writes its grid in a second process."""
    subprocess.run([sys.executable, "-m", "dlio_py", "run", bag, "-o", tmp_path / "command"], check=True, timeout=250)
    assert run(bag, tmp_path / "function")["files"] == summary_in(tmp_path / "command")["files"]
    for name in ("trajectory.tum", "map.dlio", "map.pcd", "map.yaml", "map.pgm"):
        assert (tmp_path / "command" / name).read_bytes() == (tmp_path / "function" / name).read_bytes()
