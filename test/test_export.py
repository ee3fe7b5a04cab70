"""`dlio run --mesh`, `dlio export` and `dlio view`."""

import json
import os
import shutil
import sys

import numpy as np
import pytest

from dlio_py.cli.main import main
from dlio_py.common.geometry import apply
from dlio_py.mapping.store import MapFile
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.recording import simulate
from dlio_py.tools.slice import cut

o3d = pytest.importorskip("open3d")
pytest.importorskip("skimage")
RECORDING = simulate(3.0)
T_WORLD_ODOM = RECORDING.truth(RECORDING.start_ns)


def dlio(*arguments):
    return main(list(map(str, arguments)))


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    assert dlio("run", write_bag(folder / "bag", messages(RECORDING)), "-o", folder / "out", "--mesh") == 0
    return folder / "out"


def test_a_runs_mesh_lies_on_the_world(results):
    mesh = o3d.io.read_triangle_mesh(str(results / "mesh.ply"))
    errors = RECORDING.world.distance(apply(T_WORLD_ODOM, np.asarray(mesh.vertices)))
    assert mesh.get_surface_area() > 400 and errors.mean() < 0.025 and (errors < 0.1).mean() > 0.95
    assert "mesh.ply" in json.loads((results / "summary.json").read_text())["files"]


def test_export_makes_the_runs_files_again_or_only_those_asked_for(results, tmp_path):
    assert dlio("export", results / "map.dlio", "-o", tmp_path / "all") == 0
    assert len(o3d.io.read_triangle_mesh(str(tmp_path / "all/mesh.ply")).triangles) > 10_000
    for name in ("map.pcd", "map.yaml", "map.pgm"):
        assert (tmp_path / "all" / name).read_bytes() == (results / name).read_bytes()
    assert (tmp_path / "all/slice.png").read_bytes().startswith(b"\x89PNG")
    assert dlio("export", results, "-o", tmp_path / "one", "--grid", "--set", "grid.min_height=1.5") == 0
    assert sorted(os.listdir(tmp_path / "one")) == ["map.pgm", "map.yaml"]
    assert (tmp_path / "one/map.pgm").read_bytes() != (results / "map.pgm").read_bytes()


@pytest.mark.parametrize("most_pixels", [2000, 50])
def test_the_slice_holds_the_true_distances_where_it_says(results, monkeypatch, most_pixels):
    monkeypatch.setattr("dlio_py.tools.slice.MOST_PIXELS", most_pixels)
    distances, corner, pixel = cut(MapFile(results / "map.dlio"), 0.0)
    rows, columns = np.nonzero(distances < 0.8)
    places = np.c_[corner + (np.c_[columns, rows] + 0.5) * pixel, 0.0 * rows]
    true = RECORDING.world.distance(apply(T_WORLD_ODOM, places))
    assert len(rows) > 50 and np.median(np.abs(distances[rows, columns] - true)) < 0.12 and np.isnan(distances).any()


def test_without_the_extra_the_install_command_is_named_before_any_work(results, tmp_path, monkeypatch, capsys):
    for name in ("skimage", "open3d"):
        monkeypatch.setitem(sys.modules, name, None)
    output = ("-o", tmp_path / "out")
    for arguments in (("run", "no-bag", "--mesh", *output), ("export", results, "--mesh", *output), ("view", results)):
        assert dlio(*arguments) == 2
        assert "pip install" in capsys.readouterr().err and not os.listdir(tmp_path)
    assert dlio("export", results, *output) == 0
    assert "pip install" in capsys.readouterr().err and len(os.listdir(tmp_path / "out")) == 4


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere there is always a display")
def test_without_a_display_view_offers_a_picture_which_shows_map_and_path(results, tmp_path, monkeypatch, capsys):
    from PIL import Image

    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    assert dlio("view", results) == 2 and "--picture" in capsys.readouterr().err
    assert dlio("view", results / "map.dlio", "--picture", tmp_path / "view.png") == 0
    red, _, blue = np.asarray(Image.open(tmp_path / "view.png").convert("RGB"), int).T
    assert (red > blue + 80).sum() > 30 and (blue > red + 30).mean() > 0.03


@pytest.mark.parametrize("name", ["mesh.ply", "map.dlio", "trajectory.tum"])
def test_view_names_a_damaged_file(results, tmp_path, capsys, name):
    folder = shutil.copytree(results, tmp_path / "copy")
    data = (folder / name).read_bytes()
    (folder / name).write_bytes(data[: len(data) * 3 // 4] + b"\nx")
    assert dlio("view", folder, "--picture", tmp_path / "view.png") == 2
    assert f"{name} is damaged" in capsys.readouterr().err


def test_what_is_no_result_is_refused(tmp_path, capsys):
    assert dlio("view", tmp_path, "--picture", tmp_path / "view.png") == 2
    assert dlio("export", tmp_path, "-o", tmp_path / "out") == dlio("export", tmp_path, "-o", tmp_path / "a.ply") == 2
    errors = capsys.readouterr().err
    assert all(text in errors for text in ("holds no map", "Cannot read the map", "names a folder"))
    assert not os.listdir(tmp_path)
