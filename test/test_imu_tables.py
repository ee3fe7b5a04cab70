"""IMU tables as people save them give the right samples, or a message that says how to name their columns."""

from contextlib import suppress
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from source_files import kitti_bin, messages_in, seconds, write_files, write_imu

from dlio_py import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import ImuConfig
from dlio_py.sim.recording import START_NS
from dlio_py.sources.imu_table import read_samples
from dlio_py.sources.scan_times import read_times

STAMPS = [START_NS + n * 5_000_000 for n in range(40)]
READINGS = (np.random.default_rng(0).normal([0, 0, 0, 0, 0, 9.8], 0.1, (40, 6))).round(5)
HEADERS = [
    "",
    "time gyro_x gyro_y gyro_z accel_x accel_y accel_z",
    "t wx wy wz ax ay az",
    "Timestamp GyrX GyrY GyrZ AccX AccY AccZ",
    "stamp xgyro ygyro zgyro xacc yacc zacc",
    "%time angular_velocity.x angular_velocity.y angular_velocity.z linear_acceleration.x linear_acceleration.y "
    "linear_acceleration.z",
    "Zeit A B C D E F",
]


def read(folder, content, config=None):
    log = LogOnce.unheard()
    return *read_samples(write_files(folder, {"imu.csv": content}) / "imu.csv", config or ImuConfig(), log), log


def table(header, row):
    return "\n".join(
        [header, *(",".join(map(str, row(ns, r))) for ns, r in zip(STAMPS, READINGS.tolist(), strict=True))]
    )


@settings(max_examples=120)
@given(
    header=st.sampled_from(HEADERS),
    separator=st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|", ",\t"]),
    digits=st.sampled_from([0, 3, 6, 9]),
    start_ns=st.sampled_from([0, 10**12, START_NS]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "# recorded in Köln", "Session 12"]),
    flags=st.sets(st.sampled_from(["comma", "quotes", "accel first", "trailing", "reversed"])),
)
def test_any_spelling_gives_the_same_samples(
    tmp_path_factory, header, separator, digits, start_ns, ending, encoding, title, flags
):
    stamps = [stamp - START_NS + start_ns for stamp in STAMPS]
    rows = [
        [f"{Decimal(ns).scaleb(-digits):f}", *map("{:.5f}".format, r)] for ns, r in zip(stamps, READINGS, strict=True)
    ]
    is_quoted = "quotes" in flags or ("comma" in flags and "," in separator)
    rows = [[cell.replace(".", ",") if "comma" in flags else cell for cell in row] for row in rows]
    rows = [header.split()] * bool(header) + rows[:: -1 if "reversed" in flags else 1]
    rows = [row[:1] + row[4:] + row[1:4] if "accel first" in flags else row for row in rows]
    lines = [separator.join(f'"{cell}"' if is_quoted else cell for cell in row) for row in rows]
    text = ending.join([title, *(line + separator * ("trailing" in flags) for line in lines)])
    stamps_ns, readings, log = read(tmp_path_factory.mktemp("table"), text.encode(encoding))
    order = np.argsort(stamps_ns)
    assert stamps_ns[order].tolist() == stamps and np.array_equal(readings[order], READINGS) and not log.warnings


AXES = [f"{kind}.{axis}" for kind in ("angular_velocity", "linear_acceleration") for axis in "xyz"]
EXPORTS = {
    "rostopic": table(
        f"%time,field.header.seq,field.header.stamp,field.header.frame_id,field.{',field.'.join(AXES)},"
        "field.angular_velocity_covariance0",
        lambda ns, r: [ns + 777, 1, ns, "imu", *r, 0.0],
    ),
    "split stamp": table(
        f"Time,header.stamp.secs,header.stamp.nsecs,{','.join(AXES)}", lambda ns, r: [1.5, *divmod(ns, 10**9), *r]
    ),
    "ros2 topic echo": table(
        "", lambda ns, r: [*divmod(ns, 10**9), "imu", *[0] * 13, *r[:3], *[0] * 9, *r[3:], *[0] * 9]
    ),
    "pandas": table(",ax,ay,az,accuracy,gx,gy,gz,mag_x,t", lambda ns, r: [0, *r[3:], 3, *r[:3], 40, seconds(ns)]),
    "units": table(
        "Time (s),Gyro X (°/s),Gyro Y (deg/s),gyro_z_dps,Acc X [m/s^2],Acc Y [m/s^2],Acc Z [m/s^2],FreeAcc_X",
        lambda ns, r: [seconds(ns), *np.degrees(r[:3]), *r[3:], 0],
    ),
    "rare columns": table(
        "t,gx,gy,gz,ax,ay,az,heat,mx,my", lambda ns, r: [ns, *r, 21, *([4, 5] if ns % 10**8 == 0 else ["", ""])]
    ),
    "time last": table("", lambda ns, r: [*r, ns]),
    "dates": table("", lambda ns, r: [f"2023-11-14 22:13:20.{ns % 10**9:09d}", *r]).replace(",", " "),
    "grouped": table("", lambda ns, r: [f'"{ns:,}"', *r]),
}


