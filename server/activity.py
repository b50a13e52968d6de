"""What a running server is doing, kept in its folder for `verifi status` and the metrics."""

import time
from collections.abc import Callable, Iterator, Set

from ..core.coordinator.prover import awaiting_witness
from ..core.coordinator.stalls import waiting_warning
from ..core.record import Record, few_of
from .state import ServerState

BRIEF_SECONDS = 1
"""A shorter wait is not stored, and a longer one no more often than this: each write costs an fsync."""

_AWAITING = "awaiting"


class Awaiting(Record):
    """Says whom the server waits for, and what it needs them for."""

    purpose: str
    names: tuple[str, ...] = ()
    """Empty if it waits for newcomers whose names it does not know."""
    detail: str = ""

    def in_words(self) -> str:
        whom = f"{few_of(self.names, 20)}: " if self.names else ""
        return f"For {whom}{self.purpose}. {self.detail}".strip()


class Activity:
    """Stores what the server waits for, and counts rejected updates."""

    def __init__(self, state: ServerState, clock: Callable[[], float] = time.monotonic) -> None:
        self._state, self._store = state, state.store
        self._clock = clock
        self._purpose: str | None = None
        self._stored: Awaiting | None = None
        self._may_store_at = 0.0

    def forget_last_process(self) -> None:
        """Nobody is connected to a server that is starting, however the last one ended."""
        self._store.drop(_AWAITING)
        self._state.connected.put(None)

    def waits(self, wait: Awaiting, *, at_once: bool = False) -> None:
        """Call it again and again while the wait lasts, or else once with `at_once`."""
        if wait.purpose != self._purpose:
            self.stops_waiting()
            self._purpose, self._may_store_at = wait.purpose, self._clock() + BRIEF_SECONDS
        if (at_once or self._clock() >= self._may_store_at) and wait != self._stored:
            self._store.put_record(_AWAITING, wait)
            self._stored, self._may_store_at = wait, self._clock() + BRIEF_SECONDS

    def stops_waiting(self) -> None:
        if self._stored:
            self._store.drop(_AWAITING)
        self._purpose = self._stored = None

    def rejected_update(self) -> None:
        self._state.rejected_updates.put(self._state.rejected_updates() + 1)


def awaited(state: ServerState, *, is_running: bool) -> list[Awaiting]:
    """One entry for each purpose. What members owe is listed also while the server trains, or is stopped."""
    now = state.store.record(_AWAITING, Awaiting) if is_running else None
    owed = {each.purpose: each for each in _debts(state, set(state.connected() if is_running else ()))}
    return [*([owed.pop(now.purpose, now)] if now else []), *owed.values()]


def _debts(state: ServerState, there: Set[str]) -> Iterator[Awaiting]:
    cases, repair = state.cases(settled_too=True), state.waiting()
    if awaiting_witness(state):
        members = tuple(sorted(state.current_members()))
        yield Awaiting(purpose="the proof", names=members, detail="Any one of them can witness it.")
    closed = (case for case in cases if not (case.is_open or case.settled or case.removed_by_operator))
    owing = {
        "the verdict": {case.name for case in closed if not case.attempt.verdict},
        "the training that follows a withdrawal": {each.name for each in state.catch_ups()} - there,
    }
    yield from (Awaiting(purpose=what, names=tuple(sorted(who))) for what, who in owing.items() if who)
    if (repair.members or repair.needs_newcomers) and waiting_warning(state):
        purpose = "the training that unlearning needs" if repair.stalls_job else "the repair of the model"
        detail = "Too few members are left to train." if repair.needs_newcomers else ""
        yield Awaiting(purpose=purpose, names=repair.members, detail=detail)
