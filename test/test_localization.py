"""Localizing in saved maps and point clouds."""

import json
import re
import sys
import threading
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from routes import lined, planar, save_exact, steps_along

from dlio_py import DlioError, Map, Odometry, load_config
from dlio_py.cli.main import main
from dlio_py.common import extras
from dlio_py.common.errors import NotLocalizedError
from dlio_py.common.geometry import angle_between, apply, invert, rigid, rotation_from_vector
from dlio_py.common.log_once import LogOnce
from dlio_py.localization import inquiry
from dlio_py.localization.localizer import Localizer, Status
from dlio_py.mapping.cloud_reader import CloudFile
from dlio_py.sim.devices import ImuModel
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.motion import rest, wander
from dlio_py.sim.recording import START_NS, RawScan, simulate
from dlio_py.sim.world import GROUND, Box, World, corridor, room
from dlio_py.tools.localized import LocalizedResults

TEACH = simulate(6.0, motion=wander(pace=2.0))
AGAIN = simulate(2.5, motion=wander(start=(-1.0, 1.0, 1.0), attitude=(0.0, 0.0, 2.0)), seed=1)
STREET = [planar(x, 0, 0) for x in range(130)]


def track(odometry, *recordings):
    estimates = []
    for event in (event for recording in recordings for event in recording.events()):
        if isinstance(event, RawScan):
            estimates += odometry.add_scan(event.stamp_ns, event.points, event.times)
        else:
            odometry.add_imu(*event)
    return estimates


def in_map(path, **more):
    return load_config(None, {"map.path": str(path), **{f"map.{key}": value for key, value in more.items()}})


def errors(estimates, recording, T_map_world):
    """Infinite for a scan that is not localized."""
    truths = (T_map_world @ recording.truth(estimate.stamp_ns) for estimate in estimates)
    pairs = zip(estimates, truths, strict=True)
    return np.array([np.inf if e.map_pose is None else np.linalg.norm((e.map_pose - T)[:3, 3]) for e, T in pairs])


def write_cloud(path, points, encoding):
    if path.suffix == ".pcd":
        head = f"FIELDS rgb x y z\nSIZE 4 8 8 8\nTYPE U F F F\nCOUNT 2 1 1 1\nPOINTS {len(points)}\nDATA {encoding}\n"
    else:
        fields = "property uint a\nproperty uint b\n" + "".join(f"property double {axis}\n" for axis in "xyz")
        head = f"ply\nformat {encoding} 1.0\nelement vertex {len(points)}\n{fields}end_header\n"
    with path.open("wb") as file:
        file.write(head.encode())
        if encoding == "ascii":
            np.savetxt(file, np.c_[np.zeros((len(points), 2)), points], "%.4f")
        else:
            file.write(np.c_[np.zeros(len(points)), points].astype(">f8" if "big" in encoding else "<f8").tobytes())
    return path


@pytest.fixture(scope="module")
def hall(tmp_path_factory):
    """The map's path, and T_map_world."""
    odometry, path = Odometry(), tmp_path_factory.mktemp("hall") / "map.dlio"
    last = track(odometry, TEACH)[-1]
    odometry.map.save(path)
    return path, last.pose @ invert(TEACH.truth(last.stamp_ns))


def test_it_finds_itself_with_no_initial_pose_and_leaves_odometry_alone(hall, monkeypatch):
    monkeypatch.setitem(sys.modules, "open3d", None)
    first, second = (track(Odometry(in_map(hall[0])), AGAIN) for _ in range(2))
    assert errors(first, AGAIN, hall[1]).max() < 0.03
    assert np.array_equal([e.map_pose for e in first], [e.map_pose for e in second])
    assert np.array_equal([e.pose for e in first], [e.pose for e in track(Odometry(), AGAIN)])


@pytest.mark.parametrize("covered", [0, 8])
def test_it_finds_itself_again_after_being_carried_away(hall, covered):
    before = simulate(2.0, motion=rest((2.0, -1.0, 1.2)))
    after = simulate(4.5, motion=rest((-3.0, 1.5, 1.2), (0, 0, 2.5)), start_ns=START_NS + 2_020_000_000)
    after.scans[:covered] = [
        replace(scan, points=scan.points[:0], times=scan.times[:0]) for scan in after.scans[:covered]
    ]
    estimates = track(Odometry(in_map(hall[0])), before, after)
    assert errors(estimates[:20], before, hall[1]).max() < 0.03
    later = errors(estimates[20:], after, hall[1])
    assert later[-10:].max() < 0.03 and later[np.isfinite(later)].max() < 0.05


