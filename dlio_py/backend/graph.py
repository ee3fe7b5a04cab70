"""The factor graph over the submaps' poses, solved by GTSAM. Its factors are the rows that the map file keeps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from dlio_py.common import extras
from dlio_py.mapping.tiled_map import FACTOR, GNSS, GRAVITY, LOCALIZED

FEATURE = "Closing loops, fusing GNSS or continuing a map"
HUBER = 3.0  # sigmas beyond which a factor pulls no harder
RIGID = 1e-4  # m and rad: the sigma of what must not move
EARTH_RADIUS = 6.371e6  # m; away from the origin, up leans by the distance over this


def factor(
    kind: int,
    first: int,
    second: int = -1,
    *,
    measured: np.ndarray | None = None,
    lever: np.ndarray | None = None,
    covariance: np.ndarray,
) -> np.ndarray:
    """One FACTOR row. A covariance of fewer than six numbers fills the top left corner."""
    row = np.zeros(1, FACTOR)
    row["kind"], row["first"], row["second"] = kind, first, second
    row["measured"], row["lever"] = np.eye(4) if measured is None else measured, 0.0 if lever is None else lever
    row["covariance"][0, : len(covariance), : len(covariance)] = covariance
    return row


def solve(guesses: Sequence[np.ndarray], factors: np.ndarray, fixed: int = 0) -> list[np.ndarray]:
    """`T_map_submap` for each submap. The first `fixed` stay, and one at least if nothing ties them to a map."""
    gtsam = extras.load("gtsam", FEATURE)
    graph, values, count = gtsam.NonlinearFactorGraph(), gtsam.Values(), len(guesses)
    rigid, is_on_earth = gtsam.noiseModel.Isotropic.Sigma(6, RIGID), GNSS in factors["kind"]
    attitude_factor = getattr(gtsam, "AttitudeFactorPose3", None) or gtsam.Pose3AttitudeFactor  # renamed in 4.3

    def noise(covariance: np.ndarray) -> Any:
        gaussian = gtsam.noiseModel.Gaussian.Covariance(np.ascontiguousarray(covariance))
        return gtsam.noiseModel.Robust.Create(gtsam.noiseModel.mEstimator.Huber.Create(HUBER), gaussian)

    for node, guess in enumerate(guesses):
        values.insert(node, gtsam.Pose3(guess))
    is_free = not is_on_earth and LOCALIZED not in factors["kind"]
    for node in range(max(fixed, is_free)):
        graph.add(gtsam.PriorFactorPose3(node, gtsam.Pose3(guesses[node]), rigid))
    up, radius = None, EARTH_RADIUS if is_on_earth else np.inf
    for row, (kind, first, second, measured, lever, covariance) in enumerate(factors.tolist()):
        if kind == GRAVITY:
            own = lever if np.any(lever) else np.eye(3)[2]  # up, in the submap
            if up is None or not is_free:  # a map that only odom defines leans as odom does
                up = guesses[first][:3, :3] @ own if is_free else np.r_[guesses[first][:2, 3] / radius, 1.0]
            tilt = gtsam.noiseModel.Diagonal.Variances(np.diag(covariance)[:2].copy())
            graph.add(attitude_factor(first, gtsam.Unit3(up), tilt, gtsam.Unit3(np.array(own))))
        elif kind == GNSS:  # the antenna gets a variable of its own, as GTSAM 4.2 has no factor with a lever arm
            antenna, arm = count + row, gtsam.Pose3(gtsam.Rot3(), lever)
            values.insert(antenna, gtsam.Pose3(guesses[first]).compose(arm))
            graph.add(gtsam.BetweenFactorPose3(first, antenna, arm, rigid))
            graph.add(gtsam.GPSFactor(antenna, measured[:3, 3].copy(), noise(covariance[:3, :3])))
        elif kind == LOCALIZED:
            graph.add(gtsam.PriorFactorPose3(first, gtsam.Pose3(measured), noise(covariance)))
        else:
            graph.add(gtsam.BetweenFactorPose3(first, second, gtsam.Pose3(measured), noise(covariance)))
    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setRelativeErrorTol(1e-7)
    result = gtsam.LevenbergMarquardtOptimizer(graph, values, parameters).optimize()
    poses = [result.atPose3(node).matrix() for node in range(count)]
    if is_free and not fixed:  # the first gives a little at each solve, which would add up over a shift
        back = guesses[0] @ np.linalg.inv(poses[0])  # a transpose would amplify rounding errors
        return [back @ pose for pose in poses]
    return [*guesses[:fixed], *poses[fixed:]]
