# A Velodyne with an external IMU.
# Set the driver's `model` on its transform node too, or all point times are zero.
/**:
  ros__parameters:
    lidars:
      main:
        topic: /velodyne_points
        # The driver publishes no TF. Unless your robot description links the two sensors,
        # uncomment these and enter the LiDAR's pose in the IMU frame. `dlio check BAG` estimates the rotation.
        # translation: [0.0, 0.0, 0.1]
        # rotation_xyzw: [0.0, 0.0, 0.0, 1.0]
    imu:
      topic: /imu/data
