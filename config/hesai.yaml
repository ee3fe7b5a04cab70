# Hesai with HesaiLidar_ROS_2.0.
/**:
  ros__parameters:
    lidars:
      main:
        topic: /lidar_points
        # The driver publishes no TF. With an external IMU that your robot description does not link to the LiDAR,
        # uncomment these and enter the LiDAR's pose in the IMU frame. `dlio check BAG` estimates the rotation.
        # translation: [0.0, 0.0, 0.1]
        # rotation_xyzw: [0.0, 0.0, 0.0, 1.0]
    # The IMU is found by itself: /lidar_imu on the JT16, JT128 and OT128, in either of the driver's units.
    # To name an external one:
    # imu:
    #   topic: /imu/data
