"""A test fails at once, with the error, when a thread or a process that it has started dies.

A timer's signal does the looking, so it ends every kind of wait, also one inside the product.
"""

import signal
import sys
import threading
import traceback
from concurrent.futures import Future, wait
from contextlib import contextmanager

import pytest

# Only a test that hangs waits this long.
PATIENCE = 300
LOOK_SECONDS = 0.1

_watched = []


def watch(started):
    """Its `cause_of_death()` is None for as long as all is well."""
    _watched.append(started)
    _look_every(LOOK_SECONDS)


def unwatch(started):
    """From here on, how it ends is the test's own business."""
    _watched[:] = [each for each in _watched if each is not started]


def look(*_):
    if causes := [cause for each in _watched if (cause := each.cause_of_death())]:
        _watched.clear()
        pytest.fail("\n\n".join(causes))


def give_up(what):
    """Whatever hangs shows where."""
    frames = sys._current_frames()
    stacks = [
        f"{thread.name}:\n{''.join(traceback.format_stack(frames[thread.ident]))}"
        for thread in threading.enumerate()
        if thread.ident in frames
    ]
    pytest.fail("\n".join([f"{what} within {PATIENCE} s.", *stacks, *map(str, _watched)]))


@contextmanager
def watching():
    """conftest.py puts this around a test's set-up and its body, so that pytest itself is left in peace."""
    _look_every(LOOK_SECONDS if _watched else 0)
    try:
        yield
    finally:
        _look_every(0)
    look()


def unwatch_all():
    _look_every(0)
    _watched.clear()


def _look_every(seconds):
    # Windows has no such timer. There, only `until` looks.
    if hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread():
        if seconds:
            signal.signal(signal.SIGALRM, look)
        signal.setitimer(signal.ITIMER_REAL, seconds, seconds)


class Background(Future):
    """A call on a thread of its own. It is watched until its result is asked for, unless it `may_fail`."""

    def __init__(self, function, *arguments, may_fail=False, **options):
        super().__init__()
        self._name = getattr(function, "__name__", repr(function))
        self._stop = options.get("stop")
        if not may_fail:
            watch(self)
        threading.Thread(
            target=self._run, args=(function, arguments, options), name=self._name, daemon=True
        ).start()

    def _run(self, function, arguments, options):
        try:
            self.set_result(function(*arguments, **options))
        except BaseException as error:
            self.set_exception(error)

    def cause_of_death(self):
        if self.done() and (error := super().exception()):
            return f"The thread of {self._name} died:\n{''.join(traceback.format_exception(error))}"
        return None

    def exception(self, timeout=None):
        unwatch(self)
        if not wait([self], timeout or PATIENCE).done:
            give_up(f"{self._name} did not end")
        return super().exception()

    def result(self, timeout=None):
        self.exception(timeout)
        return super().result()

    def ask_to_stop(self):
        self._stop.set()

    def stop(self):
        self.ask_to_stop()
        return self.result()
