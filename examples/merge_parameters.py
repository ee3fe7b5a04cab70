"""Lays one ROS parameter file over another, as Nav2 takes only one: `merge_parameters.py BASE OVERLAY > MERGED`.

Since Kilted, Nav2's own file has placeholders that only its `bringup_launch.py` fills in. They switch on zones that
need further servers, so they become false.
"""

import re
import sys
from pathlib import Path

import yaml

PLACEHOLDER = re.compile(r"\b[A-Z]+_ZONE_ENABLED\b")


class WithoutAliases(yaml.SafeDumper):
    def ignore_aliases(self, data):
        return True  # ROS's parser reads none


def merged(base, overlay):
    if not (isinstance(base, dict) and isinstance(overlay, dict)):
        return overlay
    return base | {key: merged(base.get(key), value) for key, value in overlay.items()}


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    base, overlay = (yaml.safe_load(PLACEHOLDER.sub("false", Path(name).read_text())) for name in sys.argv[1:])
    yaml.dump(merged(base, overlay), sys.stdout, WithoutAliases, sort_keys=False)
