"""Reports what a case did to the model's scores, and has the members repair it."""

import logging

from ..config import Config
from ..lifecycle import Case, Phase
from ..scores import Scores, scores_of
from .repair import owe_repair
from .state import CoordinatorState

log = logging.getLogger(__name__)

_RECENT_ROUNDS = 10


def note_damage_by_marking(state: CoordinatorState, case: Case, tolerated_drop: float) -> None:
    """When marking has ended. Under skewed data scores swing, so they must be below all recent ones."""
    if not case.marking_rounds:
        return
    recent = state.recent_rounds(case.marking_began_after or 0, _RECENT_ROUNDS)
    measured = [each for each in recent if each.by_name()]
    # Earlier on, the model was worse for want of training.
    damages = [state.damage_since(each, tolerated_drop) for each in measured[-3:]]
    if damages and all(damages):
        with state.editing(case) as stored:
            stored.before_marking = scores_of(measured[-1].by_name())
        text = f"The marking of {case.name} {damages[-1]}."
        state.note(text, case)
        state.warn(text)


def repair_damage_by_marking(state: CoordinatorState, case: Case, tolerated_drop: float) -> None:
    """When the case closes. Unlearning usually takes the marking out, and its damage with it."""
    if case.before_marking and state.damage_since(case.before_marking, tolerated_drop):
        owe_repair(state, [case.name])


def note_damage_by_unlearning(
    state: CoordinatorState, case: Case, config: Config, members_were_away: bool
) -> None:
    before = Scores(accuracy=case.accuracy_before, loss=case.loss_before)
    tolerated_drop = config.unlearning.tolerated_drop
    if not (fall := state.damage_since(before, tolerated_drop)):
        return
    text = f"Unlearning {case.name} by {case.method} {fall}."
    if state.spares_members(case, tolerated_drop):
        change = _members_change(state, case)
        text += f" That is not counted as damage: on the other members' own data, {change}."
        state.note(text, case)
        log.info("%s", text)
        return
    state.note(text, case)
    # Damage for want of members has a lasting warning of its own, which ends when the damage does.
    log.warning("%s", text) if members_were_away else state.warn(text)
    if case.notice_round > config.federation.rounds:
        owe_repair(state, [case.name])


def _members_change(state: CoordinatorState, case: Case) -> str:
    before, asked = case.members_before, state.member_scores()
    assert before and asked and asked.scores
    if before.accuracy is None or asked.scores.accuracy is None:
        return f"the loss went from {before.loss:.3g} to {asked.scores.loss:.3g}"
    return f"accuracy went from {before.accuracy:.1%} to {asked.scores.accuracy:.1%}"


def needs_member_scores(state: CoordinatorState, tolerated_drop: float) -> bool:
    """They are taken before unlearning, and again for any model that then looks damaged."""
    if state.member_scores() or state.position().replaying:
        return False
    if state.position().job is None and state.cases_in(Phase.MARKED):
        return True
    repair = state.repair()
    return any(
        case.members_before and state.damage_since(case.scores_before, tolerated_drop)
        for case in state.cases(settled_too=repair is not None)
        if case.phase == Phase.UNLEARNING or (repair and case.name in repair.leavers)
    )
