"""What the back end needs before it can begin."""

from __future__ import annotations

from dlio_py.backend.graph import FEATURE
from dlio_py.common import extras
from dlio_py.common.errors import DlioError
from dlio_py.config.schema import Config
from dlio_py.mapping.cloud_files import CLOUD_SUFFIXES
from dlio_py.mapping.store import MapFile


def check(config: Config, has_graph: bool = True) -> MapFile | None:
    """Fails before the work if the back end cannot do what is asked. Returns the map to continue."""
    path = config.map.path
    if config.map.extend and not path:
        raise DlioError("There is no map to extend. Give one with `--map` (`map.path`).")
    if path and not config.map.extend:
        flag, parameter = ("--gnss", "gnss.enabled") if config.gnss.enabled else ("--close-loops", "map.close_loops")
        raise DlioError(
            f"Localizing makes no map to correct. Leave out `{flag}` (`{parameter}`), or add `--extend` (`map.extend`)."
        )
    if path.lower().endswith(CLOUD_SUFFIXES):
        raise DlioError(f"{path} is a point cloud, which cannot be extended. Give a `map.dlio`.")
    if has_graph:
        extras.require("gtsam", FEATURE)
    if config.gnss.enabled:
        extras.require("pymap3d", "Fusing GNSS")
    base = MapFile(path) if path else None
    if base is not None and config.gnss.enabled and base.origin is None:
        raise DlioError(f"The map {path} was made without GNSS, so fixes have no place in it. Leave out `--gnss`.")
    if base is not None and config.gnss.origin and config.gnss.origin != base.origin:
        raise DlioError(f"The map {path} has an origin of its own. Leave out `gnss.origin`.")
    if config.gnss.origin and not (abs(config.gnss.origin[0]) <= 90 and abs(config.gnss.origin[1]) <= 180):
        raise DlioError("`gnss.origin` is no place on Earth. Give latitude and longitude in degrees, then the height.")
    return base
