"""The filter's and the registration's parts, against finite differences, SciPy and closed-form motion."""

from dataclasses import replace

import numpy as np
import pytest
from filter_states import advance, difference, history, pose_of, swung, true_state
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from dlio_py.common import geometry
from dlio_py.config.loader import load_config
from dlio_py.field import association
from dlio_py.field.cells import FLAT, coordinates_of
from dlio_py.field.cloud import TIME, Cloud
from dlio_py.field.planes import neighbour_buffer, refit_planes
from dlio_py.field.surface_map import SurfaceMap
from dlio_py.field.texture import Texture, read_texture
from dlio_py.jit.compiler import kernel
from dlio_py.jit.linalg import add_sandwich
from dlio_py.jit.vectors import EYE, exponential, rough_angle
from dlio_py.odometry import tuning
from dlio_py.odometry.audit.gyro import Turns, calibrate
from dlio_py.odometry.filter import propagation
from dlio_py.odometry.filter import state as layout
from dlio_py.odometry.filter.eskf import Filter, Measurement
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.recovery.shift_search import likely_shifts
from dlio_py.odometry.registration import degeneracy, residuals
from dlio_py.odometry.registration.deskew import limits_of, placed, sweep_pose
from dlio_py.odometry.registration.sampling import Sampler, sample_sweep
from dlio_py.odometry.registration.solver import Solution, take_step
from dlio_py.sensors.measurements import ImuSample

READ_TEXTURE, EXPONENTIAL, ROUGH_ANGLE, ADD_SANDWICH = (
    kernel(function.py_func) for function in (read_texture, exponential, rough_angle, add_sandwich)
)
vectors = st.tuples(*[st.floats(-1.8, 1.8)] * 3)


@pytest.fixture(scope="module")
def swing():
    return swung()


@given(vectors, vectors)
def test_geometry_agrees_with_scipy(turn, shift):
    R = geometry.rotation_from_vector(turn)
    np.testing.assert_allclose(R, Rotation.from_rotvec(turn).as_matrix(), atol=1e-12)
    np.testing.assert_allclose(geometry.vector_from_rotation(R), turn, atol=1e-9)
    T = geometry.transform(shift, geometry.quaternion_from_rotation(R))
    np.testing.assert_allclose(geometry.invert(T) @ geometry.rigid(R, shift), np.eye(4), atol=1e-12)
    np.testing.assert_allclose(geometry.levelled(R[2])[2], R[2], atol=1e-9)


def test_propagation_follows_the_true_motion(swing):
    imu, state = history(swing), true_state(swing, swing.scans[0].end_ns)
    for scan in swing.scans[1:]:
        state = advance(imu, state, scan.end_ns).state
    error = difference(state, true_state(swing, state.stamp_ns))
    assert np.abs(error[layout.POSE]).max() < 5e-4 and np.abs(error[layout.VELOCITY]).max() < 2e-3


def test_a_noisy_gyro_does_not_tie_a_sweeps_end_to_its_rate(swing):
    """If it did, each end would mirror the last one's error about the measured middle, and the two would grow."""
    state = replace(true_state(swing, swing.scans[0].end_ns), covariance=np.zeros((layout.SIZE, layout.SIZE)))
    end_ns = swing.scans[1].end_ns
    window, noise = history(swing).window(end_ns, 0.1), propagation.ProcessNoise(0.05, 0.0)
    P = propagation.propagate(state, end_ns, 0.1, window, noise).state.covariance
    assert P[0, 0] - P[0, 6] ** 2 / P[6, 6] == pytest.approx(0.05**2 * 0.1 / 12, rel=0.01)


def test_deskewed_points_lie_on_the_world(swing):
    scan = swing.scans[5]
    prediction = advance(history(swing), true_state(swing, swing.scans[4].end_ns), scan.end_ns)
    cloud = sample_sweep(
        (scan.as_scan(),),
        prediction.motion,
        np.zeros(6),
        0,
        limits_of(load_config(), np.eye(4)),
        pose_of(prediction.state),
        10_000,
    )
    assert len(cloud.points) == len(scan.points)
    assert np.abs(swing.world.distance(cloud.points)).max() < 2e-3
    skewed = geometry.apply(swing.truth(scan.end_ns) @ scan.lidar.T_imu_lidar, scan.points)
    assert np.abs(swing.world.distance(skewed)).max() > 0.3


