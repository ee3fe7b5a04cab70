"""`dlio evaluate`, held against evo."""

import json

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.spatial.transform import Rotation
from source_files import seconds

from dlio_py import DlioError
from dlio_py.cli.main import main
from dlio_py.common.log_once import LogOnce
from dlio_py.sim.messages import TYPES, tf_message, wheels_message, write_bag
from dlio_py.sim.recording import START_NS
from dlio_py.tools.evaluate.comparison import compare


def drive(times, error=0.0):
    """(N, 4, 4) at 5 m/s along a bend, in another frame if it errs."""
    yaw, poses = times / 20 * (1 + error), np.tile(np.eye(4), (len(times), 1, 1))
    poses[:, :3, :3] = Rotation.from_euler("ZY", np.c_[yaw, 0.05 * np.sin(times / 3)]).as_matrix()
    poses[:, :3, 3] = np.c_[100 * np.sin(yaw), 100 * (1 - np.cos(yaw)), np.cos(times / 3) + error * times]
    frame = np.eye(4)
    frame[:3, :3], frame[:3, 3] = Rotation.from_rotvec([0.1, 0.2, 2]).as_matrix(), (7, 8, 9)
    return frame @ poses if error else poses


def tum(path, times, poses):
    rows = np.c_[poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_quat()].tolist()
    lines = (
        " ".join([seconds(START_NS + round(t * 1e9)), *map(repr, row)]) for t, row in zip(times, rows, strict=True)
    )
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(lines) + "\n")
    return path


def kitti(path, _, poses):
    np.savetxt(path, poses[:, :3].reshape(-1, 12))
    return path


def errors(run, truth):
    (score,) = compare([run], str(truth), log := LogOnce.unheard())
    return score.errors, log.warnings


TIMES = np.arange(400) / 10


@pytest.mark.parametrize(("write", "rate"), [(tum, 10), (kitti, 10), (tum, 100), (tum, 2)])
def test_the_figures_are_those_of_evo(tmp_path, write, rate):
    pytest.importorskip("evo")
    from evo.core import metrics, sync
    from evo.tools import file_interface

    times = np.arange(40 * rate) / rate
    files = write(tmp_path / "truth", times, drive(times)), write(tmp_path / "run", TIMES, drive(TIMES, 0.02))
    if write is tum:
        truth, run = sync.associate_trajectories(*map(file_interface.read_tum_trajectory_file, files))
    else:
        truth, run = map(file_interface.read_kitti_poses_file, files)
    run.align(truth)
    relation = metrics.PoseRelation.translation_part
    figures = metrics.APE(relation), metrics.RPE(relation, 100, metrics.Unit.meters, 0.1, True, True)
    for figure in figures:
        figure.process_data((truth, run))
    ours, warnings = errors(files[1], files[0])
    assert [ours.ate, ours.drift] == pytest.approx(
        [f.get_statistic(metrics.StatisticsType.rmse) for f in figures], 1e-6
    )
    assert ours.ate > 0.3 and not warnings


def test_the_truth_is_interpolated_but_not_across_its_gaps(tmp_path):
    times = np.delete(TIMES, range(100, 120)) + 0.05
    ours, _ = errors(tum(tmp_path / "run", TIMES, drive(TIMES)), tum(tmp_path / "truth", times, drive(times)))
    assert ours.ate < 1e-3 and ours.drift < 1e-3 and len(ours.seconds) == 400 - 1 - 21


@pytest.mark.parametrize(("degrees", "is_named"), [(90, True), (2, False)])
def test_a_truth_with_other_axes_is_named(tmp_path, degrees, is_named):
    turned = drive(TIMES)
    turned[:, :3, :3] = turned[:, :3, :3] @ Rotation.from_rotvec([0, 0, np.radians(degrees)]).as_matrix()
    _, warnings = errors(tum(tmp_path / "run", TIMES, drive(TIMES)), tum(tmp_path / "truth", TIMES, turned))
    assert any("90 deg apart" in text for text in warnings) == bool(warnings) == is_named


