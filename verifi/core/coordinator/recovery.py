"""The training that a case leaves owing, which the server adds once members are there for it.

A *repair* follows a case that damaged the model or that members missed: when the planned rounds are over,
most have switched off. A *catch-up* follows a withdrawal, which takes out what the member's remaining records
taught too. So it gets a place in every cohort until its new segment has had as much training as the old one.
"""

import logging
import math
from collections.abc import Collection, Iterable, Sequence

from ..case import Case, Phase
from ..config import Config
from ..record import few_of
from .actions import Presence
from .damage import Damage
from .state import Awaited, CatchUp, CoordinatorState, Repair

log = logging.getLogger(__name__)

PATIENCE = 10
"""A repair goes on until this many rounds have brought neither gain below."""
LEAST_ACCURACY_GAIN = 0.002
LEAST_LOSS_GAIN = 0.02
MOST_CATCH_UP = 2
"""As a multiple of the planned rounds."""


class Recovery:
    """Says what training is owed, and counts it off as members come and go."""

    def __init__(
        self, state: CoordinatorState, config: Config, presence: Presence, smallest_cohort: int
    ) -> None:
        self._state, self._config, self._presence = state, config, presence
        self._smallest_cohort = smallest_cohort
        self._warning: str | None = None

    def owe_repair(self, leavers: Collection[str]) -> None:
        """These leavers' cases have damaged the model, or went without some of the members' training."""
        earlier = self._state.repair()
        self._state.repair.put(
            Repair(leavers=tuple(sorted({*leavers, *(earlier.leavers if earlier else ())})))
        )

    def owe_repair_if_short(self, members: Collection[str], catching_up: Sequence[str]) -> None:
        """For a round that was drawn from these members, if it had less than a whole cohort."""
        federation, present = self._config.federation, len(set(members) - self._presence.absent)
        whole = max(self._smallest_cohort, min(federation.per_round, len(members)))
        trains = present >= self._smallest_cohort
        # Earlier on, the rounds that are still planned repair the model.
        is_late = self._state.position().latest + PATIENCE > federation.rounds
        if present < whole and (is_late or not trains):
            # A round in which nothing is unlearned and nobody trains changes nothing.
            phases = (Phase.MARKING, Phase.UNLEARNING, Phase.CHECKING) if trains else (Phase.UNLEARNING,)
            if leavers := [*(case.name for case in self._state.cases_in(*phases)), *catching_up]:
                self.owe_repair(leavers)

    def owe_catch_up(self, case: Case) -> None:
        """Owe the member its training, with any that it was still owed, or nothing if it leaves."""
        earlier = next((each.learning for each in self._state.catch_ups() if each.name == case.name), 0)
        planned = self._config.federation.rounds
        erased = self._learning_in(case.contributed_rounds)
        # Or each member's catching up would lengthen the next one's, without end.
        learning = min(max(erased, earlier), self._learning_in(range(1, planned + 1)))
        if case.is_withdrawal and learning:
            owed = CatchUp(
                name=case.name, case_id=case.id, learning=learning, rounds_left=MOST_CATCH_UP * planned
            )
            self._state.put_catch_up(case.name, owed)
        elif earlier:
            self._state.put_catch_up(case.name, None)

    def catching_up(self) -> list[str]:
        """Those that are owed training and are there for it, in the order in which they withdrew."""
        owed = sorted(self._state.catch_ups(), key=lambda each: each.case_id)
        there = self._there() if owed else set()
        names = [each.name for each in owed if each.name in there]
        return names if len(there) >= self._smallest_cohort else []

    def expects_catching_up(self) -> bool:
        """Whether rounds are coming for a member, even if its verdict is still on its way to the server."""
        reachable = self._presence.connected - self._presence.absent
        owed = {each.name for each in self._state.catch_ups() if each.name in reachable}
        return bool(owed) and len(owed | self._there()) >= self._smallest_cohort

    def needs_round(self, *, is_planned: bool) -> bool:
        """Between cases: whether owed training can be had. `is_planned` says that a round comes anyway."""
        state, presence, repair = self._state, self._presence, self._state.repair()
        if not is_planned and (repair or self.catching_up()):
            # Past the planned rounds members switch off, and an added round must not wait for them.
            presence.absent |= (self._members() - presence.connected) | presence.too_slow()
        if (is_catching_up := bool(self.catching_up())) != state.is_catching_up():
            state.is_catching_up.put(is_catching_up)
        if is_catching_up or not repair:
            return is_catching_up
        if (now := self._advanced(repair)) != repair:
            state.repair.put(now)
        return now is not None and now.began_after is not None

    def count_round(self, present: Sequence[str]) -> None:
        """In the transaction that stores a round, for those that were `present` when it began."""
        for owed in (each for each in self._state.catch_ups() if each.name in present):
            done = self._learning_in(self._state.contributed_rounds(owed.name)) / owed.learning
            if done < 1 and owed.rounds_left > 1:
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

    def note_waiting(self, *, stalled: bool) -> bool:
        """Store and log whose return is awaited. True if the warning has changed."""
        stalls_job = stalled and self._state.position().job is not None
        waiting = Awaited()
        if stalls_job or self._state.repair():
            members = self._members()
            waiting = Awaited(
                members=tuple(sorted(members & self._presence.absent)),
                needs_newcomers=len(members) < self._smallest_cohort,
                stalls_job=stalls_job,
            )
        if waiting != self._state.waiting():
            self._state.waiting.put(waiting)
        earlier, self._warning = self._warning, waiting_warning(self._state)
        if self._warning and self._warning != earlier and waiting != Awaited():
            log.warning("%s", self._warning)
        return self._warning != earlier

    def _advanced(self, repair: Repair) -> Repair | None:
        """Fewer members than a whole cohort repair what they can. It begins again when more are there."""
        latest, members = self._state.position().latest, self._members()
        whole = min(self._config.federation.per_round, len(members))
        present = min(whole, len(members - self._presence.absent))
        began_after, cohort = repair.began_after, repair.cohort
        if began_after is not None and _has_levelled_off(
            self._state, began_after, self._config.federation.rounds
        ):
            began_after = None
        if began_after is None and cohort >= max(whole, 1):
            self._report_end(repair, latest)
            return None
        if present < self._smallest_cohort:
            began_after, cohort = None, cohort if began_after is None else 0
        elif present > cohort:
            log.info(
                "Repairing the model with %d of the %d members that a round should have.", present, whole
            )
            began_after, cohort = latest, present
        elif began_after is not None:
            cohort = present
        return Repair(leavers=repair.leavers, began_after=began_after, cohort=cohort)

    def _report_end(self, repair: Repair, latest: int) -> None:
        """Training may level off far below where the model was, and that must not pass for a repair."""
        cases = [case for case in self._state.cases(settled_too=True) if case.name in repair.leavers]
        last = {case.name: case for case in cases}.values()
        judge = Damage(self._state, self._config)
        damages = (judge.since(case.scores_before) for case in last if not judge.spares_members(case))
        if damage := next(filter(None, damages), None):
            what = "case" if any(case.is_withdrawal for case in last) else "departure"
            self._state.warn(
                f"The repair ended in round {latest}, and the {what} of {few_of(repair.leavers)} "
                f"has still {damage}."
            )
        else:
            log.info("The model is repaired after round %d.", latest)

    def _members(self) -> set[str]:
        return set(self._state.current_members())

    def _there(self) -> set[str]:
        return (self._members() & self._presence.connected) - self._presence.absent

    def _learning_in(self, rounds: Iterable[int]) -> float:
        """Under a schedule, a late round teaches less than an early one did."""
        return math.fsum(self._config.training.in_round(number).learning_rate for number in rounds)


