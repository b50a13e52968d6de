"""The server's ledger: each member's contribution to the model, from which a method may take some back."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ..errors import UsageError
from ..layout import Vector
from ..record import Record
from ..store import Slot, Store
from ..tensor_file import Computed

LEDGER = "ledger"


class Moves(Record):
    """Holds what a method has done to the ledger in a round, which the round's link then says."""

    scale: float = 1
    left: dict[str, float] = {}  # noqa: RUF012
    """For each name, the fraction of its contribution that it has not taken."""


class _Account(Record):
    digest: str | None = None
    """Of the sum, if a link names it."""
    remaining: float = 1


class Ledger:
    """Keeps each contribution, so that the model's weights are the first model's plus all of them.

    It needs one vector for each, however many rounds there are. That sum stays as its owner attested it.
    Weight decay, scales and slices are kept beside it, and applied when it is read.
    """

    def __init__(self, store: Store, weights: int) -> None:
        self._store = store
        self._weights = weights
        self._coming_decay = 0.0
        self.moves = Slot(store, "books/moves", Moves, Moves())

    def names(self) -> list[str]:
        return self._store.children("books/sum")

    def contribution(self, name: str) -> Vector:
        stored = self._store.arrays(f"books/sum/{name}")
        if stored is None:
            return np.zeros(self._weights, np.float32)
        factor = math.exp(self._log_decay() - stored["decay"][0]) * self._account(name)().remaining
        return np.asarray(stored["sum"] if factor == 1 else stored["sum"] * factor, np.float32)

    def total(self, names: Iterable[str]) -> Vector:
        total = np.zeros(self._weights, np.float32)
        for name in sorted(names):
            total += self.contribution(name)
        return total

    def take(self, name: str, parts: int = 1) -> Vector:
        """Remove one of so many equal parts of a contribution, and return it."""
        if not parts >= 1:
            raise UsageError(f"A method took one of {parts} parts of a contribution.", "Give 1 or more.")
        taken, account, moves = self.contribution(name) / np.float32(parts), self._account(name), self.moves()
        if self._store.has(f"books/sum/{name}"):
            left = 1 - 1 / parts
            account.put(account().model_copy(update={"remaining": account().remaining * left}))
            self.moves.put(Moves(scale=moves.scale, left=moves.left | {name: moves.left.get(name, 1) * left}))
        return taken

    def scale(self, factor: float) -> Vector:
        """Multiply every contribution by a factor in (0, 1], and return what that removes from their sum."""
        if not 0 < factor <= 1:
            raise UsageError(f"A method scaled the ledger by {factor}.", "Give a factor above 0, up to 1.")
        removed, moves = self.total(self.names()), self.moves()
        removed *= np.float32(1 - factor)
        decay = self._store.record("books/decay", float) or 0.0
        self._store.put_record("books/decay", decay + math.log(factor))
        self.moves.put(Moves(scale=moves.scale * factor, left=moves.left))
        return removed

    def save(self, checkpoint: str) -> None:
        """Keep the ledger as it is. The copy shares its arrays, and takes room only as they change."""
        self._store.copy("books", f"{checkpoint}/books")

    def restore(self, checkpoint: str) -> None:
        self._store.copy(f"{checkpoint}/books", "books")

    def discard(self, checkpoint: str) -> None:
        self._store.drop(f"{checkpoint}/books")

    # For the round loop

    @contextmanager
    def shrinking(self, factor: float) -> Iterator[None]:
        """Inside, contributions are already scaled by the factor, but `save` keeps them as they were."""
        self._coming_decay = math.log(factor)
        try:
            yield
            if factor != 1:
                self._store.put_record("books/decay", self._log_decay())
        finally:
            self._coming_decay = 0

    def has_sum(self, name: str, digest: str | None) -> bool:
        return digest is not None and self._account(name)().digest == digest

    def attested_sum(self, name: str) -> Vector:
        return (self._store.arrays(f"books/sum/{name}") or {})["sum"]

    def put(self, name: str, values: Vector | Computed, digest: str | None = None) -> None:
        self._store.put_arrays(f"books/sum/{name}", {"sum": values, "decay": np.array([self._log_decay()])})
        self._account(name).put(_Account(digest=digest))

    def add(self, name: str, share: Vector) -> None:
        """Book a share of a step that has no proof. Only its trainable weights count."""
        self.put(name, self.contribution(name) + share[: self._weights])

    def forget(self, leavers: Sequence[str]) -> None:
        """Also in whatever checkpoints the methods have kept."""
        endings = tuple(f"books/sum/{name}" for name in leavers)
        for key in self._store.children(""):
            if key.endswith(endings):
                self._store.drop(key)

    def _account(self, name: str) -> Slot[_Account]:
        return Slot(self._store, f"books/sum/{name}/account", _Account, _Account())

    def _log_decay(self) -> float:
        return (self._store.record("books/decay", float) or 0.0) + self._coming_decay
