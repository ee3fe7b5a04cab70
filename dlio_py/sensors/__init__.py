"""From driver messages to clean samples and sweeps. Messages are duck-typed: rclpy's and rosbags' both serve."""
