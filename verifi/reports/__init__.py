"""Pages and charts, made from records. This module is light, so that it can guard the others' import."""

import logging
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

log = logging.getLogger(__name__)


def spelled_out(text: str) -> str:
    """Other people's control characters must not steer a terminal, or reverse the direction of writing."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cf", "Cs") else c for c in text)


def time_in_words(time: datetime) -> str:
    """In UTC, so that a page reads the same wherever it is drawn."""
    time = time.astimezone(UTC)
    return f"{time.day} {time:%b %Y, %H:%M} UTC"


@contextmanager
def tolerating_failure(folder: Path, page: str = "report") -> Iterator[None]:
    """Whatever goes wrong in drawing must not stop a server, or cost a leaver its receipt."""
    try:
        yield
    except Exception as error:
        log.warning("The %s could not be drawn (%r). `verifi report %s` tries again.", page, error, folder)
