"""The cache folder: downloaded data sets, and decoded files from which batches are read as needed."""

import contextlib
import hashlib
import io
import json
import logging
import math
import os
import shutil
import socket
import stat
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import platformdirs
from filelock import FileLock, Timeout
from numpy.typing import NDArray
from torch import Tensor

from ..core.errors import DataError, StateError
from ..core.progress import report_progress
from ..storage.files import cannot_write, make_folder, move, sync, write_atomically
from .source import Decoder, FileReader, UnreadableError

log = logging.getLogger("verifi.data")

_SILENCE_SECONDS = 60

MAX_FILE_BYTES = 2**30

# Raise it whenever a decoder's output changes.
_FORMAT = 2


def cache_folder() -> Path:
    return Path(os.environ.get("VERIFI_CACHE") or platformdirs.user_cache_path("verifi"))


def _locked(path: Path, work: str) -> contextlib.AbstractContextManager[object]:
    """Hold the lock beside `path`, and say so while another process has it."""
    make_folder(path.parent, private=True)
    lock = FileLock(path.with_name(f"{path.name}.lock"))
    while True:
        try:
            return lock.acquire(timeout=10)
        except Timeout:
            log.info("Waiting for another process to finish %s", work)


def downloaded(name: str, fetch: Callable[[str], object], advice: str) -> Path:
    """The folder that `fetch` fills. It appears only when whole."""
    folder = cache_folder() / name
    if folder.is_dir():
        return folder
    with _locked(folder, f"downloading {name}"):
        if not folder.is_dir():
            log.info("Downloading %s to %s", name, folder)
            partial = folder.with_name(f"{name}.partial")
            # The libraries' downloaders take no deadline.
            timeout_before = socket.getdefaulttimeout()
            socket.setdefaulttimeout(_SILENCE_SECONDS)
            try:
                partial.mkdir(exist_ok=True)
                with contextlib.redirect_stdout(io.StringIO()):
                    fetch(str(partial))
                move(partial, folder)
            except Exception as error:
                shutil.rmtree(partial, ignore_errors=True)
                why = " ".join(str(error).split())[:300]
                raise DataError(f"Cannot download {name}: {why}.", advice) from error
            finally:
                socket.setdefaulttimeout(timeout_before)
    return folder


class DecodedFiles:
    """Reads a cache file: one record for each decoded file, and then the reasons why some are blank."""

    def __init__(self, file: IO[bytes], decoder: FileReader, count: int, path: Path | None = None) -> None:
        self.path = path
        self._file = file
        self._decoder = decoder
        self._lock = threading.Lock()
        self._size = _record_size(decoder)
        weakref.finalize(self, file.close)
        file.seek(count * self._size)
        self.failures: dict[int, str] = {int(row): why for row, why in json.load(file).items()}

    def read(self, rows: Sequence[int]) -> NDArray[Any]:
        records = bytearray().join(self._record(row) for row in rows)
        return np.frombuffer(records, self._decoder.dtype).reshape(len(rows), *self._decoder.shape)

    def _record(self, row: int) -> bytes:
        # Not a memory map, whose pages would count as this process's memory.
        if hasattr(os, "pread"):
            return os.pread(self._file.fileno(), self._size, row * self._size)
        with self._lock:
            self._file.seek(row * self._size)
            return self._file.read(self._size)


@dataclass(frozen=True)
class DecodedInputs:
    """Turns the rows of a cache file into inputs, as its samples' `fetch`."""

    decoder: Decoder
    files: DecodedFiles

    def __call__(self, rows: Tensor) -> Tensor:
        return self.decoder.inputs(self.files.read(rows.tolist()))


