"""Tells the operator what keeps a repair or a job from going on."""

from ..record import few_of
from .state import Awaited, CoordinatorState


def is_stalled(state: CoordinatorState) -> bool:
    """Whether a repair or a job needs something that the server cannot get by itself."""
    repair = state.repair()
    return state.waiting() != Awaited() or bool(repair and repair.beyond_cap)


def waiting_warning(state: CoordinatorState) -> str | None:
    """What is wrong with the model or the case, and what will end that, in words."""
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
    if is_waiting:
        return f"{damage}, and may be far worse than it was. {whom}, and will then repair it by itself."
    if repair.beyond_cap:
        fix = "unlearning.extra_rounds allows no more rounds. Start the server with a higher one to go on."
        return f"{damage}: {repair.beyond_cap}, and {fix}"
    return f"{damage}. The server is repairing it."
