"""A bag that another process reads gives the same events and notices, and leaves no process behind."""

import errno
import io
import os
import pickle
import signal
import threading
from contextlib import closing, contextmanager
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pytest

from dlio_py.bags.reader import Bag
from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import load_config
from dlio_py.sensors.frontend import Frontend
from dlio_py.sensors.measurements import Scan
from dlio_py.sim.devices import Lidar
from dlio_py.sim.messages import IMU_TOPIC, messages, write_bag
from dlio_py.sim.recording import simulate
from dlio_py.tools.aside import forked
from dlio_py.tools.preview import find_sensors
from dlio_py.tools.read_ahead import reading_ahead
from dlio_py.tools.ring import SLOT_BYTES, SLOTS, Ring

CLOUDS = 30 + 29  # the second LiDAR's last sweep ends too late


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    """Two LiDARs, with a malformed cloud, and an IMU with a gap, a NaN and a freeze."""
    recording = simulate(3.0, lidars=[Lidar(), Lidar("second", phase=0.04)])
    imu, share = list(recording.imu), len(recording.imu) // 30  # in a tenth of a second
    imu[9 * share] = imu[9 * share]._replace(accel=(np.nan,) * 3)
    imu[20 * share : 23 * share] = [imu[20 * share]._replace(stamp_ns=s.stamp_ns) for s in imu[20 * share : 23 * share]]
    del imu[12 * share : 14 * share]
    stamped = messages(replace(recording, imu=imu))
    [message for topic, _, message in stamped if topic.endswith("points")][33].width += 1
    return write_bag(tmp_path_factory.mktemp("ahead") / "bag", stamped)


def children():
    return set(Path(f"/proc/self/task/{threading.get_native_id()}/children").read_text().split())


@contextmanager
def playing(bag, may_fork, must_stop=lambda: False):
    """Yields the front end, a list of its events and notices, and an iterator that plays one message at a time."""
    heard, config, before = [], load_config(), children()
    log = LogOnce(lambda _, text: heard.append(text))
    with Bag(bag, log) as source:
        sensors, threads = find_sensors(source, config, log), threading.enumerate()
        assert not any(thread.name.startswith("dlio-bag") for thread in threads)  # none may be there at the fork
        with reading_ahead(source, sensors, config, log, may_fork) as ahead:
            frontend = Frontend(config, sensors.selection, sensors.tree, log)

            def play():
                given = ahead.messages(frontend, must_stop) if ahead else source.messages(sensors.topics)
                for topic, arrival_ns, message in given:
                    is_imu = topic == IMU_TOPIC
                    add = frontend.add_imu if is_imu else lambda *rest, topic=topic: frontend.add_cloud(topic, *rest)
                    heard.extend(events := add(message, arrival_ns))
                    if events:  # as the odometry would, whose time offset changes
                        frontend.imu_lead_ns = (frontend.imu_lead_ns + 70_000_000) % 250_000_000
                    yield topic
                heard.extend(frontend.flush())

            yield frontend, heard, play()
    assert children() == before


def outcome(bag, may_fork):
    with playing(bag, may_fork) as (frontend, heard, play):
        calls = len(list(play))
    heard = [item for item in heard if not (isinstance(item, str) and item.startswith("First start"))]
    plain = [[*map(astuple, item)] if isinstance(item[0], Scan) else item for item in heard]
    return plain, frontend.counts, frontend.describe(), calls


def test_events_and_notices_come_in_the_same_order(bag):
    (*there, fewer), (*here, calls) = outcome(bag, True), outcome(bag, False)
    np.testing.assert_equal(there, here)
    said = " ".join(item for item in there[0] if isinstance(item, str))
    assert all(words in said for words in ("has a gap", "NaN", "frozen", "is skipped")) and fewer < calls
    assert there[1]["clouds"] == CLOUDS and there[1]["sweeps"] >= 29


def test_a_notice_knows_of_the_faults_of_the_odometry():
    calls, copy, log = [], LogOnce(), LogOnce.unheard()
    copy.divert(["warn_if_sound", "fault"], lambda *call: calls.append(call))
    copy.warn_if_sound("symptom", "A symptom")
    copy.fault("own", "A fault")
    assert copy.faults.keys() == {"own"} and not copy.warnings
    log.fault("cause", "Its cause")
    for name, arguments in calls:
        getattr(log, name)(*arguments)
    assert log.warnings == ["Its cause", "A fault"]


def test_it_is_read_here_if_no_process_can_be_made(bag, monkeypatch):
    def refuse():
        raise OSError(errno.EAGAIN, "Too many processes")

    monkeypatch.setattr(os, "fork", refuse)
    assert outcome(bag, True)[1]["clouds"] == CLOUDS


def test_an_error_is_raised_in_its_turn(bag, monkeypatch):
    def fail_late(stamp_ns, *_):
        if len(stamps := fail_late.stamps) == 20:
            raise DlioError("The stamp is too large")
        stamps.append(stamp_ns)
        return stamp_ns

    def heard_until_then(may_fork):
        fail_late.stamps = []
        with playing(bag, may_fork) as (_, heard, play), pytest.raises(DlioError, match="too large"):
            list(play)
        return len(heard)

    monkeypatch.setattr("dlio_py.sensors.lidar.offset_stamp", fail_late)
    assert heard_until_then(True) == heard_until_then(False) > 100


def test_a_request_to_stop_ends_it_after_what_was_read(bag):
    clouds = []
    with playing(bag, True, must_stop=lambda: len(clouds) >= 20) as (frontend, _, play):
        clouds.extend(topic for topic in play if topic != IMU_TOPIC)
    assert 20 <= frontend.counts["clouds"] == len(clouds) <= 20 + SLOTS + 2


def test_only_a_kill_ends_the_reader_early(bag):
    def signalled(*numbers):
        before = children()
        with playing(bag, True) as (frontend, _, play):
            (reader,) = children() - before
            for number in numbers:
                os.kill(int(reader), number)
            list(play)
        return frontend.counts["clouds"]

    assert signalled(signal.SIGINT, signal.SIGTERM) == CLOUDS
    with pytest.raises(OSError, match="killed"):
        signalled(signal.SIGKILL)


def test_leaving_early_ends_the_reader(bag):
    before = children()
    with playing(bag, True) as (_, _, play):
        next(play)
        assert children() > before


def test_arrays_of_any_size_pass_through_the_ring():
    arrays = [np.arange(size, dtype=np.float32).reshape(-1, 3) for size in (0, 3, 3 * SLOTS * SLOT_BYTES // 8)]

    def write():
        ring.become(is_writer=True)
        for array in arrays:
            pickle.dump(array, ring, 5)
            ring.send()

    with closing(Ring()) as ring, forked(write):
        ring.become(is_writer=False)
        stream = io.BufferedReader(ring)
        for array in arrays:
            assert np.array_equal(copy := pickle.load(stream), array) and copy.flags.writeable and copy.flags.aligned
        assert stream.read() == b""


def test_a_writer_without_a_reader_gets_no_farther_than_the_ring():
    with closing(Ring()) as ring:
        ring.become(is_writer=True)
        with pytest.raises(BrokenPipeError):
            ring.write(bytes(SLOTS * SLOT_BYTES + 1))
