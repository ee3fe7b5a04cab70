"""report.html: one file that a browser opens offline. It holds the data and plotly.js, which draws them."""

from __future__ import annotations

import base64
import html
import importlib.util
import json
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from dlio_py.common import extras
from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import config_to_dict
from dlio_py.config.schema import Config
from dlio_py.mapping.cloud_files import FAR
from dlio_py.tools.report import HEALTH_COLORS
from dlio_py.tools.trajectory import HEALTHS, Trajectory

_MOST_POSES = 50_000  # that are plotted, which bounds the file's size
_LIBRARY = "<!-- plotly.js -->"  # its place in the template


def write_page(
    path: Path, title: str, summary: dict[str, Any], trajectory: Trajectory, points: np.ndarray, log: LogOnce
) -> None:
    """Whatever came from the recording or the user is escaped as text, and none of it is handed to a script."""
    library = _plotly(log)
    stretches = [(f"{s.start:.1f}", f"{s.end:.1f}", s.scans, s.cause) for s in trajectory.doubtful()]
    template = Path(__file__).with_suffix(".html").read_text(encoding="utf-8")
    before, _, after = template.partition(_LIBRARY)
    text = Template(before).substitute(
        title=_text(title),
        overview=_table(_overview(summary)),
        doubtful=_table(stretches, ("From (s)", "To (s)", "Scans", "Cause")) if stretches else "<p>None.</p>",
        warnings=_list(log.warnings),
        findings=_list(log.findings),
        changed=_table(changed) if (changed := _changed(summary["config"])) else "<p>All as by default.</p>",
        config=_text(json.dumps(summary["config"], indent=2, ensure_ascii=False)),
        data=json.dumps(_plotted(trajectory, points)),
    )
    with path.open("wb") as file:
        file.write(text.encode(errors="replace"))
        if library is not None:
            with library.open("rb") as script:
                file.write(b"<script>")
                shutil.copyfileobj(script, file)
                file.write(b"</script>")
        file.write(after.encode())


def _plotly(log: LogOnce) -> Path | None:
    """The script that the Python package ships. Importing that would take longer than a short run."""
    try:
        extras.require("plotly", "Drawing the map and the plots in report.html")
    except DlioError as error:
        log.warn("page.plotly", str(error))
        return None
    spec = importlib.util.find_spec("plotly")
    if (script := Path(str(spec and spec.origin)).parent / "package_data/plotly.min.js").is_file():
        return script
    log.warn("page.plotly", f"report.html has no plots, as there is no {script}. Run `pip install --upgrade plotly`.")
    return None


def _overview(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    health = ", ".join(f"{count} {name}" for name, count in summary["health"].items() if count)
    inputs = summary["bags"][:5] + ["..."] * (len(summary["bags"]) > 5)
    yield "Input", ", ".join(inputs) or "measurements from a program"
    yield "Poses", f"of {summary['base_frame']}: {health}" + "; the run was interrupted" * summary["interrupted"]
    yield "Path", f"{summary['path_length']:.1f} m in {summary['duration']:.1f} s"
    sensors = {f"LiDAR '{name}'": lidar for name, lidar in summary["lidars"].items()}
    for label, sensor in (sensors | {"IMU": summary["imu"], "Wheels": summary["wheels"]}).items():
        if sensor:
            rate = f" at {sensor['rate_hz']:.1f} Hz" if sensor["rate_hz"] else ""
            yield label, f"{sensor['topic']}{rate}" + ", not used" * (not sensor.get("used", True))
    if "localization" in summary:
        yield "Map", f"localized in {summary['localization']['map']}"
    if "loops" in summary:
        yield "Loops", f"{len(summary['loops'])} found"
    if summary.get("origin"):
        yield "Origin", "latitude {:.8f}, longitude {:.8f}, height {:.2f} m".format(*summary["origin"])


def _changed(config: dict[str, Any]) -> list[tuple[str, str]]:
    defaults, rows = config_to_dict(Config()), []
    for section, values in config.items():
        changed = (key for key in values if values[key] != defaults.get(section, {}).get(key))
        rows += [(f"{section}.{key}", json.dumps(values[key], ensure_ascii=False)) for key in changed]
    return rows


def _plotted(trajectory: Trajectory, points: np.ndarray) -> dict[str, Any]:
    """Arrays are packed as base64. The map's points take 16 bits for each coordinate."""
    rows = slice(None, None, len(trajectory) // _MOST_POSES + 1)
    positions = trajectory.positions
    origin = positions[0].round(-3) if np.abs(positions[0]).max() > FAR else np.zeros(3)  # a browser draws in float32
    low, high = (points.min(axis=0), points.max(axis=0)) if len(points) else (origin, origin)
    step = np.maximum(high - low, 1.0) / 65535
    positions -= origin
    positions[[part.start for part in trajectory.segments()[1:]]] = np.nan  # the path breaks where time jumps back
    series = {"seconds": trajectory.seconds, "health": trajectory.healths, "speed": trajectory.speeds}
    series |= dict(zip(("x", "y", "z", "metres", "degrees"), (*positions.T, *trajectory.sigmas.T), strict=True))
    series["compute"] = trajectory.compute_seconds * 1e3
    return {
        "series": {name: _packed(values[rows], "<f4") for name, values in series.items()},
        "map": [_packed(np.rint((points[:, axis] - low[axis]) / step[axis]), "<u2") for axis in range(3)],
        "low": (low - origin).tolist(),
        "step": step.tolist(),
        "origin": origin.tolist(),
        "healths": [[health.value, color] for health, color in zip(HEALTHS, HEALTH_COLORS, strict=True)],
        "doubtful": [[s.start, s.end, HEALTH_COLORS[1 + (2 * s.lost > s.scans)]] for s in trajectory.doubtful()],
    }


def _packed(values: np.ndarray, kind: str) -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()


def _text(value: object) -> str:
    return html.escape("".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(value)))


def _list(lines: Sequence[str]) -> str:
    return f"<ul>{''.join(f'<li>{_text(line)}</li>' for line in lines)}</ul>" if lines else "<p>None.</p>"


def _table(rows: Iterable[Sequence[object]], names: Sequence[str] = ()) -> str:
    head = "".join(f"<th>{name}</th>" for name in names)
    body = "".join(f"<tr>{''.join(f'<td>{_text(cell)}</td>' for cell in row)}</tr>" for row in rows)
    return f"<table>{head and f'<tr>{head}</tr>'}{body}</table>"
