"""How soon space in plain view counts as observed, and which space does not."""

import numpy as np
import pytest
from mapping_runs import track

from dlio_py.mapping.free_space import ObservedSpace, volume_of
from dlio_py.mapping.range_image import range_image_of
from dlio_py.sim.devices import Lidar
from dlio_py.sim.motion import poses, rest
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import Box, World

SENSOR = np.array([8.0, 8.0, 2.0])  # in the middle of a tile


def sway(times):
    x = 2 * np.sin(np.pi / 4 * np.maximum(times - 1, 0)) * np.clip(times - 1, 0, 1) ** 2
    return np.c_[x, 0 * x, 0 * x + 1.2], np.zeros((len(times), 3))


@pytest.mark.parametrize("columns", [256, 360, 1024])
def test_a_room_in_plain_view_is_observed_within_4_s(columns):
    lidar, seen = Lidar(beams=32, columns=columns, elevation=(-40, 40)), []
    points = np.r_[[(0, 1, 0.5)], np.random.default_rng(0).uniform((-4.5, -2, -0.8), (5.5, 2, 1.4), (3000, 3))]
    recording = simulate(4.0, World([Box((0.5, 0.1, 1.5), (11, 5, 3))]), sway, [lidar])
    track(recording, lambda odometry: seen.append(odometry.map.distance(points).observed))
    assert seen[-1][0] and seen[-1].mean() > 0.99


def look(columns, roll, has_return=lambda rays: rays[:, 0] < 2):
    """Which of some directions are observed 4 m out, after one sweep of a sphere of 6 m. Also those directions."""
    up, around = np.meshgrid(np.radians(np.linspace(-40, 40, 32)), np.arange(columns) * 2 * np.pi / columns)
    rays = np.stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], -1).reshape(-1, 3)
    rays = rays @ poses(rest(attitude=(np.radians(roll), 0, 0)), np.zeros(1))[0][0].T
    space = ObservedSpace(0.25)
    space.add(range_image_of(SENSOR + 6 * rays[has_return(rays)], SENSOR))
    voxels = np.argwhere(np.ones((64, 64, 16)))
    ways = (voxels + 0.5) * 0.25 - SENSOR
    asked = (np.abs(np.linalg.norm(ways, axis=1) - 4) < 0.5) & (np.abs(ways[:, 2]) < 1.2)
    return volume_of(space.slabs(*space.store.listing())).at(*voxels[asked].T), ways[asked]


@pytest.mark.parametrize("columns", [200, 256, 360, 512])
@pytest.mark.parametrize("roll", [0.0, 0.5, 3.0, 15.0])
def test_one_look_of_a_tilted_lidar_leaves_no_streaks(columns, roll):
    assert look(columns, roll)[0].mean() > 0.99


def test_a_window_without_returns_is_not_filled_from_one_side():
    def is_window(ways, margin=0.0):
        bearing, slope = np.arctan2(ways[:, 1], ways[:, 0]), ways[:, 2] / np.hypot(*ways[:, :2].T)
        return (np.abs(bearing) < 0.5 - margin) & (np.abs(slope) < 0.3 - 5 * margin)

    observed, ways = look(1024, 0.0, lambda rays: ~is_window(rays))
    assert not observed[is_window(ways, 0.012)].any()  # a pixel from its frame
    assert observed[~is_window(ways, -0.03)].all()
