"""What the coordinator keeps. Nothing is cached, so a transaction that fails leaves no trace."""

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple, Protocol, TypeVar

from .. import lifecycle
from ..case import Case, Phase
from ..config import Config
from ..evidence.signing import SigningKey
from ..layout import Layout, Schema
from ..lifecycle import Fact, Position
from ..record import Record
from ..scores import Scores
from ..store import ModelSlot, Slot, Store, Updates
from ..summary import RoundRecord
from .budget import Budget
from .goal import Goal

log = logging.getLogger(__name__)

T = TypeVar("T")

TABLES = """
CREATE TABLE members (
    name TEXT PRIMARY KEY, key TEXT NOT NULL, first_round INTEGER NOT NULL, ask_at INTEGER, case_id INTEGER
) WITHOUT ROWID;
CREATE INDEX members_to_ask ON members (ask_at) WHERE ask_at IS NOT NULL;
CREATE TABLE seats (
    name TEXT, round INTEGER, contributed INTEGER NOT NULL, rewound INTEGER NOT NULL,
    PRIMARY KEY (name, round)
) WITHOUT ROWID;
CREATE TABLE rounds (round INTEGER, generation INTEGER, json TEXT NOT NULL, PRIMARY KEY (round, generation));
CREATE TABLE cases (id INTEGER PRIMARY KEY, settled INTEGER NOT NULL, json TEXT NOT NULL);
CREATE TABLE removals (name TEXT PRIMARY KEY, method TEXT NOT NULL);
"""


class Database(Protocol):
    """Gives the coordinator its storage. `storage/` has it in a folder, and tests have it in memory."""

    def execute(self, sql: str, *parameters: object) -> list[Any]: ...

    def decode(self, kind: type[T], text: str) -> T: ...

    def store(self, owner: str) -> Store: ...

    def spool(self) -> AbstractContextManager[Updates]:
        """Room for one round's updates, which outlives no crash."""


class Member(NamedTuple):
    """Registers a client that has joined."""

    name: str
    key: str
    first_round: int
    ask_at: int | None = None
    case_id: int | None = None


class Repair(Record):
    """Records that the model has not recovered since these clients gave notice."""

    leavers: tuple[str, ...]
    goal: Goal = Goal()
    repeated: int = 0
    """The rounds that the last try played again."""
    generation: int = 0
    retraining: tuple[int, int] | None = None
    """If that generation is one: the updates that it has had, and those that it should have had."""
    lag: int | None = None
    """Once the goal is met: the rounds that it took longer, and which the plan is yet to be set back by."""
    beyond_cap: str | None = None
    """Why it has not recovered, if no more rounds may be added."""

    @property
    def is_retrained(self) -> bool:
        """A federation without the leavers would have missed a few updates too."""
        return self.retraining is not None and self.retraining[0] >= 0.9 * self.retraining[1]


class CatchUp(Record):
    """Records the training that a member is owed since it withdrew records."""

    name: str
    case_id: int
    learning: float
    """The sum of learning rates that its new segment's updates should reach."""
    rounds_left: int
    """Ends it even if the member's updates never come."""


class Awaited(Record):
    """Records whose return the server waits for."""

    members: tuple[str, ...] = ()
    needs_newcomers: bool = False
    """Too few members are left for the rule, even if all of them return."""
    stalls_job: bool = False


