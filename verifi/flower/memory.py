"""Keeps a strategy in step with the plan: between runs, in a repeated round, and in a replay."""

import json
import zlib
from collections import deque
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager, suppress
from copy import copy
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord

from ..core.errors import ProtocolError
from ..core.layout import Arrays
from ..core.record import Record
from ..core.store import Slot
from ..server.state import ServerState
from .aggregation import AppRule
from .arrays import is_bulk, read_arrays, vector_of
from .envelope import checksum_of
from .folder import NODES_REMEMBER, app_arrays
from .packing import packed, unpacked
from .setup import Setup
from .snapshot import refill, restart_optimisers

_KEY = "app/strategy"


class _Change(Record):
    owner: str
    name: str
    text: str
    arrays: int
    was: str | None
    """If it was a number or a string. A later run that is given another keeps that."""
    is_in_place: bool


class _Kept(Record):
    strategy: str = ""
    after: tuple[int, int] = (0, 0)
    """The generation and the round."""
    changes: tuple[_Change, ...] = ()
    checksum: int = 0
    may_remember: tuple[str, ...] = ()
    last_mean: int | None = None


class Changes:
    """Tells which of these attributes or entries hold other data than they do now."""

    def __init__(self, owners: dict[str, MutableMapping[str, Any]]) -> None:
        self._owners, self._values = owners, {path: dict(each) for path, each in owners.items()}
        self._digests = {(each.owner, each.name): digest for each, _, digest in self._all()}

    def found(self) -> list[tuple[_Change, list[Any], int]]:
        return [each for each in self._all() if self._digests.get((each[0].owner, each[0].name)) != each[2]]

    def make(self, change: _Change, arrays: list[Any]) -> None:
        owner = self._owners.get(change.owner)
        if owner is None or change.was not in (None, _setting(present := owner.get(change.name))):
            return
        value = unpacked(change.text, arrays)
        if change.is_in_place and isinstance(present, MutableMapping | list | deque | set):
            refill(present, value)
        elif change.is_in_place and isinstance(present, np.ndarray) and present.shape == np.shape(value):
            present[...] = value
        elif type(present).__name__ == "Parameter":
            present.data = value  # type: ignore[union-attr]
        else:
            owner[change.name] = value

    def _all(self) -> Iterator[tuple[_Change, list[Any], int]]:
        for path, owner in self._owners.items():
            for name, value in owner.items():
                first = self._values[path].get(name)
                # The app may share a container, or have made it with a limit or a factory.
                if value is first and isinstance(value, MutableMapping | deque):
                    value = dict(value) if isinstance(value, MutableMapping) else list(value)
                if found := packed(value):
                    text, arrays = found
                    digest = zlib.crc32(text.encode())
                    for values in arrays:
                        digest = zlib.crc32(np.ascontiguousarray(values).data, digest)
                    how = {"was": _setting(first), "is_in_place": owner[name] is first}
                    yield _Change(owner=path, name=name, text=text, arrays=len(arrays), **how), arrays, digest


def _setting(value: object) -> str | None:
    return json.dumps(value) if isinstance(value, int | float | str) else None


def _is_plain(value: object) -> bool:
    """Anything else in a configuration may be made of the members' updates."""
    return not (is_bulk(value) or isinstance(value[0] if value and isinstance(value, list) else value, bytes))


def _plain(config: ConfigRecord) -> dict[str, Any]:
    return {key: copy(each) for key, each in config.items() if _is_plain(each)}


