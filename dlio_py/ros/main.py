"""The `dlio_node` command. Exit status: 0 after SIGINT or SIGTERM, 2 for bad input, 4 if the map was not saved."""

from __future__ import annotations

import os
import signal
import sys
import threading

from dlio_py.common.errors import DlioError
from dlio_py.common.heap import keep_freed_memory

NOT_SAVED = 4  # as `dlio run` says that a result is missing
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_SWITCH_INTERVAL = 0.001  # s; Python's 5 ms would let one thread keep the other from its message


def main() -> int:
    stopping = threading.Event()
    for number in _STOP_SIGNALS:  # before the imports, which take a second
        signal.signal(number, lambda *_: stopping.set())
    keep_freed_memory()
    sys.setswitchinterval(_SWITCH_INTERVAL)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # on small matrices, more threads only take a core from DDS
    try:
        return _spin(stopping)
    except DlioError as error:
        print(f"dlio_node: {error}", file=sys.stderr)
        return 2
    except ModuleNotFoundError as error:
        fix = "Source your ROS 2 installation, and install the Python packages as docs/install.md says."
        print(f"dlio_node: {sys.executable} cannot import {error.name}. {fix}", file=sys.stderr)
        return 2
    finally:
        for number in _STOP_SIGNALS:  # Ctrl-C comes twice under `ros2 launch`
            signal.signal(number, signal.SIG_IGN)


def _spin(stopping: threading.Event) -> int:
    import rclpy
    from rclpy.signals import SignalHandlerOptions

    from dlio_py.ros.node import DlioNode

    try:
        # rclpy's own handlers would shut the context down under the worker's feet.
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise DlioError(f"ROS cannot start: {error}\nCheck the arguments after --ros-args.") from None
    node = DlioNode()
    while not (stopping.is_set() or node.is_finalized) and node.worker.failure is None:
        node.callbacks.spin_round()
    has_ended = node.worker.stop()
    is_saved = not has_ended or node.close()
    node.end_backend()
    node.callbacks.shutdown()
    node.destroy_node()
    rclpy.try_shutdown()
    if node.worker.failure is not None:
        raise node.worker.failure
    if not has_ended:
        os._exit(0)  # the interpreter cannot be taken down safely while LLVM runs on another thread
    return 0 if is_saved else NOT_SAVED


if __name__ == "__main__":
    sys.exit(main())
