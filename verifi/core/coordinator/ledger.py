"""The server's books: each member's contribution to the model, and the chain of rounds."""

import math
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np

from ..config import Config
from ..errors import UsageError
from ..evidence import chain
from ..evidence.chain import Head, Link, UsedUpdate
from ..layout import Layout, Vector, rough_norm
from ..record import Record
from ..store import ClientUpdate, Store
from ..tensor_file import Computed
from ..threads import meanwhile
from .state import CoordinatorState

SMALLEST_FACTOR = 1e-6
LEDGER = "ledger"
CONDITION = "books/condition"


class Aggregate(NamedTuple):
    """Holds what a rule made of a round's updates."""

    step: Vector
    used: Sequence[ClientUpdate]
    """Under a `provable` rule, the step is their weighted mean."""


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

    def __init__(self, store: Store, weights: int) -> None:
        self._store = store
        self._weights = weights
        self._coming_decay = 0.0

    def names(self) -> list[str]:
        return self._store.children("books/sum")

    def contribution(self, name: str) -> Vector:
        return self.account(name).total

    def account(self, name: str) -> Account:
        stored = self._store.arrays(f"books/sum/{name}")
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

    def add(self, name: str, term: Vector | Computed, *, is_recorded: bool = True) -> None:
        """Book a member's term of a round's step. Only its trainable weights count."""
        total, remaining, was_recorded = self.account(name)
        added = Computed(self._weights, lambda part: total[part] + term[part])
        self._write(name, added, remaining, was_recorded and is_recorded)

    def take(self, name: str, parts: int = 1) -> Vector:
        """Remove one of so many equal parts of a contribution, and return it."""
        total, remaining, is_recorded = self.account(name)
        taken = total / np.float32(parts)
        self._write(name, total - taken, remaining * (1 - 1 / parts), is_recorded)
        return taken

    def scale(self, factor: float) -> Vector:
        """Multiply every contribution by a factor in (0, 1], and return what that removes from their sum."""
        if not 0 < factor <= 1:
            raise UsageError(f"A method scaled the ledger by {factor}.", "Give a factor above 0, up to 1.")
        removed = self.total(self.names())
        removed *= np.float32(1 - factor)
        decay = self._store.record("books/decay", float) or 0.0
        self._store.put_record("books/decay", decay + math.log(factor))
        self._store.put_record("books/scale", self.pop_scale() * factor)
        return removed

    def pop_scale(self) -> float:
        """By how much it has been scaled since the last call. The chain must tell the members that."""
        scale = self._store.record("books/scale", float)
        if scale is not None:
            self._store.drop("books/scale")
        return scale or 1

    def drop(self, name: str) -> None:
        self._store.drop(f"books/sum/{name}")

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

    def save(self, checkpoint: str) -> None:
        """Keep the ledger as it is. The copy shares its arrays, and takes room only as they change."""
        self._store.copy("books", f"{checkpoint}/books")

    def restore(self, checkpoint: str) -> None:
        self._store.copy(f"{checkpoint}/books", "books")

    def discard(self, checkpoint: str) -> None:
        self._store.drop(f"{checkpoint}/books")

    def _write(self, name: str, total: Vector | Computed, remaining: float, is_recorded: bool) -> None:
        figures = {"decay": self._log_decay(), "remaining": remaining, "recorded": is_recorded}
        arrays = {"sum": total} | {key: np.array([value]) for key, value in figures.items()}
        self._store.put_arrays(f"books/sum/{name}", arrays)

    def _log_decay(self) -> float:
        return (self._store.record("books/decay", float) or 0.0) + self._coming_decay


class Needs(NamedTuple):
    """Tells the bookkeeper what the rule allows and the methods need."""

    is_sum: bool = False
    """The rule's step is a weighted mean of updates."""
    lasting_ledger: bool = False
    """Otherwise a ledger is begun by a replay from the first model, and lasts while a case is open."""
    shares: Callable[[Sequence[ClientUpdate]], Iterable[tuple[str, Vector]]] | None = None
    """The rule's, if a method needs a ledger even where there is no chain. These are then booked."""


class LedgerCondition(Record):
    """Says whether the ledger still accounts for the model. It is saved and restored with the sums."""

    round: int = 0
    largest_norm: float = 0
    """Of the models so far. Rounding errors grow with it, and stay when it shrinks."""
    flaw: str | None = None


