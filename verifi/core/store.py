"""The storage that the core is given. `storage/` keeps it in a folder, and tests keep it in memory."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from types import EllipsisType
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from .errors import StateError
from .layout import Arrays, Vector
from .tensor_file import Computed, Storable

T = TypeVar("T")


class ClientUpdate(NamedTuple):
    """Holds one client's update in one round."""

    name: str
    vector: Vector
    weight: float = 1
    samples: int = 1


class Updates(Sequence[ClientUpdate]):
    """Holds a round's updates in name order, however they arrive."""

    def add(self, update: ClientUpdate) -> None:
        raise NotImplementedError


class Selection(Sequence[ClientUpdate]):
    """Gives some of a round's updates, each of which is still read only when it is needed."""

    def __init__(self, updates: Sequence[ClientUpdate], keeps: Callable[[str], bool]) -> None:
        self._updates = updates
        self._places = [place for place, update in enumerate(updates) if keeps(update.name)]

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        places = self._places[index]
        return [self._updates[each] for each in places] if isinstance(places, list) else self._updates[places]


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

    def put_arrays(self, key: str, arrays: Storable) -> None: ...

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


class Slot(Generic[T]):
    """Gives one record of a store its type. Calling it reads the record, or else gives the default."""

    def __init__(self, store: Store, key: str, kind: type, default: T | EllipsisType = ...) -> None:
        """Without a default, the record must be there."""
        self._store, self._key, self._kind, self._default = store, key, kind, default

    def __call__(self) -> T:
        if isinstance(self._default, EllipsisType):
            return self._store.required(self._key, self._kind)
        value: T | None = self._store.record(self._key, self._kind)
        return self._default if value is None else value

    def put(self, value: T | None) -> None:
        """None deletes it."""
        self._store.drop(self._key) if value is None else self._store.put_record(self._key, value)


class ModelSlot:
    """Names one model of a store. Calling it reads the model, which must be there."""

    def __init__(self, store: Store, key: str) -> None:
        self._store, self._key = store, key

    def __call__(self) -> Vector:
        return self._store.vector(self._key)

    def exists(self) -> bool:
        return self._store.has(self._key)

    def put(self, model: "Vector | Computed | ModelSlot") -> None:
        """Another slot's model is shared, and not written again."""
        if isinstance(model, ModelSlot):
            self._store.copy(model._key, self._key)
        else:
            self._store.put_arrays(self._key, {"vector": model})
