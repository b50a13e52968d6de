"""Makes a round's link from its updates and its method's moves, and later books it."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..case import Phase
from ..config import Config
from ..errors import ProtocolError, SignatureError
from ..evidence.chain import (
    MOST_MEMBERS,
    SMALLEST_SCALE,
    Entry,
    Link,
    Take,
    contribution_of,
    factor_of,
    id_of,
)
from ..evidence.step import FRACTION_BITS, Enclosure, Integers, digest_of, survival_of
from ..layout import Vector, norm
from ..store import ClientUpdate
from ..tensor_file import Computed
from .chain import Chain
from .ledger import Ledger, Moves
from .state import CoordinatorState

_TOTAL_BITS = 61
_KEPT_BYTES = 32 << 20
_TOLERANCE = 1e-6
"""A rule's or a method's own arithmetic may differ from the link's by this fraction of the model."""


class Aggregate(NamedTuple):
    """Holds what a rule made of a round's updates."""

    step: Vector | None
    """None if it is known to be the link's, and so was not computed."""
    used: Sequence[ClientUpdate]
    """Under a `provable` rule, the step is their weighted or their trimmed mean."""


class Needs(NamedTuple):
    """Says what the rule allows and the methods need."""

    is_provable: bool = False
    trim: float | None = None
    keeps_ledger: bool = False
    shares: Callable[[Sequence[ClientUpdate]], Iterable[tuple[str, Vector]]] | None = None
    """The rule's, for a ledger under a rule that is no weighted mean."""

    @property
    def is_sum(self) -> bool:
        return self.is_provable and self.trim is None


class MisfitError(ProtocolError):
    """Names a member whose update does not fit in a total with the others'."""

    def __init__(self, name: str, tensor: str) -> None:
        super().__init__(f"The update of {name} does not fit in 64 bits beside the others', in {tensor!r}.")
        self.name = name


