"""What a member is owed after a withdrawal, which takes out what its remaining records taught too.

It gets a place in every cohort until its new segment has had as much training as the old one.
"""

import logging
import math
from collections.abc import Iterable, Sequence

from ..case import Case
from ..config import Config
from .actions import Presence
from .budget import learning_in, rounds_with
from .state import CatchUp, CoordinatorState

log = logging.getLogger(__name__)

MOST_CATCH_UP = 2
"""As a multiple of the planned rounds."""


def members_there(state: CoordinatorState, presence: Presence) -> set[str]:
    return (set(state.current_members()) & presence.connected) - presence.absent


class CatchUps:
    """Says who is owed training, and counts it off as members come and go."""

    def __init__(
        self, state: CoordinatorState, config: Config, presence: Presence, smallest_cohort: int
    ) -> None:
        self._state, self._config, self._presence = state, config, presence
        self._smallest_cohort = smallest_cohort

    def owe(self, case: Case) -> None:
        """Owe the member its training, with any that it was still owed, or nothing if it leaves."""
        earlier = next((each.learning for each in self._state.catch_ups() if each.name == case.name), 0)
        planned = self._config.federation.rounds
        whole_plan = math.fsum(learning_in(self._config, number + 1) for number in range(planned))
        # Or each member's catching up would lengthen the next one's, without end.
        learning = min(max(self._learning_in(case.contributed_rounds), earlier), whole_plan)
        if case.is_withdrawal and learning:
            owed = CatchUp(
                name=case.name, case_id=case.id, learning=learning, rounds_left=MOST_CATCH_UP * planned
            )
            self._state.put_catch_up(case.name, owed)
        elif earlier:
            self._state.put_catch_up(case.name, None)

    def present(self) -> list[str]:
        """Those that are owed training and are there for it, in the order in which they withdrew."""
        owed = sorted(self._state.catch_ups(), key=lambda each: each.case_id)
        there = members_there(self._state, self._presence) if owed else set()
        names = [each.name for each in owed if each.name in there]
        return names if len(there) >= self._smallest_cohort else []

    def are_expected(self) -> bool:
        """Whether rounds are coming for a member, even if its verdict is still on its way to the server."""
        reachable = self._presence.connected - self._presence.absent
        owed = {each.name for each in self._state.catch_ups() if each.name in reachable}
        return bool(owed) and len(owed | members_there(self._state, self._presence)) >= self._smallest_cohort

    def rounds_wanted(self) -> int:
        """How many of the plan's last rounds would give those that are there their due."""
        present, last, wanted = self.present(), self._state.position().plan_round, 0
        for owed in (each for each in self._state.catch_ups() if each.name in present):
            count = rounds_with(owed.learning * (1 - self._done(owed)), self._config, last)
            wanted = max(wanted, 1, min(count, owed.rounds_left))
        return wanted

    def count_round(self, present: Sequence[str], *, is_last: bool = False) -> None:
        """In the transaction that stores a round, for those that were `present` when it began."""
        for owed in (each for each in self._state.catch_ups() if each.name in present):
            if (done := self._done(owed)) < 1 and owed.rounds_left > 1 and not is_last:
                left = owed.model_copy(update={"rounds_left": owed.rounds_left - 1})
                self._state.put_catch_up(owed.name, left)
                continue
            self._state.put_catch_up(owed.name, None)
            if done >= 1:
                log.info("%s has caught up in round %d.", owed.name, self._state.position().latest)
            else:
                self._state.warn(
                    f"No more rounds are added for {owed.name}, which has had {math.floor(100 * done)}% of "
                    "the training that its withdrawal took out."
                )

    def _done(self, owed: CatchUp) -> float:
        return self._learning_in(self._state.contributed_rounds(owed.name)) / owed.learning

    def _learning_in(self, rounds: Iterable[int]) -> float:
        return math.fsum(learning_in(self._config, self._state.plan_round_of(number)) for number in rounds)
