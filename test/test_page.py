"""report.html, in a real browser."""

import html
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image

import dlio_py
from dlio_py.common import extras
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.recording import simulate
from dlio_py.tools.report import top_view

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
TOPIC, NAME = "/</script><b id=bold>$title&amp;", "<img src=x>走行 ${data}"


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    """Its LiDAR is covered for a moment."""
    stamped = [(TOPIC if "points" in topic else topic, *rest) for topic, *rest in messages(simulate(3.0))]
    for _, _, cloud in [item for item in stamped if item[0] == TOPIC][20:23]:
        cloud.data = np.zeros_like(cloud.data)
    return write_bag(tmp_path_factory.mktemp("page") / "bag", stamped).rename(tmp_path_factory.mktemp("page") / NAME)


@pytest.mark.skipif(not BROWSER, reason="no Chromium")
def test_a_browser_draws_it_offline_and_names_stay_text(bag, tmp_path):
    dlio_py.run(bag, tmp_path, dlio_py.load_config(None, {"scan.max_range": 44}), save_map=False)
    flags = "headless no-first-run disable-quic disable-background-networking disable-component-update disable-sync "
    flags += "use-angle=swiftshader enable-unsafe-swiftshader enable-logging=stderr virtual-time-budget=5000 dump-dom "
    flags += "window-size=900,1500" + " no-sandbox" * (os.geteuid() == 0)
    command = [BROWSER, *(f"--{flag}" for flag in flags.split()), "--host-resolver-rules=MAP * ~NOTFOUND"]
    command += [f"--user-data-dir={tmp_path / 'profile'}", f"--screenshot={tmp_path / 'page.png'}"]
    done = subprocess.run([*command, (tmp_path / "report.html").as_uri()], capture_output=True, timeout=250)
    dom = re.sub(r"<script>.*?</script>", "", done.stdout.decode(), flags=re.DOTALL)
    assert '<body class="drawn">' in dom and not re.search(r"Uncaught|Content Security Policy", done.stderr.decode())
    assert "<b " not in dom and "<img" not in dom
    for text in (TOPIC, NAME, "lost for 3 scans", "some scans have no points", "scan.max_range", "sigma of 1 s"):
        assert text in html.unescape(dom)
    scene = np.asarray(Image.open(tmp_path / "page.png").convert("RGB"), int)[330:850, 150:]  # beside its legend
    red, green, blue = scene.transpose(2, 0, 1)
    assert ((green > red + 10) & (green > blue + 10)).sum() > 1000  # the map
    assert (blue > red + 80).sum() > 20 and (red > blue + 120).sum() > 20  # the path, and its lost poses


def test_without_plotly_the_text_is_still_written(bag, tmp_path, monkeypatch):
    monkeypatch.setattr(extras, "is_installed", lambda module: module != "plotly")
    summary = dlio_py.run(bag, tmp_path, save_map=False)
    assert "pip install" in summary["warnings"][-1] and "needs plotly" in (tmp_path / "report.html").read_text()


def test_a_large_map_is_sampled_evenly():
    tiles = [np.random.default_rng(n).uniform(0, 10, (50_000, 3)) + [10 * n, 0, 0] for n in range(20)]
    points = top_view(lambda: tiles, 0.25, np.zeros((1, 3))).points
    assert 240_000 < len(points) < 260_000 and np.ptp(np.bincount((points[:, 0] // 10).astype(int))) == 0
