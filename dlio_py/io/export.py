"""Other files from a saved map."""

from __future__ import annotations

from collections.abc import Callable, Collection
from pathlib import Path

from dlio_py.config.schema import Config
from dlio_py.io.results import check_writable, staged
from dlio_py.io.slice_picture import write_slice
from dlio_py.mapping.exports import write_grid, write_pcd
from dlio_py.mapping.mesh.chunks import require_mesher
from dlio_py.mapping.mesh.whole import export_mesh
from dlio_py.mapping.store import MapFile
from dlio_py.notices import Notices


def export(source: Path, output: Path, kinds: Collection[str], config: Config, notices: Notices) -> None:
    """`source` is a map file, or a folder with a `map.dlio`. Files are replaced only once all are complete."""
    atlas = MapFile(source / "map.dlio" if source.is_dir() else source)
    if "mesh" in kinds:
        require_mesher()
    check_writable(output)
    writers: dict[str, Callable[[Path], None]] = {
        "cloud": lambda folder: write_pcd(folder / "map.pcd", atlas),
        "grid": lambda folder: write_grid(folder / "map.yaml", atlas, config.grid),
        "mesh": lambda folder: export_mesh(folder / "mesh.ply", atlas, notices),
        "slice": lambda folder: write_slice(folder / "slice.png", atlas, config.slice.height),
    }
    with staged(output, keep_earlier=True) as staging:
        for kind in kinds:
            writers[kind](staging)
        names = sorted(file.name for file in staging.iterdir())
    notices.info("export.written", f"Wrote {', '.join(names)} to {output}")