@pytest.mark.parametrize("kind", ["slope", "wall", "floor", "rough", "field"])
def test_residual_jacobians_match_finite_differences(kind):
    rng, local = np.random.default_rng(3), SurfaceMap(0.25)
    normal = np.array({"wall": [0.6, 0.8, 0.05], "floor": [0.05, 0, 1]}.get(kind, [0.6, 0.48, 0.64]))
    normal /= np.linalg.norm(normal)
    points = rng.uniform(-1, 1, ({"rough": 50_000, "field": 60}.get(kind, 20_000), 3))
    if kind not in ("rough", "field"):
        points -= np.outer(points @ normal, normal)
    local.insert(Cloud.of(points + 4 * normal, np.zeros(3)))
    cloud = Cloud.of(points[np.abs(points).max(1).argsort()[:50]] + 4 * normal + rng.normal(0, 0.1, (50, 3)), (0, 0, 0))
    cloud.records[:, TIME] = rng.uniform(-0.1, 0, 50)
    cells, masks, found = local.surface.cells, local.field.masks, np.zeros(50, np.int64)
    association.find_cells(cells, masks, cloud.records, np.inf, found)
    association.choose_faces(cells, cloud, neighbour_buffer(), found, 1)

    def rows_at(change):
        pose, rows = sweep_pose(np.eye(3), np.zeros(3), change), np.zeros((degeneracy.TABLE_ROWS, 160), np.float32)
        world, view = placed(cloud, pose), residuals.Viewpoint(pose.position, 0.0, EYE, 5e-4, 0, 0.0)
        if kind == "field":
            scores = residuals.field_rows(masks, world.records, pose.position, rows)
        else:
            scores = residuals.surface_rows(cells, world, found, 50, view, rows, 0)
        return rows[:, : scores.rows]

    def unweighted(change):
        return rows_at(change)[residuals.RESIDUAL] / rows_at(change)[residuals.ROOT_WEIGHT]

    rows = rows_at(np.zeros(12))
    on_planes = (rows[residuals.KIND] <= residuals.FRESH_PLANE).sum()
    assert (rows.shape[1], on_planes) == (150, 0) if kind == "rough" else on_planes >= 40
    analytic = np.r_[rows[:6], rows[:6] * rows[residuals.WHEN]] / rows[residuals.ROOT_WEIGHT]
    stiffness = np.where(
        rows[residuals.KIND] == residuals.DISTRIBUTION, tuning.STIFFNESS, 1.0
    )  # while it keeps its cell
    numeric = [stiffness * (unweighted(step) - unweighted(-step)) / 2e-4 for step in 1e-4 * np.eye(12)]
    # Rows are float32, which leaves a quotient three digits. The field's gradient jumps at a cell's centre.
    assert (np.abs(analytic - numeric).max(0) < 2e-3).mean() > (0.9 if kind == "field" else 0.999)


def test_the_error_of_a_whole_ring_makes_no_outlier():
    rng, local, bearing_noise = np.random.default_rng(2), SurfaceMap(0.25), 5e-4
    local.insert(Cloud.of(rng.uniform(-1, 1, (20_000, 3)) * (1, 1, 0) + (40, 0, -1.9), np.zeros(3)))

    def weight(sigmas):
        cloud = Cloud.of(np.array([[40.1, 0.1, -1.9 + sigmas * tuning.RING_FACTOR * bearing_noise * 40]]), np.zeros(3))
        found, rows = np.zeros(1, np.int64), np.zeros((degeneracy.TABLE_ROWS, 16), np.float32)
        association.find_cells(local.surface.cells, local.field.masks, cloud.records, np.inf, found)
        association.choose_faces(local.surface.cells, cloud, neighbour_buffer(), found, 1)
        view = residuals.Viewpoint((0.0, 0.0, 0.0), 0.0, EYE, bearing_noise, 0, 0.0)
        assert residuals.surface_rows(local.surface.cells, cloud, found, 1, view, rows, 0).rows == 1
        return rows[residuals.ROOT_WEIGHT, 0] ** 2

    assert weight(2) / weight(0) == pytest.approx((1 + 4 / tuning.ROBUST_SIGMAS**2) ** -2, rel=0.05)


@pytest.mark.parametrize("points", [1e3, 1e6])
def test_no_number_of_points_tells_the_rates_better_than_the_map_was_deskewed(points):
    def rate_sigmas(map_sigmas):
        H = points / 0.02**2 * np.kron([[1, -0.05], [-0.05, 0.1**2 / 3]], np.eye(6))  # even over a sweep of 0.1 s
        take_step(H, np.zeros(12), np.eye(12), map_sigmas, 1e4 * np.eye(12), solution := Solution.at(None))
        middle = np.r_[np.eye(6), -0.05 * np.eye(6)]
        assert (middle.T @ solution.covariance @ middle).diagonal() == pytest.approx(0.02**2 / points, rel=0.01)
        return solution.covariance.diagonal()[[6, 9]] ** 0.5

    assert (rate_sigmas(tuning.MAP_RATE_SIGMAS) > 0.99 * tuning.MAP_RATE_SIGMAS).all()
    assert (rate_sigmas(np.zeros(2)) < tuning.MAP_RATE_SIGMAS).all()