def test_the_truth_may_be_a_topic(tmp_path):
    stamped = []
    for time, pose in zip(TIMES, drive(TIMES), strict=True):
        odometry = wheels_message(stamp_ns := START_NS + round(time * 1e9), (0, 0, 0))
        moved = tf_message(stamp_ns, [("world", "body", pose)]).transforms[0]
        odometry.pose.pose.position, odometry.pose.pose.orientation = (
            moved.transform.translation,
            moved.transform.rotation,
        )
        plain = TYPES.types["geometry_msgs/msg/PoseStamped"](odometry.header, odometry.pose.pose)
        point = TYPES.types["geometry_msgs/msg/PointStamped"](odometry.header, moved.transform.translation)
        stamped += [(f"/{name}", stamp_ns, m) for name, m in zip("abcd", (odometry, moved, plain, point), strict=True)]
    bag, run = write_bag(tmp_path / "bag", stamped), tum(tmp_path / "run/trajectory.tum", TIMES, drive(TIMES, 0.02))
    (tmp_path / "run/summary.json").write_text(json.dumps({"bags": [str(bag)], "files": []}))
    expected, _ = errors(run, tum(tmp_path / "truth", TIMES, drive(TIMES)))
    for truth in ("/a", f"{bag}:/b", f"{bag}:c", "/d"):
        ours, _ = errors(run.parent, truth)
        assert [ours.ate, ours.drift] == pytest.approx([expected.ate, None if truth == "/d" else expected.drift])
    with pytest.raises(DlioError, match="Choose with .* from /a, /b, /c, /d"):
        errors(run, bag)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 2 3\n" * 5, "3 numbers in a line"),
        ("".join(f"{n} 0 0 {n} 0 0 0 1\n" for n in range(5)), "on one clock"),
        ("".join(f"{n} 0 0 0 {n} 5 0 1\n" for n in range(5)), "not of length 1"),
        ("".join(f"{n % 5} 0 0 0\n" for n in range(9)), "jumps back"),
        ("1 0 0 0 0 1 0 0 0 0 1 0\n" * 5, "400 poses and the truth 5"),
        ("0 0 0 0\n1 0 0 0\n2 0 0\n", "Line 3"),
    ],
)
def test_a_truth_that_cannot_be_compared_says_why(tmp_path, content, message):
    (tmp_path / "truth").write_text(content)
    with pytest.raises(DlioError, match=message):
        errors(tum(tmp_path / "run", TIMES, drive(TIMES)), tmp_path / "truth")


def test_the_command_sets_runs_side_by_side_and_plots_them(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["good", "_$\\oops$ 走行"]
    for name, error in zip(names, (0.01, 0.04), strict=True):
        tum(tmp_path / name / "trajectory.tum", TIMES, drive(TIMES, error))
    assert main(["evaluate", *names, "--truth", str(tum(tmp_path / "truth", TIMES[:300], drive(TIMES[:300])))]) == 0
    printed = capsys.readouterr()
    good, bad = ([float(word) for word in line.split()[-4:]] for line in printed.out.splitlines()[1:3])
    assert good[0] == 300 and bad[1] == pytest.approx(4 * good[1], 0.1) and "Only what both cover" in printed.err
    picture = imread(tmp_path / "evaluation.png")[..., :3]
    assert all((np.abs(picture - color).max(2) < 0.05).sum() > 500 for color in ((0.12, 0.47, 0.71), (1, 0.5, 0.05)))
    assert main(["evaluate", "good", "--truth", "/absent"]) == main(["evaluate", "good", "--truth", "a.tum"]) == 2


@pytest.mark.parametrize(("ahead", "error"), [(0.3, 0.0), (-2.0, 0.0), (0.0, 0.0), (0.0, 0.02)])
def test_a_truth_on_another_clock_is_pointed_out(tmp_path, ahead, error):
    way = TIMES + 2 * np.sin(TIMES / 3)  # at an even speed, a delay would only move the path along itself
    run, truth = tum(tmp_path / "run", TIMES, drive(way, error)), tum(tmp_path / "truth", TIMES + ahead, drive(way))
    told = [text for text in errors(run, truth)[1] if "another clock" in text]
    assert [f"if {-ahead:+g} s is added" in text for text in told] == [True] * bool(ahead)
