"""A SQLite file of ours: made whole, opened by its format's version, and with errors that name their fix."""

import errno
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Self

from ..core.errors import StateError
from .files import InUseError, cannot_write, replacing, when_free
from .own_files import RESTORE

# No signal is handled while SQLite itself waits for a lock, so a long wait is many short ones.
_BUSY_SECONDS = 0.1


def new_database(
    file: Path, schema: str, insert: str, rows: Iterable[tuple[str, ...]], *, durable: bool = True
) -> None:
    """A private database with its first rows, which appears whole or not at all."""
    try:
        with (
            replacing(file, private=True, durable=durable) as new,
            closing(sqlite3.connect(new.name)) as database,
        ):
            # A file that is thrown away unless it is finished needs no journal.
            database.executescript(f"PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; BEGIN;{schema}")
            database.executemany(insert, rows)
            database.commit()
    except sqlite3.OperationalError as error:
        raise explained(file, error, RESTORE) from error


def explained(file: Path, error: sqlite3.Error, restore: str) -> StateError:
    name = getattr(error, "sqlite_errorname", "SQLITE_CORRUPT").removeprefix("SQLITE_")
    if name == "PROTOCOL" or (name.startswith("IOERR") and name.endswith("LOCK")):
        fix = "Keep the folder on a local disk, not on a share."
        return StateError(f"The file system fails to lock {file}.", fix)
    match name.partition("_")[0]:
        case "BUSY" | "LOCKED":
            return InUseError(f"Another process keeps {file} locked.", "End it, and try again.")
        case "FULL":
            return cannot_write(file, OSError(errno.ENOSPC, ""))
        case "CORRUPT" | "NOTADB" | "ERROR":
            return StateError(f"{file} is damaged: {error}.", restore)
        case "READONLY":
            fix = "Check that you may write there. Stop any such process, and start it with this release."
            return StateError(f"{file} is read-only, or an earlier release is running on it.", fix)
    fix = "Check that the disk is not full, and that you may write there."
    return StateError(f"Cannot use {file}: {error}.", fix)


class SqliteFile:
    """Opens a database of ours, for one thread. A statement that meets another process's lock waits."""

    def __init__(
        self, file: Path, newest: int, restore: str, *, durable: bool = True, patience: float | None = None
    ) -> None:
        """`restore` is the fix for damage. With `patience`, a wait fails after so many seconds."""
        self.file, self._newest, self._restore, self._patience = file, newest, restore, patience
        if not file.is_file():
            raise self.damaged("it is missing")
        try:
            self.connection = sqlite3.connect(file, timeout=patience or _BUSY_SECONDS, isolation_level=None)
        except sqlite3.Error as error:
            raise explained(file, error, restore) from error
        try:
            self.version()
            self.execute(f"PRAGMA synchronous = {'EXTRA' if durable else 'OFF'}")
            self.execute("PRAGMA fullfsync = ON")
            self.execute("PRAGMA secure_delete = ON")
        except BaseException:
            self.connection.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.connection.close()

    def execute(self, sql: str, *parameters: object) -> list[Any]:
        def attempt() -> list[Any]:
            try:
                return self.connection.execute(sql, parameters).fetchall()
            except (sqlite3.IntegrityError, sqlite3.ProgrammingError):
                raise
            except sqlite3.DatabaseError as error:
                raise explained(self.file, error, self._restore) from error

        try:
            return attempt()
        except InUseError:
            if self._patience:
                raise
        # A statement that meets a lock has done nothing, and a COMMIT that does keeps its transaction.
        return when_free(self.file, attempt)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.execute("BEGIN IMMEDIATE")
        try:
            yield
            self.execute("COMMIT")
        finally:
            self.connection.rollback()

    def version(self) -> int:
        [(version,)] = self.execute("PRAGMA user_version")
        if version > self._newest:
            cause = f"{self.file} has format version {version}, which is newer than this release's."
            raise StateError(cause, "Upgrade VeriFi. Nothing in the folder was changed.")
        if version < 1:
            raise self.damaged("it is empty, or not one of ours")
        return int(version)

    def check_integrity(self) -> None:
        if self.execute("PRAGMA integrity_check") != [("ok",)]:
            raise self.damaged("it fails SQLite's integrity check")

    def damaged(self, why: str) -> StateError:
        return StateError(f"{self.file} is damaged: {why}.", self._restore)
