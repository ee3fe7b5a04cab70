"""Services as coroutines on the executor's thread, which hand their work to the worker or to a thread of its own."""

from __future__ import annotations

import threading
from collections.abc import Awaitable, Callable
from typing import Any

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.node import Node
from rclpy.task import Future

from dlio_py.common.errors import DlioError
from dlio_py.ros.worker import T, Worker, fulfil


class Calls:
    """One call is served at a time, so that none sees another's change half made."""

    def __init__(self, node: Node, worker: Worker) -> None:
        self._node, self._worker, self._group = node, worker, MutuallyExclusiveCallbackGroup()
        self._threads: list[threading.Thread] = []

    def offer(self, kind: type, name: str, action: Callable[[Any], Awaitable[str]]) -> None:
        """A service whose answer has `success` and `message`. `action` returns the message, or raises DlioError."""

        async def answer(request: Any, response: Any) -> Any:
            try:
                response.message, response.success = await action(request), True
            except DlioError as error:
                response.message = str(error)
            return response

        self.offer_own(kind, name, answer)

    def offer_own(self, kind: type, name: str, answer: Callable[[Any, Any], Awaitable[Any]]) -> None:
        self._node.create_service(kind, name, answer, callback_group=self._group)

    def on_worker(self, action: Callable[[], object]) -> Future:
        """Runs it between two scans."""
        if not self._worker.is_ready:
            raise DlioError("The node is still compiling its kernels. Call again once it is ready.")
        future = Future()
        self._worker.queue.request(lambda: fulfil(future, action))
        return future

    def wait_for_worker(self, action: Callable[[], T]) -> T:
        """For work that runs `aside`, on the worker, or once the worker has ended."""
        is_own = threading.current_thread() is self._worker or not self._worker.is_alive()
        return action() if is_own else self._worker.ask(action)

    def aside(self, action: Callable[[], object]) -> Future:
        """Runs it beside the odometry."""
        future = Future()
        self._threads = [thread for thread in self._threads if thread.is_alive()]
        self._threads.append(threading.Thread(target=fulfil, args=(future, action), name="dlio call"))
        self._threads[-1].start()
        return future

    def finish(self) -> None:
        for thread in self._threads:
            thread.join()
