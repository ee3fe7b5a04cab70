"""What appeared and what went between two runs: neither what was merely unseen, nor what passed by."""

import errno
from dataclasses import replace

import numpy as np
import pytest
from recorded_runs import LIDAR, run_along
from routes import planar
from scipy.spatial import cKDTree

from dlio_py import DlioError
from dlio_py.common.scratch import Scratch
from dlio_py.sim.world import Box, room
from dlio_py.survey.changes import changes

CRATE = Box((0.0, 0.0, 0.75), (2.0, 2.0, 1.5), 0.4)  # on the corner of four tiles
WALKER = Box((-3.0, -3.2, 0.9), (0.5, 0.5, 1.8), velocity=(0.8, 0.0, 0.0))


def visit(world, side, lidar=LIDAR):
    """Along one side of the room's middle, in the world's frame."""
    poses = [planar(x, 2.3 * side, 0.1 * x) for x in np.linspace(-3.8, 3.8, 24)]
    return run_along(world, poses, lidar, period=0.3).moved(np.array(poses))


def compared(before, after, voxel=0.05):
    return [np.concatenate([np.empty((0, 4)), *pieces])[:, :3] for pieces in changes(before, after, voxel)]


@pytest.fixture(scope="module")
def plain():
    return visit(room().plus(WALKER), 1)


@pytest.fixture(scope="module")
def with_crate():
    return visit(room().plus(CRATE), -1, replace(LIDAR, beams=32, elevation=(-30.0, 15.0)))


@pytest.mark.parametrize("voxel", [0.05, 0.0])
def test_a_crate_appears_or_goes_but_not_a_walker_nor_what_the_crate_hides(plain, with_crate, voxel):
    appeared, gone = compared([plain], [with_crate], voxel)
    assert not len(gone) and np.mean(CRATE.distance(appeared) < 0.05) > 0.95
    seen = np.concatenate([scan.points[CRATE.distance(scan.points) < 0.05] for scan in with_crate.scans()])
    assert np.mean(cKDTree(appeared).query(seen)[0] < 0.1) > 0.75
    nothing, went = compared([with_crate], [plain], voxel)
    assert not len(nothing) and np.array_equal(went, appeared)


def test_what_the_other_run_could_not_see_is_no_change(with_crate):
    screened = visit(room().plus(Box((0.0, 1.7, 2.0), (30.0, 0.1, 4.0))), 1)
    assert not len(compared([screened], [with_crate])[0])
    assert not any(map(len, compared([], [with_crate])))


def test_a_speck_is_no_change(plain):
    assert not any(map(len, compared([plain], [visit(room().plus(Box((0.1, 0.1, 1.1), (0.15, 0.15, 0.15))), -1)])))


def test_an_impossible_voxel_and_a_full_disk_are_named(plain, monkeypatch):
    with pytest.raises(DlioError, match="voxel"):
        changes([plain], [plain], float("nan"))

    def put(self, data):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Scratch, "put", put)
    with pytest.raises(DlioError, match=r"No space left.*TMPDIR"):
        changes([plain], [plain], 0.05)