def plane_rows(points, normals, tilt, rng):
    rows = np.zeros((degeneracy.TABLE_ROWS, len(points)), np.float32)
    rows[:6], rows[residuals.LEVER : residuals.LEVER + 3] = np.c_[np.cross(points, normals), normals].T, points.T
    rows[residuals.RESIDUAL], rows[residuals.WHEN] = rng.normal(0, 0.01, len(points)), rng.uniform(-0.1, 0, len(points))
    rows[residuals.ROOT_WEIGHT], rows[residuals.TILT] = 1.0, tilt
    return rows


def normal_equations_of(rows):
    directions, H, b = degeneracy.Directions.empty(), np.empty((12, 12)), np.empty(12)
    degeneracy.find_directions(rows, rows.shape[1], directions)
    degeneracy.weigh_rows(rows, rows.shape[1], rows.shape[1], directions, degeneracy.Evidence(4.0, 0.2, 2.0, 1.0, 0.0))
    degeneracy.normal_equations(rows, rows.shape[1], directions, np.zeros(2), H, b)
    return directions, H, -b


@given(st.integers(0, 100))
def test_exact_normals_keep_all_their_information(seed):
    rng = np.random.default_rng(seed)
    normals = Rotation.random(200, random_state=seed).apply([0, 0, 1])
    rows = plane_rows(rng.normal(0, 5, (200, 3)) + (8, 0, 0), normals, 0.0, rng)
    J = np.r_[rows[:6], rows[:6] * rows[residuals.WHEN]].astype(float)
    directions, H, b = normal_equations_of(rows)
    np.testing.assert_allclose(directions.duals @ directions.motions.T, np.eye(6), atol=1e-6)
    np.testing.assert_allclose(H, J @ J.T, atol=1e-4 * H.max())
    np.testing.assert_allclose(b, -J @ rows[residuals.RESIDUAL], atol=1e-3 * np.abs(b).max())


@pytest.mark.parametrize("ground", [1000, 30_000])
@pytest.mark.parametrize("poles", [0, 20])
def test_twenty_poles_hold_a_road_and_its_noisy_normals_do_not(ground, poles):
    rng = np.random.default_rng(7)
    points = np.r_[rng.uniform(-30, 30, (ground, 3)) * (1, 1, 0), rng.uniform(-30, 30, (poles, 3)) * (1, 1, 0.1)]
    turns = rng.uniform(0, 7, poles)
    normals = np.r_[
        np.c_[rng.normal(0, 0.03, (ground, 2)), np.ones(ground)], np.c_[np.cos(turns), np.sin(turns), 0 * turns]
    ]
    _, H, _ = normal_equations_of(plane_rows(points, normals, 0.03**2, rng))
    real, feigned = (normals[ground:, 0] ** 2).sum(), ground * 0.03**2
    assert H[3, 3] == pytest.approx(real, rel=0.2, abs=0.1 * feigned) and H[5, 5] == pytest.approx(ground, rel=0.01)


def test_a_line_and_one_more_cell_prove_no_plane():
    def tilt(*extra):
        line, local = np.c_[np.linspace(-1, 1, 400), np.full(400, 0.1), np.full(400, 0.1)], SurfaceMap(0.25)
        local.insert(Cloud.of(np.concatenate([line, *extra]), (0, -3, 3)))
        refit_planes(local.surface.cells, np.arange(1, len(local.surface) + 1))
        (cell,) = (r for r in local.surface.records if (r["i"], r["j"], r["count"] > 0) == (0, 0, True))
        return cell["tilt"] ** 0.5 if cell["shape"] == FLAT else np.nan

    second_line = np.c_[np.linspace(-1, 1, 400), np.full(400, 0.4), np.full(400, 0.1)]
    assert tilt(second_line) < 0.05 < 0.3 < tilt(np.tile((0.1, 0.4, 0.1), (30, 1)))


