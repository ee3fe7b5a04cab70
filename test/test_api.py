"""The API shares the synchronizer and the event loop of `dlio run`, and waits for nothing."""

import logging

import numpy as np
import pytest

import dlio_py
from dlio_py.bags.reader import Bag
from dlio_py.common.log_once import LogOnce
from dlio_py.odometry.engine import Engine
from dlio_py.sim.devices import Lidar
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.recording import RawScan, simulate
from dlio_py.sim.world import room
from dlio_py.tools.check.examination import TrackedRun
from dlio_py.tools.preview import find_sensors

HOUR = 3600 * 10**9
RECORDING = simulate(3.0)
TWO = dlio_py.load_config(None, {"lidars.lidar.translation": [0, 0, 0], "lidars.rear.translation": [0, 0, 0]})


def feed(events, config=None):
    """The estimates that each `add_scan` returned."""
    odometry, answers = dlio_py.Odometry(config), []
    for event in events:
        if isinstance(event, RawScan):
            name = config and event.lidar.name
            answers.append(odometry.add_scan(event.stamp_ns, event.points, event.times, name, event.intensity))
        else:
            odometry.add_imu(*event)
    return answers


@pytest.fixture
def engine_input(monkeypatch):
    """The samples and the sweeps that reach the engine, which is kept from working on them."""
    samples, sweeps = [], []
    dlio_py.Odometry()  # the warm-up needs the real engine
    monkeypatch.setattr(Engine, "add_imu", lambda self, some: samples.extend(some))
    monkeypatch.setattr(Engine, "add_sweep", lambda self, sweep, T: sweeps.append(sweep) or [])
    return samples, sweeps


@pytest.mark.parametrize("count", [1, 20])
@pytest.mark.parametrize("at", [0, 3, 300])
def test_stamps_an_hour_ahead_do_not_switch_the_imu_off(engine_input, caplog, at, count):
    events = RECORDING.events()
    strays = [RECORDING.imu[at + k]._replace(stamp_ns=RECORDING.imu[at + k].stamp_ns + HOUR) for k in range(count)]
    feed(events[:at] + strays + events[at:])
    assert engine_input[0][-590:] == RECORDING.imu[11:601]
    assert any(record.levelno == logging.WARNING for record in caplog.records)


@pytest.mark.parametrize("shift", [HOUR, -HOUR])
def test_an_imu_on_another_clock_is_reported(engine_input, caplog, shift):
    feed(e if isinstance(e, RawScan) else e._replace(stamp_ns=e.stamp_ns + shift) for e in RECORDING.events())
    assert "one clock" in caplog.text and len(engine_input[1]) == 30


def test_every_scan_of_a_faster_second_lidar_is_used(engine_input, caplog):
    lidars = [Lidar(beams=2), Lidar("rear", beams=2, rate=40.0, phase=0.004)]
    recording = simulate(2.0, lidars=lidars)
    feed(recording.events(), TWO)
    sweeps = engine_input[1]
    assert [sweep[0].lidar for sweep in sweeps] == ["lidar"] * 20 and {len(sweep) for sweep in sweeps[1:]} == {5}
    assert not caplog.text


@pytest.mark.parametrize("lag_ns", [0, 50_000_000])
def test_each_estimate_comes_with_its_own_scan_even_if_the_imu_has_not_passed_it(lag_ns):
    events = sorted(RECORDING.events(), key=lambda e: e.end_ns if isinstance(e, RawScan) else e.stamp_ns + lag_ns)
    answers = feed(events)
    assert sum(map(len, answers[:12])) == 12 and {len(answer) for answer in answers[12:]} == {1}
    estimates = [estimate for answer in answers for estimate in answer]
    assert RECORDING.ate([e.stamp_ns for e in estimates], [e.pose[:3, 3] for e in estimates]) < 0.02


def test_the_second_lidar_stands_in_within_three_sweeps(engine_input):
    recording = simulate(2.0, lidars=[Lidar(beams=2), Lidar("rear", beams=2)])
    events = [
        e
        for e in recording.events()
        if not isinstance(e, RawScan) or e.lidar.name == "rear" or e in recording.scans[:20]
    ]
    feed(events, TWO)
    assert [sweep[0].lidar for sweep in engine_input[1]] == ["lidar"] * 10 + ["rear"] * 8


def test_intensity_stays_with_its_points(engine_input):
    points = np.array([[1, 0, 0], [np.nan, 0, 0], [2, 0, 0], [3, 0, 0]])
    dlio_py.Odometry().add_scan(0, points, intensity=[10, 20, np.inf, 30])
    assert engine_input[1][0][0].intensity.tolist() == [10, 20, 30]
    with pytest.raises(dlio_py.DlioError, match="one value per point"):
        dlio_py.Odometry().add_scan(0, points, intensity=[1])


def test_check_tracks_the_same_carved_map_as_a_run(tmp_path):
    path = write_bag(tmp_path / "bag", messages(simulate(5.0, room(moving_box=True))))
    dlio_py.run(path, tmp_path / "out", save_map=False)
    config, log = dlio_py.load_config(), LogOnce.unheard()
    with Bag(path, log) as bag:
        track = TrackedRun(config, sensors := find_sensors(bag, config, log), log)
        track.read(bag.messages(sensors.topics))
    checked = np.array([pose[:3, 3] for _, pose in track.motion[0]])
    np.testing.assert_allclose(checked, np.loadtxt(tmp_path / "out/trajectory.tum")[:, 1:4], atol=1e-6)


@pytest.mark.parametrize("overrides", [{}, {"map.close_loops": True}, {"gnss.enabled": True}])
def test_it_says_that_it_has_no_back_end_if_one_is_asked_for(caplog, overrides):
    dlio_py.Odometry(dlio_py.load_config(None, overrides))
    assert ("no back end" in caplog.text) == bool(overrides)
