"""The `dlio` command. Each subcommand is a function whose docstring is its help.

They import the engine when called, so that `--help` is instant and BLAS is set up before NumPy loads.
"""

from __future__ import annotations

import argparse
import atexit
import gc
import importlib
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from dlio_py.cli.console import Console
from dlio_py.cli.unused import (
    Reasons,
    unused_by_check,
    unused_by_export,
    unused_by_refine,
    unused_by_run,
    warn_of_unused,
)
from dlio_py.common import extras
from dlio_py.common.errors import DlioError, IncompleteError, NotLocalizedError
from dlio_py.common.heap import keep_freed_memory
from dlio_py.common.keeping import spare
from dlio_py.jit.startup import defer
from dlio_py.tools.interrupts import Interrupts

if TYPE_CHECKING:
    from dlio_py.config.schema import Config
    from dlio_py.tools.stored import Settings

_BAD_INPUT, _INTERRUPTED = 2, 130  # exit statuses
_STATUSES = {NotLocalizedError: 3, IncompleteError: 4}
_GC_THRESHOLD = 10_000  # new objects; a second of IMU messages that wait for their scan is no reason to collect
_EXPORTS = {
    "mesh": "mesh.ply; needs scikit-image, which is in the open3d extra",
    "cloud": "map.pcd",
    "grid": "map.yaml and map.pgm for Nav2, between `grid.min_height` and `grid.max_height`",
    "slice": "slice.png, the distance field at `slice.height` above the path",
    "plan": "plan.png, a floor plan cut from the dense cloud; needs the scans",
    "scans": "scans/, a PCD for each scan, with their poses; needs the scans",
}


def launch() -> NoReturn:
    """`main` as a whole process. That ends without taking its modules apart, which the system does faster."""
    statuses: list[int] = []
    atexit.register(_leave, statuses)  # now, so that it comes after the libraries' own handlers
    statuses.append(main())
    sys.exit(statuses[0])


def _leave(statuses: list[int]) -> None:
    with suppress(OSError, ValueError, AttributeError):  # Python's own exit then says what is wrong
        sys.stdout.flush()
        sys.stderr.flush()
        if statuses:
            os._exit(statuses[0])


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")  # on matrices this small, more threads only burn a core
    try:
        with Console() as console:
            arguments.execute(arguments, console)
        return 0
    except DlioError as error:
        return _fail(str(error), _STATUSES.get(type(error), _BAD_INPUT))
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror or error}.")
    except MemoryError:
        return _fail("Out of memory. Raise `map.cell_size`, or lower `map.window_radius`.")
    except KeyboardInterrupt:
        print("dlio: interrupted", file=sys.stderr)
        return _INTERRUPTED


def run(arguments: argparse.Namespace, console: Console) -> None:
    """Estimate the trajectory of a recording."""
    if arguments.map == "":
        raise DlioError("`--map` is empty. Give the path of a .dlio, PCD or PLY file.")
    flags = {"map.path": arguments.map, "map.extend": arguments.extend, "gnss.enabled": arguments.gnss}
    config = _read_config(arguments, {name: value for name, value in flags.items() if value})
    _warn_of_unused(arguments, unused_by_run(config, not arguments.no_map, arguments.dense is not None), console)
    wanted = {name: getattr(arguments, name) for name in ("mesh", "dense", "keep_scans", "refine")}
    wanted["save_map"] = not arguments.no_map
    options = {"close_loops": arguments.close_loops, "window": (arguments.start, arguments.duration)}
    _run_bag(arguments.bag, arguments.output, config, console, wanted, inputs=_inputs(arguments), **options)


