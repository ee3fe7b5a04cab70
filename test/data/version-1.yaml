# Every parameter of the first release. This file must load for good: never edit it.
/**:
  ros__parameters:
    lidars:
      front: {topic: /points, translation: [0.1, 0, 0.2], rotation_xyzw: [0, 0, 0, 1], time_offset: 0.01}
    imu:
      topic: /imu
      accel_unit: g
      gyro_unit: deg/s
      gyro_noise: 1e-3
      accel_noise: 0.01
      estimate_time_offset: false
    frames: {base: base_link, odom: local, map: site}
    scan: {min_range: 1, max_range: 80, body_min: [-1, -1, -1], body_max: [1, 1, 1]}
    registration: {residual: field, points: 2000}
    map:
      cell_size: 0.2
      mask_bits: 16
      truncation_cells: 4
      window_radius: 90
      keyframe_distance: 0.1
      keyframe_angle: 2
      carve: false
      path: site.dlio
      initial_pose: [1, 2, 0, 90]
      save_directory: maps
      save_on_exit: true
    slice: {height: 0.5, extent: 10}
    grid: {min_height: 0.1, max_height: 2}
    node: {publish_tf: false}
