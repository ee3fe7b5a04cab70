# What Nav2's own parameters lack for dlio. Lay it over them with merge_parameters.py: see docs/consumers.md.
# It assumes that base_link is on the floor. A costmap takes heights in its own frame, so it suits level sites.
bt_navigator:
  ros__parameters:
    odom_topic: /dlio/odom
controller_server:
  ros__parameters:
    odom_topic: /dlio/odom
velocity_smoother:
  ros__parameters:
    odom_topic: /dlio/odom
docking_server:
  ros__parameters:
    odom_topic: /dlio/odom
following_server:
  ros__parameters:
    odom_topic: /dlio/odom

# Without a source that delivers, the collision monitor stops the robot.
collision_monitor:
  ros__parameters:
    base_frame_id: base_link
    observation_sources: [cloud]
    cloud:
      type: pointcloud
      topic: /dlio/cloud
      min_height: 0.15
      max_height: 1.8
      enabled: true

local_costmap:
  local_costmap:
    ros__parameters:
      voxel_layer:
        origin_z: -0.4  # rays start at base_link, which must stay inside the voxels
        z_resolution: 0.14
        observation_sources: obstacles free_space
        obstacles: &obstacles
          topic: /dlio/cloud
          data_type: PointCloud2
          sensor_frame: base_link  # the cloud is in odom, whose origin is no sensor's
          min_obstacle_height: 0.15
          max_obstacle_height: 1.8
          marking: true
          clearing: false
        free_space: &free_space
          topic: /dlio/cloud
          data_type: PointCloud2
          sensor_frame: base_link
          min_obstacle_height: -0.3  # rays to the floor clear too
          max_obstacle_height: 1.8
          marking: false
          clearing: true

global_costmap:
  global_costmap:
    ros__parameters:
      obstacle_layer:
        observation_sources: obstacles free_space
        obstacles: *obstacles
        free_space: *free_space
