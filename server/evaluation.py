"""Measures the model: on the server's test set or, without one, on the clients' held-out samples."""

import math

from flwr.app import ArrayRecord

from ..learning.learner import Learner, repeatable
from ..learning.samples import Samples
from ..protocol.config import Config
from ..protocol.layout import Vector
from ..protocol.messages import Evaluate, Reply, Scored
from ..protocol.seeds import draw_cohort
from ..protocol.wire import to_arrays
from .exchange import Exchange
from .state import ServerState

_REPLAY_STRIDE = 10


class Evaluator:
    def __init__(
        self, state: ServerState, exchange: Exchange, config: Config, learner: Learner, test: Samples | None
    ) -> None:
        self._state = state
        self._exchange = exchange
        self._config = config
        self._learner = learner
        self._test = test
        self._tried: tuple[int, int] | None = None

    def measure_if_due(self, *, force: bool = False) -> None:
        position = self._state.position()
        for last in self._state.recent_rounds(position.round, 1):
            every = max(self._config.federation.evaluate_every, _REPLAY_STRIDE if position.replaying else 1)
            regular = last.round % every == 0
            in_job = position.job is not None and last.round >= position.job.began_after
            is_new = last.accuracy is None and self._tried != (last.round, last.generation)
            if is_new and (regular or in_job or force):
                self._tried = last.round, last.generation
                if score := self._score(self._state.shelf.vector("model"), everyone=force):
                    self._state.put_round(
                        last.model_copy(update={"accuracy": score.accuracy, "loss": score.loss})
                    )

    def _score(self, model: Vector, *, everyone: bool) -> Scored | None:
        if self._test is None:
            return self._ask_members(model, everyone)
        with repeatable(0, self._config.training.threads):
            self._learner.load(model)
            accuracy, loss = self._learner.score(self._test)
        return Scored.of(accuracy, loss, len(self._test))

    def _ask_members(self, model: Vector, everyone: bool) -> Scored | None:
        members = self._state.members_in(self._state.position().latest + 1)
        if not everyone:
            # The same panel every round, so that a change in accuracy is the model's.
            members = draw_cohort(self._config.seed, 0, members, self._config.federation.per_round)
        scores: list[Scored] = []

        def take(reply: Reply, _: ArrayRecord | None) -> None:
            if isinstance(reply.answer, Scored):
                scores.append(reply.answer)

        self._exchange.ask(dict.fromkeys(members, (Evaluate(), to_arrays(model))), take, "held-out accuracy")
        if not scores:
            return None
        total = sum(score.samples for score in scores)
        accuracy = math.fsum(score.accuracy * score.samples for score in scores) / total
        loss = math.fsum((math.inf if score.loss is None else score.loss) * score.samples for score in scores)
        return Scored.of(min(1, accuracy), loss / total, 1)