def test_the_pose_in_the_map_does_not_jump_when_odom_turns_out_to_lean(hall, caplog):
    caplog.set_level("INFO", "dlio_py")
    leaning = simulate(4.0, motion=wander(3.0), imu=ImuModel(accel_bias=(0.28, 0.0, 0.0)), seed=1)
    estimates = track(Odometry(in_map(hall[0])), leaning)
    turns = [angle_between(e.map_pose[:3, :3], (hall[1] @ leaning.truth(e.stamp_ns))[:3, :3]) for e in estimates]
    assert "odom frame leans" in caplog.text and np.degrees(max(turns)) < 0.2


def test_a_wrong_initial_pose_is_not_believed(hall, caplog):
    estimates = track(Odometry(in_map(hall[0], initial_pose=[40.0, 0.0, 0.0, 0.0])), AGAIN)
    found = errors(estimates, AGAIN, hall[1])
    assert found[0] == np.inf and found[-1] < 0.03 and found[np.isfinite(found)].max() < 0.03
    assert "near the given pose" in caplog.text


@pytest.mark.parametrize("world", [corridor(), World((GROUND, Box((0, 0, 2), (12, 8, 4))))], ids=["corridor", "box"])
def test_an_ambiguous_place_needs_an_initial_pose(world, tmp_path):
    path = save_exact(tmp_path / "map.dlio", world, [planar(x / 2, 0, x) for x in range(-9, 10)])
    steps = steps_along(world, [planar(1 + n / 10, 0.4, 0.3) for n in range(3)])
    alone, told = (Localizer(in_map(path, initial_pose=pose).map, LogOnce()) for pose in ([], [1.0, 0.9, 0.0, 30.0]))
    assert [alone.update(step).map_pose for step in steps] == [None] * 3 and "several places" in alone.reason
    for step in steps:
        assert told.update(step).map_pose[1:3] == pytest.approx(step.estimate.pose[1:3], abs=0.02)


def test_it_coasts_outside_the_map_and_snaps_back_in(tmp_path):
    town = lined(STREET)
    path = save_exact(tmp_path / "map.dlio", town, STREET[:15] + STREET[110:])
    localizer, statuses, misses = Localizer(in_map(path).map, LogOnce()), [], []
    for step, truth in zip(steps_along(town, STREET, yaw_drift=3e-4), STREET, strict=True):
        pose = localizer.update(step).map_pose
        statuses.append(localizer.status)
        misses.append(np.inf if pose is None else np.linalg.norm((pose - truth)[:3, 3]))
    assert set(statuses[:15] + statuses[112:]) == {Status.LOCALIZED} and set(statuses[35:90]) == {Status.COASTING}
    assert max(misses[:15] + misses[112:]) < 0.03 and 0.5 < max(misses[:90]) < 2


def written(localizer, steps):
    """The statuses, and the results as `dlio run` would write them."""
    results, statuses = LocalizedResults(localizer), []
    for step in steps:
        results.add([replace(step, estimate=localizer.update(step))])
        statuses.append(localizer.status)
    with suppress(NotLocalizedError):
        results.finish()
    return statuses, results


def first_match_is_loose(monkeypatch):
    """As where other places look much alike, and a tenth of the view is new."""
    monkeypatch.setattr("dlio_py.localization.search.DISTINCT", 2.0)
    monkeypatch.setattr("dlio_py.localization.follower.SURE", 1.12)


@pytest.mark.parametrize(("metres", "stands"), [(6, False), (45, True)])
def test_a_loose_match_stands_only_once_it_has_gone_on_fitting(tmp_path, monkeypatch, metres, stands):
    first_match_is_loose(monkeypatch)
    town = lined(STREET[:50])
    localizer = Localizer(in_map(save_exact(tmp_path / "map.dlio", town, STREET[:50])).map, LogOnce())
    statuses, results = written(localizer, steps_along(town, STREET[:metres]))
    assert set(statuses) == {Status.LOCALIZED} and len(results.trajectory) == metres * stands
    assert stands or (results.describe()["withdrawn"] == metres and "too short a way" in localizer.reason)


def test_a_place_that_fits_by_little_more_than_half_gives_no_pose_at_first(tmp_path):
    town = lined(STREET[:30])
    path = save_exact(
        tmp_path / "map.dlio", World([shape for n, shape in enumerate(town.shapes) if n not in (4, 5)]), STREET[:30]
    )
    localizer = Localizer(in_map(path).map, LogOnce())
    assert [localizer.update(step).map_pose for step in steps_along(town, STREET[12:14])] == [None] * 2
    assert "loosely" in localizer.reason


def test_an_unconfirmed_match_never_coasts(tmp_path, monkeypatch):
    first_match_is_loose(monkeypatch)
    town = lined(STREET[:60])
    localizer = Localizer(in_map(save_exact(tmp_path / "map.dlio", town, STREET[:2])).map, LogOnce())
    monkeypatch.setattr("dlio_py.localization.follower.PROOF", 300.0)
    statuses, results = written(localizer, steps_along(town, STREET[:45]))
    assert statuses[0] is Status.LOCALIZED and Status.COASTING not in statuses and not results.trajectory


