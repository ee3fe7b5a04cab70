"""The file in which a node leaves its pose for its next start. docs/formats.md lays down the format."""

from __future__ import annotations

import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dlio_py.common.atomic import replacing
from dlio_py.common.errors import DlioError
from dlio_py.field.cloud import Cloud
from dlio_py.localization.localizer import Localizer

VERSION = 1
_FARTHEST = 1e8  # m: beyond any coordinate on the Earth


class LastPose(NamedTuple):
    T_map_base: np.ndarray
    launched: str  # the map that the node was started with
    map_path: str = ""  # of the map that it localized in; empty while it made one
    fingerprint: int = 0  # of the map that the pose is in
    is_paused: bool = False
    views: Sequence[np.ndarray] = ()  # the last sweeps in the map's frame, each with its LiDAR's place in its first row

    def write(self, path: Path) -> None:
        fields: dict[str, Any] = dict(zip(self._fields[:-1], self, strict=False))
        fields |= {f"view{n}": (view - self.T_map_base[:3, 3]).astype(np.float32) for n, view in enumerate(self.views)}
        with replacing(path) as file:
            np.savez(file, version=VERSION, **fields)

    @classmethod
    def read(cls, path: Path) -> LastPose | None:
        """None if there is no file."""
        try:
            with np.load(path) as file:
                if (version := int(file["version"])) > VERSION:
                    raise ValueError(f"its format version {version} is newer than this dlio_py")
                pose = file["T_map_base"].astype(float).reshape(4, 4)
                views = [file[name].reshape(-1, 3) + pose[:3, 3] for name in file.files if name.startswith("view")]
                if not all(len(array) and (np.abs(array) < _FARTHEST).all() for array in (pose, *views)):
                    raise ValueError("it holds an impossible place")
                texts = str(file["launched"]), str(file["map_path"])
                return cls(pose, *texts, int(file["fingerprint"]), bool(file["is_paused"]), views)
        except FileNotFoundError:
            return None
        except (OSError, ValueError, TypeError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
            raise DlioError(f"Cannot read the last pose in {path}: {error}.") from None

    def give_to(self, localizer: Localizer) -> None:
        """In another version of the map, the pose is only a place to look first."""
        is_same_map = self.fingerprint == localizer.reference.fingerprint
        localizer.set_pose(self.T_map_base, is_given=is_same_map)
        if is_same_map:
            localizer.reference.add_recent([Cloud.of(view[1:], view[0]) for view in self.views])
