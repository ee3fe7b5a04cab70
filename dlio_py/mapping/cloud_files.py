"""Point clouds with intensity as PCD, PLY, LAS or LAZ files, written a piece at a time."""

from __future__ import annotations

import os
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dlio_py.common import extras
from dlio_py.common.atomic import replacing
from dlio_py.mapping.projection import Projection

LAS_SUFFIXES = (".las", ".laz")
CLOUD_SUFFIXES = (".pcd", ".ply", *LAS_SUFFIXES)
FAR = 16_384.0  # m from the origin, beyond which float32 is coarser than 2 mm
LAS_STEP = 0.001  # m
_HEADER_SIZE = 256  # bytes; a comment pads it, so that the number of points can be filled in last
_METRE, _DEGREE = 'LENGTHUNIT["metre",1]', 'ANGLEUNIT["degree",0.0174532925199433]'
_GPS_EPOCH = 315_964_800  # 6 January 1980, in s since 1970
_LEAP_MONTHS = (  # a leap second came just before each; GPS time counts them, and stamps do not
    "1981-07 1982-07 1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 2006-01 "
    "2009-01 2012-07 2015-07 2017-01"
)


def adjusted_gps_time(seconds: np.ndarray) -> np.ndarray:
    """From s since 1970 to what LAS calls Adjusted Standard GPS Time: GPS time less 1e9 s."""
    leaps = np.array(_LEAP_MONTHS.split(), "datetime64[s]").astype(float)
    return seconds - (_GPS_EPOCH + 1e9) + np.searchsorted(leaps, seconds, side="right")


def require_writer(path: str | os.PathLike[str]) -> None:
    """Fail now if this file's library is missing."""
    for module in {".las": ["laspy"], ".laz": ["laspy", "lazrs"]}.get(Path(path).suffix.lower(), []):
        extras.require(module, f"Writing {Path(path).name}")


def holds_doubles(path: Path) -> bool:
    """Whether a PCD that `write_cloud` has written does."""
    with path.open("rb") as file:
        return b"\nSIZE 8 " in file.read(_HEADER_SIZE)


def write_cloud(
    path: str | os.PathLike[str],
    pieces: Iterable[np.ndarray],
    brightest: float = 255.0,
    origin: tuple[float, float, float] | None = None,
    projection: Projection | None = None,
) -> int:
    """Write (N, 4) rows of x, y, z and intensity in the format of the suffix, and return their number.

    LAS alone uses the highest intensity, and the `origin` on the Earth of points that are east, north and up.
    With a `projection`, they are written in its system instead. It also keeps two further columns: each point's time
    in s since 1970, and its run.
    """
    require_writer(path)
    suffix, rest = Path(path).suffix.lower(), (piece for piece in pieces if len(piece))
    rest = rest if projection is None else (projection(piece) for piece in rest)
    first = next(rest, np.empty((0, 4)))
    with replacing(path) as file:
        if suffix in LAS_SUFFIXES:
            header = _las_header(first[:1, :3].sum(0), origin, projection)
            return _write_las(file, chain([first], rest), header, brightest, suffix == ".laz")
        size = 8 if np.abs(first[:, :3]).max(initial=0.0) > FAR else 4
        layout, count = np.dtype([("xyz", f"<f{size}", 3), ("intensity", "<f4")]), 0
        file.seek(_HEADER_SIZE)
        for piece in chain([first], rest):
            rows = np.empty(len(piece), layout)
            rows["xyz"], rows["intensity"] = piece[:, :3], piece[:, 3]
            count += file.write(rows.tobytes()) // layout.itemsize
        start, end = (_ply_header if suffix == ".ply" else _pcd_header)(count, size)
        file.seek(0)
        file.write((start.ljust(_HEADER_SIZE - len(end)) + end).encode())
        return count


def _pcd_header(count: int, size: int) -> tuple[str, str]:
    return "# .PCD v0.7", (
        f"\nVERSION 0.7\nFIELDS x y z intensity\nSIZE {size} {size} {size} 4\nTYPE F F F F\nCOUNT 1 1 1 1\n"
        f"WIDTH {count}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA binary\n"
    )


def _ply_header(count: int, size: int) -> tuple[str, str]:
    axes = "".join(f"property {'double' if size == 8 else 'float'} {axis}\n" for axis in "xyz")
    return "ply\nformat binary_little_endian 1.0\ncomment made by", (
        f"dlio_py\nelement vertex {count}\n{axes}property float intensity\nend_header\n"
    )


def _las_header(center: np.ndarray, origin: tuple[float, float, float] | None, projection: Projection | None) -> Any:
    laspy = extras.load("laspy", "A LAS file")
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.scales, header.offsets, header.generating_software = np.full(3, LAS_STEP), center.round(-3), "dlio_py"
    header.global_encoding.wkt = True
    header.global_encoding.gps_time_type = laspy.header.GpsTimeType.STANDARD
    if projection is not None:
        header.add_crs(projection.system)
    elif origin is not None:
        header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(_topocentric_wkt(*origin)))
    return header


def _write_las(file: BinaryIO, pieces: Iterable[np.ndarray], header: Any, brightest: float, compress: bool) -> int:
    """Its intensity is 16 bits. Whole numbers that fit are kept, and a scale that ends at 1 is stretched."""
    laspy, count = extras.load("laspy", "A LAS file"), 0
    gain = 65535 / max(brightest, 1.0) if not 1 < brightest <= 65535 else 1.0
    with laspy.LasWriter(file, header, do_compress=compress, closefd=False) as writer:
        for piece in pieces:
            points = laspy.ScaleAwarePointRecord.zeros(len(piece), header=header)
            points.x, points.y, points.z = piece[:, :3].T
            points.intensity = np.rint(piece[:, 3] * gain).clip(0, 65535)
            points.return_number = points.number_of_returns = np.ones(len(piece), np.uint8)
            if piece.shape[1] > 4:
                points.gps_time, points.point_source_id = adjusted_gps_time(piece[:, 4]), piece[:, 5].astype(np.uint16)
            writer.write_points(points)
            count += len(piece)
    return count


def _topocentric_wkt(latitude: float, longitude: float, height: float) -> str:
    """East, north and up about a point on WGS 84: EPSG's method 9837, in WKT 2."""
    axes = (("East (U)", "east"), ("North (V)", "north"), ("height (W)", "up"))
    return (
        'PROJCRS["WGS 84 / topocentric",BASEGEOGCRS["WGS 84",DATUM["World Geodetic System 1984",'
        f'ELLIPSOID["WGS 84",6378137,298.257223563,{_METRE}]],PRIMEM["Greenwich",0,{_DEGREE}],ID["EPSG",4979]],'
        'CONVERSION["East, north, up",METHOD["Geographic/topocentric conversions",ID["EPSG",9837]],'
        f'PARAMETER["Latitude of topocentric origin",{latitude:.12f},{_DEGREE},ID["EPSG",8834]],'
        f'PARAMETER["Longitude of topocentric origin",{longitude:.12f},{_DEGREE},ID["EPSG",8835]],'
        f'PARAMETER["Ellipsoidal height of topocentric origin",{height:.6f},{_METRE},ID["EPSG",8836]]],CS[Cartesian,3],'
        + ",".join(f'AXIS["topocentric {name}",{way},ORDER[{n}],{_METRE}]' for n, (name, way) in enumerate(axes, 1))
        + "]"
    )
