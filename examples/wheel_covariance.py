"""Passes wheel odometry on as `<topic>_with_covariance`, with a least variance for its twist.

diff_drive_controller reports a covariance of zero unless one is configured. robot_localization takes that for a perfect
sensor, and follows the wheels alone, also when they slip.
"""

from contextlib import suppress

import rclpy
from nav_msgs.msg import Odometry
from rclpy.executors import ExternalShutdownException
from rclpy.qos import qos_profile_sensor_data


def main():
    rclpy.init()
    node = rclpy.create_node("wheel_covariance")
    topic = node.declare_parameter("topic", "wheel/odometry").value
    variance = node.declare_parameter("sigma", 0.05).value ** 2
    publisher = node.create_publisher(Odometry, f"{topic}_with_covariance", 10)

    def pass_on(message):
        for diagonal in range(0, 36, 7):
            message.twist.covariance[diagonal] = max(message.twist.covariance[diagonal], variance)
        publisher.publish(message)

    node.create_subscription(Odometry, topic, pass_on, qos_profile_sensor_data)
    node.get_logger().info(f"Ready: passing on {topic}.")
    with suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(node)


if __name__ == "__main__":
    main()
