"""The files that a run writes, and how they replace earlier ones."""

import errno
import json
import signal

import numpy as np
import pytest
from matplotlib.image import imread

from dlio_py.common.atomic import check_writable
from dlio_py.common.errors import DlioError
from dlio_py.common.geometry import transform
from dlio_py.common.log_once import LogOnce
from dlio_py.odometry.estimate import Estimate, Health
from dlio_py.tools.chart import linear_axis
from dlio_py.tools.interrupts import Interrupts
from dlio_py.tools.report import top_view, write_report
from dlio_py.tools.results import staged
from dlio_py.tools.trajectory import Trajectory, announce_doubts


def publish(output, text, names, **options):
    with staged(output, **options) as staging:
        for name in names:
            (staging / name).write_text(text)
        (staging / "summary.json").write_text(json.dumps({"files": names}))


def contents(output):
    return {file.name: file.read_text() for file in output.iterdir() if file.name != "summary.json"}


def test_new_results_replace_ours_and_leave_the_users(tmp_path):
    publish(tmp_path, "old", ["trajectory.tum", "mesh.ply"])
    (tmp_path / "map.pcd").write_text("mine")
    publish(tmp_path, "new", ["trajectory.tum"])
    assert contents(tmp_path) == {"trajectory.tum": "new", "map.pcd": "mine"}
    publish(tmp_path, "newer", ["report.png"], keep_earlier=True)
    assert contents(tmp_path) == {"trajectory.tum": "new", "map.pcd": "mine", "report.png": "newer"}


def test_a_foreign_summary_removes_nothing_outside(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "precious").write_text("mine")
    (tmp_path / "out" / "summary.json").write_text('{"files": ["../precious"]}')
    publish(tmp_path / "out", "new", [])
    assert (tmp_path / "precious").read_text() == "mine"


def test_a_failed_write_leaves_the_earlier_results_whole(tmp_path):
    publish(tmp_path, "old", ["trajectory.tum", "report.png"])
    with pytest.raises(DlioError, match="No space left"), staged(tmp_path) as staging:
        (staging / "trajectory.tum").write_text("new")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert contents(tmp_path) == {"trajectory.tum": "old", "report.png": "old"}


def test_checking_an_output_makes_nothing(tmp_path):
    check_writable(tmp_path / "a" / "b")
    assert not list(tmp_path.iterdir())
    (tmp_path / "a").touch()
    with pytest.raises(DlioError, match="not a folder"):
        check_writable(tmp_path / "a" / "b")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_deferred_signal_waits_for_the_end_of_the_block(number):
    handler, finished = signal.getsignal(number), False
    with pytest.raises(KeyboardInterrupt), Interrupts(deferred=True) as interrupts:
        signal.raise_signal(number)
        finished = interrupts.requested
    assert finished and signal.getsignal(number) is handler


def test_tum_keeps_every_nanosecond(tmp_path):
    trajectory = Trajectory()
    trajectory.append(-1, np.eye(4))
    trajectory.append(1_700_000_000_000_000_001, transform((1, -2, 3), (0, 0, 0.6, 0.8)))
    trajectory.write_tum(tmp_path / "a.tum")
    first, second = (line.split(" ") for line in (tmp_path / "a.tum").read_text().splitlines())
    assert (first[0], second[0]) == ("-0.000000001", "1700000000.000000001")
    assert list(map(float, second[1:])) == pytest.approx([1, -2, 3, 0, 0, 0.6, 0.8])


def test_a_jump_back_in_time_is_no_travel():
    trajectory = Trajectory()
    for stamp, x in [(5, 0), (6, 3), (1, 0), (2, 1)]:
        trajectory.append(stamp, transform((x, 0, 0), (0, 0, 0, 1)))
    assert trajectory.segments() == [slice(0, 2), slice(2, 4)]
    assert trajectory.path_length() == 4


