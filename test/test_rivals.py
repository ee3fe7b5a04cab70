"""Localizing amid like racks: hints, rivals and blackouts."""

from dataclasses import replace

import numpy as np
import pytest
from routes import AISLES, displaced, planar, racks, save_exact, steps_along

from dlio_py import load_config
from dlio_py.backend.submaps import StepSampler, Submaps
from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.localization.last_pose import LastPose
from dlio_py.localization.localizer import Localizer, Status
from dlio_py.sim.world import Box

STANDING = [planar(0.3, 0.2, 0.1)] * 4


@pytest.fixture(scope="module")
def stocked(tmp_path_factory):
    return save_exact(tmp_path_factory.mktemp("stocked") / "map.dlio", racks(), AISLES)


@pytest.fixture(scope="module")
def alike(tmp_path_factory):
    """But for a pillar at one end, which the LiDAR sees from x = 5 on."""
    world = racks(alike=True).plus(Box((20.5, 0.0, 1.5), (1, 2.4, 3)))
    poses = [*AISLES, *(planar(x, 0, 0) for x in range(14, 20))]
    return save_exact(tmp_path_factory.mktemp("alike") / "map.dlio", world, poses), world


def told(path, x, y=0.2):
    log = LogOnce()
    return Localizer(load_config(None, {"map.path": path, "map.initial_pose": [x, y, 0, 0]}).map, log), log


def follow(localizer, steps, truths):
    """The error of each pose; NaN where there is none."""
    poses = (localizer.update(step).map_pose for step in steps)
    return np.array(
        [np.nan if p is None else np.linalg.norm((p - T)[:3, 3]) for p, T in zip(poses, truths, strict=True)]
    )


def later(steps, seconds, first_index=100):
    stamped = ((step, replace(step.estimate, stamp_ns=step.estimate.stamp_ns + round(seconds * 1e9))) for step in steps)
    return [replace(step, estimate=estimate, index=first_index + step.index) for step, estimate in stamped]


@pytest.mark.parametrize(("x", "y"), [(0.3, 0.2), (1.5, 0.2), (-2.1, 0.2), (5.1, 0.2), (11, 0.2), (4, 6.5)])
def test_the_scans_and_not_the_hint_choose_the_bay(stocked, x, y):
    localizer, log = told(stocked, x, y)
    assert follow(localizer, steps_along(racks(), STANDING), STANDING).max() < 0.05
    assert localizer.status is Status.LOCALIZED and localizer.follower.margin > 0.03
    assert np.sqrt(localizer.follower.covariance.diagonal()[:3].max()) < 0.05
    assert any("better" in warning for warning in log.warnings) == (np.hypot(x, y) > 7)


def test_rivals_that_fit_as_well_are_told_of_and_outlived(alike):
    path, world = alike
    truths = [planar(x, 0.2, 0) for x in np.arange(-2, 18.5, 0.2)]
    (localizer, log), steps, submaps, sampler = (
        told(path, 0.4),
        steps_along(world, truths),
        Submaps(False),
        StepSampler(),
    )
    assert follow(localizer, steps[:1], truths[:1]) == pytest.approx(2.4, abs=0.05)
    assert localizer.status is Status.AMBIGUOUS and abs(localizer.follower.margin) < 0.02
    assert np.sqrt(localizer.follower.covariance[0, 0]) > 2 > 0.1 > np.sqrt(localizer.follower.covariance[2, 2])
    for step in steps[1:]:
        step = replace(step, estimate=localizer.update(step))
        submaps.add(sampler(step, localizer))
    localizer.finish()
    assert localizer.status is Status.LOCALIZED and step.estimate.map_pose == pytest.approx(truths[-1], abs=0.05)
    assert localizer.withdrawn[0].start == 0 and not any("To the end" in warning for warning in log.warnings)
    assert all(s.T_map_odom is None or np.abs(s.T_map_odom - np.eye(4)).max() < 0.1 for s in submaps)


def test_a_run_that_never_tells_them_apart_says_so(alike):
    localizer, log = told(alike[0], 0.3)
    assert follow(localizer, steps_along(alike[1], STANDING), STANDING).max() < 0.05
    localizer.finish()
    assert "To the end" in log.warnings[0] and not localizer.withdrawn


@pytest.mark.parametrize(("seconds", "y"), [(10, 5.0), (10, 0.0), (2.5, 0.0), (1.0, 0.0)])
def test_after_a_blackout_the_robot_is_found_where_it_is(stocked, seconds, y):
    localizer, _ = told(stocked, 0.3)
    follow(localizer, steps_along(racks(), STANDING), STANDING)
    before, truths = localizer.follower, [planar(0.3, 0.2 + y, 0.1)] * 4
    unaware = [displaced(step, planar(0, -y, 0, 0)) for step in steps_along(racks(), truths)]
    assert follow(localizer, later(unaware, seconds + 0.3), truths).max() < 0.05
    assert (localizer.follower is before) == (seconds == 1.0)


def test_after_a_blackout_amid_identical_aisles_there_is_no_pose(alike):
    localizer, _ = told(alike[0], 0.3)
    steps = steps_along(alike[1], STANDING)
    follow(localizer, steps, STANDING)
    assert np.isnan(follow(localizer, later(steps, 10), STANDING)).all() and "several places" in localizer.reason


def test_a_hand_over_does_not_hide_a_blackout(stocked):
    localizer = Localizer(load_config(None, {"map.path": stocked}).map, LogOnce())
    localizer.begin_at(np.eye(4), steps_along(racks(), STANDING[:1])[0])
    truths = [planar(0.3, 5.2, 0.1)] * 2
    unaware = [displaced(step, planar(0, -5, 0, 0)) for step in steps_along(racks(), truths)]
    assert follow(localizer, later(unaware, 20), truths).max() < 0.05


def test_a_right_hint_does_not_interrupt(stocked):
    localizer, steps = told(stocked, 0.3)[0], steps_along(racks(), STANDING)
    follow(localizer, steps, STANDING)
    before = localizer.follower
    localizer.set_pose(planar(2.0, 0.5, 0.3))
    assert follow(localizer, later(steps, 0.4), STANDING).max() < 0.05 and localizer.follower is before


def test_the_last_views_place_a_robot_beyond_the_end_of_its_map_but_not_in_another(tmp_path):
    path = save_exact(tmp_path / "map.dlio", racks(), [planar(x, 5, 0) for x in range(-14, -10)])
    steps = steps_along(racks(), STANDING)
    views = [np.r_[step.cloud.origins[:1], step.points] for step in steps]
    for change, is_found in ((0, True), (1, False)):
        localizer = Localizer(load_config(None, {"map.path": tmp_path}).map, LogOnce())
        LastPose(STANDING[0], "", "", localizer.reference.fingerprint + change, False, views).write(tmp_path / "p")
        LastPose.read(tmp_path / "p").give_to(localizer)
        assert (follow(localizer, steps, STANDING).max() < 0.05) == is_found and localizer.reference.name == str(path)


def test_a_damaged_pose_file_is_refused_and_a_missing_one_is_none(tmp_path):
    LastPose(np.eye(4), "", views=[np.ones((9, 3))]).write(path := tmp_path / "pose.npz")
    data = path.read_bytes()
    for size in range(0, len(data) - 30, 37):
        path.write_bytes(data[:size])
        with pytest.raises(DlioError, match="Cannot read the last pose"):
            LastPose.read(path)
    assert LastPose.read(tmp_path / "none") is None
