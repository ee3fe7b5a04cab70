# Ouster OS0, OS1, OS2 with ouster-ros and the built-in IMU.
# The driver publishes the extrinsic on /tf_static, so only the topics are named here.
/**:
  ros__parameters:
    lidars:
      main:
        topic: /ouster/points  # keep the driver's point_type at original or native: the others have no point times
        # For a bag without /tf_static, the factory pose of os_lidar in os_imu:
        # translation: [-0.006253, 0.011775, 0.028535]
        # rotation_xyzw: [0.0, 0.0, 1.0, 0.0]
    imu:
      topic: /ouster/imu
