"""One cloud against one map: when the iterations end, and which landmarks are found."""

import numpy as np
import pytest

from dlio_py.field.cloud import Cloud
from dlio_py.field.surface_map import SurfaceMap
from dlio_py.odometry import tuning
from dlio_py.odometry.registration.iteration import has_converged
from dlio_py.odometry.registration.registration import Prior, Registration, SparePoints

SENSOR = np.array([0.0, 0.0, 1.5])


def prior(sigma, looseness):
    return Prior(np.eye(3), np.zeros(3), np.diag(np.repeat([0.1 * sigma, sigma, 0, 0], 3) ** 2), looseness)


def corridor(rng, count):
    """A floor and two walls along x."""
    x, across = rng.uniform(-12, 12, (3, count)), rng.uniform(0, 3, (3, count))
    faces = [np.c_[x[0], 4 / 3 * across[0] - 2, 0 * x[0]]]
    faces += [np.c_[x[n], np.full(count, y), across[n]] for n, y in ((1, -2.0), (2, 2.0))]
    return np.concatenate(faces) + 0.1 + rng.normal(0, 0.01, (3 * count, 3))


def pole(rng, count):
    angles = rng.uniform(0, 2 * np.pi, count)
    return np.c_[5.1 + 0.08 * np.cos(angles), 0.1 + 0.08 * np.sin(angles), rng.uniform(1.2, 3, count)]


def mapped(surfaces, points_of, first_tag):
    for n, x in enumerate((-3.0, -2.0)):
        surfaces.insert(Cloud.of(points_of(), SENSOR + (x, 0, 0)), first_tag + n)
    return surfaces


@pytest.mark.parametrize("seed", range(3))
def test_along_an_open_direction_the_iterations_end_once_the_firm_ones_are_right(seed):
    rng, registration = np.random.default_rng(seed), Registration()
    surfaces = mapped(SurfaceMap(0.25, small=True), lambda: corridor(rng, 20_000), 0)
    result = registration.register(Cloud.of(corridor(rng, 300) - (0, 0.1, 0.05), SENSOR), prior(0.2, 1.0), surfaces)
    assert len(result.open) == 1 and result.change[4:6] == pytest.approx((0.1, 0.05), abs=0.003)
    assert registration._last.iteration < tuning.ITERATIONS


def test_a_step_within_the_noise_ends_the_iterations_only_along_an_open_direction():
    ends, step, effort = has_converged.py_func, tuning.CONVERGED / 2, tuning.MOST_EFFORT
    assert ends(step, 0.5, True, effort) and ends(step / effort, 50.0, False, effort)
    assert not (ends(step, 0.5, False, effort) or ends(step, 2.0, True, effort) or ends(3 * step, 0.5, True, effort))


def test_a_pole_fixes_the_way_along_and_across_but_not_the_height():
    rng = np.random.default_rng(0)
    surfaces = mapped(SurfaceMap(0.25, small=True), lambda: np.r_[corridor(rng, 20_000), pole(rng, 2000)], 0)
    cloud, spare = Cloud.of(corridor(rng, 300), SENSOR), Cloud.of(pole(rng, 200), SENSOR)
    alone, with_pole = (
        Registration().register(cloud, prior(0.01, 0.0), surfaces, spare=points).information
        for points in (None, SparePoints(spare, lambda: spare, None))
    )
    assert with_pole[3, 3] - alone[3, 3] > 100 > abs(with_pole[5, 5] - alone[5, 5])


def test_a_cell_that_was_passed_over_is_examined_again_a_few_scans_later():
    def sigma():
        spare = Cloud.of(np.r_[corridor(rng, 500), pole(rng, 200)], SENSOR)
        cloud, points = Cloud.of(corridor(rng, 300), SENSOR), SparePoints(spare, lambda: spare, None)
        return registration.register(cloud, prior(0.01, 0.0), surfaces, spare=points).sigma

    rng, registration = np.random.default_rng(0), Registration()
    surfaces = mapped(SurfaceMap(0.25, small=True), lambda: np.r_[corridor(rng, 20_000), pole(rng, 2000)], 0)
    assert sigma() < tuning.BLIND_SIGMA and sigma() < tuning.BLIND_SIGMA  # a landmark is never passed over
    records = surfaces.surface.records
    assert records["passed_over"].max() == 2 + tuning.PASSED_OVER
    records["passed_over"] = records["passed_over"].max()
    sigmas = [sigma() for _ in range(tuning.PASSED_OVER + 1)]
    assert min(sigmas[:-1]) > tuning.BLIND_SIGMA > sigmas[-1]
