"""The IMU's samples: their units, stray values and stamps."""

import numpy as np
import pytest
from sensor_messages import EPOCH, MS, S, header, imu, imu_log, lidar_log, run


def test_units_become_si():
    rows = imu_log(1.0, gyro=(0, 0, 90.0), accel=(0, 0.6, 0.8))
    result = run(lidar_log(1.0), rows, settings={"imu.gyro_unit": "deg/s"})
    assert len(result.samples) == len(rows) and result.frontend.to_si(rows[0][2]) == result.samples[0]
    np.testing.assert_allclose(
        [*result.samples[0].gyro, *result.samples[0].accel], [0, 0, np.pi / 2, 0, 5.884, 7.845], atol=1e-3
    )
    assert run(lidar_log(1.0), rows).samples[0].gyro == (0, 0, 90.0)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e9, 25.0])
def test_stray_values_are_dropped(value):
    rows = imu_log()
    rows[100][2].angular_velocity.y = value
    result = run(lidar_log(), rows)
    assert len(result.samples) == len(rows) - 1 and not any(sample.gyro[1] for sample in result.samples)


def test_a_sudden_but_lasting_turn_is_kept():
    rows = imu_log()
    for _, _, message in rows[100:]:
        message.angular_velocity.y = 6.0
    assert len(run(lidar_log(), rows).samples) == len(rows)


@pytest.mark.parametrize("index", [0, 1, 100])
@pytest.mark.parametrize("error", [3600 * S, -3600 * S, -EPOCH, 2 * S])
def test_one_stray_stamp_costs_one_message(index, error):
    samples, clouds = imu_log(), lidar_log()
    samples[index][2].header = header(EPOCH + index * 10 * MS + error, "imu")
    clouds[index // 10][2].header = header(EPOCH + (index // 10 + 1) * 100 * MS + error, "lidar")
    result = run(clouds, samples)
    assert (len(result.samples), len(result.sweeps), result.restarts) == (len(samples) - 1, len(clouds) - 1, [])
    assert result.imu_error_ms < 1e-3 and result.warned("stray")


def test_a_cloud_stamped_two_sweeps_ahead_does_not_displace_the_real_one():
    clouds = lidar_log()
    clouds[10][2].header = clouds[12][2].header
    clouds[10][2].data = bytes(len(clouds[10][2].data))
    assert all(len(scan.points) for (scan,) in run(clouds, imu_log()).sweeps)


def test_reordered_and_doubled_samples_come_out_once_and_in_order():
    rows = imu_log()
    messages = [message for _, _, message in rows]
    for index in range(20, 280, 9):
        messages[index], messages[index + 2] = messages[index + 2], messages[index]
    faulty = [(arrival, topic, message) for (arrival, topic, _), message in zip(rows, messages, strict=True)]
    assert run(lidar_log(), faulty, faulty[50::13]).samples == run(lidar_log(), rows).samples


@pytest.mark.parametrize(("burst", "apart_ns"), [(2, 0), (5, 0), (10, 20_000)])
def test_samples_that_share_a_stamp_are_spread(burst, apart_ns):
    def stamp(t):
        late = (t - EPOCH) % (burst * 10 * MS)
        return t - late + late // (10 * MS) * apart_ns

    result = run(lidar_log(), imu_log(stamp=stamp))
    assert len(result.samples) == 301 and result.imu_error_ms < 0.01
    assert result.frontend.describe()["imu"]["rate_hz"] == pytest.approx(100, rel=0.05)


def test_saturation_is_reported():
    for limit, saturates in ((2.0, True), (9.0, False)):
        rows, rng = imu_log(), np.random.default_rng(0)
        for index, (_, _, message) in enumerate(rows):
            message.angular_velocity.z = min(3 * np.sin(index / 20) + rng.normal(0, 0.01), limit)
        assert run(lidar_log(), rows).warned("gyro saturates at 2.00 on z") == saturates


def test_an_imu_without_a_gyro_leaves_the_lidar_alone():
    rows = imu_log()
    for _, _, message in rows:
        message.angular_velocity_covariance[0] = -1.0
    result = run(lidar_log(), rows)
    assert (len(result.sweeps), result.samples) == (29, []) and result.warned("absent") and result.warned("LiDAR-only")


def test_an_imu_without_gravity_gives_its_gyro_alone():
    result = run(lidar_log(), imu_log(accel=(0, 0, 0.02)))
    assert len(result.sweeps) == 29 and result.imu_error_ms < 1e-3 and result.warned("gravity neither")
    assert len(result.samples) > 290 and np.isnan([sample.accel for sample in result.samples]).all()


def with_pulse(period_ms, values, axis="z", falls=False):
    rows = imu_log(period_ms=period_ms)
    for _, _, message in rows[80:100] if falls else []:
        message.linear_acceleration.z = 0.05
    for (_, _, message), value in zip(rows[100:], values, strict=False):
        setattr(message.linear_acceleration, axis, getattr(message.linear_acceleration, axis) + value)
    return len(rows), run(lidar_log(), rows)


@pytest.mark.parametrize("falls", [False, True])
@pytest.mark.parametrize("phase", [0.0, 0.3, 0.5, 0.75])
@pytest.mark.parametrize("shape", [np.sin, np.ones_like], ids=["half sine", "square"])
@pytest.mark.parametrize("period_ms", [1, 5, 10])
def test_a_landing_of_7_g_for_15_ms_is_kept(period_ms, shape, phase, falls):
    pulse = 68.6 * shape(np.arange(phase * period_ms, 15, period_ms) * np.pi / 15)
    count, result = with_pulse(period_ms, pulse, falls=falls)
    assert len(result.samples) == count and not result.warned("far off")


@pytest.mark.parametrize(
    ("period_ms", "values", "axis"),
    [(5, [70], "z"), (10, [70], "x"), (10, [-70], "z"), (10, [300], "z"), (5, [157] * 3, "x"), (5, [90, -90], "z")],
)
def test_a_glitch_of_the_accelerometer_is_dropped(period_ms, values, axis):
    count, result = with_pulse(period_ms, values, axis)
    assert len(result.samples) == count - len(values) and result.warned("far off")


@pytest.mark.parametrize("packets", [1, 8])
@pytest.mark.parametrize("on_host", [False, True])
def test_ousters_packets_of_eight_samples_draw_no_warning(packets, on_host):
    """From firmware 3.2 on. With the host's time, each packet begins at its arrival, so they overlap."""
    step_ns, rng, rows = 12_500_000 // packets, np.random.default_rng(0), []
    for first in range(EPOCH, EPOCH + 6 * S, 8 * step_ns):
        at = first + 7 * step_ns + MS + int(rng.exponential(0.5) * MS)
        stamps = ((at if on_host else first) + n * step_ns for n in range(8))
        rows += [(at + n, "/imu", imu(stamp, gyro=rng.normal(0, 0.01, 3))) for n, stamp in enumerate(stamps)]
    result = run(lidar_log(6), rows)
    assert not result.log.warnings and len(result.samples) > 0.9 * len(rows)
