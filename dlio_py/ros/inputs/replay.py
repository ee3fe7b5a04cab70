"""Paces a `ros2 bag play` that was started paused, so that no message is missed at the start or dropped later."""

from __future__ import annotations

import time
from collections.abc import Callable

from rclpy.client import Client
from rclpy.node import Node
from rclpy.task import Future

from dlio_py.ros.inputs.message_queue import MessageQueue

try:
    from rosbag2_interfaces.srv import Pause, Resume
except ImportError:  # then there is no player either
    Pause = Resume = None

_PAUSE_AT, _RESUME_AT = 15, 3  # scans that wait for the worker: more than the start-up holds back, and nearly none
_RETRY = 2.0  # s without an answer: DDS drops one if the player has not yet discovered who asked


class ReplayPacer:
    """Pauses the player while scans pile up, and resumes it afterwards, on the executor's thread.

    DDS announces a process's endpoints in order. So the player's topics are known once its services are, and it knows
    of the subscriptions once it answers a client that was made after them. That first call is a `pause`.
    """

    def __init__(
        self, node: Node, player: str, queue: MessageQueue, subscribe: Callable[[], None], on_end: Callable[[], None]
    ) -> None:
        self._node, self._queue, self._subscribe, self._on_end = node, queue, subscribe, on_end
        self._services = {False: (Pause, f"{player}/pause"), True: (Resume, f"{player}/resume")}
        self._presence = Resume and node.create_client(*self._services[True])
        self._clients: dict[bool, Client] = {}  # by whether the call makes it play
        self._call: tuple[bool, Future, float] | None = None
        self._plays: bool | None = None  # as last confirmed

    def poll(self) -> None:
        if not (self._presence and self._presence.service_is_ready()):
            if self._clients:
                self._end()
        elif not self._clients:
            self._subscribe()
            self._queue.is_paced = True
            self._clients = {plays: self._node.create_client(*service) for plays, service in self._services.items()}
        elif self._call is not None:
            self._await_answer(*self._call)
        else:
            plays = self._plays is not None and self._queue.waiting_scans <= (_PAUSE_AT if self._plays else _RESUME_AT)
            client = self._clients[plays]
            if plays != self._plays and client.service_is_ready():
                self._call = plays, client.call_async(client.srv_type.Request()), time.monotonic()

    def _await_answer(self, plays: bool, answer: Future, asked: float) -> None:
        if answer.done():
            self._plays, self._call = plays, None
        elif time.monotonic() - asked > _RETRY:
            self._clients[plays].remove_pending_request(answer)
            self._plays, self._call = None, None

    def _end(self) -> None:
        for client in self._clients.values():
            self._node.destroy_client(client)
        self._clients, self._call, self._plays = {}, None, None
        self._on_end()
