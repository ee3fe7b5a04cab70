"""Folders of scans: their formats, their IMU, and runs over them."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scan_folders import CONFIG, MOUNT, RECORDING, STAMPS, TINY, positions, stamps_in, tiny_folder
from source_files import kitti_bin, messages_in, pcd, ply, records_of, seconds, write_files, write_imu, write_las

import dlio_py
from dlio_py import DlioError
from dlio_py.cli.main import main
from dlio_py.common import extras
from dlio_py.common.log_once import LogOnce
from dlio_py.mapping.cloud_reader import CloudFile
from dlio_py.odometry.filter.state import SIZE, VELOCITY, State
from dlio_py.odometry.recovery import stated_times
from dlio_py.sensors.cloud import decode
from dlio_py.sensors.headers import stamp_of
from dlio_py.sensors.measurements import Scan
from dlio_py.sim.devices import Lidar
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.recording import simulate

WRITERS = {
    "binary.pcd": pcd,
    "ascii.pcd": lambda records: pcd(records, "ascii"),
    "packed.pcd": lambda records: pcd(records, "binary_compressed"),
    "little.ply": ply,
    "big.ply": lambda records: ply(records, "binary_big_endian"),
    "ascii.ply": lambda records: ply(records, "ascii"),
}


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
    def lead(*_):
        yield
        return 0.4  # as trials with a wrong velocity give

    monkeypatch.setattr(stated_times, "_lead", lead)
    points, values = RECORDING.scans[0].points, np.zeros(SIZE)
    values[VELOCITY] = 1.0
    offsets = np.linspace(-0.1, 0, len(points), dtype="f4")
    sweeps = [
        (Scan("main", n * 10**8, points + (0.002 if stands else 0.1) * n, offsets, np.eye(4), None, None, -0.1),)
        for n in range(4)
    ]
    times = stated_times.StatedTimes(log := LogOnce.unheard(), lambda *_: [])
    assert times.begin(None, State(0, np.eye(3), values, np.eye(SIZE)), sweeps)
    assert ("deskewed already" in log.warnings[0]) is not stands