def test_coasting_through_the_maps_empty_space_ends_and_is_withdrawn(tmp_path):
    start, later = lined(STREET[:8]), lined(STREET[22:70], seed=1).shapes[1:]
    fences = [Box((x, side * 12.0, 2), (10, 0.2, 8)) for side in (-1, 1) for x in range(20, 80, 10)]
    path = save_exact(tmp_path / "map.dlio", start.plus(*fences), STREET[:70])
    statuses, results = written(Localizer(in_map(path).map, LogOnce()), steps_along(start.plus(*later), STREET[:60]))
    assert Status.COASTING in statuses and set(statuses[-10:]) == {Status.NOT_LOCALIZED}
    assert results.describe()["coasted"] == 0 and 5 < len(results.trajectory) <= statuses.index(Status.COASTING)


@pytest.mark.parametrize("name", ["far.pcd", "far.ply"])
def test_a_cloud_far_from_the_origin_and_not_quite_level_is_a_map(hall, tmp_path, name):
    T_far_map = rigid(rotation_from_vector((0, 0, 1.0)) @ rotation_from_vector((0.03, 0.04, 0)), (5e5, 5.4e6, 300.0))
    encoding = "binary" if name.endswith("pcd") else "ascii"
    path = write_cloud(tmp_path / name, apply(T_far_map, Map.load(hall[0]).points()), encoding)
    estimates = track(Odometry(in_map(path)), AGAIN)
    assert errors(estimates, AGAIN, T_far_map @ hall[1]).max() < 0.04
    assert estimates[-1].route_offset is None


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("a.pcd", "ascii"),
        ("a.pcd", "binary"),
        *(("a.ply", e) for e in ("ascii", "binary_little_endian", "binary_big_endian")),
    ],
)
def test_cloud_files_are_read_whole_or_refused(tmp_path, name, encoding):
    points = np.array([(1.5, 2, 3), (np.nan, 0, 0), (4e6, 5, 6.25)])
    path = write_cloud(tmp_path / name, points, encoding)
    assert np.array_equal(np.concatenate(list(CloudFile(str(path)).pieces()))[:, :3], points[::2])
    for size in (0, 30, -20):
        (tmp_path / f"cut-{name}").write_bytes(path.read_bytes()[:size])
        with pytest.raises(DlioError, match="Give a whole"):
            list(CloudFile(str(tmp_path / f"cut-{name}")).pieces())


