"""Real rclpy over real DDS, on the loopback of a network namespace of its own where the user may make one."""

import contextlib
import ctypes
import fcntl
import importlib.util
import os
import socket
import struct

import pytest

CLONE_NEWNET, SIOCSIFFLAGS, IFF_UP = 0x40000000, 0x8914, 1


class Unavailable(pytest.Module):
    def collect(self):
        pytest.skip("no rclpy: source ROS 2, or use Python 3.11 or 3.12 on x86-64 Linux, for which it has wheels")


def pytest_pycollect_makemodule(module_path, parent):
    return None if importlib.util.find_spec("rclpy") else Unavailable.from_parent(parent, path=module_path)


@contextlib.contextmanager
def private_network():
    """Holds for this thread, and for the threads and processes that it starts meanwhile."""
    libc = ctypes.CDLL(None)
    with open("/proc/thread-self/ns/net") as original:
        is_private = libc.unshare(CLONE_NEWNET) == 0
        if is_private:
            with socket.socket() as control:
                fcntl.ioctl(control, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
        try:
            yield
        finally:
            if is_private:
                libc.setns(original.fileno(), CLONE_NEWNET)


@pytest.fixture(scope="module")
def ros(tmp_path_factory):
    import rclpy
    from rclpy.signals import SignalHandlerOptions

    with pytest.MonkeyPatch.context() as patch, private_network():
        patch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
        if os.environ.get("ROS_DISTRO") == "humble":
            patch.setenv("ROS_LOCALHOST_ONLY", "1")
        patch.setenv("ROS_DOMAIN_ID", str(1 + os.getpid() % 100))  # shared memory crosses network namespaces
        patch.setenv("ROS_PYTHON_CHECK_FIELDS", "1")
        patch.setenv("ROS_LOG_DIR", str(tmp_path_factory.mktemp("log")))
        patch.delenv("ROS_STATIC_PEERS", raising=False)
        patch.delenv("ROS_DISCOVERY_SERVER", raising=False)
        rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
        yield
        rclpy.shutdown()


@pytest.fixture
def probe(ros, tmp_path):
    from harness import Probe

    with Probe(tmp_path) as probe:
        yield probe