class CoordinatorState:
    """Keeps a federation's members, rounds, cases and models."""

    def __init__(self, database: Database) -> None:
        self._database, self._execute, self.spool = database, database.execute, database.spool
        self.store = store = database.store("server")
        self.transaction = store.transaction
        self.first, self.published = ModelSlot(store, "first"), ModelSlot(store, "published")
        self.model = ModelSlot(store, "model")
        """After the last round played. In a replay it is not the published one."""
        self.config = Slot[Config | None](store, "config", Config, None)
        self.schema = Slot[Schema | None](store, "schema", Schema, None)
        self.layout = Slot[Layout | None](store, "layout", Layout, None)
        self.halved = Slot[list[str]](store, "halved", list[str], [])
        """The tensors that a Flower app sends as float16."""
        self.kept_histories = Slot[list[str]](store, "histories", list[str], [])
        """The methods that have seen every round."""
        self.warnings = Slot[list[str]](store, "warnings", list[str], [])
        self.repair = Slot[Repair | None](store, "repair", Repair, None)
        self.goal = Slot(store, "goal", Goal, Goal())
        """For the next repair."""
        self.budget = Slot[Budget | None](store, "budget", Budget, None)
        self.waiting = Slot(store, "waiting", Awaited, Awaited())
        self.is_catching_up = Slot(store, "catching-up", bool, False)
        """Whether there are rounds to play for a member that has withdrawn records."""
        self.other_arrays = Slot[str | None](store, "app/other-arrays", str, None)
        """Where a Flower app has arrays that are not the model, in words."""
        self.has_delivered = Slot(store, "has-delivered", bool, False)

    def method_store(self, name: str = "") -> Store:
        """One unlearning method's, or without a name all of theirs."""
        return self._database.store(f"methods/{name}".rstrip("/"))

    def signing_key(self) -> SigningKey:
        return SigningKey(bytes.fromhex(self.store.required("secret", str)))

    def warn(self, text: str) -> None:
        log.warning("%s", text)
        self.warnings.put([*self.warnings(), text][-20:])

    def position(self) -> Position:
        return self.store.required("position", Position)

    @contextmanager
    def editing_position(self) -> Iterator[Position]:
        position = self.position()
        yield position
        self.store.put_record("position", position)

    # Members

    def member(self, name: str) -> Member | None:
        rows = self._execute("SELECT * FROM members WHERE name = ?", name)
        return Member(*rows[0]) if rows else None

    def has_had_key(self, key: str) -> bool:
        is_joined = self._execute("SELECT 1 FROM members WHERE key = ?", key)
        return bool(is_joined) or any(case.key == key for case in self.cases(settled_too=True))

    def put_member(self, member: Member) -> None:
        self._execute("INSERT OR REPLACE INTO members VALUES (?, ?, ?, ?, ?)", *member)

    def drop_member(self, name: str) -> None:
        self._execute("DELETE FROM members WHERE name = ?", name)

    def ever_joined(self) -> int:
        return int(self._column("SELECT count(*) FROM members")[0])

    def joined(self) -> set[str]:
        """Leavers too, until their names are invited again."""
        return set(self._column("SELECT name FROM members"))

    def members_in(self, number: int) -> list[str]:
        """Who had joined by that round, except those that have given notice since."""
        return self._column("SELECT name FROM members WHERE first_round <= ? AND case_id IS NULL", number)

    def current_members(self) -> list[str]:
        return self.members_in(self.position().latest + 1)

    def members_to_ask(self, number: int) -> list[str]:
        """Those of them that asked to be polled before this round."""
        return self._column("SELECT name FROM members WHERE ask_at <= ? AND case_id IS NULL", number)

    def segment_of(self, member: Member) -> int:
        return self.store.record(f"segments/{member.key}", int) or 1

    def put_segment(self, member: Member, segment: int) -> None:
        self.store.put_record(f"segments/{member.key}", segment)

    def catch_ups(self) -> list[CatchUp]:
        return self.store.records("catch-up", CatchUp)

    def put_catch_up(self, name: str, owed: CatchUp | None) -> None:
        Slot[CatchUp | None](self.store, f"catch-up/{name}", CatchUp, None).put(owed)

    def add_removal(self, name: str, method: str) -> None:
        """An operator's order, left for the server to carry out between two rounds."""
        self._execute("INSERT OR REPLACE INTO removals VALUES (?, ?)", name, method)

    def removals(self) -> dict[str, str]:
        return dict(self._execute("SELECT name, method FROM removals ORDER BY name"))

    def drop_removal(self, name: str) -> None:
        self._execute("DELETE FROM removals WHERE name = ?", name)

    # Rounds

    def add_participation(self, name: str, number: int, contributed: bool) -> None:
        """A client was sampled. If it misses a replayed round, its old update counts as rewound."""
        filled = "INSERT OR REPLACE INTO seats VALUES (?, ?, 1, 0)"
        empty = "INSERT INTO seats VALUES (?, ?, 0, 0) ON CONFLICT DO UPDATE SET rewound = contributed"
        self._execute(filled if contributed else empty, name, number)

    def rewind_participation(self, to_round: int) -> None:
        self._execute("UPDATE seats SET rewound = 1 WHERE round > ?", to_round)

    def drop_participation(self, name: str) -> None:
        self._execute("DELETE FROM seats WHERE name = ?", name)

    def contributed_rounds(self, name: str, *, rewound_too: bool = False) -> list[int]:
        query = "SELECT round FROM seats WHERE name = ? AND contributed AND rewound <= ? ORDER BY round"
        return self._column(query, name, rewound_too)

    def first_sampled(self, name: str) -> int | None:
        return self._column("SELECT min(round) FROM seats WHERE name = ? AND NOT rewound", name)[0] or None

    def put_round(self, record: RoundRecord) -> None:
        values = record.round, record.generation, record.model_dump_json()
        self._execute("INSERT OR REPLACE INTO rounds VALUES (?, ?, ?)", *values)

    def recent_rounds(self, last: int, count: int) -> list[RoundRecord]:
        """Up to `count` rounds that end with `last`, each as it was most recently played."""
        query = "SELECT json, max(generation) FROM rounds WHERE round BETWEEN ? AND ? GROUP BY round"
        return self._records(RoundRecord, f"{query} ORDER BY round", last - count + 1, last)

    def history(self, since: tuple[int, int] = (0, 0)) -> list[RoundRecord]:
        """The rounds in the order of play, from this generation and round on."""
        query = "SELECT json FROM rounds WHERE (generation, round) >= (?, ?) ORDER BY generation, round"
        return self._records(RoundRecord, query, *since)

    def scores_after(self, number: int) -> Scores:
        return next(iter(self.recent_rounds(number, 1)), Scores())

    def plan_round_of(self, number: int) -> int:
        """Where the plan was after that round."""
        return next(
            (each.plan_round for each in self.recent_rounds(number, 1) if each.plan_round is not None), number
        )

    # Cases

    def cases(self, *, settled_too: bool = False) -> list[Case]:
        return self._records(Case, "SELECT json FROM cases WHERE settled <= ? ORDER BY id", settled_too)

    def case(self, case_id: int) -> Case:
        return self._records(Case, "SELECT json FROM cases WHERE id = ?", case_id)[0]

    def case_of(self, member: Member) -> Case | None:
        """The one that keeps it out of training."""
        return None if member.case_id is None else self.case(member.case_id)

    def cases_in(self, *phases: Phase) -> list[Case]:
        return [case for case in self.cases() if case.phase in phases]

    def has_open_case(self) -> bool:
        return any(case.is_open for case in self.cases())

    def is_busy(self) -> bool:
        return self.has_open_case() or bool(self.removals())

    def put_case(self, case: Case) -> None:
        """One that `lifecycle` has made."""
        values = case.id, case.settled, case.model_dump_json()
        self._execute("INSERT OR REPLACE INTO cases VALUES (?, ?, ?)", *values)

    def apply(self, fact: Fact, *cases: Case) -> None:
        """To these cases as they are stored, which may be newer than those in hand."""
        for stored in (self.case(case.id) for case in cases):
            if (changed := lifecycle.apply(stored, fact)) != stored:
                self.put_case(changed)

    def _column(self, query: str, *parameters: object) -> list[Any]:
        return [row[0] for row in self._execute(query, *parameters)]

    def _records(self, kind: type[T], query: str, *parameters: object) -> list[T]:
        return [self._database.decode(kind, text) for text in self._column(query, *parameters)]
