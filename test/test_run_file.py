"""`run.scans`: the first format opens for good, and a damaged file is refused."""

import struct
from pathlib import Path

import numpy as np
import pytest

from dlio_py import DlioError, export
from dlio_py.sim.world import room
from dlio_py.survey.run_file import HEADER, MAGIC, VERSION, block, read_survey, write_survey
from dlio_py.survey.views import scans_of

SAMPLE = Path(__file__).parent / "data/version-1.scans"
DATA = SAMPLE.read_bytes()


def read_all(path, data):
    path.write_bytes(data)
    return list(scans_of(read_survey(path)))


def test_the_first_format_opens_and_exports(tmp_path):
    survey = read_survey(SAMPLE)
    (run,) = survey.runs
    assert survey.origin == (48, 11, 500) and (len(run.steps), len(run.imu), len(run.fixes)) == (4, 82, 1)
    points = np.concatenate([scan.points for scan in scans_of(survey)])
    assert len(points) == 1280 and np.median(room().distance(points)) < 0.05
    assert export(SAMPLE, tmp_path, dense="a.las")["dense"]["points"] > 1200
    write_survey(tmp_path / "run.scans", survey)
    np.testing.assert_array_equal(read_survey(tmp_path).runs[0].places, run.places)


def test_any_cut_or_flipped_bit_is_refused(tmp_path):
    rng = np.random.default_rng(0)
    for place in [*range(30), *rng.integers(len(DATA), size=300), *range(len(DATA) - 30, len(DATA))]:
        flipped = bytearray(DATA)
        flipped[place] ^= 1 << rng.integers(8)
        for data in (DATA[:place], flipped):
            with pytest.raises(DlioError, match=r"damaged|not a recorded run|Upgrade"):
                read_all(tmp_path / "run.scans", data)


def test_nonsense_under_a_right_checksum_is_read_or_refused(tmp_path):
    rng, blocks, offset, refused = np.random.default_rng(0), [], HEADER.size, 0
    while offset < len(DATA):
        kind, size, _ = struct.unpack_from("<4sII", DATA, offset)
        blocks.append((kind, DATA[offset + 12 : offset + 12 + size]))
        offset += 12 + size
    for _ in range(200):
        changed, number = list(blocks), rng.integers(len(blocks))
        kind, payload = blocks[number]
        start = rng.integers(len(payload) + 1)
        changed[number] = kind, payload[:start] + rng.bytes(8) + payload[start + rng.choice([8, 8, 8, 40]) :]
        try:
            scans = read_all(tmp_path / "run.scans", DATA[: HEADER.size] + b"".join(block(*o) for o in changed))
            assert all(np.isfinite(scan.points).all() for scan in scans)
        except DlioError:
            refused += 1
    assert 40 < refused < 200


def test_a_newer_format_names_the_remedy(tmp_path):
    with pytest.raises(DlioError, match="Upgrade dlio_py"):
        read_all(tmp_path / "run.scans", HEADER.pack(MAGIC, VERSION + 1) + DATA[HEADER.size :])
