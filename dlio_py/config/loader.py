"""Makes a validated `Config` from a file and overrides, and lists a `Config`'s parameters."""

from __future__ import annotations

import difflib
import math
import numbers
import os
import re
import reprlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from dlio_py.common.errors import DlioError
from dlio_py.config.schema import Config, LidarConfig, Spec

_SECTIONS = tuple(section.name for section in fields(Config))
_ROS_KEYS = ("use_sim_time", "qos_overrides", "start_type_description_service", "config_file")
_QUATERNION_TOLERANCE = 0.02  # admits one typed with two decimals
_BOOLEANS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


def load_config(path: str | os.PathLike[str] | None = None, overrides: Mapping[str, object] | None = None) -> Config:
    """The defaults, then the YAML file at `path`, then `overrides` (dotted or nested keys)."""
    return config_over({}, path, overrides)


def config_over(
    stored: Mapping[str, Any], path: str | os.PathLike[str] | None, overrides: Mapping[str, object] | None
) -> Config:
    """As `load_config`, but from a run's `config_to_dict`. What this release does not know of that is passed over."""
    values: dict[str, Any] = {}
    for section, group in stored.items():
        for name, value in group.items() if isinstance(group, Mapping) else ():
            with suppress(DlioError):
                _assign(values, f"{section}.{name}", value)
    if path is not None:
        if not isinstance(path, str | os.PathLike):
            raise DlioError(
                f"A configuration is a file's path, not {path!r}. Pass values as `load_config(overrides=...)`."
            )
        from dlio_py.config.yaml_file import read_entries  # PyYAML is slow to load

        file = Path(os.path.expanduser(path))
        for key, value, line in read_entries(file, _SECTIONS):
            try:
                _assign(values, key, value)
            except DlioError as error:
                raise DlioError(f"{file}, line {line}: {error}") from None
    for key, value in (overrides or {}).items():
        _assign(values, key, value)
    config = _build(values)
    _check_together(config)
    return config


def map_file_of(path: str | os.PathLike[str]) -> str:
    """A map may be named by its folder, or as Nav2 does, by the grid's YAML beside it."""
    if os.path.isdir(path := os.path.expanduser(path)):
        return os.path.join(path, "map.dlio")
    return f"{path.removesuffix('.yaml')}.dlio" if path.endswith(".yaml") else path


def parameters(config: Config) -> Iterator[tuple[str, Any, Spec]]:
    """Every parameter's dotted name, value and meaning."""
    groups = {f"lidars.{name}": lidar for name, lidar in config.lidars.items()}
    groups |= {name: getattr(config, name) for name in _SECTIONS if name != "lidars"}
    for prefix, group in groups.items():
        for item in fields(group):
            yield f"{prefix}.{item.name}", getattr(group, item.name), item.metadata["spec"]


def config_to_dict(config: Config) -> dict[str, Any]:
    """Nested plain values, fit for JSON and YAML, which `load_config` reads back."""
    result: dict[str, Any] = {name: {} for name in _SECTIONS}
    for key, value, _ in parameters(config):
        *parents, name = key.split(".")
        group = result
        for parent in parents:
            group = group.setdefault(parent, {})
        group[name] = list(value) if isinstance(value, tuple) else value
    return result


def parse_assignment(text: str) -> tuple[str, Any]:
    """Splits `key=value` (or ROS's `key:=value`), and gives the value its parameter's type."""
    key, equals, value = text.partition("=")
    key, value = key.strip().removesuffix(":"), value.strip()
    if not equals or not key:
        raise DlioError(f"`{text}` is no assignment. Write key=value, such as map.cell_size=0.2.")
    if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"":
        value = value[1:-1]
    return key, value if _is_ros_key(key) else parse_value(key, value)


def parse_value(key: str, value: object) -> Any:
    return convert(key, value, *_look_up(key))


def _is_ros_key(key: str) -> bool:
    return key.partition(".")[0] in _ROS_KEYS


def _assign(values: dict[str, Any], key: str, value: object) -> None:
    is_empty_section = value is None and (key in _SECTIONS or re.fullmatch(r"lidars\.[^.]+", key))
    if _is_ros_key(key) or is_empty_section:
        return
    if isinstance(value, Mapping):
        for name, child in value.items():
            _assign(values, f"{key}.{name}", child)
    else:
        values[key] = parse_value(key, value)


def _look_up(key: str) -> tuple[Any, Spec]:
    """The default and the spec of a key."""
    words = key.split(".")
    lidar = words[-2] if len(words) > 2 and re.fullmatch(r"[\w-]+", words[-2]) else "<name>"
    known = {name: (default, spec) for name, default, spec in parameters(Config(lidars={lidar: LidarConfig()}))}
    if key in known and "<name>" not in key:
        return known[key]
    raise DlioError(f"Unknown parameter `{key[:200]}`. {_suggestion(key[:200], list(known))}")


def _suggestion(key: str, known: list[str]) -> str:
    words = key.split(".")
    if difflib.get_close_matches("ros__parameters", words, cutoff=0.85):
        return "Did you mean `ros__parameters`, with two underscores?"
    if key in _SECTIONS:
        return f"It is a section: set, for example, `{next(name for name in known if name.startswith(key))}`."
    for name in known:
        if key.endswith(f".{name}"):
            return f"Did you mean `{name}`? Under a node's name, parameters go below `ros__parameters:`."

    def likeness(name: str) -> float:
        pairs = ((key, name), (words[-1], name.rpartition(".")[2]))
        return sum(difflib.SequenceMatcher(None, typed.lower(), real).ratio() for typed, real in pairs)

    return f"Did you mean `{max(known, key=likeness)}`?"