def waiting_warning(state: CoordinatorState) -> str | None:
    """What is wrong with the model or the case until members come back, in words."""
    repair, job, waiting = state.repair(), state.position().job, state.waiting()
    whom = f"The server waits for {few_of(waiting.members, 20)} to connect"
    if waiting.needs_newcomers:
        whom = "The server waits for new members, since too few are left to train"
    is_waiting = waiting.members or waiting.needs_newcomers
    if job and waiting.stalls_job and is_waiting:
        return f"Unlearning {few_of(job.leavers)} by {job.method} cannot go on without training. {whom}."
    if repair is None:
        return None
    cases = (case for case in state.cases(settled_too=True) if case.name in repair.leavers)
    deeds = {case.name: "withdrew records" if case.is_withdrawal else "left" for case in cases}
    done = " or ".join(sorted(set(deeds.values()))) or "left"
    damage = f"The model is unrepaired since {few_of(repair.leavers)} {done}"
    if not is_waiting:
        return f"{damage}. The server is repairing it."
    extent = (
        "only some members have trained it" if repair.cohort else "its accuracy may be far below what it was"
    )
    return f"{damage}: {extent}. {whom}, and will then repair it by itself."


def _has_levelled_off(state: CoordinatorState, began_after: int, planned_rounds: int) -> bool:
    """The accuracy from before is no goal: the members that stay may never reach it, or may pass it."""
    latest = state.position().latest
    played = latest - began_after
    if played <= PATIENCE:
        return False
    rounds = state.recent_rounds(latest, played)
    scores = [(each.accuracy or 0, each.loss) for each in rounds if each.loss is not None]
    if len(scores) <= PATIENCE:
        return played >= planned_rounds
    accuracies, losses = zip(*scores, strict=True)
    is_rising = max(accuracies[-PATIENCE:]) > max(accuracies[:-PATIENCE]) + LEAST_ACCURACY_GAIN
    lowest = min(losses[:-PATIENCE])
    is_falling = min(losses[-PATIENCE:]) < lowest - LEAST_LOSS_GAIN * abs(lowest)
    return not (is_rising or is_falling) or played >= 2 * max(planned_rounds, PATIENCE)
