# Livox Mid-360 with livox_ros_driver2 and the built-in IMU, whose unit (g) is detected.
# Prefer the driver's xfer_format 0 (PointCloud2). Leave its extrinsic_parameter at zero: it does not move the IMU.
/**:
  ros__parameters:
    lidars:
      main:
        topic: /livox/lidar
        # The factory pose of the LiDAR in the IMU frame. The driver publishes no TF.
        translation: [-0.011, -0.02329, 0.04412]
        rotation_xyzw: [0.0, 0.0, 0.0, 1.0]
    imu:
      topic: /livox/imu