def _build(values: dict[str, Any]) -> Config:
    config = Config()
    for key, value in values.items():
        section, *rest = key.split(".")
        if section == "lidars":
            if rest[1] == "rotation_xyzw" and value:
                value = _unit_quaternion(key, value)
            config.lidars[rest[0]] = replace(config.lidars.get(rest[0], LidarConfig()), **{rest[1]: value})
        else:
            value = map_file_of(value) if key == "map.path" else value
            config = replace(config, **{section: replace(getattr(config, section), **{rest[0]: value})})
    return config


def _unit_quaternion(key: str, xyzw: tuple[float, ...]) -> tuple[float, ...]:
    norm = math.hypot(*xyzw)
    if abs(norm - 1) > _QUATERNION_TOLERANCE:
        raise DlioError(f"`{key}` has length {norm:.3g}, but must be a unit quaternion. No rotation is [0, 0, 0, 1].")
    return xyzw if abs(norm - 1) < 1e-6 else tuple(part / norm for part in xyzw)


def _check_together(config: Config) -> None:
    scan, grid = config.scan, config.grid
    if scan.min_range >= scan.max_range:
        raise DlioError(f"`scan.min_range` ({scan.min_range:g}) must be below `scan.max_range` ({scan.max_range:g}).")
    if grid.min_height >= grid.max_height:
        raise DlioError(
            f"`grid.min_height` ({grid.min_height:g}) must be below `grid.max_height` ({grid.max_height:g})."
        )
    if len(scan.body_min) != len(scan.body_max):
        raise DlioError("`scan.body_min` and `scan.body_max` are the two corners of one box. Set both, or neither.")
    if any(low >= high for low, high in zip(scan.body_min, scan.body_max, strict=True)):
        raise DlioError("`scan.body_min` must be below `scan.body_max` in each of x, y and z.")
    for key, signs in (("gyro_signs", config.imu.gyro_signs), ("accel_signs", config.imu.accel_signs)):
        if any(abs(sign) != 1 for sign in signs):
            raise DlioError(f"`imu.{key}` is {list(signs)}, but must be 1 or -1 for each of x, y and z.")
    frames = [name.lstrip("/") for name in (config.frames.odom, config.frames.map, config.frames.base)]
    if not all(frames[:2]) or len(set(frames)) < 3:
        raise DlioError("`frames.odom` and `frames.map` need names, which differ from each other and `frames.base`.")
    topics = [lidar.topic.lstrip("/") for lidar in config.lidars.values() if lidar.topic]
    for topic in topics:
        if topics.count(topic) > 1:
            raise DlioError(f"Two entries under `lidars` have the topic /{topic}. Keep one of them.")


def convert(key: str, value: object, default: Any, spec: Spec) -> Any:
    """`value` in the type of `default`. None stands for the default."""
    if value is None:
        return default
    if isinstance(default, bool):
        return _boolean(key, value)
    if isinstance(default, tuple):
        return _numbers(key, value, spec)
    if isinstance(default, str):
        result: Any = _text(key, value, spec)
    else:
        result = _number(key, value, spec)
        if isinstance(default, int):
            if not result.is_integer():
                raise _refusal(key, value, "a whole number")
            result = int(result)
    if spec.choices and result not in spec.choices:
        raise _refusal(key, value, "one of " + ", ".join(map(str, spec.choices)))
    return result


def _refusal(key: str, value: object, wanted: str) -> DlioError:
    return DlioError(f"`{key}` is {reprlib.repr(value)}, but must be {wanted}.")


def _boolean(key: str, value: object) -> bool:
    word = str(value).strip().lower()
    if word not in _BOOLEANS:
        raise _refusal(key, value, "true or false")
    return _BOOLEANS[word]


def _text(key: str, value: object, spec: Spec) -> str:
    if not isinstance(value, str | os.PathLike):
        raise _refusal(key, value, "text")
    text = os.fsdecode(value).strip()
    if re.search("[\ufffd\x00-\x1f]", text):
        raise _refusal(key, value, "one line of text, saved as UTF-8")
    if spec.is_path:
        return os.path.expanduser(text)
    if re.search("[\u2018\u2019\u201c\u201d]", text):
        raise _refusal(key, value, "written with straight quotes, or none")
    return text.lower() if spec.choices else text


def _number(key: str, value: object, spec: Spec) -> float:
    unit = f" (in {spec.unit})" if spec.unit else ""
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise _refusal(key, value, f"a number{unit}")
    try:
        number = float(value.replace("\u2212", "-") if isinstance(value, str) else value)  # a typographic minus
    except (ValueError, OverflowError):
        raise _refusal(key, value, f"a plain number such as 0.5{unit}") from None
    if not math.isfinite(number):
        raise _refusal(key, value, "a finite number")
    if spec.limits and not spec.limits[0] <= number <= spec.limits[1]:
        raise _refusal(key, number, f"from {spec.limits[0]:g} to {spec.limits[1]:g}{unit}")
    return number


def _numbers(key: str, value: object, spec: Spec) -> tuple[float, ...]:
    wanted = f"a list of {spec.length} numbers, such as [{', '.join(['0.0'] * (spec.length - 1))}, 1.0]"
    if isinstance(value, str):
        items: list[object] = list(value.strip().strip("[]()").replace(",", " ").split())
    elif isinstance(value, Iterable) and not isinstance(value, Mapping):
        items = list(value)
    else:
        raise _refusal(key, value, wanted)
    if len(items) not in (0, spec.length):
        raise _refusal(key, value, wanted)
    return tuple(_number(key, item, spec) for item in items)
