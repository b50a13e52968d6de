"""How a time is shown to people."""

from datetime import UTC, datetime


def time_in_words(time: datetime) -> str:
    """In UTC, so that a page reads the same wherever it is drawn."""
    time = time.astimezone(UTC)
    return f"{time.day} {time:%b %Y, %H:%M} UTC"
