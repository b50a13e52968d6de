"""Starts `verifi` commands as forks of a process that has done their imports, which saves each seconds.

A command still gets signals. One in the background also ends through Python's whole shutdown.
"""

import atexit
import gc
import json
import os
import pkgutil
import runpy
import select
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path

PACKAGES = ("client", "server", "strategies", "markers", "data", "learning", "reports", "api", "cli")
LIBRARIES = ("matplotlib.figure", "matplotlib.backends.backend_svg")
# Python and the libraries read these as they start, so a test that changes one gets a new process.
READ_AT_START = ("PYTHON", "OMP_", "CUDA_", "TORCH_", "GRPC_", "MPL", "LC_", "LANG", "TMP")

_usual_start = {}
_hasty_status = []


def _start():
    return {key: value for key, value in os.environ.items() if key.startswith(READ_AT_START)}


def note_usual_start():
    # It sets gRPC's variables.
    import_module("verifi.transport")
    _usual_start.update(_start())


def is_possible():
    # Elsewhere, a fork of a process that has loaded PyTorch is not safe.
    return sys.platform == "linux" and _start() == _usual_start


def run(arguments, timeout, cwd=None, program=None):
    """Stands in for `subprocess.run`."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        process = Forked(arguments, out, errors, cwd, program, hasty=True)
        try:
            status = process.wait(timeout)
        finally:
            process.kill()
        out.seek(0)
        errors.seek(0)
        return subprocess.CompletedProcess(arguments, status, out.read(), errors.read())


class Forked:
    """Stands in for the `Popen` of a command that leads its own session, and writes to two files.

    A `program` is Python's text, to be run in place of `verifi`. A `hasty` process ends after its
    exit handlers, since taking the libraries apart costs ten times as much as a quick command.
    """

    def __init__(self, arguments, out, errors, cwd=None, program=None, hasty=False):
        self.returncode = None
        self._news, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        request = json.dumps(
            [program, hasty, list(map(str, arguments)), str(Path(cwd or ".").resolve()), dict(os.environ)]
        )
        with theirs:
            files = [each.fileno() for each in (theirs, out, errors)]
            socket.send_fds(_fork_server().requests, [request.encode()], files)
        self.pid = int(self._news.recv(32))

    def __del__(self):
        self._news.close()

    def poll(self, timeout=0):
        if self.returncode is None and select.select([self._news], [], [], timeout)[0]:
            # It stays there, since the timer of watching.py may poll in the middle of this.
            self.returncode = int(self._news.recv(32, socket.MSG_PEEK))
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
        # Each command puts its own test's stand-ins in place.
        plain = {key: value for key, value in os.environ.items() if not key.startswith("VERIFI_")}
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", __file__], stdin=theirs, stdout=subprocess.DEVNULL, env=plain
            )


@cache
def _fork_server():
    return _ForkServer()


def _serve():
    """Returns only in a command's process, with what it needs to begin."""
    requests = socket.socket(fileno=os.dup(0))
    with Path(os.devnull).open() as nothing:
        os.dup2(nothing.fileno(), 0)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        request, files, _, _ = socket.recv_fds(requests, 1 << 20, 3)
        if not request:
            os._exit(0)
        news, *outputs = files
        if os.fork() == 0:
            requests.close()
            _fork_and_report(news)
            return outputs, *json.loads(request)
        for each in files:
            os.close(each)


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


def _import_ahead():
    """All that a command may need. Tests of what it imports itself start a new process."""
    for name in ("verifi.lab.simulation", *LIBRARIES):
        import_module(name)
    for package in PACKAGES:
        path = import_module(f"verifi.{package}").__path__
        for module in pkgutil.iter_modules(path):
            if module.name != "main" and "flower" not in module.name:
                import_module(f"verifi.{package}.{module.name}")
    gc.freeze()


def _run(outputs, program, hasty, arguments, folder, environment):
    for number, each in enumerate(outputs, 1):
        os.dup2(each, number)
        os.close(each)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    import_module("stand_ins").put_in_place()
    sys.argv[1:] = arguments
    try:
        if program:
            exec(program, {"__name__": "__main__"})
        else:
            runpy.run_module("verifi.cli.main", run_name="__main__", alter_sys=True)
        sys.exit(0)
    except SystemExit as end:
        if hasty and isinstance(end.code, int):
            _hasty_status.append(end.code)
        raise


def _end_if_hasty():
    for status in _hasty_status:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)


if __name__ == "__main__":
    # A Ctrl-C for pytest must not take the exit statuses with it: the fixtures still stop their commands.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # The first to be registered is the last to run.
    atexit.register(_end_if_hasty)
    _import_ahead()
    _run(*_serve())
