"""A state folder: records in SQLite, arrays in immutable files, and one commit that publishes both."""

import functools
import mmap
import os
import sqlite3
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, TypeVar, cast

import numpy as np
from filelock import FileLock, Timeout
from numpy.typing import NDArray
from pydantic import TypeAdapter, ValidationError
from zlib_ng.zlib_ng import crc32

from ..core.errors import StateError, UsageError
from ..core.layout import Arrays
from ..core.record import first_fault
from ..core.store import Store
from ..core.tensor_file import Storable, size_and_parts, tensors_in
from .database import SqliteFile, explained, new_database
from .files import PARTIAL, cannot_write, delete, make_folder, sync_files
from .own_files import RESTORE, require_own_folder
from .spool import Spool

T = TypeVar("T")
Role = Literal["server", "client"]

FORMAT_VERSION = 3
_LARGE_FILE_BYTES = 4 << 20
_TABLES = f"""
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE records (key TEXT PRIMARY KEY, json TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE arrays (key TEXT PRIMARY KEY, file TEXT NOT NULL, crc INTEGER NOT NULL) WITHOUT ROWID;
CREATE INDEX arrays_by_file ON arrays (file);
"""
# "0" is the character after "/", so this takes a key and all below it, through the index.
_UNDER = "(key = ?1 OR (key > ?1 || '/' AND key < ?1 || '0'))"

_locked_here: set[Path] = set()
_adapter: Callable[[Any], TypeAdapter[Any]] = functools.cache(TypeAdapter)


def database_of(path: Path, role: Role) -> Path:
    return path / f"{role}.db"


@contextmanager
def lock_folder(path: Path) -> Iterator[None]:
    """The lock of the process that runs on a folder. The system frees it however that process ends."""
    make_folder(path)
    try:
        # A moment's patience, since `is_locked` takes the lock to find out.
        lock = FileLock(path / ".lock", thread_local=False).acquire(timeout=0.5)
    except Timeout:
        fix = "Look at it with `verifi status`, stop it, or choose another folder."
        raise StateError(f"Another process is using {path}.", fix) from None
    except OSError as error:
        raise cannot_write(path, error) from error
    with lock:
        _locked_here.add(held := path.resolve())
        try:
            yield
        finally:
            _locked_here.discard(held)


def is_locked(path: Path) -> bool:
    try:
        with FileLock(path / ".lock").acquire(blocking=False):
            return False
    except OSError as error:
        return isinstance(error, Timeout)


def _uncache(path: Path) -> None:
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), path.open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