@pytest.mark.parametrize("kind", EXPORTS)
def test_other_programs_exports(tmp_path, kind):
    stamps_ns, readings, _ = read(tmp_path, EXPORTS[kind])
    assert stamps_ns.tolist() == STAMPS
    np.testing.assert_allclose(readings, READINGS, atol=1e-12)


def test_a_unit_that_is_set_is_not_applied_twice(tmp_path):
    readings = read(tmp_path, EXPORTS["units"], ImuConfig(gyro_unit="deg/s"))[1]
    np.testing.assert_allclose(readings[:, :3], np.degrees(READINGS[:, :3]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table("", lambda ns, r: [ns, *r, 1, 2, 3]), "there are 10 without names.*`time`, `gyro_x`"),
        (table("", lambda ns, r: [ns, 0, 0, 1.0, *r[3:]]), "both of its two sets"),
        (table("", lambda ns, r: [ns, *r[:5], 0]), "neither of its two sets"),
        (table("t,gx,gy,gz,ax,ay,az,acc_z", lambda ns, r: [ns, *r, 0]), "'az' and 'acc_z' may each be `accel_z`"),
        (table("t,gx,gy,gz,ax,ay,b", lambda ns, r: [ns, *r]), "none with numbers is named `accel_z`"),
        (table("gps_time,host_time,gx,gy,gz,ax,ay,az", lambda ns, r: [ns, ns, *r]), "may each be `time`"),
        (table("", lambda ns, r: ["1.7E+18", *r]), "spreadsheet"),
        ("hello", "no rows of numbers"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, content, message):
    with pytest.raises(DlioError, match=message):
        read(tmp_path, content)


def test_the_advised_names_settle_it(tmp_path):
    header = "time,host_time,gyro_x,gyro_y,gyro_z,accel_x,accel_y,accel_z,az"
    stamps_ns, readings, _ = read(tmp_path, table(header, lambda ns, r: [ns, 5, *r, 0]))
    assert stamps_ns.tolist() == STAMPS and np.array_equal(readings, READINGS)


def test_bad_rows_are_skipped_and_named(tmp_path):
    lines = table(HEADERS[1].replace(" ", ","), lambda ns, r: [ns, *r]).splitlines()
    lines[7], lines[-1] = lines[0], lines[-1][:30]
    stamps_ns, _, log = read(tmp_path, "\n".join(lines))
    assert stamps_ns.tolist() == STAMPS[:6] + STAMPS[7:-1] and "line 8 and 1 more" in log.warnings[0]


@settings(max_examples=200)
@given(st.lists(st.text('0123456789.,;-+e:\t "#x\0', max_size=30), max_size=6), st.sampled_from(list(EXPORTS)))
def test_any_text_gives_samples_or_a_refusal(tmp_path_factory, junk, kind):
    folder, lines = tmp_path_factory.mktemp("junk"), EXPORTS[kind].splitlines()
    for text in ("\n".join(junk), "\n".join(lines[:9] + junk + lines[9:])):
        with suppress(DlioError):
            stamps_ns, readings, _ = read(folder, text)
            assert readings.shape == (len(stamps_ns), 6)
        with suppress(DlioError):
            times = read_times(folder / "imu.csv")
            assert len(times.stamps_ns) == len(times.rows)


def test_a_table_is_found_by_its_columns_and_others_are_left_alone(tmp_path):
    scans = {f"scans/{stamp}.bin": kitti_bin([[1, 2, 3]]) for stamp in STAMPS[::20]}
    names = "poses.txt", "imu_poses.txt", "simulation.txt", "with_imu/states.csv", "imu_run/states.csv"
    others = dict.fromkeys(names, table("", lambda ns, r: [ns, *r])) | {"imu_to_lidar.txt": "1 0 0 0\n" * 4}
    write_files(tmp_path, scans | others)
    assert list(messages_in(tmp_path)[0]) == ["/points"]
    write_imu(tmp_path / "xsens.csv", [(ns, r[:3], r[3:]) for ns, r in zip(STAMPS, READINGS.tolist(), strict=True)])
    assert len(messages_in(tmp_path / "scans")[0]["/imu"]) == 40
    assert list(messages_in(tmp_path, **{"imu.topic": "none"})[0]) == ["/points"]
    write_imu(tmp_path / "xsens.csv", [(n * 10**7, r[:3], r[3:]) for n, r in enumerate(READINGS.tolist())])
    found, log = messages_in(tmp_path)
    assert list(found) == ["/points"] and "0.000 to 0.390 s" in log.warnings[0]
