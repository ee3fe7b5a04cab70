"""Folders of scans, and KITTI's layouts."""

import json
from contextlib import suppress
from datetime import datetime, timezone

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from source_files import kitti_bin, messages_in, pcd, ply, records_of, seconds, write_files, write_imu, write_las

import dlio_py
from dlio_py import DlioError
from dlio_py.cli.main import main
from dlio_py.common import extras
from dlio_py.common.geometry import invert, transform
from dlio_py.common.log_once import LogOnce
from dlio_py.mapping.cloud_reader import CloudFile
from dlio_py.odometry.filter.state import SIZE, VELOCITY, State
from dlio_py.odometry.recovery import stated_times
from dlio_py.sensors.cloud import decode
from dlio_py.sensors.headers import stamp_of
from dlio_py.sensors.measurements import Scan
from dlio_py.sim.devices import Lidar
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.recording import START_NS, simulate

MOUNT = {"lidars.main.translation": [0.1, 0.0, 0.2], "lidars.main.rotation_xyzw": [0, 0, 1, 0]}
RECORDING = simulate(2.5, lidars=[Lidar(T_imu_lidar=transform(*MOUNT.values()))])
CONFIG = dlio_py.load_config(None, MOUNT)
STAMPS = [START_NS + 5_000_000 + n * 50_000_000 for n in range(30)]  # at 20 Hz, which is not the assumed rate
TINY = np.rec.fromarrays(
    [*np.arange(1, 13, dtype="f4").reshape(3, 4), np.arange(4, dtype="f4"), np.arange(4, dtype="u4")],
    names="x,y,z,intensity,t",
)
WRITERS = {
    "binary.pcd": pcd,
    "ascii.pcd": lambda records: pcd(records, "ascii"),
    "packed.pcd": lambda records: pcd(records, "binary_compressed"),
    "little.ply": ply,
    "big.ply": lambda records: ply(records, "binary_big_endian"),
    "ascii.ply": lambda records: ply(records, "ascii"),
}


def positions(output):
    return dlio_py.load_results(output).poses[:, :3, 3]


def stamps_in(folder, **settings):
    found, log = messages_in(folder, **settings)
    return [stamp_of(cloud) for cloud in found["/points"]], log


def tiny_folder(folder, names, more=None):
    return write_files(folder, dict.fromkeys(names, pcd(TINY)) | (more or {}))


def dated(stamp_ns, layout="%Y-%m-%d %H:%M:%S"):
    return f"{datetime.fromtimestamp(stamp_ns // 10**9, timezone.utc):{layout}}.{stamp_ns % 10**9:09d}"


