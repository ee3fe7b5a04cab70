"""Writes the parameter reference: `python -m dlio_py.config.reference > docs/parameters.md`."""

from __future__ import annotations

import json
from itertools import groupby
from typing import Any

from dlio_py.config.loader import parameters
from dlio_py.config.schema import Config, LidarConfig, Spec
from dlio_py.config.yaml_file import MAX_BYTES

_INTRODUCTION = f"""\
# Parameters

<!-- Made from dlio_py/config/schema.py by `python -m dlio_py.config.reference > docs/parameters.md`. -->

No parameter is required. Set one in a YAML file (`dlio run --config FILE`), with `--set key=value`, which overrides
the file, or as a ROS parameter of the node. One file serves the command and the node:

```yaml
/**:
  ros__parameters:
    lidars:
      front:
        topic: /velodyne_points
        translation: [0.1, 0.0, 0.25]
        rotation_xyzw: [0.0, 0.0, 0.0, 1.0]
    imu.topic: /imu/data
```

- The first two lines are optional, and keys may be nested or dotted.
- A section for the node `dlio`, in any namespace, overrides `/**`. If neither holds a parameter, a section that holds
  only these parameters is taken for that of a renamed node. Other nodes' sections and ROS's own keys are ignored.
- An unknown key, a key with two values and a value out of range are errors.
- A file is UTF-8, UTF-16 or UTF-32, and at most {MAX_BYTES // 1024} KiB. In paths, `~` is the home folder, and a
  relative path starts at the working folder.
- `<name>` is any name for a LiDAR. *Live* parameters may change while the node runs.
"""


def reference_page() -> str:
    lines = [_INTRODUCTION]
    everything = parameters(Config(lidars={"<name>": LidarConfig()}))
    for section, group in groupby(everything, key=lambda parameter: parameter[0].partition(".")[0]):
        lines += [f"## {section}", "", "| Parameter | Default | Unit | Values | Meaning |", "|---|---|---|---|---|"]
        lines += [*(_row(*parameter) for parameter in group), ""]
    return "\n".join(lines)


def _row(key: str, default: Any, spec: Spec) -> str:
    shown = "unset" if default == () else f"`{json.dumps(default)}`"
    unit = f"`{spec.unit}`" if spec.unit else ""
    return f"| `{key}` | {shown} | {unit} | {_values(default, spec)} | {spec.help}{' *Live.*' * spec.live} |"


def _values(default: Any, spec: Spec) -> str:
    if spec.choices or isinstance(default, bool):
        return ", ".join(f"`{choice}`" for choice in spec.choices or ("true", "false"))
    parts = [f"{spec.length} numbers"] if spec.length else []
    if spec.limits:
        parts.append(f"{spec.limits[0]:g} to {spec.limits[1]:g}")
    return ", ".join(parts) or ("path" if spec.is_path else "text")


if __name__ == "__main__":
    print(reference_page(), end="")
