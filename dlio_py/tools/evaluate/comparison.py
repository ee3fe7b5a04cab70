"""Runs beside their truth: a table, and a plot."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dlio_py.bags.reader import begins_a_bag
from dlio_py.common.atomic import replacing
from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.headers import SECOND
from dlio_py.sources import kitti
from dlio_py.sources.folder import start_of
from dlio_py.sources.scan_times import read_times
from dlio_py.tools.evaluate.errors import DRIFT_METRES, Errors, clock_offset, errors_of, paired
from dlio_py.tools.evaluate.poses import Poses, read_file, read_topic, split_topic
from dlio_py.tools.results import earlier_summary

_MOST_SKEW = 5.0  # deg between the bodies' axes: 9 m per 100 m of false drift, and more than a mounting's tolerance
_LEAST_SHARE = 0.9  # of a run's time, below which its figures are said to be of a part


class Score(NamedTuple):
    name: str
    errors: Errors
    is_stamped: bool


def compare(runs: Sequence[Path], truth: str, log: LogOnce) -> list[Score]:
    """`runs` are output folders or trajectory files. `truth` is a file, `BAG:/topic`, or their own `/topic`."""
    (path, topic), scores = split_topic(truth), []
    truth_in = cache(lambda paths: _read_truth(paths, topic, log))
    for run in runs:
        if not run.exists():
            raise DlioError(f"{run} does not exist. Give the output folder of a run, or a TUM or KITTI file.")
        poses = read_file(run / "trajectory.tum" if run.is_dir() else run)
        summary = earlier_summary(run if run.is_dir() else run.parent) if run.is_dir() or run.suffix == ".tum" else {}
        inputs = tuple(Path(str(name)) for name in summary.get("bags", []))
        if not path and not (inputs and all(bag.exists() for bag in inputs)):
            raise DlioError(
                f"There is no file {truth}, and the recording of {run} is not at hand to have such a topic. "
                f"Name it too: `--truth BAG:{truth}`."
            )
        true = truth_in((Path(path).expanduser(),) if path else inputs)
        if true.stamps_ns is None and poses.stamps_ns is not None:
            poses, true = _as_in_kitti(poses, true, Path(path).expanduser(), inputs, summary, log)
        scores.append(_score(str(run), poses, true, log))
    return scores


def _read_truth(paths: tuple[Path, ...], topic: str, log: LogOnce) -> Poses:
    is_recording = topic or paths[0].is_dir() or begins_a_bag(start_of(paths[0]))
    return read_topic(paths, topic, log) if is_recording else read_file(paths[0])


def _as_in_kitti(
    run: Poses, truth: Poses, path: Path, inputs: Sequence[Path], summary: dict[str, Any], log: LogOnce
) -> tuple[Poses, Poses]:
    """KITTI's truth is that of a camera, at the times of its sequence. Its files lie in `poses/`, or with the scans."""
    path = path.resolve()
    places = [*(place for bag in inputs for place in (bag, bag.parent)), path.parent.parent / "sequences" / path.stem]
    for sequence in (*places, path.parent):
        if (T_base_camera := kitti.camera_in_base(sequence, summary.get("lidars", {}))) is None:
            continue
        text = f"The truth is taken as that of KITTI's left camera, which {sequence / 'calib.txt'} places."
        log.info(f"evaluate.camera:{sequence}", text)
        run = run._replace(matrices=run.matrices @ T_base_camera)
        stamps_ns = read_times(sequence / "times.txt").stamps_ns if (sequence / "times.txt").is_file() else []
        if len(stamps_ns) == len(truth.matrices) != len(run.matrices):
            truth = truth._replace(stamps_ns=np.array(stamps_ns))
        break
    return run, truth