def files_cached_from(root: Path, purposes: Iterable[tuple[FileReader, str]]) -> list[Path]:
    """Whatever the settings were. An earlier release noted no root, and its files are known by `purposes`."""
    slots = {_slot(*each) for each in purposes}
    for note in (cache_folder() / "decoded").glob("*.root"):
        noted = Path(os.fsdecode(note.read_bytes()))
        if noted.is_relative_to(root) or root.is_relative_to(noted):
            slots.add(note.with_suffix(""))
    endings = ("*.bin", "partial")
    return [
        path for slot in slots for ending in endings for path in slot.parent.glob(f"{slot.name}.{ending}")
    ]


def decoded_files(paths: Sequence[str], decoder: FileReader, purpose: str, root: Path) -> DecodedFiles:
    """The decoded files. A change to any of them replaces what was cached for the same purpose."""
    slot = _slot(decoder, purpose)
    path = slot.with_suffix(f".{_fingerprint(paths, decoder)}.bin")
    try:
        with _locked(slot, "reading the data"):
            if not (note := slot.with_suffix(".root")).exists():
                write_atomically(note, os.fsencode(root), durable=False)
            if (decoded := _reopened(path, decoder, len(paths))) is not None:
                return decoded
            for stale in slot.parent.glob(f"{slot.name}.*.bin"):
                stale.unlink()
            partial = slot.with_suffix(".partial")
            try:
                with partial.open("wb") as file:
                    _decode_all(paths, decoder, file)
                    sync(file.fileno())
                move(partial, path)
            finally:
                partial.unlink(missing_ok=True)
            return DecodedFiles(path.open("rb"), decoder, len(paths), path)
    except (OSError, StateError) as error:
        log.warning(
            "The cache cannot be used, so data is decoded at every start. Set VERIFI_CACHE. (%s)", error
        )
    try:
        scratch = tempfile.TemporaryFile()  # noqa: SIM115 (DecodedFiles closes it)
        _decode_all(paths, decoder, scratch)
    except OSError as error:
        raise cannot_write(Path(tempfile.tempdir or slot.parent), error) from error
    return DecodedFiles(scratch, decoder, len(paths))


def _slot(decoder: FileReader, purpose: str) -> Path:
    return cache_folder() / "decoded" / hashlib.sha256(ascii((purpose, decoder)).encode()).hexdigest()[:24]


def _reopened(path: Path, decoder: FileReader, count: int) -> DecodedFiles | None:
    try:
        return DecodedFiles(path.open("rb"), decoder, count, path)
    except (FileNotFoundError, ValueError):
        return None


def _record_size(decoder: FileReader) -> int:
    return math.prod(decoder.shape) * np.dtype(decoder.dtype).itemsize


def _fingerprint(paths: Sequence[str], decoder: FileReader) -> str:
    digest = hashlib.sha256(ascii((_FORMAT, decoder.calibration)).encode())
    for path in paths:
        try:
            status = Path(path).stat()
            facts: object = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        except OSError as error:
            facts = error.errno
        digest.update(ascii((Path(path).name, facts)).encode())
    return digest.hexdigest()[:24]


def _decode_all(paths: Sequence[str], decoder: FileReader, out: IO[bytes]) -> None:
    failures = {}
    for row, path in enumerate(paths):
        try:
            record = decode_file(Path(path), decoder).tobytes()
        except UnreadableError as error:
            failures[row] = str(error)
            record = bytes(_record_size(decoder))
        out.write(record)
        if row % 20 == 0 or row + 1 == len(paths):
            report_progress(f"Reading {decoder.kind}", row + 1, len(paths))
    out.write(json.dumps(failures).encode())
    out.flush()


def decode_file(path: Path, decoder: FileReader) -> NDArray[Any]:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise UnreadableError("it is not a regular file")
        if not status.st_size:
            raise UnreadableError("it is empty")
        if status.st_size > MAX_FILE_BYTES:
            raise UnreadableError(f"it has {status.st_size:,} bytes, and the limit is {MAX_FILE_BYTES:,}")
        with path.open("rb") as file:
            return decoder.decode(file).astype(decoder.dtype)
    except OSError as error:
        raise UnreadableError(f"it cannot be read: {error.strerror}") from error
