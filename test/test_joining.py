"""Recorded runs are corrected, found in one another with no guess, and refused where a site only looks alike."""

import json
from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("gtsam")

import pymap3d
from fixes import NORTH, SITE, in_world
from recorded_runs import LIDAR, aligned_errors, in_frame, recorded, run_along, truth_of
from routes import AISLES, CONFIG, circle, lined, planar, racks

from dlio_py import DlioError
from dlio_py.backend.gnss import change_of_origin, east_north_up
from dlio_py.common import extras
from dlio_py.common.geometry import apply, invert, rigid, rotation_from_vector
from dlio_py.common.log_once import LogOnce
from dlio_py.sim.motion import wander
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import Box, World, room
from dlio_py.survey import overlap
from dlio_py.survey.joining import join
from dlio_py.survey.places import up_of
from dlio_py.survey.recorded import FIX

ROAD = [planar(100 * np.sin(n / 100), 100 - 100 * np.cos(n / 100), n / 100) for n in range(110)]
TOWN = lined(ROAD)
# The first and the last meet only through the middle one, which is driven the other way, a lane aside.
ROUTES = ROAD[:38:2], [pose @ planar(0, 1.5, np.pi, 0.3) for pose in ROAD[96:12:-2]], ROAD[74::2]
TILT = rigid(rotation_from_vector((0.12, -0.08, 0)), (0, 0, 0))


@pytest.fixture(autouse=True)
def few_seeds(monkeypatch):
    """These sites are small, and each blind search takes a while."""
    monkeypatch.setattr(overlap, "SEEDS", 3)


@pytest.fixture(scope="module")
def runs():
    """The last has another LiDAR and no IMU, and its frame leans by 8 deg."""
    other = replace(LIDAR, beams=24, columns=200, elevation=(-15.0, 40.0))
    last = in_frame(run_along(TOWN, ROUTES[2], other, has_imu=False), TILT)
    return run_along(TOWN, ROUTES[0]), run_along(TOWN, ROUTES[1], drift=planar(0, 0, 5e-5, 0)), last


def joined(*runs, stages=None):
    log = LogOnce.unheard()
    return join(runs, CONFIG, log, stages), " ".join(log.warnings)


def positions_of(runs):
    return np.concatenate([run.places["pose"][:, :3, 3] for run in runs])


def with_fixes(run, route, site=SITE, false=()):
    """A fix halfway between each two poses."""
    fixes, positions = np.zeros(len(route) - 1, FIX), np.array(route)[:, :3, 3]
    enu = (positions[1:] + positions[:-1]) / 2 @ NORTH.T
    enu[list(false)] += 6.0
    fixes["stamp_ns"], fixes["variances"] = (run.steps["stamp_ns"][1:] + run.steps["stamp_ns"][:-1]) // 2, 0.02**2
    fixes["geodetic"] = np.transpose(pymap3d.enu2geodetic(*enu.T, *site))
    return replace(run, fixes=fixes)


def test_one_run_has_its_loop_closed_smoothly_whatever_corrected_it_before():
    route = circle(11, 1.3, 1.5)
    run = run_along(lined(circle(11, 1)), route, drift=planar(0, 0, 4e-4, 4e-3))
    result, _ = joined(run.moved(planar(5, 5, 1) @ run.places["pose"]))
    (closed,), true = result.survey.runs, np.array(route)[:, :3, 3]
    assert aligned_errors(positions_of([closed]), true).max() < 0.04 < aligned_errors(positions_of([run]), true).max()
    before, after = (np.linalg.inv(r.places["pose"][:-1]) @ r.places["pose"][1:] for r in (run, closed))
    assert np.abs(after - before).max() < 0.008  # twice the drift of a step: none takes that of a whole submap
    assert np.abs(positions_of([closed])[0]).max() < 1e-9
    assert result.members == [0] and result.facts["loops"] and not result.facts["links"] and not result.survey.origin


def test_one_run_lands_on_the_earth_and_keeps_only_its_good_fixes(runs):
    run = with_fixes(runs[1], ROUTES[1], false=(20, 21))
    result, _ = joined(replace(run, facts={"gnss": {"topic": "/fix"}, "config": {"gnss": {"time_offset": 0.5}}}))
    (placed,), origin = result.survey
    assert np.abs(in_world(positions_of([placed]), origin) - np.array(ROUTES[1])[:, :3, 3]).max() < 0.1
    assert placed.fixes.tobytes() == np.delete(run.fixes, (20, 21)).tobytes()
    assert result.facts["gnss"] == {"topic": "/fix", "fixes": 41, "used": 39, "time_offset": 0.5}
    assert np.abs(positions_of(joined(placed)[0].survey.runs) - positions_of([placed])).max() < 1e-3


def test_runs_are_joined_through_a_third_and_the_order_gives_only_the_frame(runs):
    counts = []
    result, warnings = joined(*runs, stages=lambda *count: counts.append(count))
    true = apply(invert(ROAD[0]), np.concatenate(ROUTES)[:, :3, 3])
    assert result.members == [0, 1, 2] and not warnings and json.dumps(result.facts, allow_nan=False)
    assert np.abs(positions_of(result.survey.runs) - true).max() < 0.15  # the middle one drifts by as much
    assert {tuple(link["runs"]) for link in result.facts["links"]} == {(1, 0), (1, 2)}
    assert all(done <= total for _, done, total in counts) and counts[-1][1] == counts[-1][2]

    back = joined(*runs[::-1])[0].survey.runs
    assert aligned_errors(positions_of(back[::-1]), positions_of(result.survey.runs)).max() < 1e-6
    assert np.abs(positions_of(back)[0]).max() < 1e-9 and np.ptp(positions_of(back[::2])[:, 2]) < 0.05  # level