@pytest.fixture(scope="module")
def of_the_bag(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bag")
    dlio_py.run(write_bag(folder / "bag", messages(RECORDING)), folder / "out", save_map=False)
    return positions(folder / "out")


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder = tmp_path_factory.mktemp("folder")
    write_imu(folder / "imu.csv", RECORDING.imu)
    return write_files(folder / "scans", {f"{scan.stamp_ns}.pcd": pcd(records_of(scan)) for scan in RECORDING.scans})


@pytest.mark.parametrize("kind", ["binary.pcd", "packed.pcd", "ascii.ply", "big.ply"])
def test_a_folder_gives_the_trajectory_of_a_bag(of_the_bag, tmp_path, kind):
    files = {f"lidar/{n}_{kind}": WRITERS[kind](records_of(scan)) for n, scan in enumerate(RECORDING.scans)}
    write_files(tmp_path / "in", files | {"times.txt": "\n".join(seconds(scan.stamp_ns) for scan in RECORDING.scans)})
    write_imu(tmp_path / "in/imu0/data.csv", RECORDING.imu)
    summary = dlio_py.run(tmp_path / "in", tmp_path / "out", CONFIG, save_map=False)
    assert summary["imu"]["used"] and not summary["warnings"]
    assert np.abs(positions(tmp_path / "out") - of_the_bag).max() < 1e-3


@pytest.mark.parametrize("suffix", ["las", "laz"])
def test_las_scans_are_stamped_by_their_points(tmp_path, suffix):
    for number, scan in enumerate(RECORDING.scans[:4]):
        write_las(tmp_path / f"{number}.{suffix}", records_of(scan, "absolute"))
    for scan, read in zip(RECORDING.scans[:4], dlio_py.read(tmp_path), strict=True):
        assert abs(read.stamp_ns - scan.stamp_ns) < 1000 and np.abs(read.times - scan.times).max() < 1e-6
        assert np.abs(read.points - scan.points).max() < 1e-4


@pytest.mark.parametrize("kind", [*WRITERS, "named.bin", "nameless"])
def test_each_format_keeps_points_times_and_intensity(tmp_path, kind):
    write_files(tmp_path, {f"{n}_{kind}": WRITERS.get(kind, pcd)(TINY) for n in range(2)})
    cloud = decode(messages_in(tmp_path)[0]["/points"][1])
    assert cloud.points.tolist() == [[n, n + 4, n + 8] for n in range(1, 5)]
    assert cloud.intensity.tolist() == cloud.times.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("encoding", ["binary", "binary_compressed"])
def test_fields_of_several_numbers_and_other_programs_names(tmp_path, encoding):
    layout = [("x", "f8"), ("y", "f8"), ("z", "f8"), ("_", "u1", 3), ("scalar_Intensity", "u2"), ("GpsTime", "f4")]
    records = np.zeros(4, layout)
    records["x"], records["_"], records["scalar_Intensity"], records["GpsTime"] = TINY["x"], 9, TINY["y"], TINY["t"]
    write_files(tmp_path, {f"{n}.pcd": pcd(records, encoding) for n in range(2)})
    cloud = decode(messages_in(tmp_path)[0]["/points"][0])
    assert (cloud.intensity.tolist(), cloud.times.tolist()) == ([5, 6, 7, 8], [0, 1, 2, 3])
    assert next(CloudFile(str(tmp_path / "0.pcd")).pieces())[:, 0].tolist() == [1, 2, 3, 4]


NAMINGS = {
    "ns": str,
    "us": lambda ns: f"os1-64_{ns // 1000}",
    "ms": lambda ns: f"{ns // 10**6}",
    "s": seconds,
    "shortest": lambda ns: seconds(ns).rstrip("0"),
    "pair": lambda ns: "cloud_" + seconds(ns).replace(".", "_"),
    "unpadded": lambda ns: "{}.{}".format(*divmod(ns, 10**9)),
    "counted too": lambda ns: f"{STAMPS.index(ns)}_{seconds(ns)}",
    "date": lambda ns: dated(ns, "%Y-%m-%d_%H-%M-%S")[:-6],
}


@pytest.mark.parametrize("naming", NAMINGS)
def test_names_give_stamps(tmp_path, naming):
    stamps, log = stamps_in(tiny_folder(tmp_path, [f"{NAMINGS[naming](stamp)}.pcd" for stamp in STAMPS]))
    assert stamps == STAMPS and not log.warnings


@pytest.mark.parametrize("name", ["{}.pcd", "run2 (Frame {:04d}).PCD", "1700000000_{}.pcd", "20240131_120000_{}.pcd"])
def test_numbers_sort_as_numbers_and_missing_ones_are_gaps(tmp_path, name):
    numbers = [1, 2, 3, 9, 10, 11, 12]
    stamps, log = stamps_in(tiny_folder(tmp_path, map(name.format, numbers), {"map.pcd": "", "._1.pcd": ""}))
    assert stamps == [number * 10**8 for number in numbers]
    assert "10 Hz" in log.warnings[0] and "between 3 and 9" in log.warnings[1] and "map.pcd" in log.findings[0]


def test_every_fifth_scan_is_no_gap_and_no_stamp(tmp_path):
    stamps, log = stamps_in(tiny_folder(tmp_path, [f"{n}.pcd" for n in range(0, 30, 5)]))
    assert stamps == [n * 10**8 for n in range(0, 30, 5)] and len(log.warnings) == 1


TIMES = {
    "seconds": lambda n, ns: seconds(ns),
    "decimal comma": lambda n, ns: seconds(ns).replace(".", ","),
    "date": lambda n, ns: dated(ns),
    "zoned": lambda n, ns: dated(ns + 2 * 3600 * 10**9, "%Y-%m-%dT%H:%M:%S") + "+02:00",
    "numbered": lambda n, ns: f"{n},{ns}",
    "named": lambda n, ns: f"{ns // 1000};data/{n}.pcd",
    "pair": lambda n, ns: "{} {}".format(*divmod(ns, 10**9)),
}


@pytest.mark.parametrize("kind", TIMES)
@pytest.mark.parametrize("kept", [range(30), [2, 3, 7, 8]])
def test_a_times_file_stamps_the_scans_that_are_there(tmp_path, kind, kept):
    text = "# from the logger\n" + "\r\n".join(TIMES[kind](*row) for row in enumerate(STAMPS))
    tiny_folder(tmp_path, [f"data/{n}.pcd" for n in kept], {"timestamps.txt": text})
    assert stamps_in(tmp_path / "data")[0] == [STAMPS[n] for n in kept]


def test_names_may_count_from_one(tmp_path):
    tiny_folder(tmp_path, ["1.pcd", "2.pcd", "4.pcd"], {"times.txt": "0.0\n0.2\n0.4\n0.6"})
    assert stamps_in(tmp_path)[0] == [0, 200_000_000, 600_000_000]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "is empty.*pcap.*KITTI.*PCD, PLY, LAS"),
        ({"notes.md": "", "map.pcd": pcd(TINY)}, "nothing that can be run.*two or more"),
        ({f"{side}/{n}.pcd": pcd(TINY) for side in "ab" for n in "12"}, "2 folders of scans. Give one of them"),
        ({f"lidar{side}_{n}.pcd": pcd(TINY) for side in "12" for n in "12"}, "several LiDARs"),
        ({f"{n}.pcd": pcd(TINY) for n in range(5)} | {"times.txt": "0\n0.1"}, "2 stamps, for the 5 scans"),
        ({f"{n}.pcd": pcd(TINY) for n in range(3)} | {"times.txt": "1.0\n1.1\n0.2"}, "2.pcd was taken 0.900 s before"),
        ({f"{n}.pcd": pcd(TINY) for n in range(3)} | {"times.txt": "1.0\nlost\n1.2"}, "Line 2"),
        ({f"{n}.pcd": pcd(TINY) for n in range(3)} | {"times.txt": "1.7E+18\n" * 3}, "spreadsheet"),
        (
            {
                f"{n}.bin": np.c_[RECORDING.scans[0].points[:400], np.ones((400, 2))].astype("f4").tobytes()
                for n in "12"
            },
            "is a scan",
        ),
        ({f"{n}.bin": kitti_bin([[4e5, 5e6, 100]]) for n in "12"}, "placed on the Earth"),
    ],
)
def test_what_cannot_be_run_says_why(tmp_path, files, message):
    with pytest.raises(DlioError, match=message):
        messages_in(write_files(tmp_path, files))


