"""Which map takes the folder that a node saves to."""

import numpy as np
import pytest
from routes import planar, save_exact

from dlio_py.common.atomic import drafting
from dlio_py.common.log_once import LogOnce
from dlio_py.mapping.folder import put_in_place
from dlio_py.mapping.store import MapFile, write_map
from dlio_py.mapping.tiled_map import ROUTE, SUBMAP
from dlio_py.sim.world import room


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return save_exact(tmp_path_factory.mktemp("site") / "map.dlio", room(), [planar(0, 0, 0)])


def save(site, folder, *runs):
    """Each run is its first second and its number of steps."""
    stamps = np.concatenate([start * 10**9 + np.arange(steps) * 10**8 for start, steps in runs])
    made = MapFile(site)
    made.route = np.array([(stamp, index, np.eye(4)) for index, stamp in enumerate(stamps)], ROUTE)
    made.submaps = np.array([(0, len(stamps), np.eye(4))], SUBMAP)
    with drafting(folder) as drafts:
        write_map(drafts / "map.dlio", made)
        put_in_place(drafts, LogOnce())


@pytest.mark.parametrize(
    ("runs", "replaces"),
    [
        ([(1, 100), (500, 50)], True),
        ([(1, 100), (500, 80), (900, 20)], True),
        ([(1, 100), (500, 20)], False),
        ([(1, 100), (700, 200)], False),
        ([(700, 200)], False),
    ],
    ids=["the same", "continued", "shorter", "another addition to the same map", "another map"],
)
def test_only_a_map_that_continues_the_earlier_one_replaces_it(site, tmp_path, runs, replaces):
    save(site, tmp_path, (1, 100), (500, 50))
    earlier = (tmp_path / "map.dlio").read_bytes()
    save(site, tmp_path, *runs)
    assert len(MapFile(tmp_path / "map.dlio").route) == sum(steps for _, steps in runs)
    assert [file.read_bytes() for file in tmp_path.glob("*/*")] == [earlier] * (not replaces)
