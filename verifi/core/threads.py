"""Gives work on a large model to a second core, which would idle while members wait for a commit."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from typing import TypeVar

T = TypeVar("T")

_LARGE_MODEL = 1 << 20


@contextmanager
def meanwhile(work: Callable[[], T], values: int) -> Iterator[Callable[[], T]]:
    """Gives the function that returns the work's result. For few `values`, that also does the work."""
    with ThreadPoolExecutor(1) as threads:
        if values > _LARGE_MODEL:
            # No thread starts once Python exits. The context has NumPy's `errstate`.
            with suppress(RuntimeError):
                work = threads.submit(copy_context().run, work).result
        yield work
