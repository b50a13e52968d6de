"""Starts `verifi` commands as forks of a process that has imported PyTorch, which saves each of them seconds.

A command still imports the product and Flower itself, gets signals, and ends through Python's usual shutdown.
"""

import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from functools import lru_cache
from importlib import import_module
from pathlib import Path

LIBRARIES = ("torch", "numba", "scipy.linalg")
# Python, those libraries and sitecustomize.py read these as they start, so each set has its own fork server.
READ_AT_START = ("PYTHON", "OMP_", "CUDA_", "NUMBA_", "TORCH_", "LC_", "LANG", "TMP", "VERIFI_TEST_")


class Forked:
    """Stands in for the `Popen` of a command that leads its own session, and appends its output to a file."""

    def __init__(self, log, arguments):
        self.returncode = None
        self._news, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        request = json.dumps([list(map(str, arguments)), str(Path.cwd()), dict(os.environ)])
        start_up = frozenset(each for each in os.environ.items() if each[0].startswith(READ_AT_START))
        with theirs:
            socket.send_fds(
                _fork_server(start_up).requests, [request.encode()], [theirs.fileno(), log.fileno()]
            )
        self.pid = int(self._news.recv(32))

    def poll(self, timeout=0):
        if self.returncode is None and select.select([self._news], [], [], timeout)[0]:
            with self._news:
                self.returncode = int(self._news.recv(32))
        return self.returncode

    def wait(self, timeout=None):
        if self.poll(timeout) is None:
            raise subprocess.TimeoutExpired("verifi", timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


class _ForkServer:
    """Runs this file as a process, which ends when `requests` is closed."""

    def __init__(self):
        self.requests, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", __file__], stdin=theirs, stdout=subprocess.DEVNULL
            )


@lru_cache(maxsize=3)
def _fork_server(start_up):
    return _ForkServer()


def _serve():
    """Returns only in a command's process, with what it needs to begin."""
    requests = socket.socket(fileno=os.dup(0))
    with Path(os.devnull).open() as nothing:
        os.dup2(nothing.fileno(), 0)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        request, files, _, _ = socket.recv_fds(requests, 1 << 20, 2)
        if not request:
            os._exit(0)
        news, log = files
        if os.fork() == 0:
            requests.close()
            _fork_and_report(news)
            return log, *json.loads(request)
        os.close(news)
        os.close(log)


def _fork_and_report(news):
    """Only a parent learns an exit status, so each command has one that waits for nothing else."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    if command := os.fork():
        with suppress(BrokenPipeError):
            os.write(news, b"%d" % os.waitstatus_to_exitcode(os.waitpid(command, 0)[1]))
        os._exit(0)
    os.setsid()
    # A shell that runs the tests in the background has them ignore Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.write(news, b"%d" % os.getpid())
    os.close(news)


def _run(log, arguments, folder, environment):
    os.dup2(log, 1)
    os.dup2(log, 2)
    os.close(log)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv[1:] = arguments
    runpy.run_module("verifi.cli.main", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    # A Ctrl-C for pytest must not take the exit statuses with it: the fixtures still stop their commands.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for library in LIBRARIES:
        import_module(library)
    _run(*_serve())
