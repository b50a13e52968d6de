"""What follows a verdict other than `erased`: a command that leads on, or why there is none.

Every log, page and command takes its advice from here.
"""

import shlex
from pathlib import Path
from typing import NamedTuple

from .receipt import RETRAINING
from .verdict import Doubt, Verdict

_TO_ACCEPT = {Doubt.UNACCEPTED_SIGNERS, Doubt.UNACCEPTED_FIRST_MODEL}
_OF_ONE_TEST = {Doubt.INCOMPLETE, Doubt.FAINT_SIGN, Doubt.OUTSIDE_TOLERANCE}
_NONE = "No command can settle this"


class Step(NamedTuple):
    """Says what to do. With a command, the text ends where that is to follow."""

    text: str
    command: str | None = None

    def in_words(self) -> str:
        return f"{self.text}: `{self.command}`." if self.command else f"{self.text}."


def next_step(verdict: Verdict, folder: Path | str = "DIR", *, of_check: bool = False) -> Step | None:
    """For the member with this folder. `of_check` says that the verdict is that of `verifi check`."""
    doubts, state = set(verdict.doubts), ("--state", str(folder))
    if verdict.is_proven:
        return None
    if verdict.never_trained:
        return Step("No command is needed. But if the member did train, its folder is an old backup")
    if verdict.had_nothing_to_erase and verdict.withdrawal:
        return Step("No command is needed for this withdrawal. Act on the verdicts of the earlier ones")
    if Doubt.UNSAFE_SETTINGS in doubts and Doubt.FOUND not in doubts:
        return Step(f"{_NONE}, since the federation's settings cannot be changed")
    # A retraining would start from the same first model, and have the same signers.
    if verdict.to_accept and doubts <= _TO_ACCEPT:
        options = (part for word in verdict.to_accept for part in ("--accept", word))
        return Step("If you know that all is well, accept it", _verifi("client", *state, *options))
    if verdict.may_retrain:
        request = "--withdraw" if verdict.withdrawal else "--leave"
        return Step("Have the model trained anew", _verifi("client", *state, request, "--retrain"))
    # Every later model of a chain has the same bound.
    if doubts & _OF_ONE_TEST and Doubt.FOUND not in doubts and not (of_check or verdict.proof.every_round):
        test = "Get the current model and its model.proof.json from the operator, and test it"
        return Step(test, _verifi("check", *state, "--model", "FILE"))
    if verdict.verdict == "unproven":
        return Step(f"{_NONE}. If you need proof, ask the operator why this model has none")
    return Step(f"{_NONE}, since the server says that it has retrained. Take it up with the operator")


def operators_step(verdict: Verdict, folder: Path | str = "DIR") -> Step | None:
    """The operator, with the server's folder, can reopen a departure. All else is up to the member."""
    if not (step := next_step(verdict)) or not step.command:
        return step and Step(f"The member is told: {step.text}")
    if step.command.endswith("--leave --retrain"):
        order = _verifi("forget", verdict.name, "--state", str(folder), "--method", RETRAINING)
        return Step(f"To reopen the case of {verdict.name}, and train the model anew", order)
    return step._replace(text=f"The member is told: {step.text}")


def _verifi(*words: str) -> str:
    return shlex.join(["verifi", *words])