def test_the_world_outvotes_a_lorry_with_more_points():
    rng = np.random.default_rng(8)
    poles = np.repeat(rng.uniform(-40, 40, (25, 3)) * (1, 1, 0), 8, 0) + np.outer(rng.uniform(0, 3, 200), (0, 0, 1))
    lorry = rng.uniform((0, 3, 0), (12, 5.5, 3.5), (6000, 3))
    rings = np.concatenate(
        [r * np.c_[np.cos(a := np.arange(0, 6.28, 0.01)), np.sin(a), 0 * a] for r in range(4, 40, 2)]
    )
    shifts = likely_shifts(np.r_[poles, lorry, rings], np.r_[poles - (1.3, 0.2, 0), lorry + (2, 0, 0), rings], 3)
    np.testing.assert_allclose(shifts[0][0], (1.3, 0.2), atol=0.13)
    assert shifts[0][1] > 2 * shifts[1][1] and not likely_shifts(rings, rings, 3)


def test_the_motion_covariance_is_that_of_simulated_errors():
    """A random walk in velocity, with the position measured at the start and the end of a second."""
    rng, step = np.random.default_rng(9), np.eye(layout.SIZE)
    step[layout.POSITION, layout.VELOCITY] = 0.1 * np.eye(3)
    eskf = Filter(layout.State(0, np.eye(3), np.zeros(layout.SIZE), 0.04 * np.eye(layout.SIZE)), ImuBuffer(), None)
    errors, history = rng.normal(0, 0.2, (layout.SIZE, 20_000)), []
    errors[layout.MOUNT_SHIFT] = 0
    eskf.restart(eskf.state, layout.Reset(layout.MOUNT_SHIFT, 0.0, 0.0))
    for n in range(1, 16):
        noise = np.diag(np.eye(layout.SIZE)[layout.VELOCITY].sum(0) * 0.01)
        state = replace(eskf.state, stamp_ns=n * 10**8, covariance=step @ eskf.state.covariance @ step.T + noise)
        eskf.advance(propagation.Prediction(state, None, None, step))
        errors = step @ errors + np.sqrt(noise) @ rng.normal(size=errors.shape)
        if n % 4 == 0:
            gain = state.covariance[:, 3] / (state.covariance[3, 3] + 0.01)
            eskf.update(Measurement.of(np.eye(layout.SIZE)[3:4], np.zeros(1), np.array([0.01])))
            errors -= np.outer(gain, errors[3] + rng.normal(0, 0.1, errors.shape[1]))
        history.append(errors[layout.POSITION])
    expected = (history[-1] - history[-11]).var(1)
    np.testing.assert_allclose(eskf.clones.motion_covariance(eskf.state).diagonal()[3:], expected, rtol=0.05)


@given(vectors)
def test_a_texture_gives_back_a_ramp_and_its_gradient(gradient):
    points, texture = (
        np.mgrid[-1:1:0.04, -1:1:0.04, -1:1:0.04]
        .reshape(3, -1)
        .T[np.random.default_rng(0).permutation(50**3)[:20_000]],
        Texture(0.2),
    )
    texture.add(Cloud.of(points, (0, 0, 0), points @ gradient))
    probe, store = (0.07, -0.13, 0.21), texture.store
    value, slope, _ = READ_TEXTURE(store.blocks, store.payload, 0.2, probe)
    size = np.linalg.norm(gradient)
    assert value == pytest.approx(np.dot(probe, gradient), abs=0.03 * size + 1e-6)
    assert slope == pytest.approx(gradient, abs=0.3 * size + 1e-6)


def test_walking_down_the_masks_finds_the_nearest_cell():
    rng, local = np.random.default_rng(4), SurfaceMap(0.25)
    local.insert(Cloud.of(rng.uniform(-3, 3, (150, 3)), np.zeros(3)))
    queries, found = rng.integers(-12, 12, (3000, 3)), np.zeros(3000, np.int64)
    cells, masks = local.surface.cells, local.field.masks
    association.find_cells(cells, masks, (queries + 0.5) * 0.25, np.inf, found)
    coordinates = coordinates_of(local.surface.records)
    nearest = cKDTree(coordinates[1:]).query(queries)[0]
    np.testing.assert_array_equal(found > 0, nearest < 3)
    reached = np.linalg.norm(coordinates[found] - queries, axis=1)[found > 0]
    assert np.isclose(reached, nearest[found > 0]).mean() > 0.97
    for reach in (0.0, 1.8):
        association.find_cells(cells, masks, (queries + 0.5) * 0.25, reach * 0.25, found)
        np.testing.assert_array_equal(found > 0, nearest <= reach)


@pytest.mark.parametrize("size", [2.0, 200.0])
def test_thinning_needs_no_preset(size):
    cloud = np.random.default_rng(5).uniform(0, size, (8000, 4)) * (1, 1, 0, 0)
    sampler = Sampler(1000, limits_of(load_config(), np.eye(4)))
    assert 900 < [len(sampler.thin(cloud)) for _ in range(6)][-1] < 1100


