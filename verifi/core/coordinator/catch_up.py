"""Trains a member back into the model after a withdrawal.

A withdrawal takes out what the member's remaining records taught too. So the member gets a place in every
cohort until its new segment has had as much training as the old one. Past the plan, rounds are added for it.
"""

import logging
import math
from collections.abc import Iterable, Sequence

from ..config import Config
from ..lifecycle import Case
from .actions import Presence
from .repair import count_away_as_absent
from .state import CatchUp, CoordinatorState

log = logging.getLogger(__name__)

MOST_ROUNDS = 2
"""As a multiple of the planned rounds."""


def is_running(state: CoordinatorState) -> bool:
    """Whether the server has rounds to play for a member that catches up."""
    return state.store.has("catching-up")


class CatchUpSchedule:
    """Says who is owed training, and counts it off."""

    def __init__(
        self, state: CoordinatorState, config: Config, presence: Presence, smallest_cohort: int
    ) -> None:
        self._state = state
        self._config = config
        self._presence = presence
        self._smallest_cohort = smallest_cohort

    def close(self, case: Case) -> None:
        """Owe the member its training, with any that it was still owed, or nothing if it leaves."""
        earlier = next((each.learning for each in self._state.catch_ups() if each.name == case.name), 0)
        planned = self._config.federation.rounds
        erased = self._learning_in(case.contributed_rounds)
        # Or each member's catching up would lengthen the next one's, without end.
        learning = min(max(erased, earlier), self._learning_in(range(1, planned + 1)))
        if case.is_withdrawal and learning:
            owed = CatchUp(
                name=case.name, case_id=case.id, learning=learning, rounds_left=MOST_ROUNDS * planned
            )
            self._state.store.put_record(f"catch-up/{case.name}", owed)
        elif earlier:
            self._state.store.drop(f"catch-up/{case.name}")

    def present(self) -> list[str]:
        """Those that are owed training and are there for it, in the order in which they withdrew."""
        owed = sorted(self._state.catch_ups(), key=lambda each: each.case_id)
        there = self._there() if owed else set()
        names = [each.name for each in owed if each.name in there]
        return names if len(there) >= self._smallest_cohort else []

    def is_expected(self) -> bool:
        """Whether rounds are coming for a member, even if its verdict is still on its way to the server."""
        reachable = self._presence.connected - self._presence.absent
        owed = {each.name for each in self._state.catch_ups() if each.name in reachable}
        return bool(owed) and len(owed | self._there()) >= self._smallest_cohort

    def advance(self, *, is_planned: bool) -> bool:
        """Between cases: whether a member needs a round. `is_planned` says that one is played anyway."""
        if not is_planned and self.present():
            count_away_as_absent(self._state, self._presence)
        is_needed = bool(self.present())
        if is_needed != is_running(self._state):
            store = self._state.store
            store.put_record("catching-up", True) if is_needed else store.drop("catching-up")
        return is_needed

    def count_round(self, present: Sequence[str]) -> None:
        """In the transaction that stores a round, for those that were `present` when it began."""
        for owed in (each for each in self._state.catch_ups() if each.name in present):
            done = self._learning_in(self._state.contributed_rounds(owed.name)) / owed.learning
            if done < 1 and owed.rounds_left > 1:
                left = owed.model_copy(update={"rounds_left": owed.rounds_left - 1})
                self._state.store.put_record(f"catch-up/{owed.name}", left)
                continue
            self._state.store.drop(f"catch-up/{owed.name}")
            if done >= 1:
                log.info("%s has caught up in round %d.", owed.name, self._state.position().latest)
            else:
                self._state.warn(
                    f"No more rounds are added for {owed.name}, which has had {math.floor(100 * done)}% of "
                    "the training that its withdrawal took out."
                )

    def _there(self) -> set[str]:
        return (set(self._state.current_members()) & self._presence.connected) - self._presence.absent

    def _learning_in(self, rounds: Iterable[int]) -> float:
        """Under a schedule, a late round teaches less than an early one did."""
        return math.fsum(self._config.training.in_round(number).learning_rate for number in rounds)