def test_one_unreadable_file_is_skipped_and_named(tmp_path, capsys):
    files = {f"{scan.stamp_ns}.pcd": pcd(records_of(scan)) for scan in RECORDING.scans[:12]}
    name = list(files)[5]
    files[name] = files[name][:1000]
    assert main(["run", str(write_files(tmp_path / "in", files)), "-o", str(tmp_path / "out"), "--no-map"]) == 0
    assert f"Skipping {tmp_path / 'in' / name}: its points are cut off" in capsys.readouterr().err
    assert len(positions(tmp_path / "out")) == 11


def test_each_file_is_read_by_its_own_header(tmp_path):
    whole = records_of(RECORDING.scans[0])
    swapped = np.rec.fromarrays([whole[name] for name in "yxzt"], names="y,x,z,t")
    files = [pcd(whole), pcd(whole[:999]), pcd(swapped), pcd(swapped[:500])[:-1], pcd(swapped[:120])]
    found, log = messages_in(write_files(tmp_path, {f"{n}.pcd": content for n, content in enumerate(files)}))
    for cloud, count in zip(found["/points"], (len(whole), 999, len(whole), 120), strict=True):
        assert np.array_equal(decode(cloud).points, RECORDING.scans[0].points[:count])
    assert any("3.pcd: its points are cut off" in text for text in log.warnings)


def test_a_missing_library_stops_a_folder_but_not_for_one_odd_file(tmp_path, monkeypatch):
    monkeypatch.setattr(extras, "is_installed", lambda _: False)
    packed = pcd(TINY, "binary_compressed")
    stamps, log = stamps_in(tiny_folder(tmp_path, ["1.pcd", "3.pcd"], {"2.pcd": packed}))
    assert len(stamps) == 2 and "2.pcd: it is stored unlike the others" in log.warnings[0]
    with pytest.raises(DlioError, match="pip install.* python-neo-lzf"):
        stamps_in(write_files(tmp_path, {"1.pcd": packed, "3.pcd": packed}))


