"""Ctrl-C, which a terminal sends to the whole process group, while worker processes start or work."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import pytest
from helpers import ROOT

psutil = pytest.importorskip("psutil")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="needs process groups")]

# The fit is replaced by work that never ends, but for its first item.
SCRIPT = """
import os, signal, time
from gcr_cli.cli import main
from gcr_cli.execution.processes import on_processes

def work(**_):
    print(flush=True)
    for _ in on_processes(time.sleep, [0] + [600] * 8, 2):
        {between_results}

signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background inherits SIG_IGN
main.gcr.main = work
main.run()
"""


@contextlib.contextmanager
def ending_quietly(between_results="pass"):
    command = subprocess.Popen(
        [sys.executable, "-c", SCRIPT.format(between_results=between_results)],
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        command.stdout.readline()
        yield command
        output, errors = command.communicate(timeout=60)  # every child holds the pipes, so this waits for them all
    except BaseException:
        os.killpg(command.pid, signal.SIGKILL)
        raise
    assert (command.returncode, output, errors) == (130, "", "Interrupted.\n")


@pytest.mark.parametrize("children, seconds", [(0, 0), (1, 0), (3, 0), (4, 0), (4, 0.05), (4, 0.3)])
def test_ctrl_c_while_workers_start(children, seconds):
    """The first two children are resource trackers."""
    with ending_quietly() as command:
        deadline = time.monotonic() + 60
        while len(psutil.Process(command.pid).children()) < children:
            assert time.monotonic() < deadline
            time.sleep(0.001)
        time.sleep(seconds)
        os.killpg(command.pid, signal.SIGINT)


def test_ctrl_c_between_two_results():
    with ending_quietly("os.killpg(0, signal.SIGINT); time.sleep(600)"):
        pass
