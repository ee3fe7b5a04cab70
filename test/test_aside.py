"""A job beside the main work is finished, or its failure is raised, and no process is left."""

import errno
import os
import signal
import time

import pytest

from dlio_py.common.errors import DlioError
from dlio_py.tools.aside import aside


@pytest.mark.parametrize("may_fork", [True, False])
def test_the_job_is_done_by_the_end_of_the_block(tmp_path, may_fork):
    with aside(lambda: (tmp_path / "by").write_text(str(os.getpid())), may_fork):
        pass
    assert ((tmp_path / "by").read_text() != str(os.getpid())) == may_fork


@pytest.mark.parametrize("error", [DlioError("Cannot write map.pgm"), OSError(errno.ENOSPC, "Full"), MemoryError()])
@pytest.mark.parametrize("may_fork", [True, False])
def test_its_error_is_raised_after_the_block(error, may_fork):
    def fail():
        raise error

    done = []
    with pytest.raises(type(error)) as raised, aside(fail, may_fork):
        done.append(True)
    assert raised.value.args == error.args and done


def test_a_killed_job_is_no_success():
    with pytest.raises(OSError, match="killed"), aside(lambda: os.kill(os.getpid(), signal.SIGKILL), True):
        pass


def test_an_error_in_the_block_ends_the_job(tmp_path):
    def linger():
        (tmp_path / "draft").write_text(str(os.getpid()))
        (tmp_path / "draft").rename(tmp_path / "by")
        time.sleep(600)

    with pytest.raises(KeyboardInterrupt), aside(linger, True):
        while not (tmp_path / "by").exists():
            time.sleep(0.01)
        raise KeyboardInterrupt
    assert not os.path.exists(f"/proc/{(tmp_path / 'by').read_text()}")


def test_it_runs_here_if_no_process_can_be_made(tmp_path, monkeypatch):
    def refuse():
        raise OSError(errno.EAGAIN, "Too many processes")

    monkeypatch.setattr(os, "fork", refuse)
    with aside((tmp_path / "done").touch, True):
        assert (tmp_path / "done").exists()
