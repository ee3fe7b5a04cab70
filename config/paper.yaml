# The method as the D-LIO paper has it. It needs more time and memory than the default, and is less accurate.
/**:
  ros__parameters:
    registration:
      residual: field  # the field's own value, under a Cauchy loss whose scale grows with the range
      points: 5000
    imu:
      estimate_time_offset: false
    map:
      cell_size: 0.05
      mask_bits: 64
      truncation_cells: 10  # 0.5 m
      keyframe_distance: 0.5
      keyframe_angle: 15.0
      carve: false
    scan:
      max_range: 50.0
