"""Long work says how far it has got, and ends when it is asked to.

Progress travels as log records, so that a terminal can draw bars and a log can keep plain lines.
"""

import logging
import threading
from contextvars import ContextVar
from typing import NamedTuple

log = logging.getLogger("verifi.progress")

_NEVER = threading.Event()
STOP = ContextVar("STOP", default=_NEVER)
"""The event that cancels this thread's work: Ctrl-C sets a command's, and a connection's end its client's."""


class Progress(NamedTuple):
    """Says how far some long work has got, for a command to show."""

    label: str
    done: int
    total: int
    detail: str
    is_wait: bool = False
    """Its bar goes as soon as other work is reported."""


def report_progress(label: str, done: int, total: int, detail: str = "", *, is_wait: bool = False) -> None:
    """Say how far a piece of work is. Call it freely: whoever shows it thins it out."""
    raise_if_cancelled()
    progress = Progress(label, done, total, detail, is_wait)
    log.info("%s %d/%d%s", label, done, total, detail and f", {detail}", extra={"progress": progress})


def raise_if_cancelled() -> None:
    """Unwinds any thread as Ctrl-C does the main one, past every `except Exception`."""
    if STOP.get().is_set():
        raise KeyboardInterrupt
