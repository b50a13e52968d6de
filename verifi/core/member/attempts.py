"""A leaver's way to a retraining: its request, and the second attempt that may follow its first verdict.

The first verdict stands until the server has reopened the case, so a request that is refused loses nothing.
"""

import logging

from .. import messages
from ..errors import RefusedError, SignatureError
from ..evidence.receipt import Claim
from ..evidence.verdict import Verdict
from ..lifecycle import Phase
from . import checks
from .state import MemberState

log = logging.getLogger(__name__)


def ask_to_retrain(state: MemberState) -> None:
    """Unless the case has a verdict, and no other attempt can follow or could add anything."""
    with state.transaction():
        verdict = state.verdict()
        if not (verdict and (state.attempt() > 1 or (verdict.is_proven and not verdict.may_retrain))):
            state.wants_retraining.put(True)


def is_still_owed(claim: Claim | None, verdict: Verdict) -> bool:
    """Whether a request that came before this claim has yet to be met, by a second attempt."""
    if claim is None or claim.attempt > 1 or claim.is_retraining:
        return False
    return not (claim.ending == "nothing-to-unlearn" and verdict.is_proven)


def take_up(state: MemberState, task: messages.ServerTask) -> None:
    """Begin the second attempt if the task belongs to that, and the first has its verdict.

    Without one, a server could take back the models that it showed in the first.
    """
    if _attempt_of(task, state) <= state.attempt() or state.is_withdrawing():
        return
    if state.findings():
        state.begin_second_attempt()
        state.progress.put(text := "The case is reopened. Waiting for the others to retrain the model.")
        log.info("%s: %s", state.settings().name, text)
    elif isinstance(task, messages.Close) and state.phase() != Phase.MEMBER:
        raise RefusedError(
            f"The server has closed a second attempt, and {state.path} has no verdict on the first.",
            "If it was restored from a backup, use the newer folder. Or else --give-up, and then --retrain.",
        )


def _attempt_of(task: messages.ServerTask, state: MemberState) -> int:
    if not (isinstance(task, messages.Close) and task.claim):
        return task.attempt if isinstance(task, messages.Show) else 1
    own = state.joined()[0].server_key, state.settings().name, state.signing_key().public
    try:
        claim = checks.checked_claim(task.claim, *own)
    except SignatureError:
        return 1
    return 1 if claim.is_withdrawal else claim.attempt