@settings(max_examples=150)
@given(st.sampled_from(list(WRITERS)), st.lists(st.tuples(st.integers(0, 300), st.binary(max_size=3)), max_size=4))
def test_a_damaged_scan_costs_no_other(tmp_path_factory, kind, patches):
    data = bytearray(whole := WRITERS[kind](TINY))
    for place, patch in patches:
        data[place % len(data) : place % len(data) + 1] = patch
    folder = write_files(tmp_path_factory.mktemp("damaged"), {f"0{kind}": whole, f"1{kind}": bytes(data)})
    found, log = messages_in(write_files(folder, {"times.txt": "0\n0.1"}))
    assert len(found["/points"]) + len(log.warnings) == 2
    with suppress(DlioError):
        decode(found["/points"][-1])


@settings(max_examples=100)
@given(st.sets(st.text("0129._-,e ", min_size=1, max_size=24), min_size=2, max_size=5))
def test_any_names_give_rising_stamps_or_a_refusal(tmp_path_factory, names):
    with suppress(DlioError):
        stamps, _ = stamps_in(tiny_folder(tmp_path_factory.mktemp("names"), [f"s{name}.pcd" for name in names]))
        assert len(stamps) > 1 and stamps == sorted(stamps)


def test_an_imu_needs_its_extrinsic_and_check_finds_it(scans, tmp_path, capsys):
    assert main(["run", str(scans), "-o", str(tmp_path)]) == 2
    assert "rotation_xyzw" in capsys.readouterr().err
    assert main(["check", str(scans), "--duration", "2"]) == 0
    assert "10.0 Hz, about 20 in the bag" in (text := capsys.readouterr().out) and "IMU: /imu" in text


def test_an_imu_on_another_clock_is_used_once_the_offset_is_set(scans, tmp_path):
    write_imu(table := tmp_path / "a.csv", [s._replace(stamp_ns=s.stamp_ns + 500 * 10**9) for s in RECORDING.imu])
    with pytest.raises(DlioError, match="1700000500.000 to .*time_offset"):
        messages_in([scans, table])
    config = dlio_py.load_config(None, MOUNT | {"lidars.main.time_offset": 500})
    summary = dlio_py.run([scans, table], tmp_path / "out", config, save_map=False, duration=1.5)
    assert summary["imu"]["used"] and not summary["warnings"]


@pytest.mark.parametrize("lidar", [Lidar(rate=5.0), Lidar(rate=2.5, instant=True)])
def test_slow_sweeps_are_not_taken_for_another_clock(tmp_path, lidar):
    recording = simulate(3.0, lidars=[lidar])
    write_files(tmp_path, {f"{scan.stamp_ns}.pcd": pcd(records_of(scan)) for scan in recording.scans})
    write_imu(tmp_path / "imu.txt", recording.imu)
    identity = {"lidars.main.translation": [0, 0, 0], "lidars.main.rotation_xyzw": [0, 0, 0, 1]}
    summary = dlio_py.run(tmp_path, tmp_path / "out", dlio_py.load_config(None, identity), save_map=False)
    assert summary["imu"]["clock_shift_s"] == 0 and not any("IMU" in text for text in summary["warnings"])


def test_a_table_that_is_named_stands_over_a_bags_imu_and_is_not_placed_by_its_transforms(scans, tmp_path):
    given = [write_bag(tmp_path / "bag", messages(RECORDING)), scans.parent / "imu.csv"]
    with pytest.raises(DlioError, match="the IMU's frame 'imu_table'"):
        dlio_py.run(given, tmp_path)
    with pytest.raises(DlioError, match="a.json is not a bag.*--config"):
        dlio_py.run([*given, write_files(tmp_path, {"a.json": "{}"}) / "a.json"], tmp_path)


def test_no_result_takes_the_place_of_a_scan(tmp_path):
    (tiny_folder(tmp_path, ["1.pcd", "2.pcd"]) / "out").mkdir()
    (tmp_path / "out/map.pcd").hardlink_to(tmp_path / "2.pcd")
    for output, dense in ((tmp_path, "1.pcd"), (tmp_path / "out", None)):
        with pytest.raises(DlioError, match="which is an input"):
            dlio_py.run(tmp_path, output, dense=dense)