def test_the_largest_group_is_returned_and_of_two_as_large_the_earlier(runs):
    stranger = run_along(lined(ROAD, seed=1), ROAD[:40:2])
    assert joined(stranger, runs[2], runs[1])[0].members == [1, 2]
    assert joined(runs[2], runs[0])[0].members == [0]


def test_fixes_of_any_run_put_all_on_the_earth(runs):
    for given in (0,), (1, 0):
        pair = [with_fixes(runs[n], ROUTES[n]) if n in given else runs[n] for n in (0, 1)]
        survey = joined(*pair)[0].survey
        errors = in_world(positions_of(survey.runs), survey.origin) - np.concatenate(ROUTES[:2])[:, :3, 3]
        assert np.abs(errors).max() < 0.25 / len(given) and survey.origin == tuple(pair[0].fixes["geodetic"][0])


def test_fixes_tell_a_twin_site_apart(runs):
    twin = with_fixes(runs[0], ROUTES[0], site=(SITE[0] + 0.01, *SITE[1:]))
    assert joined(twin, with_fixes(runs[1], ROUTES[1]))[0].members == [0]


def test_a_site_that_shares_most_houses_is_refused_but_a_new_crate_is_no_obstacle(runs):
    ground, *houses = TOWN.shapes
    moved = [replace(h, center=(h.center[0] + 1.5, h.center[1] + 1.5, 1.5)) for h in houses[::4]]
    alike = World((ground, *(house for n, house in enumerate(houses) if n % 4), *moved))
    result, warnings = joined(runs[1], run_along(alike, ROAD[20:70:2]))
    assert result.members == [0] and "Run 2 fits the others at some place" in warnings
    crate = Box(tuple(apply(ROAD[45], (0, -3, -0.45))), (2, 2, 1.5))
    assert joined(runs[1], run_along(TOWN.plus(crate), ROAD[20:70:2]))[0].members == [0, 1]


def test_aisles_that_repeat_are_refused():
    world = racks(alike=True)
    assert joined(run_along(world, AISLES[:40:3]), run_along(world, AISLES[44:76:3]))[0].members == [0]


def test_a_run_that_fits_two_streets_equally_well_is_refused():
    street = [planar(x, 0, 0) for x in range(42)]
    ground, *houses = lined(street).shapes
    world = World((ground, *houses, *(replace(h, center=(h.center[0] + 120, *h.center[1:])) for h in houses)))
    both = run_along(world, [planar(x + shift, 0, 0) for shift in (0, 120) for x in range(0, 36, 2)])
    result, warnings = joined(both, run_along(world, street[3:32:2]))
    assert result.members == [0] and "Run 2 fits the others at some place" in warnings


def test_a_lidar_that_looks_only_ahead_is_joined_with_one_that_sees_all_round(runs):
    def ahead(row):
        return [
            p._replace(points=p.points[p.points["xyz"] @ (1, 0, 0) > abs(p.points["xyz"][:, 1])])
            for p in runs[1].parts(row)
        ]

    survey = joined(runs[0], replace(runs[1], parts=ahead))[0].survey
    assert aligned_errors(positions_of(survey.runs), np.concatenate(ROUTES[:2])[:, :3, 3]).max() < 0.1


def test_a_place_that_both_saw_too_little_of_is_refused(runs):
    """The paths meet end to end: two places fit, and a third must."""
    result, warnings = joined(runs[0], run_along(TOWN, ROAD[34:64:2]))
    assert result.members == [0] and "30 m more" in warnings


def test_two_short_runs_of_the_odometry_are_joined_within_a_centimetre():
    motions = wander(), wander(start=(1.0, -0.5, 1.0), attitude=(0.0, 0.0, 2.0))
    recordings = [simulate(3.0, room(), motion, seed=seed) for seed, motion in enumerate(motions)]
    runs = joined(*map(recorded, recordings))[0].survey.runs
    true = np.concatenate([truth_of(*pair) for pair in zip(recordings, runs, strict=True)])
    assert np.sqrt(np.mean(aligned_errors(positions_of(runs), true[:, :3, 3]) ** 2)) < 0.01


def test_a_run_without_points_is_left_as_it_is(runs):
    blind = replace(runs[0], parts=lambda row: [])
    assert joined(blind)[0].survey.runs[0].places.tobytes() == blind.places.tobytes()
    assert joined(blind, blind)[0].members == [0] and joined(blind, runs[0])[0].members == [1]


def test_what_joining_lacks_is_named(runs, monkeypatch):
    with pytest.raises(DlioError, match="no run"):
        joined()
    monkeypatch.setattr(extras, "is_installed", lambda module: module != "gtsam")
    with pytest.raises(DlioError, match="needs gtsam"):
        joined(runs[0])


def test_floors_and_walls_tell_up(runs):
    points = np.concatenate([scan.points for scan in runs[2].scans(range(4))])
    assert np.linalg.norm(up_of(points) - TILT[:3, 2]) < np.radians(0.5)


def test_a_change_of_origin_keeps_each_place_on_the_earth():
    geodetic, other = np.array([(-41.31, 174.82, 95.0), SITE]), (-41.2, 174.9, 30.0)
    moved = apply(change_of_origin(SITE, other), east_north_up(geodetic, SITE))
    assert np.abs(moved - east_north_up(geodetic, other)).max() < 1e-6
