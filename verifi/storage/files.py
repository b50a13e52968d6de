"""Files that are either whole or absent, also while other processes use them."""

import errno
import logging
import os
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO, TypeVar

from ..core.errors import StateError
from ..core.progress import raise_if_cancelled

if sys.platform != "win32":
    import fcntl

log = logging.getLogger(__name__)

T = TypeVar("T")
Content = bytes | list[bytes | memoryview]
"""A file, whole or in pieces."""

PARTIAL = ".partial"

_PAUSE_SECONDS = 0.05
# A lock that is held for less than this is ordinary traffic.
_QUIET_SECONDS = 2.0
_REMINDER_SECONDS = 30.0
_MOVE_TRIES = 20

# Windows' error numbers. Moving onto an open file is "access denied", as it is onto a read-only one.
_SHARING_VIOLATIONS = (32, 33)
_ACCESS_DENIED = 5

_warned_of_modes = threading.Event()
_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


class InUseError(StateError):
    """Says that another process has a file locked or, on Windows, open, so a later try may succeed."""


def cannot_write(path: Path, error: OSError) -> StateError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        fix = "Free some space and start again: nothing was lost."
        return StateError(f"The disk that holds {path} is full.", fix)
    return StateError(f"Cannot write {path}: {error.strerror}.", "Choose a folder that you can write to.")


def make_folder(path: Path, *, private: bool = False) -> None:
    try:
        path.mkdir(mode=0o700 if private else 0o777, parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from error


def write_atomically(path: Path, content: Content, *, private: bool = False, durable: bool = True) -> None:
    """Replace a file in one step. A durable one also survives a power cut."""
    with replacing(path, private=private, durable=durable) as file:
        file.writelines([content] if isinstance(content, bytes | bytearray) else content)


@contextmanager
def replacing(path: Path, *, private: bool = False, durable: bool = True) -> Iterator[BinaryIO]:
    """A new file to fill, which takes the place of `path` unless the block raises."""
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    mode = 0o600 if private else 0o666
    # Keys are the files that are both.
    if private and durable:
        _warn_if_modes_are_ignored(path.parent)
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            if durable:
                file.flush()
                sync(file.fileno())
        move(partial, path)
        if durable:
            _sync_folder(path.parent)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def move(source: Path, target: Path) -> None:
    """Rename in one step. Windows refuses while either is open, as by a virus scanner, so try for a while."""
    for tries_left in reversed(range(_MOVE_TRIES)):
        try:
            source.replace(target)
            return
        except PermissionError as error:
            if getattr(error, "winerror", None) not in (*_SHARING_VIOLATIONS, _ACCESS_DENIED):
                raise
            if not tries_left:
                raise InUseError(
                    f"Cannot replace {target}: another program has it open, or it is read-only.",
                    "Close that program, and try again.",
                ) from error
            time.sleep(_PAUSE_SECONDS)


def delete(path: Path) -> None:
    """It may hold what a leaver was promised is gone, so a reader on Windows is waited for."""

    def attempt() -> None:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            if getattr(error, "winerror", None) in _SHARING_VIOLATIONS:
                raise InUseError(f"Another program has {path} open.", "Close it.") from error
            raise StateError(f"Cannot delete {path}: {error.strerror}.", "Check who owns it.") from error

    when_free(path, attempt)


def sync(descriptor: int) -> None:
    """Have an open file or folder reach the disk. On macOS, `fsync` leaves it in the drive's cache."""
    if sys.platform == "darwin":
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            # Network file systems lack it.
            if error.errno not in (errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY, errno.EINVAL):
                raise
    os.fsync(descriptor)


def sync_files(folder: Path, names: Iterable[str]) -> None:
    """Make files that are already written survive a power cut."""
    try:
        for name in names:
            with (folder / name).open("r+b") as file:
                sync(file.fileno())
        _sync_folder(folder)
    except OSError as error:
        raise cannot_write(folder, error) from error


def when_free(path: Path, attempt: Callable[[], T]) -> T:
    """Repeat an attempt for as long as it raises `InUseError`, and say now and then what holds it up."""
    began, next_reminder = time.monotonic(), _QUIET_SECONDS
    while True:
        with suppress(InUseError):
            return attempt()
        time.sleep(_PAUSE_SECONDS)
        raise_if_cancelled()
        waited, stop = time.monotonic() - began, _stop.get()
        if waited >= next_reminder:
            log.warning("%s is locked by another process. Waiting for it (%.0f s so far).", path, waited)
            next_reminder = waited + _REMINDER_SECONDS
        # A server that is stopping still writes its last files, so it waits out a brief lock.
        if waited >= _QUIET_SECONDS and stop and stop.is_set():
            raise StateError(
                f"Stopped while another process kept {path} locked.",
                "End that process and start again: nothing was lost.",
            )


@contextmanager
def waits_ending_on(stop: threading.Event) -> Iterator[None]:
    """Inside this block, setting `stop` makes this thread give up any long wait for a file."""
    token = _stop.set(stop)
    try:
        yield
    finally:
        _stop.reset(token)


def _sync_folder(folder: Path) -> None:
    if os.name != "posix":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


def _warn_if_modes_are_ignored(folder: Path) -> None:
    """On Windows a file gets its folder's permissions, which only a user's profile keeps private."""
    if sys.platform == "win32" and not _warned_of_modes.is_set():
        profile = os.environ.get("USERPROFILE")
        if not (profile and folder.resolve().is_relative_to(Path(profile).resolve())):
            _warned_of_modes.set()
            log.warning(
                "Windows ignores file modes, so whoever can read %s can read the keys in it. "
                "Keep state folders and invitations in your user folder, or restrict them with icacls.",
                folder,
            )
