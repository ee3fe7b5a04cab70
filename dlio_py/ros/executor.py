"""Serves a node's callbacks.

For each message, rclpy's executor inspects every timer and service, which at IMU rate costs more than the odometry.
So subscriptions are served here, and it gets its turn once a round. That takes rclpy's private wait set and
`take_message`. They are tried at the start; where they do not work, rclpy's executor does everything.
"""

from __future__ import annotations

import time
from contextlib import ExitStack, suppress
from typing import Any

from rclpy.executors import SingleThreadedExecutor, TimeoutException
from rclpy.node import Node
from rclpy.subscription import Subscription

_ROUND = 0.1  # s that a timer or a service may have to wait


class Executor:
    """Waits for one node's callbacks on the calling thread. Only timers and services may change its subscriptions."""

    def __init__(self, node: Node) -> None:
        self._node, self._others, self._is_direct = node, SingleThreadedExecutor(), True
        self._others.add_node(node)

    def try_direct_access(self) -> None:
        """Call once, when the node has a subscription."""
        try:
            self._serve_subscriptions(0.0)
            for subscription in self._node.subscriptions:
                self.deliver_waiting(subscription)
        except (ImportError, AttributeError, TypeError) as error:
            self._is_direct = False
            self._node.get_logger().warning(
                f"This release of rclpy has other internals than expected ({error}). The node works, but takes more "
                "CPU time. Update dlio_py."
            )

    def spin_round(self) -> None:
        if not self._is_direct:
            self._others.spin_once(timeout_sec=_ROUND)
            return
        end = time.monotonic() + _ROUND
        with suppress(TimeoutException):
            while True:
                handler, *_ = self._others.wait_for_ready_callbacks(timeout_sec=0)
                handler()
                if (error := handler.exception()) is not None:
                    raise error
        self._serve_subscriptions(end)

    def take_waiting(self, subscription: Subscription) -> list[Any]:
        """The messages that are yet to be delivered. Topics take turns, one message each, so a fast one lags."""
        messages: list[Any] = []
        if self._is_direct:
            with subscription.handle:
                while (taken := _take(subscription)) is not None:
                    messages.append(taken[0])
                    if len(messages) >= subscription.qos_profile.depth:
                        break
        return messages

    def deliver_waiting(self, subscription: Subscription) -> None:
        for message in self.take_waiting(subscription):
            subscription.callback(message)

    def shutdown(self) -> None:
        self._others.shutdown()

    def _serve_subscriptions(self, end: float) -> None:
        from rclpy.impl.implementation_singleton import rclpy_implementation

        subscriptions, context = list(self._node.subscriptions), self._node.context.handle
        handles = [subscription.handle for subscription in subscriptions]
        with ExitStack() as in_use:
            for handle in (context, *handles):
                in_use.enter_context(handle)
            wait_set = rclpy_implementation.WaitSet(len(handles), 0, 0, 0, 0, 0, context)
            while True:
                wait_set.clear_entities()
                places = list(map(wait_set.add_subscription, handles))
                wait_set.wait(max(int((end - time.monotonic()) * 1e9), 0))
                for place, subscription in zip(places, subscriptions, strict=True):
                    if wait_set.is_ready("subscription", place) and (taken := _take(subscription)) is not None:
                        subscription.callback(taken[0])
                if time.monotonic() >= end:
                    return


def _take(subscription: Subscription) -> tuple[Any, Any] | None:
    """A message, and facts about it. The handle must be in use."""
    return subscription.handle.take_message(subscription.msg_type, subscription.raw)
