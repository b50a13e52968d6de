"""Tells the owner of a lone client how its membership is going. A leaver speaks for itself."""

import logging
import shlex

from ..protocol import messages
from ..protocol.progress import report_progress
from ..protocol.record import few_of
from .state import Charter, ClientState

log = logging.getLogger(__name__)


class Narrator:
    def __init__(self) -> None:
        self._has_told_end = False

    def tell(self, state: ClientState, task: messages.AnyTask, reply: messages.Reply) -> None:
        name = reply.standing.name
        match task, reply.answer:
            case _ if reply.standing.notice:
                pass
            case messages.Greet(wants_schema=True), _:
                log.info(
                    "%s is connected. Training starts when %d are.", name, task.config.federation.clients
                )
            case messages.Greet(), _ if state.has_joined():
                log.info("%s is connected, and trains whenever it is drawn.", name)
            case messages.Welcome(data_schema=schema), messages.Ready(samples=samples):
                log.info("%s has joined, with %d samples to train on.", name, samples)
                log.info("The federation's classes: %s.", few_of(schema.classes, 20))
            case messages.Train(round=number), messages.Update():
                planned = state.shelf.required("charter", Charter).config.federation.rounds
                report_progress("Trained in round", number, max(number, planned))
            case messages.Poll(finished=True), _ if not self._has_told_end:
                self._has_told_end = True
                folder = shlex.quote(str(state.path))
                log.info("Training has finished. To leave: verifi client --state %s --leave", folder)
