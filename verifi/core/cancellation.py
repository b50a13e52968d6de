"""Cooperative cancellation: long work checks now and then whether its thread has been asked to end."""

import threading
from contextlib import suppress


class _Cancelled(BaseException):
    """Unwinds a thread as KeyboardInterrupt does the main one, past every `except Exception`."""


class CancellableThread(threading.Thread):
    """Runs work that another thread can end, at its next `raise_if_cancelled`, by setting `cancelled`."""

    cancelled = False

    def run(self) -> None:
        with suppress(_Cancelled):
            super().run()


def raise_if_cancelled() -> None:
    if _is_cancelled(threading.current_thread()):
        raise _Cancelled


def cancelled_work_still_runs() -> bool:
    return any(map(_is_cancelled, threading.enumerate()))


def _is_cancelled(thread: threading.Thread) -> bool:
    return isinstance(thread, CancellableThread) and thread.cancelled
