"""No command overwrites an input, or loses a result without a word; and one product's failure costs no other."""

import errno
import json
import os
import resource
import shutil
import subprocess
import sys

import numpy as np
import pytest

from dlio_py import DlioError, Map, run
from dlio_py.cli.main import main
from dlio_py.common import extras
from dlio_py.common.scratch import Scratch
from dlio_py.mapping import grid
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.recording import START_NS, simulate

has_mesher = pytest.mark.skipif(not extras.is_installed("skimage"), reason="no scikit-image")
has_gtsam = pytest.mark.skipif(not extras.is_installed("gtsam"), reason="no gtsam")


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    return write_bag(tmp_path_factory.mktemp("bags") / "bag", messages(simulate(4.0)))


@pytest.fixture(scope="module")
def first(bag):
    run(bag, bag.parent / "first", dense="survey.ply", mesh=extras.is_installed("skimage"))
    return bag.parent / "first"


@pytest.fixture
def site(first, tmp_path):
    return shutil.copytree(first, tmp_path / "site")


def dlio(*arguments):
    return main(list(map(str, arguments)))


def contents(folder):
    return {file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def no_room(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_a_given_map_is_never_overwritten(bag, first, site, capsys, link):
    given = site / "survey.ply"
    if link:
        link(given, given := site.parent / "other.ply")
    assert dlio("run", bag, "-o", site, "--map", given, "--dense", "survey.ply") == 2
    assert "which is an input" in capsys.readouterr().err and contents(site) == contents(first)


def test_nor_is_a_configuration(bag, tmp_path):
    (config := tmp_path / "map.yaml").write_text("scan: {max_range: 50}")
    assert dlio("run", bag, "-o", tmp_path, "--config", config) == 2 and config.read_text().startswith("scan")


def test_localizing_in_place_keeps_the_mapping_run(bag, first, site, capsys):
    for _ in range(2):
        assert dlio("run", bag, "-o", site, "--map", site) == 0
    assert contents(first) <= contents(site) and "localization" in json.loads((site / "summary.json").read_text())
    assert capsys.readouterr().err.count("Moved the earlier") == 1 and (site / "earlier-1/trajectory.tum").exists()


@has_mesher
def test_exporting_in_place_keeps_the_fine_mesh(first, site, capsys):
    assert dlio("export", site, "-o", site, "--mesh") == 0
    assert contents(first) < contents(site) and "coarser" in capsys.readouterr().err
    assert dlio("export", site, "-o", site, "--mesh") == 0 and not (site / "earlier-2").exists()


@has_mesher
def test_files_that_a_run_leaves_in_place_are_still_known_as_results(bag, first, site):
    assert dlio("run", bag, "-o", site, "--map", site) == dlio("export", site, "-o", site, "--mesh") == 0
    assert contents(first) < contents(site) and dlio("run", bag, "-o", site) == 0 and not (site / "survey.ply").exists()


def test_a_plain_rerun_says_what_it_replaces_and_removes_and_keeps_an_edited_grid(bag, site, capsys):
    (site / "map.pgm").write_text("with keep-out zones")
    assert dlio("run", bag, "-o", site) == 0
    said = capsys.readouterr()
    assert "Replaced the earlier map.dlio" in said.out and "survey.ply of the earlier run" in said.err
    assert os.listdir(site / "earlier-1") == ["map.pgm"] and not (site / "survey.ply").exists()


def test_an_interrupted_run_keeps_the_whole_one(bag, first, site):
    with pytest.raises(KeyboardInterrupt):
        run(bag, site, progress=lambda done, _: done == 20 and os.kill(os.getpid(), 2))
    assert contents(first) < contents(site)


@has_mesher
def test_a_full_temporary_disk_loses_no_earlier_result(bag, first, site, capsys, monkeypatch):
    monkeypatch.setattr(Scratch, "put", no_room)
    assert dlio("run", bag, "-o", site, "--dense", "survey.ply", "--mesh") == 4
    assert {(first / name).read_bytes() for name in ("survey.ply", "mesh.ply")} <= contents(site)
    assert "Missing: survey.ply, the fine mesh" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("writer", "names"),
    [
        ("write_report", {"report.png"}),
        ("write_page", {"report.html"}),
        ("write_map", {"map.dlio"}),
        ("write_grid", {"map.yaml", "map.pgm"}),
    ],
)
def test_one_product_that_fails_costs_no_other(bag, tmp_path, monkeypatch, writer, names):
    monkeypatch.setattr(f"dlio_py.tools.writing.{writer}", lambda *_: 1 / 0)
    with pytest.raises(DlioError, match="The other results are written"):
        run(bag, tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["missing"].keys() == names and len(summary["files"]) == 10 - len(names) == len(os.listdir(tmp_path))


@has_gtsam
@pytest.mark.parametrize("part", ["add", "update", "tiled_map"])
def test_a_back_end_that_fails_leaves_the_odometry(bag, first, tmp_path, monkeypatch, part):
    monkeypatch.setattr(f"dlio_py.backend.backend.Backend.{part}", lambda *_, **__: no_room())
    assert dlio("run", bag, "-o", tmp_path, "--close-loops") == 4
    assert (tmp_path / "trajectory.tum").read_text() == (first / "trajectory.tum").read_text()


def test_the_trajectory_survives_a_limit_on_the_size_of_files(bag, first, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    command = [sys.executable, "-m", "dlio_py", "run", bag, "-o", tmp_path]
    done = subprocess.run(command, preexec_fn=limit, capture_output=True, text=True)
    assert done.returncode == 4 and "File too large" in done.stderr and "staging" not in done.stderr
    assert len(np.loadtxt(tmp_path / "trajectory.tum")) == 40


def test_a_bag_may_have_any_name(bag, tmp_path):
    assert "report.png" in run(shutil.copytree(bag, tmp_path / "é\nb\t\x1b"), tmp_path / "out")["files"]


def test_a_grid_past_the_limit_is_refused(first, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(grid, "MOST_CELLS", 1000)
    assert dlio("export", first, "-o", tmp_path, "--grid", "--cloud") == 4 and os.listdir(tmp_path) == ["map.pcd"]
    assert "over 1,000 cells" in capsys.readouterr().err
    with pytest.raises(DlioError, match="spans"):
        Map.load(first / "map.dlio").grid()


def test_a_parameter_without_effect_is_named(bag, first, tmp_path, capsys):
    settings = ["--set", "map.cell_size=0.05", "--set", "grid.max_height=1", "--set", "slice.height=1"]
    assert dlio("export", first, "-o", tmp_path, "--grid", *settings) == 0
    assert [line.split("`")[1] for line in capsys.readouterr().err.splitlines()] == [
        "--set map.cell_size",
        "--set slice.height",
    ]
    settings = ["--set", "map.keyframe_angle=2", "--set", "dense.voxel_size=0.1", "--set", "node.publish_tf=false"]
    assert dlio("run", bag, "-o", tmp_path / "run", *settings) == 0
    assert capsys.readouterr().err.count("has no effect") == 2


@pytest.mark.parametrize(("later", "words"), [(3 * 86400, "3 days apart"), (1.2, "at the same time"), (4.0, None)])
def test_separate_recordings_are_named_with_the_commands_that_join_them(bag, tmp_path, later, words):
    other = write_bag(tmp_path / "next day", messages(simulate(4.0, start_ns=START_NS + round(later * 1e9))))
    summary = run([bag, other], tmp_path / "out")
    said = " ".join(summary["warnings"])
    assert ("separate recordings" in said) == bool(words) and len(summary["segments"]) == 1 + (later < 4)
    assert not words or (words in said and f"'{other}' -o both --map first --extend" in said and "cable" not in said)


def test_a_split_bag_that_repeats_its_static_transforms_is_one_recording(tmp_path):
    rows = messages(simulate(6.0))
    parts = [write_bag(tmp_path / "a", rows[:700]), write_bag(tmp_path / "b", rows[:1] + rows[700:], "mcap")]
    assert not run(parts, tmp_path / "out")["warnings"]