class StateFolder(SqliteFile):
    """Adds the files of arrays, and is the core's `Database`. Other processes may open it at any time."""

    def __init__(self, path: Path, role: Role, *, durable: bool = True) -> None:
        """A folder that is not `durable` survives a killed process, but not a power cut."""
        if not database_of(path, role).is_file():
            fix = f"Give the folder that a {role} was started with."
            raise UsageError(f"{path} holds no {role} state.", fix)
        super().__init__(database_of(path, role), FORMAT_VERSION, RESTORE, durable=durable)
        self.path, self.durable, self._arrays = path, durable, path / "arrays"
        self._original: sqlite3.Connection | None = None
        """Set while a copy in memory is read in its place."""
        self._written: list[str] = []
        self._released: list[str] = []
        self._syncer = ThreadPoolExecutor(1)
        self._syncs: list[Future[None]] = []

    @staticmethod
    def create(
        path: Path, role: Role, tables: str, records: Mapping[str, str], *, durable: bool = True
    ) -> None:
        """Make the state, whole or not at all. The caller holds the lock, and has found none."""
        require_own_folder(path, role)
        make_folder(path / "arrays", private=True)
        insert = "INSERT INTO records VALUES (?, ?)"
        new_database(database_of(path, role), _TABLES + tables, insert, records.items(), durable=durable)

    def close(self) -> None:
        self._syncer.shutdown()
        super().close()
        if self._original:
            self._original.close()

    def store(self, owner: str) -> "FolderStore":
        return FolderStore(self, owner)

    def spool(self) -> Spool:
        return Spool(self.path)

    def decode(self, kind: type[T], text: str) -> T:
        try:
            return cast(T, _adapter(kind).validate_json(text))
        except ValidationError as error:
            raise self.damaged(f"a record is invalid ({first_fault(error)})") from error

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Everything inside is published at once or not at all. Inner transactions join the outer one."""
        if self.connection.in_transaction:
            yield
            return
        try:
            with super().transaction():
                yield
                # Linux reports a failed write only to the first who asks.
                for early in self._syncs:
                    early.result()
                if self.durable and self._written:
                    sync_files(self._arrays, self._written)
        finally:
            wait(self._syncs)
            touched = self._written + self._released
            self._written, self._released, self._syncs = [], [], []
            self._delete_unused(touched)

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """For another process's folder: while this reads, nothing is committed and so no file is deleted."""
        self.execute("BEGIN")
        try:
            yield
        finally:
            self.connection.rollback()

    def read_arrays(self, key: str) -> Arrays | None:
        rows = self.execute("SELECT file, crc FROM arrays WHERE key = ?", key)
        return tensors_in(self._read_checked(*rows[0])) if rows else None

    def write_arrays(self, key: str, arrays: Storable) -> None:
        """Nothing refers to the new file before the commit, which flushes all of a round's together."""
        (size, parts), path = size_and_parts(arrays), self._arrays / f"{uuid.uuid4().hex}.safetensors"
        is_large, crc = size >= _LARGE_FILE_BYTES, 0
        with self.transaction():
            self._written.append(path.name)
            if self.durable and is_large and self._released:
                # The new file takes over the memory of the last one that was replaced. A virtual machine may
                # have given any other back to its host, and getting that again takes ten times as long.
                _uncache(self._arrays / self._released[-1])
            try:
                with open(path, "xb", opener=functools.partial(os.open, mode=0o600)) as file:
                    # Otherwise the file system reserves each block as it is written, which is slower.
                    if is_large and hasattr(os, "posix_fallocate"):
                        with suppress(OSError):
                            os.posix_fallocate(file.fileno(), 0, size)
                    for part in parts:
                        crc = crc32(part, crc)
                        file.write(part)
            except OSError as error:
                raise cannot_write(path, error) from error
            if self.durable and is_large:
                # The disk works while the rest of the round is computed. No thread starts once Python exits.
                with suppress(RuntimeError):
                    self._syncs.append(self._syncer.submit(sync_files, self._arrays, [path.name]))
            elif self.durable:
                # This begins to write it out, so that one later flush serves for many.
                _uncache(path)
            self.drop_arrays(key)
            self.execute("INSERT INTO arrays VALUES (?, ?, ?)", key, path.name, crc)

    def drop_arrays(self, key: str, where: str = "key = ?") -> None:
        """Inside a transaction, at whose end go the files that no key names any more."""
        self._released += [file for (file,) in self.execute(f"SELECT file FROM arrays WHERE {where}", key)]
        self.execute(f"DELETE FROM arrays WHERE {where}", key)

    def recover(self) -> None:
        """Check everything, then clear away what a killed process left half done. Needs the lock."""
        self._check()
        self._delete_unused(file.name for file in self._arrays.glob("*"))
        for partial in self.path.glob(f".*{PARTIAL}"):
            delete(partial)

    def upgrade(self, migrate: Callable[[], None]) -> None:
        """Bring an older folder to today's format, or else change nothing and close it.

        One that is read-only or damaged, or that an earlier release is running on, is read through a copy.
        """
        with ExitStack() as on_failure:
            on_failure.callback(self.close)
            if self.version() < FORMAT_VERSION:
                is_in_use = self.path.resolve() not in _locked_here and is_locked(self.path)
                is_writable = os.access(self.path, os.W_OK) and os.access(self.file, os.W_OK)
                if is_in_use or not (is_writable and self._is_sound()):
                    self._go_on_in_memory()
                with self.transaction():
                    # Another process may have been quicker.
                    if self.version() < FORMAT_VERSION:
                        migrate()
                        self.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                self.execute(f"PRAGMA query_only = {self._original is not None}")
            on_failure.pop_all()

    def _go_on_in_memory(self) -> None:
        # The read lock stays until this is closed, so that nobody deletes a file that the copy names.
        self.execute("BEGIN")
        self.execute("SELECT count(*) FROM arrays")
        self._original, self.connection = self.connection, sqlite3.connect(":memory:", isolation_level=None)
        try:
            self._original.backup(self.connection)
        except sqlite3.DatabaseError as error:
            raise explained(self.file, error, RESTORE) from error

    def _check(self) -> None:
        self.check_integrity()
        for file, crc in self.execute("SELECT DISTINCT file, crc FROM arrays"):
            self._read_checked(file, crc)

    def _is_sound(self) -> bool:
        with suppress(StateError):
            self._check()
            return True
        return False

    def _read_checked(self, name: str, crc: int) -> NDArray[np.uint8]:
        """The caller's own to change. A large file is mapped, except on Windows, where that pins it."""
        path = self._arrays / name
        try:
            with path.open("rb") as file:
                size = os.fstat(file.fileno()).st_size
                if size >= _LARGE_FILE_BYTES and os.name == "posix":
                    content = np.frombuffer(mmap.mmap(file.fileno(), size, access=mmap.ACCESS_COPY), np.uint8)
                else:
                    content = np.empty(size, np.uint8)
                    content = content[: file.readinto(content.data)]
        except OSError as error:
            raise StateError(f"Cannot read the state file {path}: {error.strerror}.", RESTORE) from error
        if crc32(content.data) != crc:
            raise StateError(f"The state file {path} is damaged.", RESTORE)
        return content

    def _delete_unused(self, names: Iterable[str]) -> None:
        for name in set(names):
            if self._original or self.execute("SELECT 1 FROM arrays WHERE file = ?", name):
                continue
            # Its name goes at once. Freeing a large file's blocks is slow, and happens when it is closed.
            path, held = self._arrays / name, None
            with suppress(OSError):
                if os.name == "posix" and path.stat().st_size >= _LARGE_FILE_BYTES:
                    held = path.open("rb")
            delete(path)
            if held:
                with suppress(RuntimeError):
                    self._syncer.submit(held.close)


