"""An examination in words, and as a configuration to paste: what was found, and what the user had set besides."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
import yaml

from dlio_py.common.errors import DlioError
from dlio_py.common.geometry import quaternion_from_rotation
from dlio_py.config.loader import load_config, parameters
from dlio_py.config.schema import Config, LidarConfig
from dlio_py.odometry.estimate import Health
from dlio_py.tools.check.alignment import ImuAlignment
from dlio_py.tools.check.examination import Examination, ExaminedLidar

Rows = Iterator[tuple[str, str]]
MORE_MOTION = "Record 20 s with smooth turns and changes of speed"


def describe(found: Examination) -> str:
    sections = [("Bag", _bag(found))]
    for name, lidar in found.lidars.items():
        sections.append((f"LiDAR '{name}': {lidar.facts['topic']}", _lidar(found, lidar)))
    if found.imu is not None:
        sections.append((f"IMU: {found.imu['topic']}", _imu(found, found.imu)))
    if found.wheels is not None:
        sections.append((f"Wheels: {found.wheels['topic']}", _stream(found, found.wheels)))
    lines = []
    for title, rows in sections:
        lines += ["", title, *(f"  {label:<13} {text}" for label, text in rows)]
    return "\n".join(map(_printable, lines))


def _printable(line: str) -> str:
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)


def _bag(found: Examination) -> Rows:
    read = "all read"
    if found.stretch:
        read = "read from {:.0f} s to {:.0f} s; a run may warn of faults elsewhere".format(*found.stretch)
    yield "length", f"{found.seconds:.1f} s, {read}"
    counts = [f"{found.healths[health]} {health.value}" for health in Health if found.healths[health]]
    yield "poses", ", ".join(counts) or "none: no cloud could be used"
    if found.base_frame:
        yield "base frame", found.base_frame
    for text in found.faults:
        yield "fault", text.partition("\n")[0]
    if found.imu is None:
        yield "IMU", "none, so the LiDAR is used alone"


def _stream(found: Examination, facts: dict[str, Any]) -> Rows:
    yield "frame", "unknown" if facts["frame"] is None else f"'{facts['frame']}'"
    rate = f"{facts['rate_hz']:.1f} Hz" if facts["rate_hz"] else "unknown"
    yield "rate", f"{rate}, {'about ' * (not found.is_counted)}{found.counts[facts['topic']]} in the bag"
    gaps = f"{facts['gaps']}, the longest {facts['longest_gap_s']:.2f} s" if facts["gaps"] else "none"
    gaps += f"; jumps in time: {facts['jumps']}" * bool(facts["jumps"])
    yield "gaps", gaps + " (in what was read)" * bool(found.stretch)
    pauses = found.silences[facts["topic"]]
    if len(pauses) and (found.stretch or len(pauses) > facts["gaps"] + facts["jumps"]):
        longest = ", ".join(f"{length:.1f} s from {at:.1f} s" for at, length in pauses[np.argsort(-pauses[:, 1])[:3]])
        yield "silent", f"for at least {longest}" + f", and {len(pauses) - 3} more times" * (len(pauses) > 3)
    if facts["clock_shift_s"]:
        yield "clock", f"unrelated to the first LiDAR's; shifted by {facts['clock_shift_s']:+.3f} s, by arrival time"


def _imu(found: Examination, facts: dict[str, Any]) -> Rows:
    yield from _stream(found, facts)
    yield "accel unit", facts["accel_unit"] or "unknown"
    yield "gyro unit", found.gyro_unit or ("not determined" if found.faults else "not determined by this motion")
    if found.config.imu.gyro_unit not in ("auto", found.gyro_unit):
        yield "", f"`imu.gyro_unit` is {found.config.imu.gyro_unit}, which does not fit the scans"


def _lidar(found: Examination, lidar: ExaminedLidar) -> Rows:
    facts = lidar.facts
    yield from _stream(found, facts)
    yield "point times", facts["point_times"] or "unknown"
    if facts["extrinsic_source"] is None:
        yield "extrinsic", "not given"
    elif facts["extrinsic_source"] != "no IMU":
        pose = f"translation {numbers(facts['translation'], 4)} m, rotation_xyzw {numbers(facts['rotation_xyzw'], 5)}"
        yield "extrinsic", f"{pose}, from {facts['extrinsic_source']}"
    if found.imu is None:
        return
    if found.faults:
        yield "motion", "not compared: mend the fault above first, as it would mislead the comparison"
    elif _shares_topic(found, lidar) and lidar is not next(iter(found.lidars.values())):
        yield "motion", "not compared: give it a topic of its own for that"
    elif lidar.alignment is None:
        yield "motion", "not compared: the scans and the IMU have too little time in common"
    elif not lidar.alignment.is_sound:
        yield "motion", "the rotation and the clock offset are not determined: the scans alone do not show"
        yield "", "the gyro's turns. The robot turns too little or too violently, or the gyro is at fault."
        yield "", f"{MORE_MOTION}."
    else:
        yield from _agreement(lidar, lidar.alignment)
    if refined := lidar.refined:
        yield "refined", f"translation {numbers(refined['translation'], 4)} m, to {refined['sigma_m']:.3f} m"
        yield "", f"rotation_xyzw {numbers(refined['rotation_xyzw'], 5)}, to {refined['sigma_deg']:.2f} deg"
        verdict = "which is clearly off" if refined["is_clearly_wrong"] else "which this motion does not show to be off"
        yield "", f"{refined['change_m']:.3f} m and {refined['change_deg']:.2f} deg from the given one, {verdict}"
        for axis in refined["unobserved"]:
            yield "", f"not refined along and about the IMU's axis {numbers(axis, 2)}, which no turn showed"


def _shares_topic(found: Examination, lidar: ExaminedLidar) -> bool:
    return sum(other.facts["topic"] == lidar.facts["topic"] for other in found.lidars.values()) > 1


def _agreement(lidar: ExaminedLidar, found: ImuAlignment) -> Rows:
    offset, sigma = found.gyro.time_offset, f" (+-{found.gyro.time_offset_sigma * 1e3:.1f} ms)"
    if lidar.time_offset is not None and abs(lidar.time_offset - offset) < 3 * found.gyro.time_offset_sigma + 0.003:
        offset, sigma = lidar.time_offset, ""  # the filter's is the finer, where the turns bear it out
    side = "ahead of" if offset > 0 else "behind"
    yield "clock offset", f"the IMU's stamps are {abs(offset) * 1e3:.1f} ms {side} the LiDAR's{sigma}"
    if lidar.disagreement is not None:
        verdict = "disagrees with the extrinsic, which is wrong" if lidar.is_wrong else "agrees with the extrinsic"
        verdict = "roughly " * bool(lidar.refined and lidar.refined["is_clearly_wrong"]) + verdict
        yield "motion", f"{verdict}: their rotations are {math.degrees(lidar.disagreement):.1f} deg apart"
    if lidar.disagreement is None or lidar.is_wrong:
        yield "estimate", f"rotation_xyzw {numbers(quaternion_from_rotation(found.R_imu_lidar), 5)}, from the motion"
    axis = f"about the IMU's axis {numbers(found.least_axis, 2)}"
    if lidar.is_determined:
        yield "certainty", f"the motion determines the rotation to {math.degrees(found.sigma):.1f} deg, least {axis}"
    else:
        how = f"only to {math.degrees(found.sigma):.0f} deg" if found.sigma < 1 else "not at all"
        yield "certainty", f"poor: the motion determines the rotation {axis} {how}."
        yield "", f"{MORE_MOTION}, or tilt the sensors while they turn."


def numbers(values: Any, digits: int) -> str:
    return "[" + ", ".join(f"{round(value, digits) + 0.0:.{digits}f}" for value in values) + "]"


def suggest_config(found: Examination) -> str:
    lines = ["# Save from here on as robot.yaml, and pass it with --config.", "lidars:"]
    topics: set[str] = set()
    for name, lidar in found.lidars.items():
        if lidar.facts["topic"] in topics:
            continue  # only TF places a second LiDAR on a topic
        topics.add(lidar.facts["topic"])
        lines += [f"  {name if _is_plain(name) else _value(name)}:", f"    {_line('topic', lidar.facts['topic'])}"]
        if not _shares_topic(found, lidar) or lidar.facts["extrinsic_source"] != "TF":  # either frame may come first
            lines += [f"    {line}" for line in _extrinsic(lidar)]
        for key in ("time_offset", "point_times", "time_unit", "time_origin"):
            if (value := getattr(found.config.lidars.get(name, LidarConfig()), key)) != getattr(LidarConfig(), key):
                lines.append(f"    {_line(key, value)}")
    for section, settings in groupby(_settings(found).items(), key=lambda item: item[0].partition(".")[0]):
        lines += [f"{section}:", *(f"  {_line(key.partition('.')[2], value)}" for key, value in settings)]
    return "\n".join(lines)


def _settings(found: Examination) -> dict[str, Any]:
    defaults = {key: value for key, value, _ in parameters(Config())}
    settings = {key: value for key, value, _ in parameters(found.config) if not key.startswith("lidars.")}
    settings["imu.topic"] = "none" if found.imu is None else found.imu["topic"]
    if found.imu is not None:
        units = {"imu.accel_unit": found.imu["accel_unit"], "imu.gyro_unit": found.gyro_unit}
        settings |= {key: unit for key, unit in units.items() if unit}
    return {key: value for key, value in settings.items() if value != defaults[key]}


def _extrinsic(lidar: ExaminedLidar) -> Iterator[str]:
    """What is only a guess is commented out, so that it never drives a run unseen."""
    facts, found = lidar.facts, lidar.alignment
    if lidar.refined and lidar.refined["is_clearly_wrong"] and lidar.refined["config"]:
        yield from (f"{line.strip()}, refined from the motion" for line in lidar.refined["config"][-2:])
        return
    if facts["extrinsic_source"] == "no IMU" or (facts["extrinsic_source"] == "/tf" and not lidar.is_wrong):
        return  # parameters would freeze a mount that may move
    is_given = facts["extrinsic_source"] not in (None, "shared frame id")
    translation = f"translation: {numbers(facts['translation'] or (0, 0, 0), 4)}  # m"
    translation += ", in the IMU's frame. NOT estimated: measure it." * (not is_given)
    if found is not None and lidar.is_determined and (lidar.is_wrong or facts["rotation_xyzw"] is None):
        rotation = numbers(quaternion_from_rotation(found.R_imu_lidar), 5)
        yield translation + "; check it too" * is_given
        yield f"rotation_xyzw: {rotation}  # from the motion, to {math.degrees(found.sigma):.1f} deg"
    elif facts["rotation_xyzw"] is not None and not lidar.is_wrong and (is_given or lidar.is_determined):
        yield translation
        yield f"rotation_xyzw: {numbers(facts['rotation_xyzw'], 5)}"
    else:
        guess = quaternion_from_rotation(found.R_imu_lidar) if found and found.is_sound else (0, 0, 0, 1)
        yield f"# {translation}"
        yield f"# rotation_xyzw: {numbers(guess, 5)}  # a guess, which the motion does not determine: fill it in"


def _line(key: str, value: Any) -> str:
    """A topic that no configuration can name, such as one with control characters, is left to be found."""
    try:
        if key == "topic":
            load_config(overrides={"imu.topic": value})
    except DlioError:
        key = f"# {key}"
    return f"{key}: {_value(value)}"


def _is_plain(name: str) -> bool:
    return name.isascii() and name.isidentifier() and yaml.safe_load(name) == name


def _value(value: Any) -> str:
    """One line of plain ASCII YAML, whatever a string holds."""
    style = '"' if isinstance(value, str) else None
    listed = [list(value) if isinstance(value, tuple) else value]
    return yaml.safe_dump(listed, default_style=style, default_flow_style=True, width=math.inf).strip()[1:-1]
