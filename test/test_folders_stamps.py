"""When a folder's scans were taken, by their names or by a file of times."""

from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scan_folders import STAMPS, dated, stamps_in, tiny_folder
from source_files import seconds

from dlio_py import DlioError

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


@settings(max_examples=100)
@given(st.sets(st.text("0129._-,e ", min_size=1, max_size=24), min_size=2, max_size=5))
def test_any_names_give_rising_stamps_or_a_refusal(tmp_path_factory, names):
    with suppress(DlioError):
        stamps, _ = stamps_in(tiny_folder(tmp_path_factory.mktemp("names"), [f"s{name}.pcd" for name in names]))
        assert len(stamps) > 1 and stamps == sorted(stamps)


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
