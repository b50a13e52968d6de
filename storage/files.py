"""Files that are either whole or absent."""

import errno
import os
import uuid
from collections.abc import Iterable
from pathlib import Path

from ..protocol.errors import StateError

PARTIAL = ".partial"


def cannot_write(path: Path, error: OSError) -> StateError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return disk_full(path)
    return StateError(f"Cannot write {path}: {error.strerror}.", "Choose a folder that you can write to.")


def disk_full(path: Path) -> StateError:
    return StateError(
        f"The disk that holds {path} is full.", "Free some space and start again: nothing was lost."
    )


def make_folder(path: Path, *, private: bool = False) -> None:
    try:
        path.mkdir(mode=0o700 if private else 0o777, parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from error


def write_atomically(path: Path, content: bytes, *, private: bool = False, durable: bool = True) -> None:
    """Replace a file in one step. A durable one also survives a power cut."""
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    mode = 0o600 if private else 0o666
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
        if durable:
            _sync_folder(path.parent)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        if partial.exists():
            partial.unlink()


def sync_files(folder: Path, names: Iterable[str]) -> None:
    """Make files that are already written survive a power cut."""
    try:
        for name in names:
            with (folder / name).open("r+b") as file:
                os.fsync(file.fileno())
        _sync_folder(folder)
    except OSError as error:
        raise cannot_write(folder, error) from error


def _sync_folder(folder: Path) -> None:
    if os.name != "posix":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