def test_a_folder_is_mapped_and_then_localized_in(scans, tmp_path):
    dlio_py.run(scans, tmp_path / "first", CONFIG)
    config = dlio_py.load_config(None, MOUNT | {"map.path": str(tmp_path / "first/map.dlio")})
    dlio_py.run(scans, tmp_path / "again", config, start=0.5)
    assert np.abs(positions(tmp_path / "again")[-5:] - positions(tmp_path / "first")[-5:]).max() < 0.03


@pytest.mark.parametrize("storage", ["folder", "mcap", "sqlite3"])
def test_start_and_duration_cut_any_source(scans, tmp_path, storage):
    source = scans if storage == "folder" else write_bag(tmp_path / "bag", messages(RECORDING), storage)
    calls = []
    summary = dlio_py.run(
        source, tmp_path, CONFIG, save_map=False, start=0.8, duration=1.2, progress=lambda *call: calls.append(call)
    )
    ends_ns = dlio_py.load_results(tmp_path).stamps_ns
    assert np.abs(ends_ns - [scan.end_ns for scan in RECORDING.scans[8:20]]).max() < 1000
    assert RECORDING.ate(ends_ns, positions(tmp_path)) < 0.03 and summary["imu"]["used"] and not summary["warnings"]
    assert calls[-1] == (12, 12) and all(done < total for done, total in calls[:-1])


@pytest.mark.parametrize(
    ("window", "message"),
    [((3, None), "2.4 s after the first"), ((-1, None), "--start"), ((0, 0), "--duration"), ((0.52, 0.01), "no scan")],
)
def test_a_cut_that_holds_nothing_is_refused(scans, window, message):
    with pytest.raises(DlioError, match=message):
        messages_in(scans, window)


def kitti_drive(day, text=False):
    """Its scanner starts at the rear, and the simulated one at the front: so this one is mounted backwards."""
    files, T_lidar_imu = {}, invert(RECORDING.lidars[0].T_imu_lidar @ transform((0, 0, 0), (0, 0, 1, 0)))
    for number, scan in enumerate(RECORDING.scans):
        points = scan.points * [-1, -1, 1]
        content = "".join(f"{x} {y} {z} 0.5\n" for x, y, z in points.tolist()) if text else kitti_bin(points)
        files |= {} if number == 20 else {f"velodyne_points/data/{number:010d}.{'txt' if text else 'bin'}": content}
    lines = ["" if n == 20 else dated(scan.stamp_ns + 50_000_000) for n, scan in enumerate(RECORDING.scans)]
    samples = RECORDING.imu[::4]
    for number, (stamp_ns, gyro, accel) in enumerate(samples):
        row = [49.0, 8.0 + np.degrees((stamp_ns - START_NS) * 1e-9 / 6378137 / np.cos(np.radians(49))), 100, 0, 0, 1]
        row += [*[0] * 5, *accel, 9, 9, 9, *gyro, 9, 9, 9, 0.3, *[4] * 6]
        files[f"oxts/data/{number:010d}.txt"] = " ".join(map(str, row))
    files["velodyne_points/timestamps.txt"] = "\n".join(lines)
    files["oxts/timestamps.txt"] = "\n".join(dated(sample.stamp_ns) for sample in samples)
    R, t = (" ".join(map(str, part.ravel())) for part in (T_lidar_imu[:3, :3], T_lidar_imu[:3, 3]))
    write_files(day, {"calib_imu_to_velo.txt": f"calib_time: 25-May-2012 16:47:16\nR: {R}\nT: {t}\n"})
    return write_files(day / "2011_09_26_drive_0001_sync", files)