def refine(arguments: argparse.Namespace, console: Console) -> None:
    """Join runs that kept their scans into one map, and adjust all their poses."""
    _load_quickly("dlio_py.tools.refining")
    from dlio_py.tools.refining import refine_with
    from dlio_py.tools.writing import Wanted

    _warn_of_unused(arguments, unused_by_refine(), console)
    wanted = Wanted(arguments.mesh, True, arguments.dense, arguments.keep_scans)
    summary = refine_with(arguments.run, arguments.output, _settings(arguments), console.log, wanted, console.stage)
    console.say(f"{summary['scans']} poses over {summary['path_length']:.1f} m and {summary['duration']:.1f} s")
    if summary["missing"]:
        raise IncompleteError.of(summary["missing"])


def check(arguments: argparse.Namespace, console: Console) -> None:
    """Say what a recording's sensors are and whether they agree, and print a configuration for them."""
    from dlio_py.tools.check.examination import examine
    from dlio_py.tools.check.wording import describe, suggest_config

    with Interrupts():
        config = _read_config(arguments)
        _warn_of_unused(arguments, unused_by_check(), console)
        found = examine(arguments.bag, config, console.log, (arguments.start, arguments.duration), console.stage)
        console.say(f"{describe(found)}\n\n{suggest_config(found)}")


def evaluate(arguments: argparse.Namespace, console: Console) -> None:
    """Say how far runs are from the truth, and plot that."""
    from dlio_py.tools.evaluate.comparison import compare, table, write_plot

    runs, target = [Path(run).expanduser() for run in arguments.run], Path(arguments.output).expanduser()
    if target.suffix.lower() != ".png":
        raise DlioError(f"`-o` names the plot, a PNG file, not {arguments.output!r}. Give a name that ends in .png.")
    spare([*runs, arguments.truth, *(run / "report.png" for run in runs)], target.parent, [target.name])
    scores = compare(runs, arguments.truth, console.log)
    console.say(table(scores))
    done = "Replaced the earlier" if target.exists() else "Wrote"
    write_plot(target, scores)
    console.say(f"{done} {arguments.output}")


def export(arguments: argparse.Namespace, console: Console) -> None:
    """Make clouds, a mesh, a grid or pictures from a run's map, or from the scans that it kept."""
    from dlio_py.tools.export import Export, Request

    output = Path(arguments.output).expanduser()
    if output.suffix.lower() in (".ply", ".pcd", ".yaml", ".pgm", ".png", ".las", ".laz") and not output.is_dir():
        flags = ", --".join([*_EXPORTS, "dense FILE"])
        raise DlioError(f"`-o` names a folder, and {output} looks like a file. Choose files with --{flags}.")
    kinds = [kind for kind in _EXPORTS if getattr(arguments, kind)]
    request = Request(kinds, arguments.dense, arguments.box, arguments.every, arguments.level, arguments.neural)
    job = Export(arguments.map, output, request, _settings(arguments), console.log, console.stage)
    _warn_of_unused(arguments, unused_by_export(kinds, arguments.dense is not None, job.has_scans), console)
    job.write()


def view(arguments: argparse.Namespace, console: Console) -> None:
    """Show the map, the mesh, the dense cloud and the path in 3D."""
    extras.require("open3d", "`dlio view`")
    from dlio_py.tools.view import picture, scene, window

    place = Path(arguments.place).expanduser()
    if arguments.picture is None:
        window.show(place, console.say)
    elif arguments.picture.lower().endswith(".png"):
        target = Path(arguments.picture).expanduser()
        spare([place], target.parent, [target.name])
        done = "Replaced the earlier" if target.exists() else "Wrote"
        picture.write_picture(target, scene.read_scene(place))
        console.say(f"{done} {arguments.picture}")
    else:
        raise DlioError(f"`--picture` writes a PNG file, not {arguments.picture!r}. Give a name that ends in .png.")


