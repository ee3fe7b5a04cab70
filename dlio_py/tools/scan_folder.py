"""A run's scans and poses as a folder that other tools read, and `dlio run` too."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from dlio_py.common.geometry import apply, invert
from dlio_py.mapping.cloud_files import write_cloud
from dlio_py.mapping.cropping import CropBox, box_error
from dlio_py.survey.recorded import Run
from dlio_py.survey.views import Progress
from dlio_py.tools.trajectory import Trajectory, seconds_text

_CONFIG = "# For `dlio run`: these scans are deskewed.\nlidars: {main: {point_times: instant}}\nimu: {topic: none}\n"


def folder_names(runs: int) -> list[str]:
    return ["scans"] if runs == 1 else [f"scans-{number + 1}" for number in range(runs)]


def write_scans(folder: Path, run: Run, box: CropBox | None, progress: Progress) -> None:
    """A PCD for each sweep, with the points of all LiDARs in the frame of its first one; and that frame's poses."""
    folder.mkdir()
    poses = Trajectory()
    for done, row in enumerate(run.rows, 1):
        scans = [scan.within(box) for scan in run.scans(range(row, row + 1))]
        if any(len(scan.points) for scan in scans):
            T_map_lidar = run.places["rig"][row] @ run.parts(row)[0].T_rig_lidar
            pieces = (np.c_[apply(invert(T_map_lidar), scan.points), scan.intensity] for scan in scans)
            write_cloud(folder / f"{len(poses):06d}.pcd", pieces)
            poses.append(scans[0].stamp_ns, T_map_lidar)
        progress(done, len(run.rows))
    if box is not None and not poses:
        raise box_error()
    poses.write_tum(folder / "poses.tum")
    poses.write_kitti(folder / "poses.txt")
    (folder / "times.txt").write_text("".join(f"{seconds_text(stamp_ns)}\n" for stamp_ns in poses.stamps_ns.tolist()))
    (folder / "dlio.yaml").write_text(_CONFIG)
