"""The optional libraries, and how to get them."""

from __future__ import annotations

import importlib
import importlib.util
import sys
from typing import Any

from dlio_py.common.errors import DlioError

_PACKAGES = {"skimage": "scikit-image", "lzf": "python-neo-lzf", "velodyne_decoder": "velodyne-decoder"}
_REQUIREMENTS = {"gtsam": "gtsam pymap3d", "laspy": "laspy lazrs", "lazrs": "laspy lazrs"}  # what is needed with it
_EXTRAS = {"open3d": "open3d", "skimage": "open3d", "gtsam": "gtsam", "pymap3d": "gtsam", "pyproj": "gtsam"}
_EXTRAS |= {"velodyne_decoder": "velodyne", "torch": "neural"}


def is_installed(module: str) -> bool:
    try:
        return importlib.util.find_spec(module.partition(".")[0]) is not None
    except (ImportError, ValueError):
        return False


def require(module: str, feature: str) -> None:
    """Fail now if a library is missing, without spending the time and memory to load it."""
    if not is_installed(module):
        raise DlioError(f"{feature} needs {_package(module)}, which is not installed. {_advice(module)}")


def _advice(module: str) -> str:
    """NumPy is pinned, since ROS's packages are built against the one that is installed."""
    import numpy as np  # only here, so that `dlio --help` is quick

    name = module.partition(".")[0]
    numpy = f"numpy=={np.__version__}"
    if name == "gtsam" and sys.version_info < (3, 11) and not np.__version__.startswith("1."):
        numpy = "'numpy<2'"  # GTSAM 4.2 crashes beside NumPy 2, which no ROS on this Python uses
    pip = "pip install" if sys.prefix != sys.base_prefix else "PIP_BREAK_SYSTEM_PACKAGES=1 pip install --user"
    advice = f"Install it: `{pip} {_REQUIREMENTS.get(name, _package(name))} {numpy}`."
    return advice + (f" It is part of the extra `dlio_py[{_EXTRAS[name]}]`." if name in _EXTRAS else "")


def load(module: str, feature: str) -> Any:
    require(module, feature)
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        fix = _advice(module)
        if module.partition(".")[0] == "open3d":  # it links to libraries that a server lacks
            fix = "On Debian and Ubuntu: `apt install libegl1 libgl1 libgomp1 libusb-1.0-0`."
        raise DlioError(f"{feature} needs {_package(module)}, which does not load: {error}. {fix}") from None


def _package(module: str) -> str:
    return _PACKAGES.get(name := module.partition(".")[0], name)