def test_the_top_view_puts_a_wall_where_it_is():
    wall = np.array([(3.1, -1.1, z) for z in range(5)])
    view = top_view(lambda: [wall], 0.25, np.zeros((1, 3)))
    row, column = np.unravel_index(view.counts.argmax(), view.counts.shape)
    assert (view.extent[0] + 0.25 * column, view.extent[2] + 0.25 * row, view.counts.sum()) == (3.0, -1.25, 5)


def test_a_report_of_one_lost_scan_with_no_map_and_an_odd_name(tmp_path):
    trajectory = Trajectory()
    trajectory.append(0, np.eye(4), Health.LOST)
    view = top_view(list, 0.25, trajectory.positions)
    write_report(tmp_path / "report.png", "$\\oops$ 走行 \udcff", trajectory, view)
    picture = imread(tmp_path / "report.png")
    assert ((picture[..., 0] > 0.8) & (picture[..., 1] < 0.2)).any()  # the red of "lost"


def estimate(row, health=Health.TRACKING, weak=(), velocity=(1.0, 0.0, 0.0)):
    covariance, directions = np.diag([0.01, 0.04, 0.0, 0.0, 0.0, np.radians(3) ** 2]), np.eye(6)[list(weak)]
    covariance[0, 1] = covariance[1, 0] = 0.02
    return Estimate(row * 10**8, np.eye(4), np.array(velocity), np.ones(3), covariance, np.eye(6), health, directions)


def trajectory_of(estimates, pose=None):
    trajectory = Trajectory()
    for e in estimates:
        trajectory.append(e.stamp_ns, e.pose if pose is None else pose, e.health, 0.0, e)
    return trajectory


def test_states_follow_the_covariance_and_survive_a_correction(tmp_path):
    trajectory = trajectory_of([estimate(0), estimate(1, Health.WEAK, (0, 1, 5)), estimate(2, Health.LOST, range(6))])
    trajectory.corrected(lambda *_: transform((1, 2, 3), (0, 0, 0, 1)), 1).write_states(tmp_path / "states.csv")
    rows = np.genfromtxt(tmp_path / "states.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    assert rows["health"].tolist() == ["tracking", "weak", "lost"] and rows["weak"][1] == "x+y+yaw"
    np.testing.assert_allclose(
        [*rows[2][["stamp", "vx", "wz", "sigma_m", "sigma_deg"]]], [0.2, 1, 1, 0.05**0.5, 3], 1e-5
    )


def test_doubtful_stretches_say_when_and_along_what():
    states = [estimate(row) for row in range(100)]
    states[10:40] = [estimate(row, Health.WEAK, [0]) if row % 7 else estimate(row) for row in range(10, 40)]
    states[70:73] = [estimate(row, Health.LOST, range(6)) for row in range(70, 73)]
    announce_doubts(trajectory_of(states).doubtful(), log := LogOnce.unheard())
    assert "1.0 to 3.9 s (weak along the way of travel), 7.0 to 7.2 s (lost for 3 scans)." in log.warnings[0]
    turned = trajectory_of([estimate(0, Health.WEAK, [0], (0, 0, 0))], transform((0, 0, 0), (0, 0, 1, 1)))
    announce_doubts(turned.doubtful(), log := LogOnce.unheard())
    assert not log.warnings and "at 0.0 s (weak along y)" in log.findings[0]
    assert trajectory_of(states[:10]).doubtful() == []


@pytest.mark.parametrize(("low", "high"), [(0, 1), (-0.003, 0.002), (4e5, 4e5 + 30), (-7.3, 912.0)])
def test_an_axis_has_a_few_even_ticks_that_say_their_values(low, high):
    values, texts = zip(*linear_axis(low, high, 8).ticks, strict=True)
    assert 3 <= len(values) <= 9 and low <= values[0] and values[-1] <= high and np.ptp(np.diff(values)) < 1e-9
    assert [float(text) for text in texts] == pytest.approx(values)
