"""The storage that the core is given. `storage/` keeps it in a folder, and tests keep it in memory."""

from contextlib import AbstractContextManager
from typing import Protocol, TypeVar

from .errors import StateError
from .layout import Arrays, Vector

T = TypeVar("T")


class Store(Protocol):
    """Keeps one owner's records and arrays under path-like keys. Changes join the open transaction."""

    def transaction(self) -> AbstractContextManager[None]:
        """Everything inside is stored at once or not at all. Inner transactions join the outer one."""

    def under(self, key: str) -> "Store":
        """What this store has below `key`."""

    def record(self, key: str, kind: type[T]) -> T | None: ...

    def records(self, key: str, kind: type[T]) -> list[T]:
        """All at and below `key`, in the order of their keys."""

    def put_record(self, key: str, value: object) -> None: ...

    def arrays(self, key: str) -> Arrays | None: ...

    def put_arrays(self, key: str, arrays: Arrays) -> None: ...

    def has(self, key: str) -> bool:
        """Whether arrays or a record are stored under exactly this key."""

    def children(self, key: str) -> list[str]:
        """The rest of the key of every array below `key`."""

    def copy(self, source: str, target: str) -> None:
        """Replace everything at and below `target`. Copies share their arrays, so this is cheap."""

    def drop(self, key: str = "") -> None:
        """Delete everything at and below `key`, or all that the owner has."""

    def missing(self, what: str) -> StateError:
        """The error for something that should be there."""

    def required(self, key: str, kind: type[T]) -> T:
        value = self.record(key, kind)
        if value is None:
            raise self.missing(f"record {key!r}")
        return value

    def vector(self, key: str) -> Vector:
        arrays = self.arrays(key)
        if arrays is None:
            raise self.missing(f"vector {key!r}")
        return arrays["vector"]

    def put_vector(self, key: str, vector: Vector) -> None:
        self.put_arrays(key, {"vector": vector})
