"""A run that keeps its scans, and what is exported from them."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import laspy
import numpy as np
import pytest
import yaml
from fixes import with_fixes
from PIL import Image

from dlio_py import DlioError, Map, export, load_config, load_results, run
from dlio_py.cli.main import main
from dlio_py.common import extras
from dlio_py.common.geometry import apply, rigid, rotation_from_vector
from dlio_py.mapping.cloud_files import adjusted_gps_time
from dlio_py.mapping.cloud_reader import CloudFile
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.motion import wander
from dlio_py.sim.recording import START_NS, simulate
from dlio_py.survey.floor import floor_of
from dlio_py.survey.recorder import Recorder
from dlio_py.survey.run_file import Survey, read_survey, write_survey
from dlio_py.tools.plan import plan_points

HAS_MESHER = extras.is_installed("skimage")
has_gtsam = pytest.mark.skipif(not extras.is_installed("gtsam"), reason="no gtsam")
RECORDING = simulate(3.0)
T_WORLD_ODOM = RECORDING.truth(RECORDING.start_ns)
PRODUCTS = ["dense.ply", "map.pcd", "map.pgm", "map.yaml", *["mesh.ply"] * HAS_MESHER]
KINDS = ["cloud", "grid", *["mesh"] * HAS_MESHER]
STORED = {"dense.voxel_size": 0.08, "grid.max_height": 1.5}


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    return write_bag(tmp_path_factory.mktemp("survey") / "bag", messages(RECORDING))


@pytest.fixture(scope="module")
def kept(bag):
    run(bag, bag.parent / "kept", load_config(None, STORED), mesh=HAS_MESHER, dense="dense.ply", keep_scans=True)
    return bag.parent / "kept"


@pytest.fixture
def site(kept, tmp_path):
    return shutil.copytree(kept, tmp_path / "site")


def dlio(*arguments):
    return main(list(map(str, arguments)))


def points_in(path):
    return np.concatenate(list(CloudFile(str(path)).pieces()))[:, :3]


def errors_of(points):
    return RECORDING.world.distance(apply(T_WORLD_ODOM, points))


def grid_in(folder):
    description = yaml.safe_load((folder / "map.yaml").read_text())
    return (
        np.asarray(Image.open(folder / "map.pgm"))[::-1],
        np.array(description["origin"][:2]),
        description["resolution"],
    )


def assert_exports_as_on_the_day(folder, output):
    export(folder, output, KINDS, dense="dense.ply")
    assert [name for name in PRODUCTS if (output / name).read_bytes() != (folder / name).read_bytes()] == []


def test_an_export_is_that_of_the_day_byte_for_byte(kept, tmp_path):
    assert_exports_as_on_the_day(kept, tmp_path)
    (only,) = read_survey(kept).runs
    assert len(only.imu) > 250 and only.facts["dense"]["file"] == "dense.ply"
    np.testing.assert_allclose(only.places["pose"], load_results(kept).poses, atol=1e-6)


def test_parameters_set_the_resolution_over_those_of_the_run(kept, tmp_path, capsys):
    settings = "--set", "dense.voxel_size=0.2", "--set", "map.cell_size=0.125"
    assert dlio("export", kept, "-o", tmp_path, "--grid", "--cloud", "--dense", "a.pcd", *settings) == 0
    assert "no effect" not in capsys.readouterr().err
    assert 0.1 < len(points_in(tmp_path / "a.pcd")) / len(points_in(kept / "dense.ply")) < 0.5
    cells, _, resolution = grid_in(tmp_path)
    assert resolution == 0.125 and (cells == 254).sum() > 2.5 * (grid_in(kept)[0] == 254).sum()
    assert np.percentile(errors_of(points_in(tmp_path / "map.pcd")), 95) < 0.06


def test_a_box_crops_each_product(kept, tmp_path):
    low, high = np.array([-3.0, -20.0, -0.5]), np.array([30.0, 2.0, 9.0])
    export(kept, tmp_path, [*KINDS, "slice"], dense="dense.ply", box=[*low, *high])
    for name in {"dense.ply", "map.pcd", "mesh.ply"} & {*PRODUCTS}:
        points, whole = points_in(tmp_path / name), points_in(kept / name)
        assert (np.abs(points - points.clip(low, high)) < (0.3 if name == "mesh.ply" else 1e-4)).all()
        assert len(points) == pytest.approx(((whole > low) & (whole < high)).all(1).sum(), rel=0.1)
    (cells, origin, size), (whole, corner, _) = grid_in(tmp_path), grid_in(kept)
    (column, row), (rows, columns) = np.rint((origin - corner) / size).astype(int), cells.shape
    assert (origin[0], origin[1] + rows * size) == (-3, 2) and (cells == 0).any()
    np.testing.assert_array_equal(cells, whole[row : row + rows, column : column + columns])


def test_las_points_carry_their_time_and_run_and_every_fifth_scan_is_six(kept, tmp_path):
    export(kept, tmp_path, config={"dense.voxel_size": 0}, dense="a.laz", every=5)
    cloud = laspy.read(tmp_path / "a.laz")
    assert cloud.header.global_encoding.gps_time_type == 1 and set(cloud.point_source_id) == {1}
    seconds = cloud.gps_time + 1e9 + 315_964_800 - 18 - START_NS / 1e9
    assert set((seconds + 1e-4) // 0.1) == {0, 5, 10, 15, 20, 25}
    scan, own = RECORDING.scans[10], np.abs(seconds - 1.05) < 0.06
    for n in np.flatnonzero(own)[::997]:  # the LiDAR then looked that way
        T = np.linalg.inv(RECORDING.truth(START_NS + round(seconds[n] * 1e9)) @ scan.lidar.T_imu_lidar) @ T_WORLD_ODOM
        measured = scan.points[np.abs(scan.times - (seconds[n] - 1)) < 1.5e-4]
        assert np.nanmin(np.linalg.norm(measured - apply(T, cloud.xyz[n]), axis=1)) < 0.1


def test_gps_time_counts_leap_seconds():
    stamps = np.array(["1980-01-06", "2011-09-14T01:46:25", "2017-01-01"], "datetime64[s]").astype(float)
    assert (adjusted_gps_time(stamps) + 1e9).tolist() == [0, 1e9, 1930 * 604_800 + 18]


@pytest.mark.parametrize("lean", [(0.0, 0.0, 0.0), (0.04, -0.035, 0.0)])
def test_levelling_turns_all_alike_and_says_how(kept, tmp_path, lean):
    survey, T = read_survey(kept), rigid(rotation_from_vector(lean), (0, 0, 0))
    write_survey(tmp_path / "run.scans", survey._replace(runs=[r.moved(T @ r.places["pose"]) for r in survey.runs]))
    facts = export(tmp_path, out := tmp_path / "out", KINDS, dense="dense.ply", level=True)
    levelling = np.loadtxt(out / "levelling.txt")
    np.testing.assert_allclose(levelling, facts["levelling"], atol=1e-9)
    points = points_in(out / "dense.ply")
    x, y, z = apply(T_WORLD_ODOM @ np.linalg.inv(levelling @ T), points).T
    floor = points[(z < 0.1) & (np.hypot(x, y) < 6)]
    slopes = np.linalg.lstsq(np.c_[floor[:, :2], np.ones(len(floor))], floor[:, 2], rcond=None)[0][:2]
    assert np.abs(slopes).max() < np.radians(0.1)
    for name in {"dense.ply", "map.pcd", "mesh.ply"} & {*PRODUCTS}:
        assert np.median(errors_of(apply(np.linalg.inv(levelling @ T), points_in(out / name)))) < 0.025


def test_a_levelled_export_has_a_map_to_localize_in_but_spares_the_runs_own(bag, kept, site, tmp_path):
    survey, T = read_survey(kept), rigid(rotation_from_vector((0.04, -0.035, 0.0)), (0, 0, 0))
    write_survey(tmp_path / "run.scans", survey._replace(runs=[r.moved(T @ r.places["pose"]) for r in survey.runs]))
    levelling = export(tmp_path, out := tmp_path / "out", "grid", level=True)["levelling"]
    run(bag, tmp_path / "again", load_config(None, {"map.path": str(out)}))
    expected = np.array(levelling) @ T @ load_results(kept).poses[-1]
    np.testing.assert_allclose(load_results(tmp_path / "again").poses[-1], expected, atol=0.02)
    assert "map.dlio" not in export(site, site, "grid", level=True)["files"]
    assert "map.dlio" not in export(kept, tmp_path / "cropped", "grid", level=True, box=[0, 0, 0, 3, 3, 3])["files"]


def test_each_storey_has_its_floor_and_one_that_was_not_seen_is_refused(kept):
    (below,) = read_survey(kept).runs
    above = below.moved(rigid(np.eye(3), (0, 0, 4.3)) @ below.places["pose"])
    floor = floor_of(Survey([below, above], None))
    assert [floor.height(storey) for storey in (0, 4)] == pytest.approx([-1.2, 3.1], abs=0.08)
    with pytest.raises(DlioError, match="grid.storey"):
        floor.height(12)


def test_the_system_of_the_runs_own_cloud_does_not_forbid_a_pcd(kept, tmp_path):
    survey = read_survey(kept)
    runs = [replace(survey.runs[0], facts={"config": {"dense": {"crs": "utm"}}})]
    write_survey(tmp_path / "run.scans", Survey(runs, (48.0, 11.0, 500.0)))
    assert "crs" not in export(tmp_path, tmp_path / "out", dense="a.pcd", every=10)["dense"]
    assert export(tmp_path, tmp_path / "out", dense="a.las", every=10)["dense"]["crs"] == "EPSG:32632"
    with pytest.raises(DlioError, match="cannot name a system"):
        export(tmp_path, tmp_path / "out", config={"dense.crs": "utm"}, dense="a.pcd")


def test_walls_alone_are_no_floor(kept):
    survey = read_survey(kept)

    def parts(row):
        whole = survey.runs[0].parts(row)[0]
        x, y, z = apply(T_WORLD_ODOM, next(survey.runs[0].scans(range(row, row + 1))).points).T
        return [whole._replace(points=whole.points[(z > 0.1) & ((np.abs(x) > 9) | (np.abs(y) > 6.3))])]

    with pytest.raises(DlioError, match="no flat floor"):
        floor_of(survey._replace(runs=[replace(survey.runs[0], parts=parts)]))


def test_the_plan_shows_what_stands_at_the_height_of_the_cut(kept, tmp_path):
    points = apply(T_WORLD_ODOM, np.pad(plan_points(read_survey(kept), 0.05, 0.0, None, None), ((0, 0), (0, 1))))
    assert len(points) > 2000 and (RECORDING.world.distance(points * (1, 1, 0) + (0, 0, 1.1)) < 0.15).mean() > 0.95
    assert export(kept, tmp_path, "plan")["files"] == ["plan.png"]
    assert 0.003 < (np.asarray(Image.open(tmp_path / "plan.png").convert("L")) < 100).mean() < 0.1


def test_the_folder_of_scans_lies_on_the_world_and_can_be_run(kept, tmp_path):
    export(kept, tmp_path, "scans")
    poses = np.loadtxt((folder := tmp_path / "scans") / "poses.txt").reshape(-1, 3, 4)
    assert len(poses) == 30 and np.median(errors_of(apply(poses[20], points_in(folder / "000020.pcd")))) < 0.02
    assert not run(folder, tmp_path / "again", folder / "dlio.yaml", save_map=False)["warnings"]
    again = load_results(tmp_path / "again")
    assert again.stamps_ns.tolist() == load_results(kept).stamps_ns.tolist()
    assert RECORDING.ate(again.stamps_ns, again.poses[:, :3, 3]) < 0.03
    with pytest.raises(DlioError, match="exists already"):
        export(kept, tmp_path, "scans")


@pytest.mark.parametrize("option", ["--dense=a.laz", "--level", "--every=2", "--plan", "--scans"])
def test_a_map_without_scans_names_the_remedy(site, tmp_path, capsys, option):
    (site / "run.scans").unlink()
    assert dlio("export", site, "-o", tmp_path / "out", option) == 2
    assert "--keep-scans" in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"every": 0}, "whole number"),
        ({"box": [0, 0, 0, 1, 1, np.nan]}, "six numbers"),
        ({"box": [500, 0, 0, 501, 1, 1], "kinds": KINDS, "dense": "a.pcd"}, "Nothing lies in the box"),
        ({"neural": True}, "Add `--mesh`"),
        ({"kinds": "map"}, "Choose from"),
        ({"config": {"dense.crs": "utm"}, "dense": "a.laz"}, "no place on the Earth"),
    ],
)
def test_a_bad_request_is_refused(kept, tmp_path, options, words):
    with pytest.raises(DlioError, match=words):
        export(kept, tmp_path, **options)
    assert not os.listdir(tmp_path)


def test_the_learned_mesh_is_cropped_too(kept, tmp_path):
    pytest.importorskip("torch")
    assert dlio("export", kept, "-o", tmp_path, "--mesh", "--neural", "--box", 2, -1, -3, 6, 2, -0.5) == 0
    points = points_in(tmp_path / "mesh.ply")
    assert len(points) > 100 and points[:, 0].min() > 1 and np.median(errors_of(points)) < 0.05
    with pytest.raises(DlioError, match="Nothing lies in the box"):
        export(kept, tmp_path, "mesh", neural=True, box=[500, 0, 0, 501, 1, 1])


def test_a_cropped_export_in_place_keeps_the_whole_one(kept, site):
    export(site, site, "grid", box=[0, 0, 0, 3, 3, 3])
    assert (site / "earlier-1/map.pgm").read_bytes() == (kept / "map.pgm").read_bytes()


def test_in_a_given_map_only_localized_scans_are_placed_and_the_maps_own_are_spared(bag, kept, site, tmp_path, capsys):
    assert dlio("run", bag, "-o", site, "--map", site, "--keep-scans") == 2 and "an input" in capsys.readouterr().err
    assert dlio("run", bag, "-o", out := tmp_path / "out", "--map", site, "--keep-scans", "--start", 1) == 0
    (only,) = read_survey(out).runs
    np.testing.assert_allclose(only.places["pose"][only.places["is_placed"]], load_results(out).poses, atol=1e-6)
    shutil.copy(out / "run.scans", site)
    assert dlio("export", site, "-o", tmp_path / "mixed") == 2 and "different runs" in capsys.readouterr().err


@has_gtsam
@pytest.mark.parametrize("has_scans", [True, False])
def test_a_map_that_is_extended_keeps_its_scans_or_says_what_is_covered(site, tmp_path, has_scans):
    later = write_bag(tmp_path / "bag", messages(simulate(3.0, seed=1, start_ns=START_NS + 10**12)))
    if not has_scans:
        (site / "run.scans").unlink()
    config, out = load_config(None, {"map.path": str(site), "map.extend": True}), tmp_path / "out"
    summary = run(later, out, config, mesh=HAS_MESHER, dense="dense.ply", keep_scans=not has_scans)
    assert any("Only the new visit will be in dense.ply" in text for text in summary["warnings"]) != has_scans
    assert_exports_as_on_the_day(out, tmp_path / "again")
    export(out, tmp_path, dense="a.las")
    assert set((cloud := laspy.read(tmp_path / "a.las")).point_source_id) == ({1, 2} if has_scans else {1})
    assert np.percentile(errors_of(cloud.xyz), 95) < 0.06 and len(Map.load(out).points())


@has_gtsam
def test_fixes_and_the_origin_are_kept_for_a_projected_export(tmp_path):
    bag = write_bag(tmp_path / "bag", with_fixes(simulate(4.0, motion=wander(pace=2.0))))
    summary = run(bag, out := tmp_path / "out", load_config(None, {"gnss.enabled": True}), keep_scans=True)
    assert len(read_survey(out).runs[0].fixes) >= summary["gnss"]["fixes"] > 10
    assert export(out, tmp_path, config={"dense.crs": "utm"}, dense="a.laz")["dense"]["crs"] == "EPSG:32760"
    with pytest.raises(DlioError, match="Leave out `--level`"):
        export(out, tmp_path, level=True)


def test_a_full_disk_costs_only_the_scans_and_the_earlier_ones_are_set_aside(bag, kept, site, monkeypatch, capsys):
    def add(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Recorder, "add", add)
    assert dlio("run", bag, "-o", site, "--keep-scans") == 4 and "Missing: run.scans" in capsys.readouterr().err
    assert "map.dlio" in json.loads((site / "summary.json").read_text())["files"] and not (site / "run.scans").exists()
    assert (site / "earlier-1/run.scans").read_bytes() == (kept / "run.scans").read_bytes()


@pytest.mark.parametrize("is_nameless", [True, False])
def test_no_draft_outlives_an_error_and_ctrl_c_keeps_the_scans_so_far(bag, tmp_path, monkeypatch, is_nameless):
    if not is_nameless:
        monkeypatch.setattr(os, "O_TMPFILE", os.O_DIRECTORY, raising=False)  # as on a disk that refuses it
    with pytest.raises(ZeroDivisionError):
        run(bag, tmp_path, keep_scans=True, progress=lambda done, _: 1 / (done - 15))
    assert not os.listdir(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        run(bag, tmp_path, keep_scans=True, progress=lambda done, _: done == 15 and signal.raise_signal(signal.SIGINT))
    assert len(read_survey(tmp_path).runs[0].steps) == len(load_results(tmp_path).poses) < 20
    assert not list(tmp_path.glob(".*"))


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the draft has a name")
def test_nor_a_kill(bag, tmp_path):
    code = "import dlio_py, os, sys\n"
    code += "dlio_py.run(*sys.argv[1:], keep_scans=True, progress=lambda n, _: n > 15 and os._exit(9))"
    assert subprocess.run([sys.executable, "-c", code, bag, tmp_path / "out"], timeout=900).returncode == 9
    assert not os.listdir(tmp_path)