def test_calibration_finds_scale_rotation_and_offset():
    times, ends = np.arange(-1, 7, 0.005), np.arange(0.1, 6, 0.1)
    frequencies, R = np.array([2.0, 3.1, 4.3]), geometry.rotation_from_vector((0.3, -1.0, 0.5))
    turned = (np.sin(np.outer(ends, frequencies)) - np.sin(np.outer(ends - 0.1, frequencies))) / frequencies
    gyro = np.degrees(np.cos(np.outer(times - 0.072, frequencies)) @ R.T + 0.02)
    found = calibrate(Turns(ends - 0.1, ends, turned), times, gyro)
    assert found.is_sound and found.is_determined
    assert found.scale == pytest.approx(np.pi / 180, rel=1e-3) and found.time_offset == pytest.approx(0.072, abs=5e-4)
    assert geometry.angle_between(found.rotation, R) < 1e-3


def test_the_update_is_the_textbook_kalman_update():
    rng = np.random.default_rng(6)
    rows, errors = rng.normal(size=(8, 12)), rng.normal(0, 1e-3, 8)  # fewer residuals than unknowns
    root, jacobian = rng.normal(size=(layout.SIZE, 10)), rng.normal(size=(12, layout.SIZE))  # a prior with no inverse
    prior = layout.State(0, np.eye(3), np.zeros(layout.SIZE), root @ root.T)
    eskf = Filter(prior, ImuBuffer(), None)
    eskf.update(Measurement(jacobian, rows.T @ rows, -rows.T @ errors))
    updated = eskf.state
    C, P = rows @ jacobian, prior.covariance
    gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + np.eye(8))
    np.testing.assert_allclose(difference(updated, prior), -gain @ errors, atol=1e-9)
    np.testing.assert_allclose(updated.covariance, P - gain @ C @ P, atol=1e-7)


@given(vectors, st.sampled_from([1.0, 5e-3, 1e-9]))
def test_the_kernels_rotations_and_angles_agree_with_scipy(turn, scale):
    x, y, z = (scale * part for part in turn)
    np.testing.assert_allclose(EXPONENTIAL((x, y, z)), Rotation.from_rotvec((x, y, z)).as_matrix(), atol=1e-13)
    if np.hypot(x, y) > 1e-6:
        # The polynomial's own error: an eighth of the carrier's pixels, which it serves.
        assert abs(np.sin((ROUGH_ANGLE(y, x) - np.arctan2(y, x)) / 2)) < np.radians(0.65) / 2


@given(st.integers(0, 1000), st.integers(1, 31), st.integers(1, 31))
def test_a_sandwich_is_the_matrix_product(seed, rows, columns):
    rng = np.random.default_rng(seed)
    A, root = rng.normal(size=(rows, columns)) * rng.integers(2, size=(rows, columns)), rng.normal(size=(columns, 3))
    ADD_SANDWICH(A, root @ root.T, -2.0, out := np.ones((rows, rows)))
    np.testing.assert_allclose(out, 1 - 2 * A @ root @ root.T @ A.T, atol=1e-9)


@given(st.lists(st.lists(st.tuples(st.integers(-1, 9), st.sampled_from([1.0, 2.0, np.nan])), min_size=1), max_size=4))
def test_imu_samples_go_in_together_as_they_do_one_by_one(batches):
    together, singly, stamp_ns = ImuBuffer(), ImuBuffer(), 0
    for batch in batches:
        samples = [ImuSample(stamp_ns := stamp_ns + step, (x, 0.1, 0.2), (x, 0.3, 9.8)) for step, x in batch]
        together.extend(samples)
        for sample in samples:
            singly.add(*sample)
    np.testing.assert_array_equal(together.readings(stamp_ns, 1.0), singly.readings(stamp_ns, 1.0))
    assert all(together.has_gyro(at) == singly.has_gyro(at) for at in range(stamp_ns + 1))
    if len(rates := singly.readings(stamp_ns, 1.0)[:, :3]):
        assert together.mean_rate(stamp_ns, 1.0) == pytest.approx(rates.mean(0))


def test_a_state_holds_its_matrices_as_direct_calls_need_them():
    R = geometry.rotation_from_vector((0.1, 0.2, 0.3))
    state = layout.State(0, R.T, np.zeros(layout.SIZE), np.eye(2 * layout.SIZE)[::2, ::2])
    np.testing.assert_array_equal(state.corrected(np.zeros(layout.SIZE), state.covariance).rotation, R.T)
    assert state.covariance.flags.c_contiguous
