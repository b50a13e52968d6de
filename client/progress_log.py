"""Tells a client's owner how its membership is going. A leaver logs its own progress."""

import logging
import shlex

from ..core import messages
from ..core.messages import Reply
from ..core.progress import report_progress
from ..core.record import few_of
from .state import ClientState

log = logging.getLogger(__name__)

STAY_REACHABLE = (
    "Please stay connected, or come back when the operator asks: when a member leaves, unlearning damages "
    "the model, and only the other members' training can repair it."
)


class ProgressLogger:
    """Logs a client's milestones for its owner: connected, joined and finished."""

    def __init__(self, *, alone: bool) -> None:
        """Clients that share a process are only told that training has ended, and only once."""
        self.alone = alone
        self._has_told_end = False
        self._has_told_roster = False

    def _tell_roster(self, state: ClientState) -> None:
        """The clients in a process get nearly the same, so it is told once."""
        settings = state.settings()
        if self._has_told_roster or settings.members is not None or not (roster := state.roster()):
            return
        self._has_told_roster = True
        log.info(
            "%s accepts these members as signers of its proof: %s. If you do not know them all to be real, "
            "give --members.",
            *(settings.name, few_of(roster.keys() - {settings.name}, 200) or "none"),
        )

    def tell(self, state: ClientState, task: messages.ServerTask, reply: Reply, *, had_roster: bool) -> None:
        name = reply.status.name
        if isinstance(task, messages.Welcome):
            _warn_on_joining(state, task, name)
        match task, reply.answer:
            case _ if reply.status.has_case:
                pass
            case messages.Poll(finished=True, catching_up=False), _ if not self._has_told_end:
                self._has_told_end = True
                folder = shlex.quote(str(state.path))
                log.info("Training has finished. To leave: verifi client --state %s --leave", folder)
                log.info(STAY_REACHABLE)
            case _ if not self.alone:
                pass
            case messages.Train(catching_up=True), messages.Update() if reply.status.segment > 1:
                done, earlier = (len(each.traces()) for each in (state, state.past_segments()[-1]))
                report_progress("Catching up, update", done, max(done, earlier))
            case messages.Train(round=number), messages.Update() if federation := state.federation():
                planned = federation.config.federation.rounds
                report_progress("Trained in round", number, max(number, planned))
            case messages.Deliver(version=version), _ if reply.status.model == version:
                use = shlex.join(["verifi", "predict", str(state.path), "PATH"])
                log.info("%s has the model of round %d. To use it: %s", name, version.round, use)
            case messages.Greet(wants_schema=True), _:
                needed = task.config.federation.clients
                log.info("%s is connected. Training starts when %d are.", name, needed)
            case messages.Greet(), _ if state.has_joined():
                log.info("%s is connected, and trains whenever it is sampled.", name)
            case messages.Welcome(data_schema=schema), messages.Ready(samples=samples):
                log.info("%s has joined%s.", name, f", with {samples} samples to train on" if samples else "")
                if schema.classes:
                    log.info("The federation's classes: %s.", few_of(schema.classes, 20))
        if not had_roster and state.has_roster():
            self._tell_roster(state)


def _warn_on_joining(state: ClientState, task: messages.Welcome, name: str) -> None:
    if task.no_proof:
        log.warning("A leaver will get no proof in this federation, and so no 'erased'. %s", task.no_proof)
    if digest := state.unaccepted_first_model():
        log.warning(
            "The first model is not one that this client can make itself, so it may hold its data. If "
            "you know that it does not, give --accept %s, now or after leaving.",
            digest,
        )
    if task.shares_no_class:
        log.warning(
            "No other member has any class of %s. Check that --data names the right folder or table. "
            "The federation's classes: %s.",
            *(name, few_of(task.data_schema.classes, 20)),
        )
