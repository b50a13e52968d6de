"""Progress travels as log records, so that a terminal can draw bars and a log can keep plain lines."""

import logging
from typing import NamedTuple

from .cancellation import raise_if_cancelled

log = logging.getLogger("verifi.progress")


class Progress(NamedTuple):
    """Says how far some long work has got, for a command to show."""

    label: str
    done: int
    total: int
    detail: str


def report_progress(label: str, done: int, total: int, detail: str = "") -> None:
    """Say how far a piece of work is. Call it freely: whoever shows it thins it out."""
    raise_if_cancelled()
    progress = Progress(label, done, total, detail)
    log.info("%s %d/%d%s", label, done, total, detail and f", {detail}", extra={"progress": progress})
