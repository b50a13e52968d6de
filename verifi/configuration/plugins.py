"""Finds methods, markers, rules and models by name: ours, or another package's entry points."""

import functools
import hashlib
import inspect
import logging
from collections.abc import ItemsView, Iterator, KeysView, Mapping, ValuesView
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

from ..core.errors import ConfigError, suggest

log = logging.getLogger(__name__)

T = TypeVar("T")


@functools.cache
def _digest_of_source(part: type) -> str:
    try:
        return hashlib.sha256(Path(inspect.getfile(part)).read_bytes()).hexdigest()
    except (TypeError, OSError):
        return ""


class Registry(Generic[T]):
    """Finds one kind of plug-in by name. A name only ever selects code that is already installed."""

    def __init__(self, kind: str, group: str, built_in: Mapping[str, str]) -> None:
        """`built_in` maps names to "module:attribute", imported on first use."""
        self.kind = kind
        self.group = group
        self.built_in = built_in
        self._loaded: dict[str, T] = {}

    def register(self, name: str, part: T) -> None:
        """Add a part for this process. Packages use the entry point group instead."""
        if name in self.built_in:
            raise ConfigError(f"The {self.kind} name {name!r} is taken.", "Choose another.")
        self._loaded[name] = part

    def names(self) -> list[str]:
        return sorted({*self.built_in, *self._loaded, *entry_points(group=self.group).names})

    def require(self, name: str) -> None:
        """Refuse an unknown name, without importing a built-in part."""
        if name not in self.built_in:
            _ = self[name]

    def __getitem__(self, name: str) -> T:
        if name not in self._loaded:
            self._loaded[name] = self._load(name)
        return self._loaded[name]

    def code_digest(self, name: str) -> str:
        """The SHA-256 of a part's source file, as it was when first asked for. Empty if there is no file."""
        return _digest_of_source(cast(Any, self[name]))

    def _load(self, name: str) -> T:
        if name in self.built_in:
            return cast(T, EntryPoint(name, self.built_in[name], self.group).load())
        for entry in entry_points(group=self.group, name=name):
            try:
                return cast(T, entry.load())
            except (ImportError, AttributeError) as error:
                raise ConfigError(
                    f"The {self.kind} {name!r} is installed, but {entry.value} does not load: {error}.",
                    "Check that entry point, or install what is missing.",
                ) from error
        raise ConfigError(f"No {self.kind} is named {name!r}.", suggest(name, self.names()))


class WatchedOptions(dict[str, Any]):
    """Notes which options a plug-in reads, to warn of the others. Iterating reads them all."""

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        super().__init__(options or {})
        self.asked: set[str] = set()

    def warn_of_unread(self, section: str, reader: str) -> None:
        given = set(super().keys())
        for name in sorted(given - self.asked):
            lacking = self.asked - given
            fix = suggest(name, lacking) if lacking else "Check its spelling."
            log.warning("%s.options.%s had no effect: %s never read it. %s", section, name, reader, fix)

    def __getitem__(self, name: str) -> Any:
        self.asked.add(name)
        return super().__getitem__(name)

    def __contains__(self, name: object) -> bool:
        self.asked.add(str(name))
        return super().__contains__(name)

    def get(self, name: str, default: Any = None, /) -> Any:
        self.asked.add(name)
        return super().get(name, default)

    def __iter__(self) -> Iterator[str]:
        self.asked.update(super().keys())
        return super().__iter__()

    def keys(self) -> KeysView[str]:  # type: ignore[override]
        return KeysView(self)

    def values(self) -> ValuesView[Any]:  # type: ignore[override]
        return ValuesView(self)

    def items(self) -> ItemsView[str, Any]:  # type: ignore[override]
        return ItemsView(self)
