"""From east, north and up about an origin to a map projection, which is what survey programs expect."""

from __future__ import annotations

from typing import Any

import numpy as np

from dlio_py.common import extras
from dlio_py.common.errors import DlioError
from dlio_py.mapping.tiled_map import Origin

FEATURE = "A cloud in a projected system"
NEAR_AREA = 1.0  # deg beyond a system's area of use, in which surveyors still use it
_ADVICE = "Give `utm`, or the EPSG code of a projected system without heights, such as EPSG:25832."


def system_named(name: str) -> Any:
    """The pyproj CRS, or None for `utm`, whose zone depends on the place. Raises DlioError if it will not do."""
    pyproj = extras.load("pyproj", FEATURE)
    if name.lower() == "utm":
        return None
    try:
        system = pyproj.CRS.from_epsg(int(name.lower().removeprefix("epsg").lstrip(": ")))
    except (ValueError, pyproj.exceptions.CRSError):
        raise DlioError(f"`dense.crs` is {name!r}, which names no known system. {_ADVICE}") from None
    if not system.is_projected or system.is_compound:
        raise DlioError(f"`dense.crs` is {system.name}, a {system.type_name}. {_ADVICE}")
    return system


class Projection:
    """Heights stay those above the WGS 84 ellipsoid, in the system's own unit."""

    def __init__(self, name: str, origin: Origin) -> None:
        pyproj, (latitude, longitude, height) = extras.load("pyproj", FEATURE), origin
        zone = int((longitude + 180) // 6) % 60 + 1
        self.system = system_named(name) or pyproj.CRS.from_epsg((32600 if latitude >= 0 else 32700) + zone)
        self._to_geodetic = pyproj.Transformer.from_pipeline(
            f"+proj=pipeline +step +inv +proj=topocentric +ellps=WGS84 +lat_0={latitude!r} +lon_0={longitude!r} "
            f"+h_0={height!r} +step +inv +proj=cart +ellps=WGS84 +step +proj=unitconvert +xy_in=rad +xy_out=deg"
        )
        self._to_plane = pyproj.Transformer.from_crs("EPSG:4326", self.system, always_xy=True)
        self._metres = self.system.axis_info[0].unit_conversion_factor
        west, south, east, north = self.system.area_of_use.bounds
        is_between = (longitude - west + NEAR_AREA) % 360 <= ((east - west) % 360 or 360) + 2 * NEAR_AREA
        self.is_in_area = is_between and south - NEAR_AREA <= latitude <= north + NEAR_AREA

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """The first three columns are projected, and the others stay."""
        longitude, latitude, height = self._to_geodetic.transform(*rows[:, :3].T)
        return np.column_stack([*self._to_plane.transform(longitude, latitude), height / self._metres, rows[:, 3:]])
