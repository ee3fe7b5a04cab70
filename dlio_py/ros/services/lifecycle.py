"""The states of a managed node. Only an active one hears its sensors and publishes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from lifecycle_msgs.srv import ChangeState
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn


class ManagedNode(LifecycleNode):
    """A subclass fills in what happens at the three transitions that do something."""

    is_active = is_finalized = False

    def __init__(self, name: str) -> None:
        super().__init__(name)
        for service in self.services:
            if service.srv_type is ChangeState:
                service.callback = _refusing(service.callback)

    def start_working(self) -> None: ...

    def stop_working(self) -> None: ...

    def forget(self) -> bool:
        """Whether it could."""
        return True

    def on_activate(self, state: Any) -> TransitionCallbackReturn:
        self.is_active = True
        self.start_working()
        return TransitionCallbackReturn.SUCCESS

    def on_deactivate(self, state: Any) -> TransitionCallbackReturn:
        self.is_active = False
        self.stop_working()
        return TransitionCallbackReturn.SUCCESS

    def on_cleanup(self, state: Any) -> TransitionCallbackReturn:
        return TransitionCallbackReturn.SUCCESS if self.forget() else TransitionCallbackReturn.FAILURE

    def on_shutdown(self, state: Any) -> TransitionCallbackReturn:
        self.is_finalized = True
        return self.on_deactivate(state)


def _refusing(change_state: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Up to Jazzy, rclpy raises if a transition is not possible in this state, which would end the node."""

    def answer(request: Any, response: Any) -> Any:
        try:
            return change_state(request, response)
        except RuntimeError:
            return response

    return answer
