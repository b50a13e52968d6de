"""Judges by the model's scores whether a case has damaged it."""

import logging

from .. import lifecycle
from ..case import Case, Phase
from ..config import Config
from ..scores import Scores, damage, scores_of
from .state import CoordinatorState

log = logging.getLogger(__name__)

_RECENT_ROUNDS = 10


class Damage:
    """Compares the current model with earlier ones, and tells the claim and the operator what it finds."""

    def __init__(self, state: CoordinatorState, config: Config) -> None:
        self._state, self._tolerated_drop = state, config.unlearning.tolerated_drop

    def since(self, before: Scores, now: Scores | None = None) -> str | None:
        """What is too much worse in the current model, in words."""
        state, number = self._state, self._state.position().round
        early = state.recent_rounds(min(_RECENT_ROUNDS, number), _RECENT_ROUNDS)
        early_loss = max((each.loss for each in early if each.loss is not None), default=None)
        return damage(before, now or state.scores_after(number), self._tolerated_drop, early_loss)

    def measured_until(self, number: int) -> list[Scores]:
        """Under skewed data scores swing from round to round, so damage must be below several."""
        return [each for each in self._state.recent_rounds(number, _RECENT_ROUNDS) if each.by_name()]

    def spares_members(self, case: Case) -> str | None:
        """Their scores in words, if the case has left the model undamaged on the data of those who stay.

        A server's test set may also have what only the leaver taught, which retraining loses too.
        """
        before, asked = case.attempt.members_before, self._state.member_scores()
        now = asked.scores if asked else None
        if (
            before is None
            or now is None
            or now.loss is None
            or before.loss is None
            or self.since(before, now)
        ):
            return None
        if before.accuracy is None or now.accuracy is None:
            return f"the loss went from {before.loss:.3g} to {now.loss:.3g}"
        return f"accuracy went from {before.accuracy:.1%} to {now.accuracy:.1%}"

    def needs_member_scores(self) -> bool:
        """They are taken before unlearning, and again for any model that then looks damaged."""
        state, repair = self._state, self._state.repair()
        if state.member_scores() or state.position().replaying:
            return False
        if state.position().job is None and state.cases_in(Phase.MARKED):
            return True
        return any(
            case.attempt.members_before and self.since(case.scores_before)
            for case in state.cases(settled_too=repair is not None)
            if case.phase == Phase.UNLEARNING or (repair and case.name in repair.leavers)
        )

    def note_start(self, case: Case) -> None:
        """When unlearning begins: the scores that it is held to, and what marking has done to them."""
        state, before_marking = self._state, None
        # Earlier on, the model was worse for want of training.
        measured = self.measured_until(case.marking_began_after or 0)[-3:] if case.marking_rounds else []
        if measured and all(damages := [self.since(each) for each in measured]):
            before_marking = scores_of(measured[-1].by_name())
            state.apply(lifecycle.Noted(text=(text := f"The marking of {case.name} {damages[-1]}.")), case)
            state.warn(text)
        now, asked = state.scores_after(state.position().latest), state.member_scores()
        # A model that marking has damaged is no standard.
        members = asked.scores if asked and not before_marking else None
        before = Scores(accuracy=now.accuracy, loss=now.loss)
        state.apply(
            lifecycle.Scored(before=before, members_before=members, before_marking=before_marking), case
        )

    def note_end(self, case: Case, *, members_were_away: bool) -> bool:
        """When unlearning has ended. True if it has damaged the model."""
        if not (fall := self.since(case.attempt.before)):
            return False
        text = f"Unlearning {case.name} by {case.attempt.method} {fall}."
        if spared := self.spares_members(case):
            text += f" That is not counted as damage: on the other members' own data, {spared}."
            log.info("%s", text)
        else:
            # Damage for want of members has a lasting warning of its own, which ends when the damage does.
            log.warning("%s", text) if members_were_away else self._state.warn(text)
        self._state.apply(lifecycle.Noted(text=text), case)
        return not spared
