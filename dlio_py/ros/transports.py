"""What the launch file tells the middleware, for large clouds and for a bag's player. It imports no ROS."""

from __future__ import annotations

import os
from collections.abc import Mapping

PLAYER_DEPTH = 2000  # messages that the player keeps until the node has them: seconds of the fastest IMU
_OLD_NAME, _NAME = "FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE"  # Fast DDS 3 renamed it
_USERS_OWN = _OLD_NAME, _NAME, "FASTDDS_BUILTIN_TRANSPORTS", "ROS_DISCOVERY_SERVER", "ROS2_EASY_MODE"
_FOUND_FILES = "DEFAULT_FASTRTPS_PROFILES.xml", "DEFAULT_FASTDDS_PROFILES.xml"  # Fast DDS reads them where it starts


def profile_variable(environment: Mapping[str, str]) -> str | None:
    """The variable that names a Fast DDS profile. None if the user has set up transports: it would override them."""
    is_set_up = any(map(environment.get, _USERS_OWN)) or any(map(os.path.exists, _FOUND_FILES))
    if is_set_up or environment.get("ROS_LOCALHOST_ONLY") == "1":
        return None
    return _OLD_NAME if environment.get("ROS_DISTRO") in ("humble", "iron", "jazzy") else _NAME


def lossless_history(environment: Mapping[str, str]) -> dict[str, object]:
    """Zenoh holds a sender back only under keep-all. Fast DDS would then refuse messages after 0.1 s."""
    if "zenoh" in environment.get("RMW_IMPLEMENTATION", ""):
        return {"history": "keep_all"}
    return {"history": "keep_last", "depth": PLAYER_DEPTH}
