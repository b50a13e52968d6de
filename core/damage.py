"""Reports what a case did to the model's scores, and has the members repair it."""

import logging

from .config import Config
from .coordinator_state import CoordinatorState
from .lifecycle import Case
from .repair import owe_repair
from .scores import Scores, scores_of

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
    if damage := state.damage_since(before, config.unlearning.tolerated_drop):
        text = f"Unlearning {case.name} by {case.method} {damage}."
        state.note(text, case)
        # Damage for want of members has a lasting warning of its own, which ends when the damage does.
        log.warning("%s", text) if members_were_away else state.warn(text)
        if case.notice_round > config.federation.rounds:
            owe_repair(state, [case.name])
