"""Clouds that are in a world frame, and sound ones that look alike."""

from dataclasses import replace

import numpy as np
import pytest

import dlio_py
from dlio_py.common.geometry import apply, invert
from dlio_py.sensors.measurements import Scan
from dlio_py.sensors.world_frame import WorldFrameCheck
from dlio_py.sim.devices import Lidar
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.motion import rest, straight
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import Box, room


@pytest.mark.parametrize("frame", ["map", "site"])
def test_a_cloud_in_a_world_frame_is_refused_whatever_the_frame_is_called(tmp_path, frame):
    recording = simulate(
        7.5, motion=straight((1.3, 0, 0), (-3.5, 0, 1.2)), lidars=[Lidar(frame, instant=True)], imu=None
    )
    to_first = invert(recording.truth(recording.start_ns))
    scans = [replace(s, points=apply(to_first @ recording.truth(s.end_ns), s.points)) for s in recording.scans]
    bag = write_bag(tmp_path / "bag", messages(replace(recording, scans=scans), "untimed")[1:])
    with pytest.raises(dlio_py.DlioError, match="in a world frame"):
        dlio_py.run(bag, tmp_path / "out", save_map=False)


def test_a_lidar_s_own_frame_may_be_called_map(tmp_path):
    recording = simulate(2.0, lidars=[Lidar("map")], imu=None)
    assert dlio_py.run(write_bag(tmp_path / "bag", messages(recording)[1:]), tmp_path, save_map=False)["scans"] == 20


@pytest.mark.parametrize("view", ["all", "narrow", "covered", "in turns"])
def test_a_lidar_that_stands_still_in_traffic_is_in_no_world_frame(view):
    world = room().plus(Box((2.0, -9.0, 1.5), (2.0, 8.0, 3.0), velocity=(0, 1.5, 0)))
    check = WorldFrameCheck()
    for index, raw in enumerate(simulate(9.0, world, rest(), [Lidar(beams=6)], None).scans):
        azimuth = np.arctan2(raw.points[:, 1], raw.points[:, 0])
        seen = {
            "narrow": abs(azimuth) < 0.5,
            "covered": (azimuth > 0) | (index < 30),
            "in turns": azimuth // 1.6 % 4 == index % 4,
        }
        points = raw.points[seen.get(view, slice(None))]
        check.add(Scan("", raw.end_ns, points, np.zeros(len(points)), np.eye(4)), np.zeros(3))
    assert not check.travel
