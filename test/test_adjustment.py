"""The adjustment: its solver against dense algebra, what it mends, and what it must leave alone."""

from dataclasses import replace

import numpy as np
import pytest
from recorded_runs import aligned_errors, recorded, run_along, truth_of
from scipy import sparse

from dlio_py.common.geometry import angle_between, invert, rigid, rotation_from_vector
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.sim.devices import Lidar
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import GROUND, Box, World
from dlio_py.survey.adjustment import problem
from dlio_py.survey.adjustment.adjust import adjust
from dlio_py.survey.adjustment.chain import Chain
from dlio_py.survey.adjustment.planes import up_of
from dlio_py.survey.adjustment.solver import Bordered, conjugate_gradients
from dlio_py.survey.run_file import Survey

RECORDING = simulate(4.0)
HOUSES = [Box((x, y + x % 3, 3), (4 + x % 2, 3, 6)) for x in range(-14, 220, 7) for y in (-8, 7)]
STREET = World([GROUND, *HOUSES])
PATH = np.array([rigid(np.eye(3), (x, 0, 1.5)) for x in range(0, 200, 2)])
LIDAR = Lidar(max_range=20.0, instant=True, beams=24)


@pytest.fixture(scope="module")
def run():
    return recorded(RECORDING)


def adjusted(run):
    return adjust(Survey([run], None), Config(), LogOnce())[0].runs[0]


def error_of(run, true):
    return np.sqrt(np.mean(aligned_errors(run.places["pose"][:, :3, 3], true[:, :3, 3]) ** 2))


def with_doubt(run):
    steps = run.steps.copy()
    steps["covariance"] = np.diag(np.repeat([0.02, 0.003], 3) ** 2)
    return replace(run, steps=steps)


@pytest.mark.parametrize("seed", range(3))
def test_the_solvers_agree_with_dense_algebra(seed):
    rng, size = np.random.default_rng(seed), 40
    root = np.triu(np.tril(rng.normal(size=(size + 70, size + 70)), 3))
    root[:, size:] = rng.normal(size=(size + 70, 70))
    matrix, goal = root.T @ root + np.eye(size + 70), rng.normal(size=size + 70)
    solver = Bordered(sparse.csr_matrix(matrix), size)
    np.testing.assert_allclose(solver.solve(goal), np.linalg.solve(matrix, goal), atol=1e-5)
    other = matrix + np.diag(rng.random(size + 70))
    found = conjugate_gradients(other.dot, solver.solve, goal, 50, 1e-18)
    np.testing.assert_allclose(found, np.linalg.solve(other, goal), atol=1e-7)


def test_a_chains_jacobian_predicts_its_residuals(run):
    chain = Chain(run, np.array(run.rows), Config().imu, None, True)
    jacobian, before = chain.linearized()
    change = np.random.default_rng(0).normal(0, 1e-7, len(chain.values))
    chain.values += change
    actual, predicted = chain.linearized()[1] - before, jacobian @ change
    assert np.median(np.abs(actual - predicted) / (np.abs(predicted) + 1e-12)) < 1e-3


@pytest.mark.parametrize("states", [4000, 15])
def test_a_bent_run_is_mended_and_starts_where_it_did(run, monkeypatch, states):
    monkeypatch.setattr(problem, "MOST_STATES", states)
    true, shares = truth_of(RECORDING, run), np.linspace(0, 1, len(run.steps)) ** 2
    bends = np.array([rigid(rotation_from_vector((0, 0, 0.02 * s)), (0.1 * s, -0.1 * s, 0.1 * s)) for s in shares])
    bent = with_doubt(run).moved(bends @ run.places["pose"])
    after = adjusted(bent)
    assert error_of(after, true) < error_of(bent, true) / 5
    np.testing.assert_allclose(after.places["pose"][0, :3, 3], run.places["pose"][0, :3, 3], atol=1e-9)
    assert (after.places["pose"][:, 2, :3] * true[:, 2, :3]).sum(1).min() > np.cos(np.radians(0.3))  # z is up