class Bookkeeper:
    """Adds every round to the chain and to the ledger, in the transaction that stores its model."""

    def __init__(self, state: CoordinatorState, config: Config, layout: Layout, needs: Needs) -> None:
        self._state, self._store, self._books = state, state.store, state.store.under(LEDGER)
        self._config, self._needs, self._weights = config, needs, layout.weights
        self._key = state.signing_key()
        self._ledger = Ledger(self._books, layout.weights)

    @property
    def ledger(self) -> Ledger | None:
        """None unless it has every round that the model rests on."""
        position = self._state.position()
        is_wanted = self._needs.lasting_ledger or position.job is not None
        begins_now = not position.round and is_wanted and not self.why_no_chain()
        return self._ledger if begins_now or self._needs.shares or self._books.has(CONDITION) else None

    def why_no_chain(self) -> str | None:
        if not self._needs.is_sum:
            return f"Under {self._config.federation.aggregation}, a round's step is no sum of updates."
        if self._state.position().latest and not self._store.has("head"):
            return "The federation's first rounds are older than the proof."
        return None

    def head(self) -> Head | None:
        if self.why_no_chain():
            return None
        return self._store.record("head", Head) or self._signed(0, chain.first_head(self._key.public))

    def links(self) -> list[Link]:
        return self._store.records("links", Link)

    def updates_at(self, position: int) -> tuple[UsedUpdate, ...]:
        return tuple(self._store.required(f"used/{position}", list[UsedUpdate]))

    def condition(self) -> LedgerCondition:
        condition = self._books.record(CONDITION, LedgerCondition) or LedgerCondition()
        if condition.round != self._state.position().round and not condition.flaw:
            return condition.model_copy(update={"flaw": "A method went back to a round without the ledger."})
        return condition

    @contextmanager
    def booking(self, aggregate: Aggregate, sent: Vector, recorders: Container[str]) -> Iterator[None]:
        """Book the coming round, which is corrected inside. `recorders` have said that they keep a record."""
        self.drop_unneeded_ledger()
        head, ledger, used = self.head(), self.ledger, aggregate.used
        entries = [self._entry_for(update) for update in used]
        factor = max(SMALLEST_FACTOR, chain.factor_of(entries, self._config.federation.server_lr))
        with meanwhile(partial(_digests_of, sent, used), len(sent) if head else 0) as digests:
            with ledger.shrinking(factor) if ledger else nullcontext():
                yield
            if ledger:
                for name, term in self._terms(used, entries, sent) if head else self._shares(used):
                    ledger.add(name, term, is_recorded=name in recorders)
                self._note_condition(sent, is_wiped_out=factor == SMALLEST_FACTOR)
            if head:
                self._extend_chain(head, entries, digests(), factor, ledger.pop_scale() if ledger else 1)

    def note_flaw(self, flaw: str) -> None:
        """From now on, until a rewind, the model holds something that no member can attest."""
        if self.ledger and not (condition := self.condition()).flaw:
            self._books.put_record(CONDITION, condition.model_copy(update={"flaw": flaw}))

    def forget(self, leavers: Sequence[str]) -> None:
        """Also in whatever checkpoints the methods have kept."""
        endings = tuple(f"books/sum/{name}" for name in leavers)
        for key in self._books.children(""):
            if key.endswith(endings):
                self._books.drop(key)

    def drop_ledger(self) -> None:
        self._books.drop()

    def drop_unneeded_ledger(self) -> None:
        if not self._needs.lasting_ledger and self._books.has(CONDITION) and not self._state.has_open_case():
            self.drop_ledger()

    def _terms(
        self, used: Sequence[ClientUpdate], entries: Sequence[UsedUpdate], sent: Vector
    ) -> Iterator[tuple[str, Computed]]:
        weight, server_lr = sum(entry.weight for entry in entries), self._config.federation.server_lr

        def share(update: Vector, entry: UsedUpdate, part: slice) -> Vector:
            term = chain.term_of(update[part], sent[part], entry.survival) * (entry.weight / weight)
            return term if server_lr == 1 else term * server_lr

        for update, entry in zip(used, entries, strict=True):
            yield update.name, Computed(self._weights, partial(share, update.vector, entry))

    def _shares(self, used: Sequence[ClientUpdate]) -> Iterable[tuple[str, Vector]]:
        return self._needs.shares(used) if self._needs.shares and used else ()

    def _note_condition(self, sent: Vector, *, is_wiped_out: bool) -> None:
        before, number = self.condition(), self._state.position().round + 1
        flaw = before.flaw or ("Weight decay wiped the model out." if is_wiped_out else None)
        largest = max(before.largest_norm, rough_norm(sent[: self._weights]))
        self._books.put_record(CONDITION, LedgerCondition(round=number, largest_norm=largest, flaw=flaw))

    def _entry_for(self, update: ClientUpdate) -> UsedUpdate:
        """Its digest comes later."""
        member = self._state.member(update.name)
        assert member
        training = self._config.training.in_round(self._state.position().round + 1)
        survival = chain.survival_of(update.samples, training)
        # Under a weight decay that blows weights up, members record nothing, and there is no proof.
        survival = survival if abs(survival) <= 1 else 1
        return UsedUpdate(key=member.key, digest="0" * 64, weight=update.weight, survival=survival)

    def _extend_chain(
        self, head: Head, entries: Sequence[UsedUpdate], digests: Sequence[str], factor: float, scale: float
    ) -> None:
        sent, *of_updates = digests
        entries = [
            each.model_copy(update={"digest": digest})
            for each, digest in zip(entries, of_updates, strict=True)
        ]
        position = self._state.position()
        link = Link(
            generation=position.generation,
            round=position.round + 1,
            sent=sent,
            members=tuple(chain.tag_of(entry.key) for entry in entries),
            updates=chain.digest_of_updates(entries),
            server_lr=self._config.federation.server_lr,
            factor=factor,
            scale=scale,
        )
        self._store.put_record(f"links/{head.length:010}", link)
        self._store.put_record(f"used/{head.length}", entries)
        self._store.put_record("head", self._signed(head.length + 1, chain.next_head(head.digest, link)))

    def _signed(self, length: int, digest: str) -> Head:
        signature = self._key.sign(chain.head_message(length, digest))
        return Head(length=length, digest=digest, signature=signature)


def _digests_of(sent: Vector, used: Sequence[ClientUpdate]) -> list[str]:
    return [chain.round_digest_of(sent), *(chain.round_digest_of(update.vector) for update in used)]
