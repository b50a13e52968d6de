"""Records and arrays under path-like keys, in a state folder."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar, cast

from pydantic import TypeAdapter, ValidationError

from ..core.errors import StateError
from ..core.layout import Arrays
from ..core.record import first_fault
from ..core.store import Store
from .folder import Role, StateFolder

T = TypeVar("T")

# "0" is the character after "/", so this takes a key and all below it, through the index.
_UNDER = "(key = ?1 OR (key > ?1 || '/' AND key < ?1 || '0'))"
_LONGEST_SHARED = 1 << 15

_adapter: Callable[[Any], TypeAdapter[Any]] = functools.cache(TypeAdapter)


@functools.lru_cache(256)
def _shared(kind: Any, text: str) -> object:
    """Settings, layouts and cases are read for every message, and seldom change."""
    return _adapter(kind).validate_json(text)


def decode(folder: StateFolder, kind: type[T], text: str) -> T:
    is_frozen = getattr(kind, "model_config", {}).get("frozen") and len(text) < _LONGEST_SHARED
    try:
        return cast(T, _shared(cast(Any, kind), text) if is_frozen else _adapter(kind).validate_json(text))
    except ValidationError as error:
        raise folder.damaged(f"a record is invalid ({first_fault(error)})") from error


class FolderStore(Store):
    """Keeps one owner's records and arrays in a state folder."""

    def __init__(self, folder: StateFolder, owner: str) -> None:
        self.folder = folder
        self._owner = owner

    def transaction(self) -> AbstractContextManager[None]:
        return self.folder.transaction()

    def under(self, key: str) -> "FolderStore":
        return FolderStore(self.folder, self._full(key))

    def record(self, key: str, kind: type[T]) -> T | None:
        for (text,) in self.folder.execute("SELECT json FROM records WHERE key = ?", self._full(key)):
            return decode(self.folder, kind, text)
        return None

    def records(self, key: str, kind: type[T]) -> list[T]:
        rows = self.folder.execute(f"SELECT json FROM records WHERE {_UNDER} ORDER BY key", self._full(key))
        return [decode(self.folder, kind, text) for (text,) in rows]

    def put_record(self, key: str, value: object) -> None:
        text = _adapter(type(value)).dump_json(value).decode()
        self.folder.execute("INSERT OR REPLACE INTO records VALUES (?, ?)", self._full(key), text)

    def arrays(self, key: str) -> Arrays | None:
        return self.folder.read_arrays(self._full(key))

    def put_arrays(self, key: str, arrays: Arrays) -> None:
        self.folder.write_arrays(self._full(key), arrays)

    def has(self, key: str) -> bool:
        query = "SELECT 1 FROM arrays WHERE key = ?1 UNION ALL SELECT 1 FROM records WHERE key = ?1"
        return bool(self.folder.execute(query, self._full(key)))

    def children(self, key: str) -> list[str]:
        rows = self.folder.execute(f"SELECT key FROM arrays WHERE {_UNDER} ORDER BY key", self._full(key))
        return [found.removeprefix(f"{self._full(key)}/") for (found,) in rows]

    def copy(self, source: str, target: str) -> None:
        old, new = self._full(source), self._full(target)
        with self.folder.transaction():
            self.drop(target)
            for key, file, crc in self.folder.execute(f"SELECT * FROM arrays WHERE {_UNDER}", old):
                self.folder.link_arrays(new + key.removeprefix(old), file, crc)
            for key, text in self.folder.execute(f"SELECT * FROM records WHERE {_UNDER}", old):
                self.folder.execute("INSERT INTO records VALUES (?, ?)", new + key.removeprefix(old), text)

    def drop(self, key: str = "") -> None:
        with self.folder.transaction():
            for (found,) in self.folder.execute(f"SELECT key FROM arrays WHERE {_UNDER}", self._full(key)):
                self.folder.drop_arrays(found)
            self.folder.execute(f"DELETE FROM records WHERE {_UNDER}", self._full(key))

    def missing(self, what: str) -> StateError:
        if self._owner.startswith("methods/"):
            return StateError(
                f"The store {self._owner} of {self.folder.path} has no {what}.",
                "If the method is yours, store it first or ask `has`. If not, restore a backup.",
            )
        return self.folder.damaged(f"the {what} is missing")

    def _full(self, key: str) -> str:
        return f"{self._owner}/{key}".strip("/")


class FolderState:
    """Opens a server's or a client's folder, as the base of its state. `with` closes it again."""

    role: ClassVar[Role]

    def __init__(self, path: Path, *, durable: bool = True) -> None:
        self.path = path
        self.folder = StateFolder(path, self.role, durable=durable)
        self.store: Store = FolderStore(self.folder, self.role)
        try:
            self.folder.upgrade(self.migrate)
        except BaseException:
            self.folder.close()
            raise

    def migrate(self) -> None:
        """Rewrite the records of formats 1 and 2. Arrays' files stay as they are."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.folder.close()

    def transaction(self) -> AbstractContextManager[None]:
        return self.folder.transaction()
