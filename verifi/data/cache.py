"""Turns files into arrays of one shape, which the cache folder keeps beside downloaded data sets."""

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
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any, ClassVar, Literal, Protocol, Self

import numpy as np
import platformdirs
import torch
from filelock import FileLock, Timeout
from numpy.typing import NDArray
from torch import Tensor

from ..core.config import DataConfig
from ..core.errors import DataError, StateError
from ..core.progress import report_progress
from ..storage.files import cannot_write, make_folder, move, sync, write_atomically

log = logging.getLogger("verifi.data")

_SILENCE_SECONDS = 60

MAX_FILE_BYTES = 2**30

# Raise it whenever a decoder's output changes.
_FORMAT = 2


Sampling = tuple[int | None, int] | None
"""The limit and the seed, if only some files are decoded."""


class UnreadableError(Exception):
    """Says why one file is skipped."""


class FileReader(Protocol):
    """Turns one file into an array of a fixed shape. Its `repr` names its slot in the cache."""

    kind: ClassVar[Literal["images", "audio"]]
    dtype: ClassVar[str]

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def scale(self) -> object:
        """What else its output depends on."""
        return None

    def decode(self, file: io.BufferedReader) -> NDArray[Any]: ...

    def inputs(self, batch: NDArray[Any]) -> Tensor:
        return torch.from_numpy(batch)


class Decoder(FileReader, Protocol):
    """Turns one file into a sample."""

    suffixes: ClassVar[frozenset[str]]
    value_range: ClassVar[tuple[float, float]]

    @classmethod
    def of(cls, data: DataConfig) -> Self: ...

    def takes(self, path: Path) -> bool:
        return path.suffix.lower() in self.suffixes

    def scaled_for(self, paths: Sequence[str], measure: "Measure") -> tuple[Self, list[str]]:
        """The decoder that suits all of these files, and any warnings."""
        return self, []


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

    def __init__(self, file: IO[bytes], reader: FileReader, count: int, path: Path | None = None) -> None:
        self.reader, self.path = reader, path
        self._file, self._lock = file, threading.Lock()
        self._size = math.prod(reader.shape) * np.dtype(reader.dtype).itemsize
        weakref.finalize(self, file.close)
        file.seek(count * self._size)
        self.failures: dict[int, str] = {int(row): why for row, why in json.load(file).items()}

    def __call__(self, rows: Tensor) -> Tensor:
        """As its samples' `fetch`."""
        return self.reader.inputs(self.read(rows.tolist()))

    def read(self, rows: Sequence[int]) -> NDArray[Any]:
        records = bytearray().join(self._record(row) for row in rows)
        return np.frombuffer(records, self.reader.dtype).reshape(len(rows), *self.reader.shape)

    def _record(self, row: int) -> bytes:
        # Not a memory map, whose pages would count as this process's memory.
        if hasattr(os, "pread"):
            return os.pread(self._file.fileno(), self._size, row * self._size)
        with self._lock:
            self._file.seek(row * self._size)
            return self._file.read(self._size)


Measure = Callable[[Sequence[str], FileReader], DecodedFiles]


def cached_copies(decoder: type[Decoder], data: DataConfig, seed: int) -> list[Path]:
    """Whatever the settings were. The data itself need no longer be there."""
    if data.path is None:
        return []
    root = Path(data.path).expanduser().resolve()
    # An earlier release noted no root, and its files are known by their slots.
    slots = {
        _slot(decoder.of(settings), root, part, sampling)
        for settings in (data, DataConfig())
        for part, limit in (("train", data.limit), ("test", data.test_limit))
        for sampling in (None, (limit, seed))
    }
    for note in (cache_folder() / "decoded").glob("*.root"):
        noted = Path(os.fsdecode(note.read_bytes()))
        if noted.is_relative_to(root) or root.is_relative_to(noted):
            slots.add(note.with_suffix(""))
    patterns = [f"{slot.name}.{ending}" for slot in slots for ending in ("*.bin", "partial")]
    return [path for pattern in patterns for path in (cache_folder() / "decoded").glob(pattern)]


def cached(
    paths: Sequence[str], reader: FileReader, root: Path, part: str, sampling: Sampling = None
) -> DecodedFiles:
    """The decoded files. A change to any of them replaces what was cached of the same part."""
    if not paths:
        return DecodedFiles(io.BytesIO(b"{}"), reader, 0)
    slot = _slot(reader, root, part, sampling)
    path, partial = slot.with_suffix(f".{_stamp(paths, reader)}.bin"), slot.with_suffix(".partial")
    try:
        with _locked(slot, "reading the data"):
            if not (note := slot.with_suffix(".root")).exists():
                write_atomically(note, os.fsencode(root), durable=False)
            with contextlib.suppress(FileNotFoundError, ValueError):
                return DecodedFiles(path.open("rb"), reader, len(paths), path)
            for stale in slot.parent.glob(f"{slot.name}.*.bin"):
                stale.unlink()
            try:
                with partial.open("wb") as file:
                    _decode_all(paths, reader, file)
                    sync(file.fileno())
                move(partial, path)
            finally:
                partial.unlink(missing_ok=True)
            return DecodedFiles(path.open("rb"), reader, len(paths), path)
    except (OSError, StateError) as why:
        log.warning(
            "The cache cannot be used, so data is decoded at every start. Set VERIFI_CACHE. (%s)", why
        )
    return uncached(paths, reader)


def uncached(paths: Sequence[str], reader: FileReader) -> DecodedFiles:
    try:
        scratch = tempfile.TemporaryFile()  # noqa: SIM115 (DecodedFiles closes it)
        _decode_all(paths, reader, scratch)
    except OSError as error:
        raise cannot_write(Path(tempfile.tempdir or cache_folder()), error) from error
    return DecodedFiles(scratch, reader, len(paths))


def _slot(reader: FileReader, root: Path, part: str, sampling: Sampling) -> Path:
    name = ascii((f"{root} {part} {sampling}", reader))
    return cache_folder() / "decoded" / hashlib.sha256(name.encode()).hexdigest()[:24]


def _stamp(paths: Sequence[str], reader: FileReader) -> str:
    digest = hashlib.sha256(ascii((_FORMAT, reader.scale)).encode())
    for path in paths:
        try:
            status = Path(path).stat()
            facts: object = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        except OSError as error:
            facts = error.errno
        digest.update(ascii((Path(path).name, facts)).encode())
    return digest.hexdigest()[:24]


def _decode_all(paths: Sequence[str], reader: FileReader, out: IO[bytes]) -> None:
    failures = {}
    for row, path in enumerate(paths):
        try:
            record = decode_file(Path(path), reader)
        except UnreadableError as error:
            failures[row], record = str(error), np.zeros(reader.shape, reader.dtype)
        out.write(record.tobytes())
        if row % 20 == 0 or row + 1 == len(paths):
            report_progress(f"Reading {reader.kind}", row + 1, len(paths))
    out.write(json.dumps(failures).encode())
    out.flush()


def decode_file(path: Path, reader: FileReader) -> NDArray[Any]:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise UnreadableError("it is not a regular file")
        if not status.st_size:
            raise UnreadableError("it is empty")
        if status.st_size > MAX_FILE_BYTES:
            raise UnreadableError(f"it has {status.st_size:,} bytes, and the limit is {MAX_FILE_BYTES:,}")
        with path.open("rb") as file:
            return reader.decode(file).astype(reader.dtype)
    except OSError as error:
        raise UnreadableError(f"it cannot be read: {error.strerror}") from error
