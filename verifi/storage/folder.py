"""A state folder: records in SQLite, arrays in immutable files, and one commit that publishes both."""

import mmap
import os
import sqlite3
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, Self
from zlib import crc32

import numpy as np
from filelock import FileLock, Timeout
from numpy.typing import NDArray

from ..core.errors import StateError, UsageError
from ..core.layout import Arrays
from ..core.tensor_file import file_parts, tensors_in
from .files import (
    PARTIAL,
    cannot_write,
    delete,
    disk_full,
    locked_elsewhere,
    make_folder,
    replacing,
    start_writing_out,
    sync_files,
    when_free,
)
from .own_files import RESTORE, require_own_folder

FORMAT_VERSION = 3

# No signal is handled while SQLite itself waits for a lock, so a long wait is many short ones.
BUSY_SECONDS = 0.1
_LARGE_FILE_BYTES = 4 << 20

Role = Literal["server", "client"]

_TABLES = """
CREATE TABLE records (key TEXT PRIMARY KEY, json TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE arrays (key TEXT PRIMARY KEY, file TEXT NOT NULL, crc INTEGER NOT NULL) WITHOUT ROWID;
CREATE INDEX arrays_by_file ON arrays (file);
"""
_LOCKING_FAILURES = (
    sqlite3.SQLITE_IOERR_LOCK,
    sqlite3.SQLITE_IOERR_RDLOCK,
    sqlite3.SQLITE_IOERR_UNLOCK,
    sqlite3.SQLITE_IOERR_CHECKRESERVEDLOCK,
    sqlite3.SQLITE_PROTOCOL,
)
_locked_here: set[Path] = set()


def database_of(path: Path, role: Role) -> Path:
    return path / f"{role}.db"


@contextmanager
def new_database(path: Path, schema: str, *, durable: bool = True) -> Iterator[sqlite3.Connection]:
    """A private database to fill, which appears whole or not at all."""
    with replacing(path, private=True, durable=durable) as file:
        try:
            with closing(sqlite3.connect(file.name, isolation_level=None)) as database:
                # A file that is thrown away unless it is finished needs no journal.
                database.executescript(f"PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; BEGIN;{schema}")
                yield database
                database.execute("COMMIT")
        except sqlite3.OperationalError as error:
            if failure := failure_to_use(path, error):
                raise failure from error
            raise


def failure_to_use(database: Path, error: sqlite3.Error) -> StateError | None:
    """What an error of SQLite's means to the user. None if the fault is in the database's content."""
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT)
    if code in _LOCKING_FAILURES:
        return StateError(
            f"The file system fails to lock {database}.", "Keep the folder on a local disk, not on a share."
        )
    match code & 0xFF:
        case sqlite3.SQLITE_BUSY | sqlite3.SQLITE_LOCKED:
            return locked_elsewhere(database)
        case sqlite3.SQLITE_FULL:
            return disk_full(database)
        case sqlite3.SQLITE_CORRUPT | sqlite3.SQLITE_NOTADB | sqlite3.SQLITE_ERROR:
            return None
    return StateError(
        f"Cannot use {database}: {error}.", "Check that the disk is not full, and that you may write there."
    )


@contextmanager
def lock_folder(path: Path) -> Iterator[None]:
    """The lock of the process that runs on a folder. The system frees it however that process ends."""
    make_folder(path)
    lock = FileLock(path / ".lock", thread_local=False)
    try:
        # A moment's patience, since `is_locked` takes the lock to find out.
        lock.acquire(timeout=0.5)
    except Timeout:
        raise StateError(
            f"Another process is using {path}.",
            "Look at it with `verifi status`, stop it, or choose another folder.",
        ) from None
    except OSError as error:
        raise cannot_write(path, error) from error
    _locked_here.add(held := path.resolve())
    try:
        yield
    finally:
        _locked_here.discard(held)
        lock.release()


def is_locked(path: Path) -> bool:
    try:
        with FileLock(path / ".lock").acquire(blocking=False):
            return False
    except Timeout:
        return True
    except OSError:
        return False


