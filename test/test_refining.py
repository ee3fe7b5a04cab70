"""`dlio refine` and `dlio run --refine`: their files, and what they refuse."""

import json
import os
import shutil
import signal
from dataclasses import replace

import laspy
import numpy as np
import pytest

from dlio_py import DlioError, export, load_config, load_results, refine, run
from dlio_py.cli.main import main
from dlio_py.common.geometry import apply
from dlio_py.mapping.cloud_reader import CloudFile
from dlio_py.mapping.store import MapFile
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.recording import START_NS, simulate
from dlio_py.sim.world import GROUND, Box, World, room
from dlio_py.survey.run_file import read_survey
from dlio_py.tools.refining import untied_breaks

pytest.importorskip("gtsam")
YARD = World([GROUND, *(Box((x, y, 1), (1.5, 2.5, 2)) for x, y in ((9, 3), (-7, 6), (2, -11), (-12, -5)))])
RECORDINGS = {
    "monday": simulate(4.0),
    "friday": simulate(4.0, seed=1, start_ns=START_NS + 4 * 86400 * 10**9),
    "yard": simulate(2.0, YARD),
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for name, recording in RECORDINGS.items():
        run(write_bag(folder / f"{name}-bag", messages(recording)), folder / name, save_map=False, keep_scans=True)
    return folder


@pytest.fixture(scope="module")
def both(runs):
    given = [runs / name for name in ("monday", "yard", "friday")]
    refine(given, runs / "both", {"dense.voxel_size": 0.1}, dense="dense.las", keep_scans=True)
    return runs / "both"


def dlio(*arguments):
    return main(list(map(str, arguments)))


def test_runs_that_overlap_are_written_in_their_order_and_the_other_is_named(runs, both):
    results, summary = load_results(both), load_results(both).summary
    assert summary["segments"] == [1, 41] and summary["duration"] == pytest.approx(7.8, abs=0.01)
    assert summary["runs"] == [str(runs / name) for name in ("monday", "yard", "friday")]
    assert summary["left_out"] == [str(runs / "yard")]
    assert any(str(runs / "yard") in warning for warning in summary["warnings"])
    assert RECORDINGS["monday"].ate([*results.stamps_ns[:40]] * 2, results.poses[:, :3, 3]) < 0.02
    assert {"appeared.pcd", "gone.pcd", "report.html", "map.pgm"} < {*summary["files"]} == {*os.listdir(both)}
    cloud = laspy.read(both / "dense.las")
    assert ((cloud.gps_time > cloud.gps_time.min() + 86400) + 1 == cloud.point_source_id).all()


def test_the_result_exports_as_on_the_day(both, tmp_path):
    export(both, tmp_path, ["grid", "scans"], dense="dense.las")
    assert (tmp_path / "map.pgm").read_bytes() == (both / "map.pgm").read_bytes()
    assert laspy.read(tmp_path / "dense.las").points == laspy.read(both / "dense.las").points
    assert [len(list(folder.glob("*.pcd"))) for folder in tmp_path.glob("scans-[12]")] == [40, 40]


def test_its_map_can_be_extended(runs, both, tmp_path):
    assert (np.diff(MapFile(both / "map.dlio").route["index"]) > 0).all()
    summary = run(runs / "friday-bag", tmp_path, load_config(None, {"map.path": str(both), "map.extend": True}))
    assert len(read_survey(tmp_path).runs) == 3 and not summary["warnings"]
    assert np.abs(load_results(tmp_path).poses - load_results(both).poses[40:]).max() < 0.05


def test_a_run_that_is_given_twice_counts_once(runs, both, tmp_path, capsys):
    assert dlio("refine", runs / "friday", both, runs / "friday", "-o", tmp_path) == 0
    said = capsys.readouterr().err
    assert said.count("used once") == 2 and "80/80 scans compared" in said
    results = load_results(tmp_path)
    assert results.summary["segments"] == [1, 41] and results.stamps_ns[0] > results.stamps_ns[-1]


def test_what_appeared_is_of_the_latest_run_whatever_the_order(runs, tmp_path):
    crate = Box((0.0, -3.6, 0.6), (1.2, 1.0, 1.2))
    later = simulate(3.0, room().plus(crate), seed=2, start_ns=START_NS + 10**13)
    run(write_bag(tmp_path / "bag", messages(later)), tmp_path / "later", save_map=False, keep_scans=True)
    refine([tmp_path / "later", runs / "monday"], out := tmp_path / "out")
    appeared, gone_count = CloudFile(str(out / "appeared.pcd")), (out / "gone.pcd").stat().st_size // 16
    points = apply(later.truth(later.start_ns), np.concatenate(list(appeared.pieces()))[:, :3])
    assert (crate.distance(points) < 0.15).mean() > 0.9 and appeared.count > 100 > gone_count
    run(tmp_path / "bag", out, save_map=False)
    assert (out / "earlier-1/appeared.pcd").exists()  # a single run does not replace a joined map


def test_a_run_is_refined_alike_on_the_day_and_later(runs, tmp_path):
    assert dlio("run", runs / "monday-bag", "-o", tmp_path / "day", "--refine") == 0
    later, day = refine(runs / "monday", tmp_path / "later"), load_results(tmp_path / "day").summary
    assert "refinement" in day and day["files"] == later["files"] and day.keys() <= later.keys()
    for name in ("trajectory.tum", "odometry.tum", "states.csv", "map.dlio"):
        assert (tmp_path / "day" / name).read_bytes() == (tmp_path / "later" / name).read_bytes()
    assert (tmp_path / "day/odometry.tum").read_bytes() == (runs / "monday/trajectory.tum").read_bytes()


def test_a_jump_back_in_time_is_named_and_the_part_before_it_stays(runs, tmp_path):
    once = messages(simulate(2.0))
    bag = write_bag(tmp_path / "bag", once + [(topic, at + 3 * 10**9, message) for topic, at, message in once])
    run(bag, twice := tmp_path / "twice", save_map=False, keep_scans=True)
    (warning,) = refine(twice, tmp_path / "alone")["warnings"]
    assert "new origin at line 21" in warning
    np.testing.assert_allclose(load_results(tmp_path / "alone").poses[:20], load_results(twice).poses[:20], atol=1e-9)
    (warning,) = refine([runs / "friday", twice], tmp_path / "joined")["warnings"]
    assert str(twice) in warning and "20 poses before that are left out" in warning


def test_a_new_map_that_nothing_ties_to_the_old_one_is_named(runs, tmp_path):
    (broken,) = read_survey(runs / "monday").runs
    broken = replace(broken, steps=broken.steps.copy())
    broken.steps["is_new_map"][20] = True
    before, after = broken.steps["stamp_ns"][[5, 20]] / 1e9
    fixes = np.zeros(2, broken.fixes.dtype)
    fixes["stamp_ns"] = broken.steps["stamp_ns"][[5, 30]]
    links = [{"runs": [0, 1], "stamps": [0.0, stamp]} for stamp in (before, after)]
    loop = {"earlier": before, "later": after, "run": 1}

    def untied(run=broken, loops=(), links=()):
        return untied_breaks(run, 1, {"loops": loops, "links": links})

    assert untied() == untied(loops=[loop | {"run": 0}], links=links[:1]) == [pytest.approx(2.0)]
    assert untied(loops=[loop]) == untied(links=links) == untied(replace(broken, fixes=fixes)) == []
    indoors, outdoors = simulate(1.5, imu=None), simulate(3.0, YARD, imu=None, start_ns=START_NS + 15 * 10**8)
    bag = write_bag(tmp_path / "bag", messages(replace(indoors, scans=indoors.scans + outdoors.scans)))
    run(bag, tmp_path / "carried", save_map=False, keep_scans=True)
    assert any("began a new map" in warning for warning in refine(tmp_path / "carried", tmp_path / "out")["warnings"])


def test_a_run_that_leaves_the_frame_of_its_given_map_says_so(runs, tmp_path):
    run(runs / "monday-bag", tmp_path / "map", duration=2.0)
    config = load_config(None, {"map.path": str(tmp_path / "map")})
    run(runs / "friday-bag", later := tmp_path / "later", config, keep_scans=True)
    (warning,) = refine(later, tmp_path / "alone")["warnings"]
    assert "frame of their own" in warning
    assert not refine([runs / "monday", later], tmp_path / "joined")["warnings"]


def test_the_scans_of_another_run_in_the_output_folder_are_set_aside(runs, tmp_path):
    refine(runs / "yard", other := shutil.copytree(runs / "friday", tmp_path / "friday"))
    assert (other / "earlier-1/run.scans").read_bytes() == (runs / "friday/run.scans").read_bytes()
    refine(runs / "yard", other)
    assert not (other / "earlier-2").exists()


def test_what_cannot_be_refined_is_refused_and_nothing_is_written(runs, tmp_path, capsys):
    out = "-o", tmp_path / "out"
    for words, arguments in {
        "is one of the runs": ("refine", runs / "monday", "-o", runs / "friday/../monday"),
        "--keep-scans": ("refine", runs / "monday", runs / "monday-bag", *out),
        f"overlap: {runs / 'monday'}, {runs / 'yard'}": ("refine", runs / "monday", runs / "yard", *out),
        "dlio refine FIRST": ("run", runs / "monday-bag", "--refine", "--map", "a.dlio", *out),
    }.items():
        assert dlio(*arguments) == 2 and words in capsys.readouterr().err
    with pytest.raises(DlioError, match="no run to refine"):
        refine([], tmp_path)
    assert not os.listdir(tmp_path)


def interrupt(survey, config, log, stages):
    signal.raise_signal(signal.SIGINT)
    stages("windows", 1, 2)


@pytest.mark.parametrize(("adjust", "status"), [(lambda *_: 1 / 0, 4), (interrupt, 130)])
def test_a_refinement_that_fails_or_is_interrupted_leaves_the_run(runs, tmp_path, monkeypatch, adjust, status):
    monkeypatch.setattr("dlio_py.tools.refining.adjust", adjust)
    assert dlio("run", runs / "yard-bag", "-o", tmp_path, "--refine", "--keep-scans") == status
    assert (tmp_path / "trajectory.tum").read_bytes() == (runs / "yard/trajectory.tum").read_bytes()
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert list(summary["missing"]) == ["the refinement"] and {"map.dlio", "run.scans"} < {*summary["files"]}
    if status == 130:
        assert dlio("refine", tmp_path, "-o", tmp_path / "out") == 130 and not (tmp_path / "out").exists()
