"""What the server keeps of each round for the sake of later proofs: the chain, and the ledger."""

from collections.abc import Callable, Container, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ..config import Config
from ..evidence import chain as round_chain
from ..evidence.chain import Head, Link, UsedUpdate
from ..layout import Layout, Vector, rough_norm
from ..record import Record
from .ledger import SMALLEST_FACTOR, Ledger
from .state import CoordinatorState

LEDGER = "ledger"
_CONDITION = f"{LEDGER}/books/condition"
_LARGE_MODEL = 1 << 20


class Summand(Protocol):
    """Gives the bookkeeper one update that the rule uses. Every `verifi.ClientUpdate` does."""

    @property
    def name(self) -> str: ...

    @property
    def vector(self) -> Vector: ...

    @property
    def weight(self) -> float: ...

    @property
    def samples(self) -> int: ...


class Needs(NamedTuple):
    """Tells the bookkeeper what the rule allows and the methods need."""

    is_sum: bool = False
    """The rule's step is a weighted mean of updates."""
    lasting_ledger: bool = False
    """Otherwise a ledger is begun by a replay from the first model, and lasts while a case is open."""


class LedgerCondition(Record):
    """Says whether the ledger still accounts for the model. It is saved and restored with the sums."""

    round: int = 0
    largest_norm: float = 0
    """Of the models so far. Rounding errors grow with it, and stay when it shrinks."""
    flaw: str | None = None