def demo(arguments: argparse.Namespace, console: Console) -> None:
    """Write a small simulated bag, run it, and print the error against the truth."""
    from dlio_py.tools.demo import trajectory_error, write_demo

    config, output = _read_config(arguments), Path(arguments.output).expanduser()
    _warn_of_unused(arguments, unused_by_run(config), console)
    recording = write_demo(output, console.log)
    console.say(f"Wrote a simulated walk through a hall to {output / 'bag'}, and its truth to {output / 'truth.tum'}")
    _run_bag([output / "bag"], output, config, console, {}, inputs=_inputs(arguments))
    console.say(f"Error against the truth (ATE RMSE): {trajectory_error(recording, output / 'trajectory.tum'):.4f} m")


def _run_bag(
    bags: list[Path], output: Path, config: Config, console: Console, wanted: dict[str, Any], **options: Any
) -> None:
    is_own_process = "dlio_py.tools.run" not in sys.modules  # else some other program calls `main`
    _load_quickly("dlio_py.tools.run")
    from dlio_py.tools.run import run_with
    from dlio_py.tools.writing import Wanted

    options |= {"may_fork": is_own_process, "stages": console.stage}
    summary = run_with(bags, output, config, console.log, console.progress, Wanted(**wanted), **options)
    health = ", ".join(f"{count} {name}" for name, count in summary["health"].items() if count)
    console.say(
        f"{summary['scans']} poses of {summary['base_frame']} ({health}) over {summary['path_length']:.1f} m "
        f"and {summary['duration']:.1f} s, at {1e3 * summary['compute_seconds'] / summary['scans']:.1f} ms per scan"
    )
    if summary["missing"]:
        raise IncompleteError.of(summary["missing"])


def _load_quickly(module: str) -> None:
    """Import a module. What an import makes is never garbage, so the collector skips it."""
    if module in sys.modules:
        return
    gc.disable()
    try:
        for name in ("PIL.Image", "PIL.ImageDraw", "PIL.ImageFont"):  # until the map has given its memory back
            defer(name)
        importlib.import_module(module)
    finally:
        gc.freeze()
        gc.enable()
    gc.set_threshold(_GC_THRESHOLD)
    keep_freed_memory()


def _read_config(arguments: argparse.Namespace, overrides: dict[str, str] | None = None) -> Config:
    from dlio_py.config.loader import load_config, parse_assignment

    return load_config(arguments.config, dict(map(parse_assignment, arguments.set)) | (overrides or {}))


def _settings(arguments: argparse.Namespace) -> Settings:
    from dlio_py.config.loader import parse_assignment
    from dlio_py.tools.stored import Settings

    return Settings(arguments.config, dict(map(parse_assignment, arguments.set)))


def _inputs(arguments: argparse.Namespace) -> list[str]:
    return [arguments.config] if arguments.config else []


def _warn_of_unused(arguments: argparse.Namespace, reasons: Reasons, console: Console) -> None:
    from dlio_py.config.loader import parse_assignment

    warn_of_unused((parse_assignment(text)[0] for text in arguments.set), reasons, console.log)


