"""Damaged maps, clouds and bags are read, or refused with a message, and give no more than their size."""

import struct
import zlib
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dlio_py import DlioError, Map, run
from dlio_py.bags.reader import Bag
from dlio_py.cli.main import main
from dlio_py.common import extras
from dlio_py.common.log_once import LogOnce
from dlio_py.mapping.cloud_files import write_cloud
from dlio_py.mapping.cloud_reader import CloudFile
from dlio_py.mapping.store import MapFile, write_map
from dlio_py.sim.devices import ImuModel, Lidar
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.recording import simulate

POINTS = np.random.default_rng(0).uniform(0, 9, (40, 4))
TEXT_PLY = "ply\nformat ascii 1.0\nelement vertex 2\nproperty float x\nproperty float y\nproperty float z\n"
TEXT_PLY += "end_header\n1 2 3\n4 5 6\n"
TEXT_PCD = "FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nCOUNT 1 1 1\nWIDTH 2\nHEIGHT 1\nPOINTS 2\nDATA ascii\n1 2 3\n4 5 6\n"
PATCHES = st.sampled_from(
    [
        b"\0",
        b"\xff",
        b"9",
        b"-",
        b" ",
        b"\n",
        b"\xff" * 4,
        b"\xff" * 8,
        b"\xff\xff\xff\x7f",
        b"999999999",
        struct.pack("<d", np.nan),
        struct.pack("<d", 1e300),
    ]
)
# Headers and tables lie at the two ends.
PLACES = st.integers(0, 400) | st.integers(-1200, -1) | st.integers(0, 10**6)
DAMAGE = st.tuples(
    st.lists(st.tuples(PLACES, PATCHES | st.binary(min_size=1, max_size=2)), min_size=1, max_size=3), st.none() | PLACES
)
needs_las = pytest.mark.skipif(not extras.is_installed("laspy"), reason="no laspy")


def damaged(content, damage):
    content, (patches, end) = bytearray(content), damage
    for place, patch in patches:
        content[place % len(content) : place % len(content) + len(patch)] = patch
    return bytes(content if end is None else content[: end % len(content)])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    for storage in ("mcap", "sqlite3"):
        write_bag(
            folder / storage,
            messages(simulate(0.3, lidars=[Lidar(beams=4, columns=32)], imu=ImuModel(rate=20))),
            storage,
        )
    run(write_bag(folder / "bag", messages(simulate(1.2, lidars=[Lidar(beams=8, columns=64)]))), folder)
    for suffix in ("pcd", "ply", *["las"] * extras.is_installed("laspy")):
        write_cloud(folder / f"binary.{suffix}", [POINTS], 9.0, None)
    (folder / "text.ply").write_text(TEXT_PLY)
    (folder / "text.pcd").write_text(TEXT_PCD)
    return folder


@pytest.mark.parametrize(
    "name", ["binary.pcd", "binary.ply", "text.ply", "text.pcd", pytest.param("binary.las", marks=needs_las)]
)
@given(damage=DAMAGE)
def test_a_damaged_cloud(folder, name, damage):
    (file := folder / f"damaged-{name}").write_bytes(content := damaged((folder / name).read_bytes(), damage))
    with suppress(DlioError):
        points = np.concatenate([np.empty((0, 4)), *CloudFile(str(file)).pieces()])
        assert np.isfinite(points).all() and len(points) <= len(content)


@given(damage=DAMAGE)
def test_a_damaged_map_whose_checksum_fits(folder, damage):
    content = damaged((folder / "map.dlio").read_bytes()[:-4], damage)
    (file := folder / "damaged.dlio").write_bytes(content + struct.pack("<I", zlib.crc32(content)))
    with suppress(DlioError):
        opened = Map.load(file)
        assert np.isfinite(opened.points()).all() and opened.grid().cells.size < 10**6


@pytest.mark.parametrize("name", ["mcap/mcap.mcap", "sqlite3/sqlite3.db3"])
@given(damage=DAMAGE)
@settings(max_examples=60)
def test_a_damaged_bag(folder, name, damage):
    (file := folder / "damaged.bag").write_bytes(content := damaged((folder / name).read_bytes(), damage))
    with suppress(DlioError), Bag(file, LogOnce.unheard()) as bag:
        assert len(list(bag.messages(bag.types))) < len(content)


@needs_las
@pytest.mark.parametrize(
    ("place", "patch", "words"), [(100, struct.pack("<I", 16_000_000), "more records"), (25, b"\x09", r"LAS 1\.9")]
)
def test_a_las_header_is_held_against_the_file(folder, tmp_path, place, patch, words):
    (file := tmp_path / "a.las").write_bytes(damaged((folder / "binary.las").read_bytes(), ([(place, patch)], None)))
    with pytest.raises(DlioError, match=words):
        CloudFile(str(file))


@pytest.mark.parametrize("encoding", ["ascii", "binary_little_endian"])
@pytest.mark.parametrize("more", ["", "property list uchar int ring\n"])
def test_a_tiny_ply_cannot_hold_millions_of_points(tmp_path, encoding, more):
    text = TEXT_PLY.replace("vertex 2", "vertex 200000000").replace("ascii", encoding).replace("end_", more + "end_")
    (file := tmp_path / "a.ply").write_text(text)
    with pytest.raises(DlioError, match="200000000"):
        list(CloudFile(str(file)).pieces())


@pytest.mark.parametrize("table", ["route", "submaps"])
def test_a_pose_that_is_no_number_is_damage(folder, tmp_path, table):
    tiled_map = MapFile(folder / "map.dlio")
    setattr(tiled_map, table, getattr(tiled_map, table).copy())
    getattr(tiled_map, table)["pose"][0, 0, 3] = np.nan
    write_map(tmp_path / "a.dlio", tiled_map)
    with pytest.raises(DlioError, match="impossible pose"):
        Map.load(tmp_path / "a.dlio")


@pytest.mark.parametrize("seconds", ["1e10", "-1e10"])
def test_a_time_offset_beyond_counting_is_refused(folder, tmp_path, capsys, seconds):
    assert main(["run", str(folder / "bag"), "-o", str(tmp_path), "--set", f"lidars.main.time_offset={seconds}"]) == 2
    assert "time_offset" in capsys.readouterr().err