class Bookkeeper:
    """Adds every round to the chain and to the ledger, in the transaction that stores its model."""

    def __init__(self, state: CoordinatorState, config: Config, layout: Layout, needs: Needs) -> None:
        self._state, self._store = state, state.store
        self._config = config
        self._weights = layout.weights
        self._needs = needs
        self._key = state.signing_key()
        self._ledger = Ledger(self._store, layout.weights, f"{LEDGER}/")

    @property
    def ledger(self) -> Ledger | None:
        """None unless it has every round that the model rests on."""
        position = self._state.position()
        is_wanted = self._needs.lasting_ledger or position.job is not None
        begins_now = not position.round and is_wanted and self.why_no_chain() is None
        return self._ledger if begins_now or self._store.has(_CONDITION) else None

    def why_no_chain(self) -> str | None:
        if not self._needs.is_sum:
            return f"Under {self._config.federation.aggregation}, a round's step is no sum of updates."
        if self._state.position().latest and not self._store.has("head"):
            return "The federation's first rounds are older than the proof."
        return None

    def head(self) -> Head | None:
        if self.why_no_chain():
            return None
        return self._store.record("head", Head) or self._signed(0, round_chain.first_head(self._key.public))

    def links(self) -> list[Link]:
        return self._store.records("links", Link)

    def updates_at(self, position: int) -> tuple[UsedUpdate, ...]:
        return tuple(self._store.required(f"used/{position}", list[UsedUpdate]))

    def condition(self) -> LedgerCondition:
        condition = self._store.record(_CONDITION, LedgerCondition) or LedgerCondition()
        if condition.round != self._state.position().round and not condition.flaw:
            return condition.model_copy(update={"flaw": "A method went back to a round without the ledger."})
        return condition

    @contextmanager
    def booking(
        self, find_used: Callable[[], Sequence[Summand]], sent: Vector, recorders: Container[str]
    ) -> Iterator[None]:
        """Book the coming round, whose step is made inside. `recorders` have said that they keep a record."""
        head = self.head()
        if head is None:
            yield
            return
        self.drop_unneeded_ledger()
        used, ledger, server_lr = find_used(), self.ledger, self._config.federation.server_lr
        with ThreadPoolExecutor(1) as threads:
            # A large model is hashed on another core, while its step is made and its sums are stored.
            digests = _started(
                partial(_digests_of, sent, used), threads if len(sent) > _LARGE_MODEL else None
            )
            entries = [self._entry_for(update) for update in used]
            factor = round_chain.factor_of(entries, server_lr)
            with ledger.shrinking(max(factor, SMALLEST_FACTOR)) if ledger else nullcontext():
                yield
            if ledger:
                self._add_to(ledger, used, entries, sent[: self._weights], recorders)
                self._note_condition(sent, is_wiped_out=factor < SMALLEST_FACTOR)
            model_digest, *update_digests = digests()
        entries = [
            entry.model_copy(update={"digest": digest})
            for entry, digest in zip(entries, update_digests, strict=True)
        ]
        link = self._link(
            entries, model_digest, max(factor, SMALLEST_FACTOR), ledger.pop_scale() if ledger else 1
        )
        self._store.put_record(f"links/{head.length:010}", link)
        self._store.put_record(f"used/{head.length}", entries)
        self._store.put_record(
            "head", self._signed(head.length + 1, round_chain.next_head(head.digest, link))
        )

    def note_flaw(self, flaw: str) -> None:
        """From now on, until a rewind, the model holds something that no member can attest."""
        if self.ledger and not (condition := self.condition()).flaw:
            self._store.put_record(_CONDITION, condition.model_copy(update={"flaw": flaw}))

    def forget(self, leavers: Sequence[str]) -> None:
        """Also in whatever checkpoints the methods have kept."""
        endings = tuple(f"books/sum/{name}" for name in leavers)
        for key in self._store.children(LEDGER):
            if key.endswith(endings):
                self._store.drop(f"{LEDGER}/{key}")

    def drop_ledger(self) -> None:
        self._store.drop(LEDGER)

    def drop_unneeded_ledger(self) -> None:
        if not self._needs.lasting_ledger and self._store.has(_CONDITION) and not self._state.has_open_case():
            self.drop_ledger()

    def _add_to(
        self,
        ledger: Ledger,
        used: Sequence[Summand],
        entries: Sequence[UsedUpdate],
        received: Vector,
        recorders: Container[str],
    ) -> None:
        weight, share = sum(entry.weight for entry in entries), np.empty(self._weights, np.float32)
        for update, entry in zip(used, entries, strict=True):
            term = round_chain.term_of(update.vector[: self._weights], received, entry.survival)
            np.multiply(term, entry.weight / weight, out=share)
            if (server_lr := self._config.federation.server_lr) != 1:
                share *= server_lr
            ledger.add(update.name, share, is_recorded=update.name in recorders, overwrite=True)

    def _note_condition(self, sent: Vector, *, is_wiped_out: bool) -> None:
        before, number = self.condition(), self._state.position().round + 1
        flaw = before.flaw or ("Weight decay wiped the model out." if is_wiped_out else None)
        largest = max(before.largest_norm, rough_norm(sent[: self._weights]))
        self._store.put_record(_CONDITION, LedgerCondition(round=number, largest_norm=largest, flaw=flaw))

    def _entry_for(self, update: Summand) -> UsedUpdate:
        """Its digest comes later."""
        member = self._state.member(update.name)
        assert member
        training = self._config.training.in_round(self._state.position().round + 1)
        survival = round_chain.survival_of(update.samples, training)
        # Under a weight decay that blows weights up, members record nothing, and there is no proof.
        survival = survival if abs(survival) <= 1 else 1
        return UsedUpdate(key=member.key, digest="0" * 64, weight=update.weight, survival=survival)

    def _link(self, entries: Sequence[UsedUpdate], sent: str, factor: float, scale: float) -> Link:
        position = self._state.position()
        return Link(
            generation=position.generation,
            round=position.round + 1,
            sent=sent,
            members=tuple(round_chain.tag_of(entry.key) for entry in entries),
            updates=round_chain.digest_of_updates(entries),
            server_lr=self._config.federation.server_lr,
            factor=factor,
            scale=scale,
        )

    def _signed(self, length: int, digest: str) -> Head:
        return Head(
            length=length, digest=digest, signature=self._key.prove(round_chain.head_message(length, digest))
        )


def _digests_of(sent: Vector, used: Sequence[Summand]) -> list[str]:
    return [round_chain.digest_of(sent), *(round_chain.digest_of(update.vector) for update in used)]


def _started(work: Callable[[], list[str]], threads: ThreadPoolExecutor | None) -> Callable[[], list[str]]:
    """What gives the work's result. No thread starts once Python has begun to exit."""
    with suppress(RuntimeError):
        return threads.submit(work).result if threads else work
    return work