def _fail(message: str, status: int = _BAD_INPUT) -> int:
    print(f"dlio: error: {message}", file=sys.stderr)
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="dlio", description="LiDAR-inertial odometry on a distance field.")
    parser.add_argument("--version", action=_ShowVersion, nargs=0, help="show program's version number and exit")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands: dict[Callable[..., None], argparse.ArgumentParser] = {}
    for command in (run, refine, check, evaluate, export, view, demo):
        commands[command] = subparsers.add_parser(command.__name__, help=command.__doc__, description=command.__doc__)
        commands[command].set_defaults(execute=command)

    for add in (commands[run].add_argument, commands[check].add_argument):
        text = (
            "a bag, a pcap, a KITTI drive or a folder of scans; also an IMU table or Ouster metadata that goes with it"
        )
        add("bag", nargs="+", metavar="INPUT", help=text)
        add("--start", type=float, default=0.0, metavar="SECONDS", help="begin this long after the first scan")
        add("--duration", type=float, metavar="SECONDS", help="use no more than this")

    add = commands[evaluate].add_argument
    add("run", nargs="+", metavar="RUN", help="the output folder of a run, or a TUM or KITTI file")
    text = "a TUM or KITTI file; `/TOPIC` of the run's own bag; or `BAG:/TOPIC`"
    add("--truth", required=True, metavar="FILE", help=text)
    add("-o", "--output", default="evaluation.png", metavar="FILE", help="the plot (default: evaluation.png)")

    add = commands[run].add_argument
    add("-o", "--output", required=True, metavar="DIR", help="the folder for the results")
    add("--map", metavar="FILE", help="localize in this .dlio, PCD, PLY or LAS map, or run folder; sets `map.path`")
    add("--close-loops", action="store_true", help="correct the drift at revisits; needs the gtsam extra")
    add("--gnss", action="store_true", help="fuse a NavSatFix topic; sets `gnss.enabled`; needs the gtsam extra")
    add("--extend", action="store_true", help="continue the map of --map; sets `map.extend`; needs the gtsam extra")
    add("--refine", action="store_true", help="adjust all poses at the end; needs the gtsam extra")
    add("--no-map", action="store_true", help="do not write map.dlio, map.pcd, map.yaml and map.pgm")

    add = commands[refine].add_argument
    add("run", nargs="+", metavar="RUN", help="the output folder of a run with --keep-scans")
    add("-o", "--output", required=True, metavar="DIR", help="the folder for the results")

    dense = "write all static points into DIR, as a .pcd, .ply, .las or .laz file"
    for add in (commands[run].add_argument, commands[refine].add_argument):
        add("--mesh", action="store_true", help=f"also write {_EXPORTS['mesh']}")
        add("--dense", metavar="FILE", help=f"also {dense}")
        add("--keep-scans", action="store_true", help="also write run.scans, for `dlio export` and `dlio refine`")

    add = commands[export].add_argument
    add("map", metavar="MAP", help="the output folder of a run, a map.dlio or a run.scans")
    add("-o", "--output", default="dlio_export", metavar="DIR", help="the folder for the files (default: dlio_export)")
    text = "only what lies between these least and greatest x, y and z"
    add("--box", nargs=6, type=float, metavar=("X0", "Y0", "Z0", "X1", "Y1", "Z1"), help=text)
    add("--every", type=int, default=1, metavar="N", help="use only every Nth scan; needs the scans")
    add("--level", action="store_true", help="turn all so that the floor is level; needs the scans")
    add("--neural", action="store_true", help="with --mesh: learn the surface; needs the scans, and PyTorch")
    group = commands[export].add_argument_group("what to write (default: the first four)")
    for kind, text in _EXPORTS.items():
        group.add_argument(f"--{kind}", action="store_true", help=text)
    group.add_argument("--dense", metavar="FILE", help=f"{dense}; needs the scans")

    add = commands[view].add_argument
    add("place", metavar="DIR", help="the output folder of a run, or a map.dlio")
    add("--picture", metavar="FILE", help="draw mesh and path into a PNG file, and open no window")

    add = commands[demo].add_argument
    add("-o", "--output", default="dlio_demo", metavar="DIR", help="where bag and results go (default: dlio_demo)")

    for add in (commands[command].add_argument for command in (run, refine, check, export, demo)):
        add("--config", metavar="FILE", help="a YAML file of parameters, plain or in ROS 2 form")
        text = "set one parameter, over the file; repeatable"
        add("--set", action="append", default=[], metavar="KEY=VALUE", help=text)
    return parser


class _ShowVersion(argparse.Action):
    """Looks it up only when asked, as that searches the installed packages."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"dlio {_version()}")
        parser.exit()


def _version() -> str:
    manifest = Path(__file__).resolve().parents[2] / "package.xml"
    if manifest.is_file():  # a checkout, which need not be installed
        return manifest.read_text(encoding="utf-8").partition("<version>")[2].partition("<")[0]
    from importlib import metadata

    try:
        return metadata.version("dlio_py")
    except metadata.PackageNotFoundError:
        return "unknown"
