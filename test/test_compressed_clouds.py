"""Bags of compressed clouds."""

import gzip

import numpy as np
import pytest
from packet_files import (
    RECORDING,
    Compressed,
    write_bag,
)
from source_files import messages_in

import dlio_py
from dlio_py import DlioError
from dlio_py.bags.storage import zstd
from dlio_py.sim.devices import Lidar
from dlio_py.sim.messages import messages
from dlio_py.sim.recording import simulate


def compressed(stamped, method):
    for topic, arrival_ns, m in stamped:
        if hasattr(m, "fields"):
            data = np.frombuffer({"zlib": gzip.compress}.get(method, zstd.compress)(m.data.tobytes()), "u1")
            layout = m.height, m.width, m.fields, False, m.point_step, m.row_step
            topic, m = f"{topic}/{method}", Compressed(m.header, *layout, data, True, method)
        yield topic, arrival_ns, m


@pytest.mark.parametrize("method", ["zlib", "zstd"])
def test_compressed_clouds_give_the_same_trajectory(tmp_path, method):
    stamped = messages(simulate(1.2, lidars=[Lidar(columns=128)]))
    for name, content in (("plain", stamped), ("packed", compressed(stamped, method))):
        dlio_py.run(write_bag(tmp_path / name, content), tmp_path / f"{name}-out", save_map=False)
    assert len({(tmp_path / f"{name}-out/trajectory.tum").read_text() for name in ("plain", "packed")}) == 1


def test_plain_clouds_stand_over_compressed_ones_unless_those_are_named(tmp_path):
    clouds = [stamped for stamped in messages(RECORDING) if "points" in stamped[0]][:2]
    packed = [*compressed(clouds, "zstd"), *compressed(clouds, "zlib"), *compressed(clouds, "draco")]
    packed[1][2].compressed_data = packed[1][2].compressed_data[::2].copy()

    def clouds_in(name, stamped, **settings):
        found, log = messages_in(write_bag(tmp_path / name, stamped), **settings)
        return {topic: len(found[topic]) for topic in found if hasattr(found[topic][0], "data")}, log.warnings

    assert clouds_in("both", clouds + packed) == ({"/lidar/points": 2}, [])
    assert (
        clouds_in("named", clouds + packed, **{"lidars.main.topic": "lidar/points/zlib"})[0]["/lidar/points/zlib"] == 2
    )
    depth = [("/camera/depth/points", *clouds[0][1:]), *packed[4:]]
    assert clouds_in("depth", depth, **{"lidars.main.topic": depth[0][0]})[0] == {depth[0][0]: 1}
    found, warnings = clouds_in("camera", [("/camera/depth/points", *clouds[0][1:]), *packed])
    assert found == {"/camera/depth/points": 1, "/lidar/points/zstd": 1} and "damaged" in warnings[0]


@pytest.mark.parametrize(
    ("method", "tool"), [("draco", "republish.*in_transport:=draco"), ("cloudini", "cloudini_rosbag")]
)
def test_other_compressions_name_the_tool_that_converts_them(tmp_path, method, tool):
    with pytest.raises(DlioError, match=tool):
        messages_in(write_bag(tmp_path / "bag", compressed(messages(RECORDING)[:30], method)))
