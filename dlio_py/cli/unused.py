"""Says which of the parameters that were given with `--set` a command has no use for."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

from dlio_py.common.log_once import LogOnce

if TYPE_CHECKING:
    from dlio_py.config.schema import Config

Reasons = dict[str, str]  # by how the parameters' names begin. The first that fits counts; an empty reason means used
_NODE = dict.fromkeys(
    ("node.", "map.save_", "map.autosave", "map.keep", "frames.odom", "frames.map", "slice.extent"),
    "only the node uses it",
)


def warn_of_unused(keys: Iterable[str], reasons: Reasons, log: LogOnce) -> None:
    for key in keys:
        if why := next((why for start, why in reasons.items() if key.startswith(start)), ""):
            log.warn(f"unused:{key}", f"`--set {key}` has no effect here: {why}.")


def unused_by_run(config: Config, saves_map: bool = True, dense: bool = False) -> Reasons:
    reasons = _NODE | {"slice.": "only `dlio export --slice` and the node use it"}
    if not dense:
        reasons["dense."] = "it needs `--dense`"
    if not config.gnss.enabled:
        reasons |= {"gnss.enabled": "", "gnss.": "it needs `--gnss`"}
    if not config.map.path:
        reasons |= dict.fromkeys(("map.initial_pose", "map.unit"), "it needs `--map`")
    elif config.map.path.lower().endswith(".dlio"):
        reasons["map.unit"] = "a .dlio map is in metres"
    if not saves_map or (config.map.path and not config.map.extend):
        reasons["grid."] = "this run writes no grid"
    if config.imu.topic.lower() == "none":
        reasons |= {"imu.topic": "", "imu.": "`imu.topic` is none"}
    return reasons


def unused_by_check() -> Reasons:
    of_maps = (
        "grid.",
        "slice.",
        "dense.",
        "gnss.",
        "map.path",
        "map.initial_pose",
        "map.unit",
        "map.extend",
        "map.close",
    )
    return _NODE | dict.fromkeys(of_maps, "`dlio check` makes no map, and only passes it on to its configuration")


def unused_by_export(kinds: Collection[str], dense: bool, has_scans: bool) -> Reasons:
    kinds = kinds or (() if dense else ("grid", "slice"))
    reasons = dict.fromkeys(("grid.storey", "dense.voxel_size"), "") if "plan" in kinds else {}
    reasons["grid."] = "" if "grid" in kinds else "it needs `--grid`"
    reasons["slice.height"] = "" if "slice" in kinds else "it needs `--slice`"
    reasons["dense."] = "" if dense else "it needs `--dense`"
    remaking = "" if has_scans else "a saved map stays as it was made. It needs a run with `--keep-scans`"
    reasons |= dict.fromkeys(("map.cell_size", "map.carve"), remaking)
    return _NODE | reasons | {"": "a saved map stays as it was made. Give it to `dlio run`"}


def unused_by_refine() -> Reasons:
    of_odometry = "lidars.", "imu.", "wheels.", "frames.", "map.path", "map.keyframe_", "map.extend", "gnss.enabled"
    reasons = dict.fromkeys(("imu.gyro_noise", "imu.accel_noise", "imu.estimate_"), "")  # the adjustment reads these
    reasons |= dict.fromkeys(of_odometry, "the runs are recorded already. Give it to `dlio run`")
    return _NODE | reasons | {"slice.": "only `dlio export --slice` and the node use it"}
