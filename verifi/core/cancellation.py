"""Has moved to `progress`."""

from .progress import raise_if_cancelled

__all__ = ["raise_if_cancelled"]