def _score(name: str, run: Poses, truth: Poses, log: LogOnce) -> Score:
    is_stamped = run.stamps_ns is not None and truth.stamps_ns is not None
    if not is_stamped and len(run.matrices) != len(truth.matrices):
        raise DlioError(
            f"{name} has {len(run.matrices)} poses and the truth {len(truth.matrices)}, but KITTI's format has no "
            "stamps by which to pair them. Give both in TUM's format, or with one line for each scan."
        )
    seconds, ours, true = paired(run, truth)
    if run.stamps_ns is not None and truth.stamps_ns is not None:
        own, of_truth = (f"{s[0] / SECOND:.1f} to {s[-1] / SECOND:.1f} s" for s in (run.stamps_ns, truth.stamps_ns))
        spans = f"{name} runs from {own}, and the truth from {of_truth}"
        if len(seconds) < 3:
            raise DlioError(f"{spans}, so they have too few instants in common. Put both on one clock.")
        if np.ptp(seconds) < _LEAST_SHARE * np.ptp(run.stamps_ns) / SECOND:
            log.warn(f"evaluate.part:{name}", f"{spans}. Only what both cover is compared.")
        if offset := clock_offset(seconds, ours[:, :3, 3], true[:, :3, 3]):
            log.warn(
                f"evaluate.clock:{name}",
                f"Most of the error of {name} goes if {-offset:+.2g} s is added to the truth's stamps, so they seem to "
                "be on another clock. The figures are for the stamps as they are. Put both on one clock.",
            )
    errors = errors_of(seconds, ours, true, run.has_attitude and truth.has_attitude)
    if errors.skew_deg > _MOST_SKEW:
        log.warn(
            f"evaluate.skew:{name}",
            f"Seen from the body, {name} and the truth travel in directions {errors.skew_deg:.0f} deg apart. If they "
            "are the poses of different frames, that counts as drift: run with `frames.base` set to the truth's frame.",
        )
    return Score(name, errors, is_stamped)


def table(scores: Sequence[Score]) -> str:
    rows = [("Run", "Poses", "ATE (m)", "Worst (m)", f"Drift (m per {DRIFT_METRES:g} m)")]
    for name, errors, _ in scores:
        drift = "-" if errors.drift is None else f"{errors.drift:.4f}"
        rows.append(
            (_printable(name), str(len(errors.truth)), f"{errors.ate:.4f}", f"{errors.distances.max():.4f}", drift)
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    note = f"The drift needs {DRIFT_METRES:g} m of path, and attitudes as well as positions."
    return "\n".join(lines + [note] * any(score.errors.drift is None for score in scores))


def write_plot(path: Path, scores: Sequence[Score]) -> None:
    """The paths as seen along the axis on which they vary least, which in KITTI's frame is y; and the errors."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 10), constrained_layout=True)
    top, bottom = figure.subplots(2, 1, gridspec_kw={"height_ratios": [3, 1]})
    truth = max((score.errors.truth for score in scores), key=len)
    across, along = np.delete(np.arange(3), np.argmin(np.ptp(truth, axis=0) * [1, 1, 0.5]))
    lines, labels = top.plot(truth[:, across], truth[:, along], "--", color="black", linewidth=1, zorder=3), ["truth"]
    for name, errors, _ in scores:
        lines += top.plot(errors.aligned[:, across], errors.aligned[:, along], linewidth=1.6)
        bottom.plot(errors.seconds, errors.distances, color=lines[-1].get_color(), linewidth=1.2)
        labels.append(f"{_printable(name)[-50:]}: ATE {errors.ate:.3f} m".replace("$", r"\$"))
    top.set(xlabel=f"{'xyz'[across]} (m)", ylabel=f"{'xyz'[along]} (m)")
    top.set_aspect("equal", "datalim")
    for text, label in zip(top.legend(lines, ["run"] * len(lines)).get_texts(), labels, strict=True):
        text.set_text(label)  # as an argument, one that begins with an underscore would be left out
    is_stamped = all(score.is_stamped for score in scores)
    bottom.set(xlabel="time since the truth's start (s)" if is_stamped else "pose", ylabel="error (m)", ylim=(0, None))
    for axes in (top, bottom):
        axes.grid(color="#e6e6e6")
    with replacing(path) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of letters that its font lacks
        figure.savefig(file, format="png", dpi=100)


def _printable(name: str) -> str:
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in name)