def test_a_raw_kitti_drive_runs_with_its_imu_and_calibration(tmp_path):
    drive = kitti_drive(tmp_path / "day")
    summary = dlio_py.run(drive, tmp_path / "out", save_map=False)
    results = dlio_py.load_results(tmp_path / "out")
    assert summary["imu"]["used"] and summary["lidars"]["main"]["translation"] == pytest.approx([0.1, 0, 0.2])
    assert RECORDING.ate(results.stamps_ns, results.poses[:, :3, 3]) < 0.03 and summary["scans"] == 24
    found, _ = messages_in(tmp_path / "day")
    fix, pose = found["/oxts/fix"][50], found["/oxts/pose"][50].pose.pose
    assert (fix.latitude, fix.position_covariance[0]) == pytest.approx((49, 0.09))
    assert [*pose.position, pose.orientation.z] == pytest.approx([1, 0, 0, np.sin(0.5)], abs=1e-6)
    (tmp_path / "day/calib_imu_to_velo.txt").unlink()
    with pytest.raises(DlioError, match="calib_imu_to_velo.txt"):
        messages_in(drive / "velodyne_points")
    assert len(messages_in(drive, **{"imu.topic": "none"})[0]["/points"]) == 24


def test_an_unsynchronized_drive_has_its_scans_as_text(tmp_path):
    cloud = decode(messages_in(kitti_drive(tmp_path, text=True), (0, 0.1))[0]["/points"][0])
    np.testing.assert_allclose(cloud.points, RECORDING.scans[0].points * [-1, -1, 1])
    np.testing.assert_allclose(cloud.times[: len(cloud.points)] + 0.05, RECORDING.scans[0].times, atol=5e-4)


def test_an_odometry_sequence_gives_the_cameras_poses_as_the_benchmark_wants_them(tmp_path, capsys):
    recording = simulate(2.5, lidars=[Lidar(instant=True)], imu=None)
    T_camera_lidar = transform((0.0, -0.08, -0.27), (0.5, -0.5, 0.5, 0.5))
    cameras = np.array([recording.truth(scan.stamp_ns) @ invert(T_camera_lidar) for scan in recording.scans])
    truth = (invert(cameras[0]) @ cameras)[:, :3].reshape(-1, 12)
    files = {f"velodyne/{n:06d}.bin": kitti_bin(scan.points) for n, scan in enumerate(recording.scans)}
    files["times.txt"] = "".join(f"{n / 10:e}\n" for n in range(25))
    files["calib.txt"] = f"P0: {'1 ' * 12}\nTr: {' '.join(map(str, T_camera_lidar[:3].ravel()))}\n"
    sequence = write_files(tmp_path / "sequences/00", files)
    write_files(tmp_path, {"poses/00.txt": "\n".join(" ".join(map(str, row)) for row in truth)})
    assert not dlio_py.run(sequence, tmp_path / "whole", save_map=False)["warnings"]
    np.testing.assert_allclose(np.loadtxt(tmp_path / "whole/trajectory.kitti"), truth, atol=0.06)
    assert main(["run", str(sequence), "-o", str(tmp_path / "cut"), "--start", "1", "--no-map"]) == 0
    assert (
        json.loads((tmp_path / "cut/summary.json").read_text())["config"]["lidars"]["main"]["point_times"] == "instant"
    )
    runs = [str(tmp_path / name) for name in ("whole", "cut")]
    assert main(["evaluate", *runs, "--truth", str(tmp_path / "poses/00.txt"), "-o", str(tmp_path / "a.png")]) == 0
    printed = capsys.readouterr()
    rows = [line.split() for line in printed.out.splitlines() if line.startswith(tuple(runs))]
    assert [row[1] for row in rows] == ["25", "15"] and max(float(row[2]) for row in rows) < 0.03
    assert "warning" not in printed.err


@pytest.mark.parametrize("name", ["vlp16.{:04d}.pcd", "run1.{}.pcd", "20240501_123045_{:02d}.pcd"])
def test_a_count_is_not_the_fraction_of_a_second(tmp_path, name):
    stamps, log = stamps_in(tiny_folder(tmp_path, map(name.format, range(30))))
    assert stamps == [n * 100_000_000 for n in range(30)] and "Nothing says when" in log.warnings[0]


def test_times_of_day_run_on_into_the_next_minute(tmp_path):
    stamps, log = stamps_in(tiny_folder(tmp_path, ["12-30-59.800.pcd", "12-30-59.900.pcd", "12-31-00.000.pcd"]))
    assert stamps == [45_059_800_000_000, 45_059_900_000_000, 45_060_000_000_000] and not log.warnings


