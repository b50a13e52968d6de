"""What the coordinator keeps. Nothing is cached, so a transaction that fails leaves no trace."""

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple, Protocol

from ..config import Config
from ..evidence.signing import SigningKey
from ..layout import Layout, Schema
from ..lifecycle import Case, Phase, Position
from ..record import Record
from ..scores import Scores, damage
from ..store import Store
from ..summary import RoundRecord

log = logging.getLogger(__name__)


class Member(NamedTuple):
    """Registers a client that has joined."""

    name: str
    key: str
    first_round: int
    ask_at: int | None = None
    case_id: int | None = None


class Repair(Record):
    """Records the training that the model is owed since these clients left."""

    leavers: tuple[str, ...]
    began_after: int | None = None
    """Set while rounds of repair are being played."""
    cohort: int = 0
    """The fewest members that any of those rounds had."""


class CatchUp(Record):
    """Records the training that a member is owed since it withdrew records."""

    name: str
    case_id: int
    learning: float
    """The sum of learning rates that its new segment's updates should reach."""
    rounds_left: int
    """Ends it even if the member's updates never come."""


class MemberScores(Record):
    """Records how one model does on the training sets of the members that stay."""

    round: int
    generation: int
    scores: Scores | None


class Awaited(Record):
    """Records whose return the server waits for."""

    members: tuple[str, ...] = ()
    needs_newcomers: bool = False
    """Too few members are left for the rule, even if all of them return."""
    stalls_job: bool = False


class CoordinatorState(Protocol):
    """Gives the coordinator its members, rounds, cases and models. A driver supplies the storage.

    `store` holds three models: "first", "model" (after the last round played) and "published".
    """

    store: Store

    def transaction(self) -> AbstractContextManager[None]:
        """Everything inside is stored at once or not at all. Inner transactions join the outer one."""

    def method_store(self, name: str = "") -> Store:
        """One unlearning method's, or without a name all of theirs."""

    def member(self, name: str) -> Member | None: ...

    def put_member(self, member: Member) -> None: ...

    def members_in(self, round_number: int) -> list[str]:
        """Who had joined by that round, except those that have given notice since."""

    def members_to_ask(self, round_number: int) -> list[str]:
        """Those of them that asked to be polled before this round."""

    def add_participation(self, name: str, round_number: int, contributed: bool) -> None:
        """A client was sampled. If it misses a replayed round, its old update counts as rewound."""

    def rewind_participation(self, to_round: int) -> None: ...

    def drop_participation(self, name: str) -> None: ...

    def contributed_rounds(self, name: str, *, rewound_too: bool = False) -> list[int]: ...

    def first_sampled(self, name: str) -> int | None: ...

    def put_round(self, record: RoundRecord) -> None: ...

    def recent_rounds(self, last: int, count: int) -> list[RoundRecord]:
        """Up to `count` rounds that end with `last`, each as it was most recently played."""

    def cases(self, *, settled_too: bool = False) -> list[Case]: ...

    def case(self, case_id: int) -> Case: ...

    def put_case(self, case: Case) -> None: ...

    def removals(self) -> dict[str, str]:
        """The operator's orders that are still to be carried out: a method for each name."""

    def drop_removal(self, name: str) -> None: ...

    def signing_key(self) -> SigningKey:
        return SigningKey.from_hex(self.store.required("secret", str))

    def config(self) -> Config | None:
        return self.store.record("config", Config)

    def schema(self) -> Schema | None:
        return self.store.record("schema", Schema)

    def layout(self) -> Layout | None:
        return self.store.record("layout", Layout)

    def kept_histories(self) -> list[str]:
        """The methods that have seen every round."""
        return self.store.record("histories", list[str]) or []

    def warnings(self) -> list[str]:
        return self.store.record("warnings", list[str]) or []

    def warn(self, text: str) -> None:
        log.warning("%s", text)
        self.store.put_record("warnings", [*self.warnings(), text][-20:])

    def repair(self) -> Repair | None:
        return self.store.record("repair", Repair)

    def put_repair(self, repair: Repair | None) -> None:
        self.store.put_record("repair", repair) if repair else self.store.drop("repair")

    def segment_of(self, member: Member) -> int:
        return self.store.record(f"segments/{member.key}", int) or 1

    def put_segment(self, member: Member, segment: int) -> None:
        self.store.put_record(f"segments/{member.key}", segment)

    def case_of(self, member: Member) -> Case | None:
        """The one that keeps it out of training."""
        return None if member.case_id is None else self.case(member.case_id)

    def catch_ups(self) -> list[CatchUp]:
        return self.store.records("catch-up", CatchUp)

    def waiting(self) -> Awaited:
        return self.store.record("waiting", Awaited) or Awaited()

    def position(self) -> Position:
        return self.store.required("position", Position)

    def current_members(self) -> list[str]:
        return self.members_in(self.position().latest + 1)

    def scores_after(self, round_number: int) -> Scores:
        return next(iter(self.recent_rounds(round_number, 1)), Scores())

    def member_scores(self) -> MemberScores | None:
        """None unless the members have been asked about the current model."""
        stored, now = self.store.record("member-scores", MemberScores), self.position()
        return stored if stored and (stored.round, stored.generation) == (now.round, now.generation) else None

    def put_member_scores(self, scores: Scores | None) -> None:
        now = self.position()
        record = MemberScores(round=now.round, generation=now.generation, scores=scores)
        self.store.put_record("member-scores", record)

    def damage_since(self, before: Scores, tolerated_drop: float) -> str | None:
        """What is too much worse in the current model, in words."""
        return damage(before, self.scores_after(self.position().round), tolerated_drop, self._early_loss())

    def spares_members(self, case: Case, tolerated_drop: float) -> bool:
        """Whether the case has left the model undamaged on the data of those who stay.

        A server's test set may also have what only the leaver taught, which retraining loses too.
        """
        before, asked = case.members_before, self.member_scores()
        now = asked.scores if asked else None
        if before is None or now is None or now.loss is None or before.loss is None:
            return False
        return not damage(before, now, tolerated_drop, self._early_loss())

    def _early_loss(self) -> float | None:
        early = self.recent_rounds(min(10, self.position().round), 10)
        return max((each.loss for each in early if each.loss is not None), default=None)

    def cases_in(self, *phases: Phase) -> list[Case]:
        return [case for case in self.cases() if case.phase in phases]

    def has_open_case(self) -> bool:
        return any(case.is_open for case in self.cases())

    def is_busy(self) -> bool:
        return self.has_open_case() or bool(self.removals())

    @contextmanager
    def editing_position(self) -> Iterator[Position]:
        position = self.position()
        yield position
        self.store.put_record("position", position)

    @contextmanager
    def editing(self, case: Case) -> Iterator[Case]:
        """The stored case, which may be newer than the one in hand, to be changed and stored again."""
        stored = self.case(case.id)
        yield stored
        self.put_case(stored)

    def note(self, text: str, *cases: Case) -> None:
        """Add a sentence to these cases' claims."""
        for case in cases:
            with self.editing(case) as stored:
                stored.notes = tuple(dict.fromkeys((*stored.notes, text)))