class Memory:
    """Stores what a strategy has changed in itself and its configuration, and what each round was given."""

    def __init__(self, setup: Setup, state: ServerState, rule: AppRule, *, resumes: bool) -> None:
        self._setup, self._state, self._rule, self._snapshot = setup, state, rule, setup.snapshot
        self._kept = Slot(state.store, _KEY, _Kept, _Kept())
        self._name, self._given = type(setup.strategy).__qualname__, dict(setup.train_config)
        self._generation = state.position().generation
        self._asked: tuple[int, int, int] | None = None
        self._turned: dict[str, Any] | None = None
        self._config = setup.train_config
        self._written = Slot[dict[str, Any]](state.store, "app/written", dict[str, Any], {})
        """The entries of the configuration that the strategy writes, as they were before it first did."""
        setup.changes = setup.changes or Changes(self._snapshot.objects)
        self._of_strategy: Changes = setup.changes
        self._of_config = Changes({"config": setup.train_config})
        if state.ever_joined():
            self._load(resumes=resumes)

    def save(self) -> None:
        position = self._state.position()
        if position.generation != self._generation:
            self.start_over()
        found = self._of_strategy.found() + self._of_config.found()
        # Arrays that may hold a member that was unwound end with the process.
        found = [each for each in found if not (self._rule.may_remember and self._may_hold_more(*each[:2]))]
        kept = _Kept(
            strategy=self._name,
            after=(position.generation, position.round),
            changes=tuple(change for change, _, _ in found),
            checksum=sum(digest for _, _, digest in found),
            may_remember=self._rule.may_remember,
            last_mean=self._rule.last_mean,
        )
        if kept != (stored := self._kept()):
            with self._state.transaction():
                if kept.checksum != stored.checksum:
                    self._state.store.drop(_KEY)
                    arrays = [values for _, each, _ in found for values in each]
                    self._state.store.put_arrays(f"{_KEY}/arrays", {str(n): a for n, a in enumerate(arrays)})
                self._kept.put(kept)
        self._setup.saved = kept

    def holds_arrays(self) -> bool:
        return any(change.arrays for change, _, _ in self._of_strategy.found())

    def start_over(self) -> None:
        """For a replay, so that the strategy remembers nothing of a leaver."""
        self._snapshot.restore()
        for key, first in self._written().items():
            self._setup.train_config.pop(key, None)
            self._setup.train_config.update({} if first is None else {key: first})
        restart_optimisers(self._setup.strategy, app_arrays(self._state, self._state.first()))
        self._rule.may_remember, self._generation = (), self._state.position().generation

    def begin(self, plan_round: int, app_round: int, *, is_repeated: bool) -> ConfigRecord:
        """The round's configuration. One that `is_repeated` is played inside `in_round`, and leaves no mark.

        A replay has what the app configured, but the strategy's own numbers and entries may hold the leaver.
        """
        live, is_replay = self._setup.train_config, self._state.position().replaying
        slot = Slot[str | None](self._state.store, f"app/settings/{plan_round}", str, None)
        asked, self._asked = self._asked, (self._generation, plan_round, app_round)
        # The strategy may be asked twice for a round that could not be played.
        is_again = is_repeated or asked == self._asked
        stored = json.loads(slot() or "null") if is_again or is_replay else None
        entries = _plain(live)
        if stored:
            own = () if is_again else self._written()
            entries = {key: each for key, each in entries.items() if key in own}
            entries |= {key: each for key, each in stored["config"].items() if key not in own}
        numbers = stored["numbers"] if stored and is_again else self._snapshot.numbers()
        self._turned = numbers if is_repeated else None
        if not is_repeated:
            self._snapshot.set_numbers(numbers)
        slot.put(json.dumps({"config": entries, "numbers": numbers}))
        given = {key: each for key, each in self._given.items() if key not in self._written()}
        self._config = ConfigRecord(given) if stored and (is_repeated or is_replay) else live
        self._config.update(entries)
        return self._config

    @contextmanager
    def in_round(self) -> Iterator[None]:
        """Around each call of the strategy. A rate that it halves in some round must be halved only once."""
        if self._turned is None:
            before = _plain(self._config)
            yield
            now, written = _plain(self._config), self._written()
            changed = {key: each for key, each in now.items() if each != before.get(key)}
            self._setup.train_config.update(changed)
            if changed.keys() - written.keys():
                self._written.put({key: before.get(key) for key in changed} | written)
            return
        present = self._snapshot.numbers()
        self._snapshot.set_numbers(self._turned)
        try:
            yield
        finally:
            self._turned = self._snapshot.numbers()
            self._snapshot.set_numbers(present)

    def _may_hold_more(self, change: _Change, arrays: list[Any]) -> bool:
        """Than the last mean, which a strategy may need to go on from."""
        if arrays and isinstance(value := unpacked(change.text, arrays), ArrayRecord):
            with suppress(ProtocolError):
                return (
                    checksum_of(vector_of(read_arrays(value), self._rule.loop.layout)) != self._rule.last_mean
                )
        return bool(arrays)

    def _load(self, *, resumes: bool) -> None:
        state, kept, position = self._state, self._kept(), self._state.position()
        is_this = (kept.strategy, kept.after[0]) == (self._name, position.generation)
        is_at_hand = kept == self._setup.saved
        # Flower forgets the nodes' state between runs, and a control variate is only right together with it.
        has_arrays = is_this and kept.after[1] == position.round and not state.store.has(NODES_REMEMBER)
        arrays: Arrays = (state.store.arrays(f"{_KEY}/arrays") if has_arrays else None) or {}
        start = 0
        for change in kept.changes if is_this else ():
            names, start = range(start, start + change.arrays), start + change.arrays
            is_wanted = resumes if change.owner == "config" else not is_at_hand
            if is_wanted and (has_arrays or not names):
                changes = self._of_config if change.owner == "config" else self._of_strategy
                changes.make(change, [arrays[str(name)] for name in names])
        if (start and has_arrays) or (is_at_hand and self.holds_arrays()):
            self._rule.may_remember, self._rule.last_mean = kept.may_remember, kept.last_mean
        if not (is_this and (has_arrays or is_at_hand)):
            restart_optimisers(self._setup.strategy, app_arrays(state, state.model()))
