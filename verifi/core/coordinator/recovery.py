"""Trains on after a case that members missed, once they are back.

Unlearning damages a model, and the members' training during the case is what fixes it. When the planned
rounds are over, most of them have switched off.
"""

import logging
from collections.abc import Collection

from ..config import Config
from ..record import few_of
from .actions import Presence
from .state import Awaited, CoordinatorState, Repair

log = logging.getLogger(__name__)

PATIENCE = 10
"""A repair goes on until this many rounds have brought neither gain below."""
LEAST_ACCURACY_GAIN = 0.002
LEAST_LOSS_GAIN = 0.02
UNREPAIRED = "is unrepaired since someone was erased, so its accuracy may be far below what it was"


def owe_repair(state: CoordinatorState, leavers: Collection[str]) -> None:
    """These leavers' cases have damaged the model, or went without some of the members' training."""
    earlier = state.repair()
    names = sorted({*leavers, *(earlier.leavers if earlier else ())})
    state.put_repair(Repair(leavers=tuple(names)))


def count_away_as_absent(state: CoordinatorState, presence: Presence) -> None:
    """Past the planned rounds members switch off, and an added round must not wait for them."""
    presence.absent |= (set(state.current_members()) - presence.connected) | presence.too_slow()


class RepairSchedule:
    """Begins and ends a repair as members come and go."""

    def __init__(
        self, state: CoordinatorState, config: Config, presence: Presence, smallest_cohort: int
    ) -> None:
        self._state = state
        self._presence = presence
        self._federation = config.federation
        self._tolerated_drop = config.unlearning.tolerated_drop
        self._smallest_cohort = smallest_cohort
        self._warning: str | None = None

    def advance(self, *, is_planned: bool) -> bool:
        """Between cases: whether a repair needs a round. `is_planned` says that one is played anyway."""
        repair = self._state.repair()
        if repair is None:
            return False
        if not is_planned:
            count_away_as_absent(self._state, self._presence)
        now = self._advanced(repair)
        if now != repair:
            self._state.put_repair(now)
        return now is not None and now.began_after is not None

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
            self._state.store.put_record("waiting", waiting)
        earlier, self._warning = self._warning, waiting_warning(self._state)
        if self._warning and self._warning != earlier and waiting != Awaited():
            log.warning("%s", self._warning)
        return self._warning != earlier

    def _advanced(self, repair: Repair) -> Repair | None:
        """Fewer members than a whole cohort repair what they can. It begins again when more are there."""
        latest, members = self._state.position().latest, self._members()
        whole = min(self._federation.per_round, len(members))
        present = min(whole, len(members - self._presence.absent))
        began_after, cohort = repair.began_after, repair.cohort
        if began_after is not None and _has_levelled_off(self._state, began_after, self._federation.rounds):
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
        harmful = (case for case in last if not self._state.spares_members(case, self._tolerated_drop))
        damages = (self._state.damage_since(case.scores_before, self._tolerated_drop) for case in harmful)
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
