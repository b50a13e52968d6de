"""The ledger: for each member, the sum of everything that it has added to the model."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..config import TrainingConfig
from ..errors import UsageError
from ..evidence.chain import survival_of
from ..layout import Vector
from ..store import Store

SMALLEST_FACTOR = 1e-6


class Account(NamedTuple):
    """Holds one contribution, with what a proof must know of it."""

    total: Vector
    remaining: float = 1
    """The fraction that has not been taken out."""
    is_recorded: bool = True
    """Whether the member has kept a record of every update in it."""


class Ledger:
    """Keeps each contribution, so that the model's weights are the first model's plus all of them.

    It needs one vector for each contribution, however many rounds there are. Weight decay shrinks them
    all in every round, so each is stored with the decay so far, and scaled when it is read.
    """

    def __init__(self, store: Store, weights: int, prefix: str = "") -> None:
        self._store = store
        self._weights = weights
        self._prefix = prefix
        self._key = f"{prefix}books"
        self._coming_decay = 0.0

    def names(self) -> list[str]:
        return self._store.children(f"{self._key}/sum")

    def contribution(self, name: str) -> Vector:
        return self.account(name).total

    def account(self, name: str) -> Account:
        stored = self._store.arrays(f"{self._key}/sum/{name}")
        if stored is None:
            return Account(np.zeros(self._weights, np.float32))
        total, factor = stored["sum"], math.exp(self._log_decay() - stored["decay"][0])
        total = np.asarray(total if factor == 1 else total * factor, np.float32)
        return Account(total, float(stored.get("remaining", [1])[0]), bool(stored.get("recorded", [1])[0]))

    def total(self, names: Iterable[str]) -> Vector:
        total = np.zeros(self._weights, np.float32)
        for name in sorted(names):
            total += self.contribution(name)
        return total

    def add(self, name: str, term: Vector, *, is_recorded: bool = True, overwrite: bool = False) -> None:
        """Book a member's term of a round's step. Only its trainable weights count.

        To `overwrite` the term saves a model's worth of memory.
        """
        total, remaining, was_recorded = self.account(name)
        term = term[: self._weights]
        total = np.add(total, term, out=term if overwrite else None)
        self._write(name, Account(total, remaining, was_recorded and is_recorded))

    def take(self, name: str, parts: int = 1) -> Vector:
        """Remove one of so many equal parts of a contribution, and return it."""
        total, remaining, is_recorded = self.account(name)
        taken = total / np.float32(parts)
        self._write(name, Account(total - taken, remaining * (1 - 1 / parts), is_recorded))
        return taken

    def scale(self, factor: float) -> Vector:
        """Multiply every contribution by a factor in (0, 1], and return what that removes from their sum."""
        if not 0 < factor <= 1:
            raise UsageError(f"A method scaled the ledger by {factor}.", "Give a factor above 0, up to 1.")
        removed = self.total(self.names())
        removed *= np.float32(1 - factor)
        decay = self._store.record(f"{self._key}/decay", float) or 0.0
        self._store.put_record(f"{self._key}/decay", decay + math.log(factor))
        self._store.put_record(f"{self._key}/scale", self.pop_scale() * factor)
        return removed

    def pop_scale(self) -> float:
        """By how much it has been scaled since the last call. The chain must tell the members that."""
        scale = self._store.record(f"{self._key}/scale", float)
        if scale is not None:
            self._store.drop(f"{self._key}/scale")
        return scale or 1

    def put(self, name: str, total: Vector) -> None:
        self._write(name, self.account(name)._replace(total=total))

    def drop(self, name: str) -> None:
        self._store.drop(f"{self._key}/sum/{name}")

    def decay(self, cohort: Iterable[tuple[int, float]], training: TrainingConfig, server_lr: float) -> None:
        """Shrink every contribution as a round does. `cohort` has each update's samples and weight."""
        lost, weights = zip(*((1 - survival_of(n, training), weight) for n, weight in cohort), strict=True)
        with self.shrinking(max(SMALLEST_FACTOR, 1 - server_lr * float(np.average(lost, weights=weights)))):
            pass

    @contextmanager
    def shrinking(self, factor: float) -> Iterator[None]:
        """Inside, contributions are already scaled by the factor, but `save` keeps them as they were."""
        self._coming_decay = math.log(factor)
        try:
            yield
            if factor != 1:
                self._store.put_record(f"{self._key}/decay", self._log_decay())
        finally:
            self._coming_decay = 0

    def save(self, checkpoint: str) -> None:
        """Keep the ledger as it is. The copy shares its arrays, and takes room only as they change."""
        self._store.copy(self._key, f"{self._prefix}{checkpoint}/books")

    def restore(self, checkpoint: str) -> None:
        self._store.copy(f"{self._prefix}{checkpoint}/books", self._key)

    def discard(self, checkpoint: str) -> None:
        self._store.drop(f"{self._prefix}{checkpoint}/books")

    def _write(self, name: str, account: Account) -> None:
        figures = {
            "decay": self._log_decay(),
            "remaining": account.remaining,
            "recorded": account.is_recorded,
        }
        arrays = {"sum": account.total} | {key: np.array([value]) for key, value in figures.items()}
        self._store.put_arrays(f"{self._key}/sum/{name}", arrays)

    def _log_decay(self) -> float:
        return (self._store.record(f"{self._key}/decay", float) or 0.0) + self._coming_decay
