"""Dense clouds that survey programs open."""

import laspy
import numpy as np
import pymap3d
import pyproj
import pytest
from fixes import NORTH, SITE, with_fixes
from hypothesis import given, settings
from hypothesis import strategies as st

from dlio_py import DlioError, load_config, run
from dlio_py.mapping.projection import Projection
from dlio_py.sim.messages import write_bag
from dlio_py.sim.motion import wander
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import room


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    return write_bag(tmp_path_factory.mktemp("fixes") / "bag", with_fixes(simulate(5.0, motion=wander(pace=2.0))))


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.floats(-79, 83), st.floats(-180, 180), st.tuples(*[st.floats(-3000, 3000)] * 3))
def test_utm_is_undone_by_another_library(latitude, longitude, enu):
    projection = Projection("UTM", (latitude, longitude, 50.0))
    ((x, y, z, kept),) = projection(np.array([[*enu, 7.0]]))
    east, north = pyproj.Transformer.from_crs(projection.system, "EPSG:4326", always_xy=True).transform(x, y)
    assert pymap3d.geodetic2enu(north, east, z, latitude, longitude, 50.0) == pytest.approx(enu, abs=1e-3)
    assert projection.is_in_area and kept == 7


def test_a_system_in_feet_has_its_heights_in_feet():
    assert Projection("2263", (40.7, -74.0, 30.48))(np.zeros((1, 4)))[0, 2] == pytest.approx(100, abs=0.01)


@pytest.mark.parametrize(("name", "code"), [("utm", 32760), ("EPSG:2193", 2193), ("EPSG:25832", 32760)])
def test_the_dense_cloud_lies_on_the_world_in_the_system_that_it_names(bag, tmp_path, name, code):
    summary = run(bag, tmp_path, load_config(None, {"gnss.enabled": True, "dense.crs": name}), dense="dense.laz")
    cloud = laspy.read(tmp_path / "dense.laz")
    system = cloud.header.parse_crs()
    assert system.to_epsg() == code and summary["dense"]["crs"] == f"EPSG:{code}"
    east, north = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True).transform(*cloud.xyz[::9, :2].T)
    points = np.transpose(pymap3d.geodetic2enu(north, east, cloud.xyz[::9, 2], *SITE)) @ NORTH
    assert np.median(room().distance(points)) < 0.05
    assert any("is not meant for" in warning for warning in summary["warnings"]) == (name == "EPSG:25832")


@pytest.mark.parametrize(
    ("name", "dense", "gnss", "words"),
    [
        ("mercator", "a.laz", True, "no known system"),
        ("EPSG:4326", "a.laz", True, "Geographic"),
        ("EPSG:7415", "a.laz", True, "Compound"),
        ("utm", "a.pcd", True, "Write a .laz"),
        ("utm", "a.laz", False, "Add `--gnss`"),
    ],
)
def test_a_system_that_cannot_be_had_is_refused_before_the_work(tmp_path, name, dense, gnss, words):
    with pytest.raises(DlioError, match=words):
        run("absent", tmp_path, load_config(None, {"gnss.enabled": gnss, "dense.crs": name}), dense=dense)


@pytest.mark.parametrize("degrees", [0.0, 0.3])
def test_a_pcd_of_doubles_is_warned_of(bag, tmp_path, degrees):
    origin = SITE[0] + degrees, *SITE[1:]
    summary = run(bag, tmp_path, load_config(None, {"gnss.enabled": True, "gnss.origin": origin}))
    assert any("PCL cannot read" in warning for warning in summary["warnings"]) == bool(degrees)