class Proposal:
    """Takes a round from its updates to its link: first the total, and then what is taken back."""

    link: Link
    model: Vector

    def __init__(
        self,
        state: CoordinatorState,
        config: Config,
        chain: Chain,
        ledger: Ledger | None,
        needs: Needs,
        model: Vector,
        used: Sequence[ClientUpdate],
        plan_round: int | None,
    ) -> None:
        """`plan_round` is that of the members' tasks."""
        self._state, self._config, self._chain, self._ledger = state, config, chain, ledger
        self._needs, self._arithmetic, self._parent = needs, chain.arithmetic, chain.tally
        self._before, self._used, self._plan_round = model, used, plan_round if used else None
        self._entries = [self._entry_for(update) for update in used]
        self.factor = factor_of(self._entries, config.federation.server_lr)
        self.sums: dict[str, Vector] = {}
        """Of the contributions that it takes back."""
        self._moves = Moves()
        self._next_sums: dict[int, Vector] = {}
        self.flaw = chain.flaw
        """Why the round can have no proof."""
        if not needs.is_provable:
            self.flaw = f"Under {config.federation.aggregation}, a round's step cannot be proven."
        elif len(used) > MOST_MEMBERS:
            self.flaw = f"A round had more than {MOST_MEMBERS:,} members."

    def add_up(self) -> None:
        """Raises `MisfitError`."""
        arithmetic, nothing = self._arithmetic, np.empty((0, 2), np.int64)
        self.total = self.bounds = nothing
        self._shifts: dict[str, int] = {}
        self.link = self._chain.link(
            round=self._parent.round + 1, plan_round=self._plan_round, members=self._entries
        )
        if not self._entries:
            return
        self._shifts = self._needed_shifts()
        self.total, self.bounds = (self._sum(), nothing) if self._needs.trim is None else self._trimmed()
        for tensor in arithmetic.too_coarse(self._shifts, self.total):
            part = arithmetic.tensors[tensor]
            largest = max(self._used, key=lambda each: _largest(arithmetic.unfrozen(each.vector)[part]))
            raise MisfitError(largest.name, tensor)
        digests = {
            "total": digest_of(self.total),
            "bounds": digest_of(self.bounds) if len(self.bounds) else None,
        }
        facts = {"shifts": self._shifts, "moves_buffers": arithmetic.moves_buffers(self.total)}
        self.link = self.link.model_copy(update=digests | facts)

    def mean(self) -> Vector:
        """What the updates add to the model."""
        step = np.zeros(self._arithmetic.size, np.float32)
        for part, values in (
            self._arithmetic.means(self.link, self.total, self.bounds) if self._entries else ()
        ):
            step[part] = values
        return self._arithmetic.whole(step)

    def complete(self, moves: Moves) -> None:
        """Give the link its takes, its sums and its model, or find that these moves cannot be proven."""
        self._moves, arithmetic = moves, self._arithmetic
        try:
            if moves.scale < SMALLEST_SCALE:
                raise SignatureError(f"The ledger was scaled by less than {SMALLEST_SCALE}.")
            takes = tuple(self._take(name, 1 - left) for name, left in sorted(moves.left.items()) if left < 1)
            self.link = self.link.model_copy(update={"scale": moves.scale, "takes": takes})
            if takes or moves.scale < 1:
                self._parent.branch().add(self.link.model_copy(update={"members": (), "total": None}).text())
        except SignatureError as error:
            self.flaw = f"A method's step cannot be proven. {error.cause}"
            return
        members = [
            entry._replace(sum=digest_of(values)) if (values := self._next_sum(number)) is not None else entry
            for number, entry in enumerate(self._entries)
        ]
        given = Enclosure(self.bounds, self.total, arithmetic.unfrozen(self._before), [*self.sums.values()])
        first = self._state.first() if moves.scale < 1 or arithmetic.root.frozen else None
        model = arithmetic.next_model(self._parent, self.link, given, first)
        self._buffers = model[arithmetic.weights :].copy()
        self.model = arithmetic.repaired(model)
        named = self._chain.link(self.model)
        changes = {"members": tuple(members), "model": named.model, "halved": named.halved}
        self.link = self.link.model_copy(update=changes)

    def update_of(self, name: str) -> Vector:
        place = [each.name for each in self._entries].index(name)
        return self._arithmetic.unfrozen(self._used[place].vector)

    def earlier_sum(self, entry: Entry) -> str | None:
        """The digest of the sum that this entry's adds to."""
        holding = self._parent.holdings.get(id_of(entry))
        return holding.sum if holding and entry.sum else None

    def is_borne_out(self, model: Vector, step: Vector, moves: Moves) -> bool:
        """Whether the link's model is, to rounding, this one that the method's own step gives."""
        weights = self._arithmetic.weights
        pairs = zip(np.split(model, [weights]), (self.model[:weights], self._buffers), strict=True)
        steps, least = np.split(step, [weights]), math.sqrt(len(model)) * 2.0**-FRACTION_BITS
        least *= self._config.federation.server_lr
        return moves == self._moves and all(
            norm(own - exact) <= _TOLERANCE * (norm(exact) + norm(moved)) + least < math.inf
            for (own, exact), moved in zip(pairs, steps, strict=True)
        )

    def book(self) -> None:
        """Add each member's share to the ledger: exactly as it has attested, or else as the rule has it."""
        if not (self._ledger and self._entries):
            return
        if not self._needs.is_sum:
            for name, share in self._needs.shares(self._used) if self._needs.shares else ():
                self._ledger.add(name, share)
            return
        gain = self._config.federation.server_lr / sum(each.weight for each in self._entries)
        for number, entry in enumerate(self._entries):
            if not self.flaw and (values := self._next_sum(number)) is not None:
                self._ledger.put(entry.name, values, self.link.members[number].sum)
            else:
                self._ledger.add(entry.name, self._used[number].vector * np.float32(entry.weight * gain))

    def _entry_for(self, update: ClientUpdate) -> Entry:
        member = self._state.member(update.name)
        assert member
        trained_as = self._plan_round or self._state.position().round + 1
        survival = survival_of(update.samples, self._config, trained_as)
        weight = int(update.weight) if self._needs.trim is None else 1
        return Entry(member.name, member.key, self._state.segment_of(member), weight, float(survival), None)

    def _next_sum(self, number: int) -> Vector | Computed | None:
        """None if the ledger does not have all of that contribution. Large ones are computed twice."""
        if number in self._next_sums:
            return self._next_sums[number]
        entry, ledger = self._entries[number], self._ledger
        holding = self._parent.holdings.get(id_of(entry))
        if not (ledger and self._needs.is_sum) or (holding and not ledger.has_sum(entry.name, holding.sum)):
            return None
        update = self._arithmetic.unfrozen(self._used[number].vector)
        earlier = ledger.attested_sum(entry.name) if holding else None
        values = self._arithmetic.next_sum(self._parent, self.link, entry, update, earlier)
        if 4 * len(values) * len(self._entries) > _KEPT_BYTES:
            return values
        return self._next_sums.setdefault(number, values[:])

    def _take(self, name: str, fraction: float) -> Take:
        case = next((each for each in self._state.cases_in(Phase.UNLEARNING) if each.name == name), None)
        member, ledger = self._state.member(name), self._ledger
        if not (case and member and ledger):
            raise SignatureError(f"It takes from {name}, who is not being unlearned.")
        found = contribution_of(member.key, segment := self._state.segment_of(member))
        if not ((holding := self._parent.holdings.get(found)) and ledger.has_sum(name, holding.sum)):
            raise SignatureError(f"The ledger lacks the sum that {name} has attested.")
        values = self.sums[found] = ledger.attested_sum(name)
        size = self._arithmetic.size_of(self._parent, found, values, self._before)
        notice = case.signed_notice
        return Take(name=name, key=member.key, segment=segment, fraction=fraction, size=size, notice=notice)

    def _needed_shifts(self) -> dict[str, int]:
        def bits_in(part: slice) -> int:
            updates = (self._arithmetic.unfrozen(each.vector)[part] for each in self._used)
            most = sum(e.weight * _largest(update) for e, update in zip(self._entries, updates, strict=True))
            return math.frexp(most)[1] + FRACTION_BITS - _TOTAL_BITS

        if bits_in(slice(None)) <= 0:
            return {}
        return {name: bits for name, part in self._arithmetic.tensors.items() if (bits := bits_in(part)) > 0}

    def _sum(self) -> Integers:
        """One update at a time, so that memory does not grow with the cohort."""
        arithmetic = self._arithmetic
        total, units = np.zeros(arithmetic.size, np.int64), arithmetic.units(self._shifts)
        for entry, update in zip(self._entries, self._used, strict=True):
            values = arithmetic.unfrozen(update.vector)
            for part in arithmetic.parts():
                term = arithmetic.rounded(values, units, part).astype(np.int64)
                total[part] += term if entry.weight == 1 else term * entry.weight
        return total[:, None]

    def _trimmed(self) -> tuple[Integers, Integers]:
        arithmetic = self._arithmetic
        total, bounds = (np.zeros((arithmetic.size, 2), np.int64) for _ in range(2))
        updates = [arithmetic.unfrozen(each.vector) for each in self._used]
        cut, units = arithmetic.root.cut(len(updates)), arithmetic.units(self._shifts)
        for part in arithmetic.parts():
            rounded = [arithmetic.rounded(each, units, part) for each in updates]
            terms = np.sort(rounded, axis=0).astype(np.int64)
            bounds[part] = terms[[cut, -1 - cut]].T
            for term in terms:
                total[part] += arithmetic.clipped(term, bounds[part])
        return total, bounds


def _largest(values: Vector) -> float:
    return max(float(values.max(initial=0)), -float(values.min(initial=0)))