@pytest.mark.parametrize(
    ("numbers", "is_doubted"),
    [
        ((0, 20, 40, 80), True),
        ((*(f"123059.{n}" for n in range(10)), "123100.0"), True),
        ((1003, 1102, 1204, 1303), False),
    ],
)
def test_names_that_may_be_no_stamps_are_doubted(tmp_path, numbers, is_doubted):
    _, log = stamps_in(tiny_folder(tmp_path, [f"{number}.pcd" for number in numbers]))
    assert ["are taken as stamps" in text for text in log.warnings] == [True] * is_doubted


def test_the_stamped_scans_of_two_lidars_are_not_mixed(tmp_path):
    with pytest.raises(DlioError, match="several LiDARs"):
        stamps_in(tiny_folder(tmp_path / "two", [f"lidar{n % 2}_{seconds(ns)}.pcd" for n, ns in enumerate(STAMPS)]))
    parts = [f"part{n // 10}_{seconds(ns)}.pcd" for n, ns in enumerate(STAMPS)]
    assert stamps_in(tiny_folder(tmp_path / "parts", parts))[0] == STAMPS


def test_a_stray_number_among_dates_is_no_scan(tmp_path):
    stamps, log = stamps_in(tiny_folder(tmp_path, ["1.pcd", *(f"{ns}.pcd" for ns in STAMPS)]))
    assert stamps == STAMPS and ["1.pcd: as a stamp" in text for text in log.warnings] == [True]


@pytest.mark.parametrize("line", [lambda n: f"{5 * n} {n / 20:.2f}", lambda n: f"{n / 20:g}".replace(".", ",")])
def test_times_beside_sparse_numbers_or_from_a_bare_zero(tmp_path, line):
    folder = tiny_folder(tmp_path, [f"{n}.pcd" for n in range(30)], {"times.txt": "\n".join(map(line, range(30)))})
    assert stamps_in(folder)[0] == [n * 50_000_000 for n in range(30)]


def test_surplus_times_are_doubted_if_the_names_may_count_from_one(tmp_path):
    times = {"times.txt": "\n".join(map(seconds, STAMPS))}
    stamps, log = stamps_in(tiny_folder(tmp_path, [f"{n}.pcd" for n in range(1, 9)], times))
    assert stamps == STAMPS[1:9] and "1.pcd is given the second" in log.warnings[0]


@pytest.mark.parametrize("header", ["t,gx,gy,gz,ax,ay,az\ns,deg/s,deg/s,deg/s,g,g,g", "t,gx°/s,gy°/s,gz°/s,ax,ay,az"])
def test_the_units_of_a_table_may_have_their_own_line_or_no_brackets(tmp_path, header):
    table = "\n".join([header, *(f"{seconds(ns)},180,0,0,0,0,1" for ns in STAMPS)])
    found, _ = messages_in(tiny_folder(tmp_path, [f"{ns}.pcd" for ns in STAMPS], {"imu.csv": table}))
    assert found["/imu"][0].angular_velocity.x == pytest.approx(np.pi)


def test_a_converted_bag_of_slow_sweeps_keeps_its_one_clock(tmp_path):
    live = messages(simulate(2.0, lidars=[Lidar(rate=5.0)]))
    copied = [(topic, stamp_of(m) if hasattr(m, "header") else ns, m) for topic, ns, m in live]
    for name, stamped in (("live", live), ("copied", sorted(copied, key=lambda item: item[1]))):
        assert not dlio_py.run(write_bag(tmp_path / name, stamped), tmp_path / f"{name}.out", save_map=False)[
            "warnings"
        ]
    assert np.abs(positions(tmp_path / "live.out") - positions(tmp_path / "copied.out")).max() < 1e-3


@pytest.mark.parametrize("stands", [True, False])
def test_scans_that_coincide_are_not_called_deskewed(monkeypatch, stands):
    monkeypatch.setattr(stated_times, "_lead", lambda *_: 0.4)  # as trials with a wrong velocity give
    points, values = RECORDING.scans[0].points, np.zeros(SIZE)
    values[VELOCITY] = 1.0
    offsets = np.linspace(-0.1, 0, len(points), dtype="f4")
    sweeps = [
        (Scan("main", n * 10**8, points + (0.002 if stands else 0.1) * n, offsets, np.eye(4), None, None, -0.1),)
        for n in range(4)
    ]
    times = stated_times.StatedTimes(log := LogOnce.unheard())
    assert times.begin(None, State(0, np.eye(3), values, np.eye(SIZE)), sweeps)
    assert ("deskewed already" in log.warnings[0]) is not stands