def _content_of(path: Path) -> NDArray[np.uint8]:
    """The caller's own to change. A large file is mapped, but not on Windows, which could not delete it."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        if size >= _LARGE_FILE_BYTES and os.name == "posix":
            return np.frombuffer(mmap.mmap(file.fileno(), size, access=mmap.ACCESS_COPY), np.uint8)
        content = np.empty(size, np.uint8)
        return content[: file.readinto(content.data)]


class StateFolder:
    """Reads and writes a state folder, for one thread.

    Other processes may read, and write requests, at any time. A statement that meets their lock waits.
    """

    def __init__(self, path: Path, role: Role, *, durable: bool = True) -> None:
        """A folder that is not `durable` survives a killed process, but not a power cut."""
        self.path = path
        self.durable = durable
        self._database = database_of(path, role)
        self._is_copy = False
        self._written: list[str] = []
        self._released: list[str] = []
        self._syncer = ThreadPoolExecutor(1)
        self._syncs: list[Future[None]] = []
        if not self._database.is_file():
            raise UsageError(
                f"{path} holds no {role} state.", f"Give the folder that a {role} was started with."
            )
        with self._translated():
            self._connection = sqlite3.connect(self._database, timeout=BUSY_SECONDS, isolation_level=None)
        try:
            self._version()
            self.execute(f"PRAGMA synchronous = {'EXTRA' if durable else 'OFF'}")
            self.execute("PRAGMA fullfsync = ON")
            self.execute("PRAGMA secure_delete = ON")
        except BaseException:
            self.close()
            raise

    @staticmethod
    def create(
        path: Path, role: Role, tables: str, records: Mapping[str, str], *, durable: bool = True
    ) -> None:
        """Make the state, whole or not at all. The caller holds the lock, and has found none."""
        require_own_folder(path, role)
        make_folder(path / "arrays", private=True)
        schema = f"PRAGMA user_version = {FORMAT_VERSION};{_TABLES}{tables}"
        with new_database(database_of(path, role), schema, durable=durable) as database:
            database.executemany("INSERT INTO records VALUES (?, ?)", records.items())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._syncer.shutdown()
        self._connection.close()

    def execute(self, sql: str, *parameters: object) -> list[Any]:
        def attempt() -> list[Any]:
            with self._translated():
                return self._connection.execute(sql, parameters).fetchall()

        # A statement that meets a lock has done nothing, and a COMMIT that does keeps its transaction.
        return when_free(self._database, attempt)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Everything inside is published at once or not at all. Inner transactions join the outer one."""
        if self._connection.in_transaction:
            yield
            return
        self.execute("BEGIN IMMEDIATE")
        try:
            yield
            # Linux reports a failed write only to the first who asks.
            for early in self._syncs:
                early.result()
            if self.durable and self._written:
                sync_files(self.path / "arrays", self._written)
            self.execute("COMMIT")
        finally:
            if self._connection.in_transaction:
                self._connection.rollback()
            if self._syncs:
                wait(self._syncs)
                self._syncs.clear()
            touched, self._written, self._released = self._written + self._released, [], []
            self._delete_unused(touched)

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """For another process's folder: while this reads, nothing is committed and so no file is deleted."""
        self.execute("BEGIN")
        try:
            yield
        finally:
            self._connection.rollback()

    def read_arrays(self, key: str) -> Arrays | None:
        for file, crc in self.execute("SELECT file, crc FROM arrays WHERE key = ?", key):
            return tensors_in(self._read_checked(file, crc))
        return None

    def write_arrays(self, key: str, arrays: Arrays) -> None:
        parts, file, crc = file_parts(arrays), f"{uuid.uuid4().hex}.safetensors", 0
        with self.transaction():
            self._written.append(file)
            # Nothing refers to it before the commit, which flushes all of a round's files together.
            is_large = sum(map(len, parts)) >= _LARGE_FILE_BYTES
            with replacing(self.path / "arrays" / file, private=True, durable=False) as stream:
                stream.writelines(parts)
                if self.durable and not is_large:
                    start_writing_out(stream)
            if self.durable and is_large:
                # The disk works while the rest of the round is computed. No thread starts once Python exits.
                with suppress(RuntimeError):
                    self._syncs.append(self._syncer.submit(sync_files, self.path / "arrays", [file]))
            for part in parts:
                crc = crc32(part, crc)
            self.link_arrays(key, file, crc)

    def link_arrays(self, key: str, file: str, crc: int) -> None:
        with self.transaction():
            self.drop_arrays(key)
            self.execute("INSERT INTO arrays VALUES (?, ?, ?)", key, file, crc)

    def drop_arrays(self, key: str) -> None:
        with self.transaction():
            self._released += [file for (file,) in self.execute("SELECT file FROM arrays WHERE key = ?", key)]
            self.execute("DELETE FROM arrays WHERE key = ?", key)

    def recover(self) -> None:
        """Check everything, then clear away what a killed process left half done. Needs the lock."""
        if self.execute("PRAGMA integrity_check") != [("ok",)]:
            raise self.damaged("it fails SQLite's integrity check")
        for file, crc in self.execute("SELECT DISTINCT file, crc FROM arrays"):
            self._read_checked(file, crc)
        self._delete_unused(file.name for file in (self.path / "arrays").glob("*"))
        for partial in self.path.glob(f".*{PARTIAL}"):
            delete(partial)

    def upgrade(self, migrate: Callable[[], None]) -> None:
        """Bring an older folder to today's format, whole or not at all.

        One that is read-only, or that an earlier release is running on, is read through a copy in memory.
        """
        if self._version() == FORMAT_VERSION:
            return
        is_in_use = self.path.resolve() not in _locked_here and is_locked(self.path)
        is_ours_to_change = not is_in_use and all(
            os.access(each, os.W_OK) for each in (self.path, self._database)
        )
        if not is_ours_to_change:
            copy = sqlite3.connect(":memory:", isolation_level=None)
            with closing(self._connection), self._translated():
                self._connection.backup(copy)
            self._connection, self._is_copy = copy, True
        with self.transaction():
            # Another process may have been quicker.
            if self._version() < FORMAT_VERSION:
                migrate()
                self.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        self.execute(f"PRAGMA query_only = {self._is_copy}")

    def damaged(self, why: str) -> StateError:
        return StateError(f"{self._database} is damaged: {why}.", RESTORE)

    def _read_checked(self, file: str, crc: int) -> NDArray[np.uint8]:
        path = self.path / "arrays" / file
        try:
            content = _content_of(path)
        except OSError as error:
            raise StateError(f"Cannot read the state file {path}: {error.strerror}.", RESTORE) from error
        if crc32(content.data) != crc:
            raise StateError(f"The state file {path} is damaged.", RESTORE)
        return content

    def _delete_unused(self, files: Iterable[str]) -> None:
        for file in set(files):
            if not self._is_copy and not self.execute("SELECT 1 FROM arrays WHERE file = ?", file):
                self._delete(self.path / "arrays" / file)

    def _delete(self, path: Path) -> None:
        """Its name goes at once. Freeing a large file's blocks is slow, and happens when it is closed."""
        held = None
        with suppress(OSError):
            if os.name == "posix" and path.stat().st_size >= _LARGE_FILE_BYTES:
                held = path.open("rb")
        delete(path)
        if held:
            with suppress(RuntimeError):
                self._syncer.submit(held.close)

    def _version(self) -> int:
        [(version,)] = self.execute("PRAGMA user_version")
        if version > FORMAT_VERSION:
            raise StateError(
                f"{self.path} has format version {version}, and this release reads up to {FORMAT_VERSION}.",
                "Upgrade VeriFi. Nothing in the folder was changed.",
            )
        if version < 1:
            raise self.damaged("it is empty, or not one of ours")
        return int(version)

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.IntegrityError, sqlite3.ProgrammingError):
            raise
        except sqlite3.DatabaseError as error:
            if self._is_copy and error.sqlite_errorcode == sqlite3.SQLITE_READONLY:
                raise StateError(
                    f"{self.path} is read-only, or an earlier release is running on it.",
                    "Stop that process, and start it again with this release.",
                ) from error
            raise failure_to_use(self._database, error) or self.damaged(str(error)) from error
