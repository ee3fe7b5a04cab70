"""`Odometry` as an evalio pipeline, to score it on public data sets: see docs/consumers.md."""

from importlib.metadata import version

import numpy as np
from evalio.pipelines import Pipeline
from evalio.types import SE3, Point, Stamp

from dlio_py import Odometry, load_config


class Dlio(Pipeline):
    """Passes evalio's measurements to `Odometry`. Its poses are the IMU's, as evalio expects."""

    def __init__(self):
        super().__init__()
        self._overrides = {}
        self._odometry = None

    @staticmethod
    def name():
        return "dlio_py"  # evalio's own "dlio" is another method

    @staticmethod
    def url():
        return ""

    @staticmethod
    def version():
        return version("dlio_py")

    @staticmethod
    def default_params():
        return {"map.cell_size": load_config().map.cell_size}

    def set_params(self, params):
        self._overrides |= params
        return {}

    def set_imu_params(self, params):
        """One configuration serves every IMU."""

    def set_lidar_params(self, params):
        self._overrides["scan.min_range"] = max(params.min_range, load_config().scan.min_range)

    def set_imu_T_lidar(self, T):
        self._overrides["lidars.main.translation"] = T.trans.tolist()
        self._overrides["lidars.main.rotation_xyzw"] = [T.rot.qx, T.rot.qy, T.rot.qz, T.rot.qw]

    def initialize(self):
        self._odometry = Odometry(load_config(overrides=self._overrides))

    def add_imu(self, mm):
        self._odometry.add_imu(mm.stamp.to_nsec(), mm.gyro, mm.accel)

    def add_lidar(self, mm):
        points, times = np.reshape(mm.to_vec_positions(), (-1, 3)), np.array(mm.to_vec_stamps())
        intensity = [point.intensity for point in mm.points]
        for estimate in self._odometry.add_scan(mm.stamp.to_nsec(), points, times, intensity=intensity):
            self.save(Stamp.from_nsec(estimate.stamp_ns), SE3.from_mat(np.asfortranarray(estimate.pose)))

    def map(self):
        return {"surface": [Point(x=x, y=y, z=z) for x, y, z in self._odometry.map.points().tolist()]}