@pytest.mark.parametrize("lean", [0.0, 0.3])
def test_without_an_imu_a_lidar_that_sees_a_cone_bends_no_path(lean):
    path = PATH @ rigid(rotation_from_vector((lean, 0, 0)), (0, 0, 0))
    drift = rigid(rotation_from_vector((0, 6e-4, 0)), (0, 0, 0))
    run = with_doubt(run_along(STREET, path, replace(LIDAR, elevation_error=0.25), drift, has_imu=False))
    poses, true = adjusted(run).places["pose"], invert(path[0]) @ path[-1]
    np.testing.assert_allclose(poses[0], run.places["pose"][0], atol=1e-9)
    before, after = (angle_between((invert(p[0]) @ p[-1])[:3, :3], true[:3, :3]) for p in (run.places["pose"], poses))
    assert after < before / 3


def test_two_lidars_that_see_the_same_planes_have_errors_of_their_own():
    upright = Lidar("side", rigid(rotation_from_vector((1.5, 0, 0)), (0.1, 0, 0)), phase=0.05)
    recording = simulate(3.0, lidars=(Lidar(), upright))
    run = recorded(recording)
    assert error_of(adjusted(run), truth_of(recording, run)) < 0.003


def test_the_states_of_a_long_run_are_those_steps_that_have_points(monkeypatch):
    fast = recorded(simulate(2.0, lidars=(Lidar(rate=50.0, columns=64),)))  # every fifth step has the points of five
    monkeypatch.setattr(problem, "MOST_STATES", 20)
    rows = problem.Problem(Survey([fast], None), Config(), lambda: None).chains[0].rows
    assert sum(bool(fast.parts(row)) for row in rows) >= 19 and len(rows) <= 22


def test_up_is_found_from_the_walls_amid_ground_and_roofs():
    rng, up = np.random.default_rng(0), rotation_from_vector((0.2, -0.3, 0))[:, 2]
    walls = np.cross(up, rng.normal(size=(300, 3)))
    normals = np.r_[walls, np.tile(up, (900, 1)), walls[:100] + 0.5 * up]  # with the ground, and roofs
    assert up_of(normals / np.linalg.norm(normals, axis=1, keepdims=True)) @ up > np.cos(0.025)


def test_an_adjustment_that_blurs_the_map_is_dropped(run, monkeypatch):
    def shake(self, planes):
        self.chains[0].values += np.random.default_rng(0).normal(0, 0.03, len(self.chains[0].values))

    monkeypatch.setattr(problem.Problem, "step", shake)
    said, survey = [], Survey([run], None)
    assert adjust(survey, Config(), LogOnce(lambda level, text: said.append(text)))[0] is survey
    assert "less sharp" in said[0]


def test_along_open_ground_odometry_is_kept():
    run = with_doubt(run_along(World([GROUND]), PATH[:20], LIDAR, has_imu=False))
    assert np.abs(adjusted(run).places["pose"] - run.places["pose"]).max() < 0.01


def test_along_a_smooth_corridor_a_good_odometry_is_kept():
    walls = [Box((20, y, 2), (200, 1, 4), 0.0) for y in (-3, 3)]
    path = np.array([rigid(rotation_from_vector((0, 0, 0.3)), (0.03 * x, 0, 1.5)) for x in range(60)])
    run = run_along(World([GROUND, *walls]), path, replace(LIDAR, noise=0.02, beams=16), has_imu=False, period=0.1)
    assert np.abs(adjusted(run).places["pose"] - run.places["pose"])[:, :3, 3].max() < 0.003


def test_runs_with_few_scans_or_no_points_come_back_finite(run):
    blind = replace(run, parts=lambda row: [])
    assert error_of(adjusted(blind), truth_of(RECORDING, run)) < 0.01
    for count in (1, 2, 3):
        short = replace(run, steps=run.steps[:count], places=run.places[:count])
        assert np.abs(adjusted(short).places["pose"] - short.places["pose"]).max() < 0.02
