# robot_localization's EKF on dlio's velocity and the wheels', for a ground robot: see docs/consumers.md.
# Give this file to dlio, the EKF and wheel_covariance.py. The EKF publishes odom -> base_link, and dlio map -> odom.
dlio:
  ros__parameters:
    node:
      publish_odom_tf: false
    frames:
      base: base_link
      odom: dlio_odom  # it drifts apart from the EKF's odom

wheel_covariance:
  ros__parameters:
    topic: /wheel/odometry
    sigma: 0.05  # m/s and rad/s

ekf_filter_node:
  ros__parameters:
    frequency: 30.0
    sensor_timeout: 0.25
    two_d_mode: true
    publish_tf: true
    odom_frame: odom
    base_link_frame: base_link
    world_frame: odom
    smooth_lagged_data: true  # a scan's estimate comes after wheel readings that are newer
    history_length: 0.5

    # The rows: position, attitude, velocity, angular velocity, acceleration.
    odom0: /dlio/odom
    odom0_queue_size: 10
    odom0_config: [false, false, false,
                   false, false, false,
                   true,  true,  false,
                   false, false, true,
                   false, false, false]

    odom1: /wheel/odometry_with_covariance
    odom1_queue_size: 10
    odom1_config: [false, false, false,
                   false, false, false,
                   true,  false, false,
                   false, false, false,
                   false, false, false]