SAVED_AS = {
    **{codec: lambda text, codec=codec: text.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "crlf": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: text.replace("\n", "\n\n").encode(),
    "capitals": lambda text: text.upper().encode(),
    "decimal commas": lambda text: re.sub(r"\.(\d{4})", r",\1", text).encode(),
    "commas": lambda text: re.sub(r"(\.\d{4}) ", r"\1,", text).encode(),
    "semicolons": lambda text: re.sub(r"\.(\d{4}) ?", r",\1;", text).encode(),
    "a header that counts too few": lambda text: re.sub(r"(POINTS|vertex) 2", r"\1 1", text).encode(),
}


@pytest.mark.parametrize("name", ["a.pcd", "a.ply"])
@pytest.mark.parametrize("way", SAVED_AS)
def test_text_clouds_are_read_however_they_were_saved(tmp_path, name, way):
    points = np.array([(1.5, -2, 3), (4e6, 5, 6.25)])
    path = write_cloud(tmp_path / name, points, "ascii")
    path.write_bytes(SAVED_AS[way](path.read_text()))
    assert np.array_equal(next(CloudFile(str(path)).pieces())[:, :3], points)


def test_a_garbled_line_and_binary_points_saved_as_text_are_named(tmp_path):
    path = write_cloud(tmp_path / "a.pcd", np.array([(1.5, -2, 3), (4e6, 5, 6.25)]), "ascii")
    path.write_text(path.read_text().replace("4000000", "4 000 000"))
    with pytest.raises(DlioError, match="line 8 is .*4 000 000"):
        list(CloudFile(str(path)).pieces())
    data = write_cloud(path, np.random.default_rng(0).normal(size=(500, 3)), "binary").read_bytes()
    for changed in (data.decode("latin-1").encode("utf-16"), data.replace(b"\n", b"\r\n")):
        path.write_bytes(changed)
        with pytest.raises(DlioError, match="saved again as text"):
            CloudFile(str(path))


UTM = np.array([5e5, 5.4e6, 300.0])
UNFIT = {
    "mm": (lambda points: points * 1000, "millimetres"),
    "cm": (lambda points: points * 100, "centimetres"),
    "UTM in mm": (lambda points: (points + UTM) * 1000, "millimetres"),
    "float32": (lambda points: (points + UTM).astype(np.float32), "its y .* rounded to steps of 0.5 m"),
    "six digits": (lambda points: np.char.mod("%g", points + UTM).astype(float), "rounded to steps of 10 m"),
    "degrees": (lambda points: points * (1e-3, 1e-3, 1) + (8.4, 49.0, 0), "longitude"),
    "ECEF": (lambda points: points + (4.15e6, 6.1e5, 4.79e6), "Earth-centred"),
}


@pytest.mark.parametrize("fault", UNFIT)
def test_a_cloud_in_another_unit_or_too_coarse_is_refused_with_its_cause(hall, tmp_path, fault):
    change, cause = UNFIT[fault]
    with pytest.raises(DlioError, match=cause):
        Odometry(in_map(write_cloud(tmp_path / "a.ply", change(Map.load(hall[0]).points()), "ascii")))


def test_a_voxel_grid_in_utm_and_a_mountain_are_not_refused(hall, tmp_path):
    u, v = np.random.default_rng(0).uniform(0, 200, (2, 40_000))
    for points in (np.unique(Map.load(hall[0]).points() // 0.25, axis=0) * 0.25 + UTM, np.c_[u, v, 1.5 * u]):
        log = LogOnce()
        Localizer(in_map(write_cloud(tmp_path / "a.pcd", points, "binary")).map, log)
        assert not log.warnings


def test_a_cloud_in_millimetres_is_a_map_once_its_unit_is_set(hall, tmp_path):
    path = write_cloud(tmp_path / "a.pcd", Map.load(hall[0]).points() * 1000, "ascii")
    assert errors(track(Odometry(in_map(path, unit="mm")), AGAIN), AGAIN, hall[1])[-10:].max() < 0.04


@pytest.mark.skipif(not extras.is_installed("open3d"), reason="no open3d")
def test_a_compressed_cloud_is_read_by_lzf_or_open3d(tmp_path, monkeypatch):
    import open3d

    points, path = np.arange(30.0).reshape(10, 3), str(tmp_path / "packed.pcd")
    open3d.io.write_point_cloud(
        path, open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points)), compressed=True
    )
    assert np.array_equal(next(CloudFile(path).pieces())[:, :3], points)
    monkeypatch.setitem(sys.modules, "lzf", None)
    assert np.array_equal(next(CloudFile(path).pieces())[:, :3], points)
    monkeypatch.setitem(sys.modules, "open3d", None)
    with pytest.raises(DlioError, match="pip install"):
        CloudFile(path)


def test_live_steps_go_on_while_a_search_runs(hall, monkeypatch):
    steps, gate, search = steps_along(room(), [planar(1, 0, 0)] * 3), threading.Event(), inquiry.locate
    monkeypatch.setattr(inquiry, "locate", lambda *arguments: gate.wait(60) and search(*arguments))
    localizer = Localizer(in_map(hall[0]).map, LogOnce(), live=True)
    assert [localizer.update(step).map_pose for step in steps] == [None] * 3
    gate.set()
    localizer._inquiry.searching.result(60)
    assert localizer.update(steps[0]).map_pose == pytest.approx(hall[1] @ planar(1, 0, 0), abs=0.03)


def test_the_command_writes_poses_in_the_map_and_no_map(hall, tmp_path):
    bag, out = str(write_bag(tmp_path / "bag", messages(AGAIN))), tmp_path / "out"
    assert main(["run", bag, "-o", str(out), "--map", str(hall[0])]) == 0
    assert {file.name for file in out.iterdir()} == {
        "report.html",
        "trajectory.kitti",
        "trajectory.tum",
        "route.csv",
        "states.csv",
        "summary.json",
        "report.png",
    }
    last = np.loadtxt(out / "trajectory.tum")[-1]
    assert last[1:4] == pytest.approx((hall[1] @ AGAIN.truth(round(last[0] * 1e9)))[:3, 3], abs=0.03)
    assert np.genfromtxt(out / "route.csv", delimiter=",", names=True)["stamp"][-1] == last[0]
    assert json.loads((out / "summary.json").read_text())["localization"]["left_out"] == 0


def test_in_the_wrong_map_the_command_says_so_and_writes_nothing(hall, tmp_path, capsys):
    bag = str(write_bag(tmp_path / "bag", messages(simulate(1.5, world=room(seed=3)))))
    assert main(["run", bag, "-o", str(tmp_path / "out"), "--map", str(hall[0])]) == 3
    assert "not localized" in capsys.readouterr().err and not (tmp_path / "out").exists()
    for missing in ("", str(tmp_path / "none.pcd"), str(tmp_path / "none.dlio")):
        assert main(["run", bag, "-o", str(tmp_path / "out"), "--map", missing]) == 2
