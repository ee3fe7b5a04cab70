"""A tiny run that calls every kernel which a real one can come to."""

from __future__ import annotations

import numpy as np

from dlio_py.config.loader import load_config
from dlio_py.estimator.corridor import landmarks
from dlio_py.field.local_map import LocalMap
from dlio_py.journey import Journey
from dlio_py.mapping.atlas import distinct, joined
from dlio_py.notices import Notices
from dlio_py.sensors.cloud import warm_up
from dlio_py.sensors.measurements import ImuSample, Scan


def rehearse(residual: str) -> None:
    """A few scans of a floor and a wall, and then what only a longer run would come to."""
    warm_up()
    journey = Journey(load_config(None, {"registration.residual": residual}), Notices.unheard(), keep_map=False)
    u, v = np.mgrid[-3:3:0.2, -3:3:0.2].reshape(2, -1)
    points = np.r_[np.c_[u, v, 0 * u - 1.1], np.c_[u, 0 * u + 4.1, v]].astype(np.float32)
    for step in range(3):
        journey.add_imu(ImuSample(step * 10**8, (0.0, 0.0, 0.0), (0.0, 0.0, 9.8)))
        journey.add_sweep((Scan("", step * 10**8, points, np.zeros(len(points), np.float32), np.eye(4)),), np.eye(4))
    journey.flush()
    journey.map.distance(np.zeros((1, 3)))
    journey.map.grid()
    landmarks(np.zeros((1, 4), np.float32), np.array([1.0, 0.0, 0.0]))
    _rehearse_upkeep(journey.atlas.records())


def _rehearse_upkeep(records: np.ndarray) -> None:
    """Cells are read from a saved map, carved, left behind and seen again."""
    local = LocalMap(0.25, small=True)
    local.adopt(records)
    local.field.blank_around(local.remove(np.arange(1, 3)))
    local.keep_near(np.zeros(3), 1.0)
    distinct(joined([records, records], records.dtype))
