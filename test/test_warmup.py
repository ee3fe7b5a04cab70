"""No scan waits for a kernel, and no kernel is compiled unannounced."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from dlio_py import Map, Odometry, load_config, run, warmup
from dlio_py.jit.compiler import kernels
from dlio_py.sim.devices import Lidar
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.motion import straight
from dlio_py.sim.recording import RawScan, simulate
from dlio_py.sim.world import corridor, room


def loaded_kernels():
    return {(kernel.py_func.__qualname__, signature) for kernel in kernels for signature in kernel.signatures}


def feed(recording, overrides):
    odometry = Odometry(load_config(None, overrides))
    for event in recording.events():
        if isinstance(event, RawScan):
            odometry.add_scan(event.stamp_ns, event.points, event.times)
            odometry.map.distance([(3.0, 0.0, 0.0), (-3.0, 1.0, 0.0)])
        else:
            odometry.add_imu(*event)
    odometry.map.grid()


def varied_runs(folder):
    """Prints the kernels that the warm-up missed."""
    Odometry()
    warm = loaded_kernels()
    assert len(warm) > 30
    busy = simulate(3.0, room(moving_box=True), lidars=[Lidar(), Lidar("second", phase=0.04)])
    run(write_bag(folder / "bag", messages(busy)), folder / "out")
    run(folder / "bag", folder / "again", load_config(None, {"map.path": str(folder / "out/map.dlio")}))
    Map.load(folder / "out/map.dlio").distance([(0.0, 0.0, 0.0)])
    feed(simulate(4.0, corridor(), straight((4.0, 0, 0))), {"map.window_radius": 8.0})
    here, elsewhere = simulate(6.0, room(moving_box=True)), simulate(6.0, corridor())
    blind = [replace(scan, points=scan.points[:0], times=scan.times[:0]) for scan in here.scans[25:30]]
    timeless = [replace(scan, times=np.zeros_like(scan.times)) for scan in here.scans[:15]]
    feed(replace(here, scans=here.scans[:25] + blind + elsewhere.scans[30:], imu=here.imu[:900]), {})
    run(write_bag(folder / "bare", messages(replace(here, scans=timeless, imu=[]), "velodyne")), folder / "out")
    print("missed:", *sorted(name for name, _ in loaded_kernels() - warm))


def in_new_process(code, **environment):
    environment = os.environ | environment
    return subprocess.Popen(
        [sys.executable, "-c", code], cwd=Path(__file__).parent, env=environment, stdout=subprocess.PIPE, text=True
    )


def test_varied_runs_load_no_kernel_after_the_warm_up(tmp_path):
    with in_new_process(f"from test_warmup import *; varied_runs(Path({str(tmp_path)!r}))") as child:
        assert child.communicate()[0].strip() == "missed:"


def test_the_list_of_kernels_is_up_to_date(tmp_path):
    subprocess.run([sys.executable, "-m", "dlio_py.warmup", tmp_path / "list"], check=True)
    assert warmup.LIST.read_text().splitlines() == (tmp_path / "list").read_text().splitlines(), "run `make kernels`"


def test_a_run_with_all_its_kernels_cached_does_not_import_numba(tmp_path):
    arguments = ["run", str(write_bag(tmp_path / "bag", messages(simulate(1.5)))), "-o", str(tmp_path / "out")]
    code = f"import sys; from dlio_py.cli.main import main; print(main({arguments}), 'numba' in sys.modules)"
    with in_new_process(code) as child:
        assert child.communicate()[0].splitlines()[-1] == "0 False"


def test_the_first_start_says_so_before_it_compiles(tmp_path):
    bag = write_bag(tmp_path / "bag", messages(simulate(0.5)))
    code = f"from dlio_py.cli.main import main; main(['run', {str(bag)!r}, '-o', {str(tmp_path / 'out')!r}])"
    with in_new_process(code, NUMBA_CACHE_DIR=str(tmp_path / "cache")) as child:
        first_line = child.stdout.readline()
        child.kill()
    assert first_line.startswith("First start: compiling")
