"""Turns files into arrays of one shape, which the cache folder keeps beside downloaded data sets."""

import hashlib
import io
import json
import math
import os
import shutil
import socket
import stat
import tempfile
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, redirect_stdout, suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import IO, Any, ClassVar, Literal, Self

import numpy as np
import platformdirs
import torch
from filelock import FileLock, Timeout
from numpy.typing import NDArray
from torch import Tensor

from ..core.config import DataConfig
from ..core.errors import StateError
from ..core.progress import report_progress
from ..storage.files import cannot_write, make_folder, move, sync, write_atomically
from .account import log
from .samples import Stored
from .source import existing_path, refused_as

MAX_FILE_BYTES = 2**30

_SILENCE_SECONDS = 60
# Raise it whenever a decoder's output changes.
_FORMAT = 2


class UnreadableError(Exception):
    """Says why one file is skipped."""


def check_within(count: float, limit: int, unit: str) -> None:
    if count > limit:
        raise UnreadableError(f"it claims at least {count:,.0f} {unit}, and the limit is {limit:,}")


class Decoder(ABC):
    """Turns one file into an array of a fixed shape. Its `repr` names its slot in the cache."""

    kind: ClassVar[Literal["images", "audio"]]
    suffixes: ClassVar[frozenset[str]]
    dtype: ClassVar[str]
    value_range: ClassVar[tuple[float, float]]
    ranges: object = None
    """What else its output depends on."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def decode(self, file: io.BufferedReader) -> NDArray[Any]: ...

    def inputs(self, batch: Tensor) -> Tensor:
        return batch

    def takes(self, path: Path) -> bool:
        return path.suffix.lower() in self.suffixes

    def scaled_for(self, paths: Sequence[str], root: Path | None) -> tuple[Self, list[str]]:
        """The decoder that suits all of these files, and any warnings. `root` is as for `decoded`."""
        return self, []


def to_bytes(values: NDArray[Any], black: float, white: float) -> NDArray[np.uint8]:
    scaled = values.astype(np.float32)
    scaled -= black
    scaled *= 255 / (white - black or 1)
    return np.rint(scaled.clip(0, 255, out=scaled), out=scaled).astype(np.uint8)


def extremes_of(values: NDArray[Any]) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    if not np.isfinite([low, high]).all():
        raise UnreadableError("some of its pixels are not finite numbers")
    return low, high


def cache_folder() -> Path:
    return Path(os.environ.get("VERIFI_CACHE") or platformdirs.user_cache_path("verifi"))


def _locked(path: Path, work: str) -> AbstractContextManager[object]:
    """Hold the lock beside `path`, and say so while another process has it."""
    make_folder(path.parent, private=True)
    lock = FileLock(path.with_name(f"{path.name}.lock"))
    while True:
        try:
            return lock.acquire(timeout=10)
        except Timeout:
            log.info("Waiting for another process to finish %s", work)


def root_of(data: DataConfig, advice: str, download: str | None) -> Path:
    """The named path, or else the folder that the Dataset class `download` fills. It appears only whole."""
    if data.path or not download:
        return existing_path(data.path, advice)
    name, fix = data.source, f"{advice} Give its path in data.path."
    folder, partial = cache_folder() / name, cache_folder() / f"{name}.partial"
    if folder.is_dir():
        return folder
    with _locked(folder, f"downloading {name}"), ExitStack() as afterwards:
        if not folder.is_dir():
            log.info("Downloading %s to %s", name, folder)
            # The libraries' downloaders take no deadline.
            afterwards.callback(socket.setdefaulttimeout, socket.getdefaulttimeout())
            socket.setdefaulttimeout(_SILENCE_SECONDS)
            afterwards.callback(shutil.rmtree, partial, ignore_errors=True)
            with refused_as(f"Cannot download {name}", fix, Exception), redirect_stdout(io.StringIO()):
                partial.mkdir(exist_ok=True)
                resolve_name(download)(str(partial), download=True)
                move(partial, folder)
    return folder


class DecodedFiles(Stored):
    """Reads a cache file: one record for each decoded file, and then the reasons why some are blank."""

    def __init__(self, file: IO[bytes], decoder: Decoder, count: int, path: Path | None = None) -> None:
        self.decoder, self.path = decoder, path
        self._file, self._lock = file, threading.Lock()
        self._size = math.prod(decoder.shape) * np.dtype(decoder.dtype).itemsize
        weakref.finalize(self, file.close)
        file.seek(count * self._size)
        self.failures: dict[int, str] = {int(row): why for row, why in json.load(file).items()}

    def compact(self, rows: Tensor) -> Tensor:
        return torch.from_numpy(self.read(rows.tolist()))

    def expanded(self, compact: Tensor) -> Tensor:
        return self.decoder.inputs(compact)

    def read(self, rows: Sequence[int]) -> NDArray[Any]:
        records = bytearray().join(self._record(row) for row in rows)
        return np.frombuffer(records, self.decoder.dtype).reshape(len(rows), *self.decoder.shape)

    def _record(self, row: int) -> bytes:
        # Not a memory map, whose pages would count as this process's memory.
        if hasattr(os, "pread"):
            return os.pread(self._file.fileno(), self._size, row * self._size)
        with self._lock:
            self._file.seek(row * self._size)
            return self._file.read(self._size)


def cached_copies(decoder_of: Callable[[DataConfig], Decoder], data: DataConfig, seed: int) -> list[Path]:
    """Whatever the settings were. The data itself need no longer be there."""
    if data.path is None:
        return []
    root = Path(data.path).expanduser().resolve()
    # An earlier release noted no root, and its files are known by their slots.
    slots = {
        _slot(decoder_of(settings), root, f"{part} {sampling}")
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


def decoded(paths: Sequence[str], decoder: Decoder, root: Path | None, part: str) -> DecodedFiles:
    """Cached as this part of the set at `root`, if one is given. A change to any file replaces the copy."""
    if not paths:
        return DecodedFiles(io.BytesIO(b"{}"), decoder, 0)
    if root:
        try:
            return _cached(paths, decoder, root.resolve(), part)
        except (OSError, StateError) as why:
            log.warning("The cache is unusable, so data is decoded at each start. Set VERIFI_CACHE: %s", why)
    try:
        scratch = tempfile.TemporaryFile()  # noqa: SIM115 (DecodedFiles closes it)
        _decode_all(paths, decoder, scratch)
    except OSError as error:
        raise cannot_write(Path(tempfile.tempdir or cache_folder()), error) from error
    return DecodedFiles(scratch, decoder, len(paths))


def _cached(paths: Sequence[str], decoder: Decoder, root: Path, part: str) -> DecodedFiles:
    slot = _slot(decoder, root, part)
    path, partial = slot.with_suffix(f".{_stamp(paths, decoder)}.bin"), slot.with_suffix(".partial")
    with _locked(slot, "reading the data"), ExitStack() as afterwards:
        if not (note := slot.with_suffix(".root")).exists():
            write_atomically(note, os.fsencode(root), durable=False)
        with suppress(FileNotFoundError, ValueError):
            return DecodedFiles(path.open("rb"), decoder, len(paths), path)
        for stale in slot.parent.glob(f"{slot.name}.*.bin"):
            stale.unlink()
        afterwards.callback(partial.unlink, missing_ok=True)
        with partial.open("wb") as file:
            _decode_all(paths, decoder, file)
            sync(file.fileno())
        move(partial, path)
        return DecodedFiles(path.open("rb"), decoder, len(paths), path)


def _slot(decoder: Decoder, root: Path, part: str) -> Path:
    name = ascii((f"{root} {part}", decoder))
    return cache_folder() / "decoded" / hashlib.sha256(name.encode()).hexdigest()[:24]


def _stamp(paths: Sequence[str], decoder: Decoder) -> str:
    digest = hashlib.sha256(ascii((_FORMAT, decoder.ranges)).encode())
    for path in paths:
        try:
            status = Path(path).stat()
            facts: object = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        except OSError as error:
            facts = error.errno
        digest.update(ascii((Path(path).name, facts)).encode())
    return digest.hexdigest()[:24]


def _decode_all(paths: Sequence[str], decoder: Decoder, out: IO[bytes]) -> None:
    failures = {}
    for row, path in enumerate(paths):
        try:
            record = decode_file(Path(path), decoder)
        except UnreadableError as error:
            failures[row], record = str(error), np.zeros(decoder.shape, decoder.dtype)
        out.write(record.tobytes())
        if row % 20 == 0 or row + 1 == len(paths):
            report_progress(f"Reading {decoder.kind}", row + 1, len(paths))
    out.write(json.dumps(failures).encode())
    out.flush()


def decode_file(path: Path, decoder: Decoder) -> NDArray[Any]:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise UnreadableError("it is not a regular file")
        if not status.st_size:
            raise UnreadableError("it is empty")
        check_within(status.st_size, MAX_FILE_BYTES, "bytes")
        with path.open("rb") as file:
            return decoder.decode(file).astype(decoder.dtype)
    except OSError as error:
        raise UnreadableError(f"it cannot be read: {error.strerror}") from error
