"""The output folder. Results are written beside the earlier ones, and take their place only at the end."""

from __future__ import annotations

import filecmp
import json
import os
import shutil
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dlio_py.common.atomic import ANOTHER_FOLDER, drafting
from dlio_py.common.errors import DlioError
from dlio_py.common.keeping import Inputs, is_input, set_aside, spare
from dlio_py.common.log_once import LogOnce
from dlio_py.mapping.cloud_files import FAR, holds_doubles
from dlio_py.tools.interrupts import Interrupts

SUMMARY = "summary.json"  # its "files" entry tells the next run which files are ours
_CHECKED_BYTES = 1 << 22  # at each end of a file, which with its size show whether it was edited


@dataclass
class Outcome:
    """What is known of new results, which decides what becomes of the earlier ones. It is filled in while writing."""

    inputs: Inputs = ()
    poorer: dict[str, str] = field(default_factory=dict)  # why a file may be worth less than a run's earlier one
    missing: dict[str, str] = field(default_factory=dict)  # why a file that was asked for is not there

    @contextmanager
    def attempt(self, staging: Path, *names: str) -> Iterator[None]:
        """Whatever goes wrong in the block costs only these files."""
        try:
            yield
        except Exception as error:
            for name in names:
                with suppress(FileNotFoundError):
                    (shutil.rmtree if (staging / name).is_dir() else os.unlink)(staging / name)
                self.missing[name] = reason_of(error).replace(f"{os.sep}{staging.name}", "")


def reason_of(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Raise `map.cell_size`, or lower `map.window_radius`."
    if isinstance(error, OSError):
        return f"{error.strerror or error}. {ANOTHER_FOLDER}"
    return str(error) if isinstance(error, DlioError) else f"{error!r}. That is a bug: please report it."


def inputs_in(output: Path, inputs: Inputs) -> Inputs:
    """Those that the folder holds, under any name. A folder of scans has too many to hold each against each result."""

    def identity(file: str | os.PathLike[str]) -> tuple[int, int] | None:
        with suppress(OSError):
            status = os.stat(os.path.expanduser(file))
            return status.st_dev, status.st_ino
        return None

    present = set(map(identity, output.glob("*"))) - {None}
    return [file for file in inputs if identity(file) in present] if present else []


@contextmanager
def staged(
    output: Path, keep_earlier: bool = False, outcome: Outcome | None = None, log: LogOnce | None = None
) -> Iterator[Path]:
    """Yields an empty folder, whose files move into `output` if the block succeeds.

    The other files of the previous run are then removed, unless `keep_earlier`. Nothing else is touched.
    """
    with drafting(output) as staging:
        yield staging
        _swap(staging, output, keep_earlier, outcome or Outcome(), log or LogOnce())


def warn_of_doubles(staging: Path, log: LogOnce) -> None:
    for file in sorted(staging.iterdir()):
        if file.suffix.lower() == ".pcd" and holds_doubles(file):
            log.warn(
                f"pcd.doubles:{file.name}",
                f"{file.name} lies over {FAR / 1e3:.0f} km from its origin, so it holds doubles, which PCL cannot "
                "read. Write a .laz instead, or make the map with a `gnss.origin` on the site.",
            )


def earlier_summary(output: Path) -> dict[str, Any]:
    try:
        summary = json.loads((output / SUMMARY).read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return summary if isinstance(summary, dict) and isinstance(summary.get("files"), list) else {}


def _swap(staging: Path, output: Path, keep_earlier: bool, outcome: Outcome, log: LogOnce) -> None:
    names = sorted(os.listdir(staging), key=lambda name: (name == SUMMARY, name))  # the summary vouches for the rest
    spare(outcome.inputs, output, names)
    for name in names:
        if (output / name).is_dir():
            raise DlioError(f"Cannot write {output / name}: a folder has that name. Move it away.")
        if (staging / name).is_file():
            with (staging / name).open("rb+") as handle:
                os.fsync(handle.fileno())
    listed = _checksums(earlier_summary(output))
    ours = {file.name for file in output.iterdir() if file.name in listed and file.is_file()}
    replaced = {name for name in names if (output / name).exists()}
    stale = set() if keep_earlier else {n for n in ours - replaced if not is_input(output / n, outcome.inputs)}
    if stay := stale & outcome.missing.keys() - {SUMMARY} - outcome.poorer.keys():
        log.warn(f"kept.stale:{output}", f"Left in {output}: {', '.join(sorted(stay))} of the earlier run.")
    going = replaced | (stale - stay)
    differing = {n for n in going & ours if n not in replaced or not filecmp.cmp(staging / n, output / n, False)}
    edited = {name for name in differing if listed[name] not in (None, checksum_of(output / name))}
    reasons = dict.fromkeys(edited, "they were changed after their run")
    reasons |= {name: why for name in differing if (why := outcome.poorer.get(name, outcome.poorer.get("*")))}
    with Interrupts(deferred=True, insist=False):
        set_aside(output, reasons, " and ".join(sorted(set(reasons.values()))), log)
        if removed := sorted(going - replaced - reasons.keys()):
            log.warn(f"kept.removed:{output}", f"Removed {', '.join(removed)} of the earlier run from {output}.")
        for name in removed:
            (output / name).unlink(missing_ok=True)
        for name in names:
            (staging / name).replace(output / name)
    if again := sorted(replaced - reasons.keys()):
        log.info(f"kept.replaced:{output}:{again}", f"Replaced the earlier {', '.join(again)} in {output}.")


def checksums_after(staging: Path, output: Path, staying: Collection[str] | None) -> dict[str, int | None]:
    """Of the new files, and of those earlier ones that stay, which are thus still known as ours. None: all stay."""
    earlier = _checksums(earlier_summary(output))
    kept = {name: earlier[name] for name in earlier if (staying is None or name in staying) and name != SUMMARY}
    return kept | {file.name: checksum_of(file) for file in sorted(staging.iterdir())}


def checksum_of(path: Path) -> int:
    with path.open("rb") as file:
        start, size = file.read(_CHECKED_BYTES), os.fstat(file.fileno()).st_size
        file.seek(max(size - _CHECKED_BYTES, len(start)))
        return zlib.crc32(file.read(), zlib.crc32(start, size & 0xFFFFFFFF))


def _checksums(summary: dict[str, Any]) -> dict[str, int | None]:
    """Older summaries have only names."""
    known = summary.get("checksums")
    names = (name for name in summary.get("files", []) if isinstance(name, str))
    return dict.fromkeys(names) | (known if isinstance(known, dict) else {})