class FolderStore(Store):
    """Keeps one owner's records and arrays in a state folder."""

    def __init__(self, folder: StateFolder, owner: str) -> None:
        self.folder, self._execute, self._owner = folder, folder.execute, owner

    def transaction(self) -> AbstractContextManager[None]:
        return self.folder.transaction()

    def under(self, key: str) -> "FolderStore":
        return FolderStore(self.folder, self._full(key))

    def record(self, key: str, kind: type[T]) -> T | None:
        rows = self._execute("SELECT json FROM records WHERE key = ?", self._full(key))
        return self.folder.decode(kind, *rows[0]) if rows else None

    def records(self, key: str, kind: type[T]) -> list[T]:
        rows = self._execute(f"SELECT json FROM records WHERE {_UNDER} ORDER BY key", self._full(key))
        return [self.folder.decode(kind, text) for (text,) in rows]

    def put_record(self, key: str, value: object) -> None:
        text = _adapter(type(value)).dump_json(value).decode()
        self._execute("INSERT OR REPLACE INTO records VALUES (?, ?)", self._full(key), text)

    def arrays(self, key: str) -> Arrays | None:
        return self.folder.read_arrays(self._full(key))

    def put_arrays(self, key: str, arrays: Storable) -> None:
        self.folder.write_arrays(self._full(key), arrays)

    def has(self, key: str) -> bool:
        query = "SELECT 1 FROM arrays WHERE key = ?1 UNION ALL SELECT 1 FROM records WHERE key = ?1"
        return bool(self._execute(query, self._full(key)))

    def children(self, key: str) -> list[str]:
        rows = self._execute(f"SELECT key FROM arrays WHERE {_UNDER} ORDER BY key", self._full(key))
        return [found.removeprefix(f"{self._full(key)}/") for (found,) in rows]

    def copy(self, source: str, target: str) -> None:
        with self.transaction():
            self.drop(target)
            for table, values in (("arrays", "file, crc"), ("records", "json")):
                copies = f"SELECT ?2 || substr(key, length(?1) + 1), {values} FROM {table} WHERE {_UNDER}"
                self._execute(f"INSERT INTO {table} {copies}", self._full(source), self._full(target))

    def drop(self, key: str = "") -> None:
        with self.transaction():
            self.folder.drop_arrays(self._full(key), _UNDER)
            self._execute(f"DELETE FROM records WHERE {_UNDER}", self._full(key))

    def missing(self, what: str) -> StateError:
        if self._owner.startswith("methods/"):
            fix = "If the method is yours, store it first or ask `has`. If not, restore a backup."
            return StateError(f"The store {self._owner} of {self.folder.path} has no {what}.", fix)
        return self.folder.damaged(f"the {what} is missing")

    def _full(self, key: str) -> str:
        return f"{self._owner}/{key}".strip("/")
