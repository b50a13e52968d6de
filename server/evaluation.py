"""Measures the model: on the server's test set or, without one, on the clients' held-out samples."""

import time
from collections.abc import Callable

from ..core.config import Config
from ..core.coordinator.actions import Send
from ..core.layout import Vector
from ..core.messages import Evaluate, Noted, Reply, Scored
from ..core.scores import Scores, mean_of
from ..core.seeds import sample_cohort
from .dispatcher import Dispatcher
from .state import ServerState

_REPLAY_STRIDE = 10
_LISTEN_SECONDS = 1

Score = Callable[[Vector, Callable[[], None]], Scores | None]
"""Scores a model on the server. It also gets a function to call between batches."""


class Evaluator:
    """Gives rounds their scores, when that is due. Where `score` gives none, it may ask the members."""

    asks_members = True

    def __init__(
        self, state: ServerState, dispatcher: Dispatcher, config: Config, score: Score | None
    ) -> None:
        self._state, self._dispatcher, self._config = state, dispatcher, config
        self._on_server = score
        self._tried: tuple[int, int] | None = None
        self._asked: set[str] = set()
        self._without_samples: dict[str, int | None] = {}
        """The members that had nothing to evaluate on, with their nodes. They are sent no model for that."""
        self._listened_at = 0.0

    def measure_if_due(self, *, force: bool = False) -> bool:
        """True if it took a measurement. One that nobody answered is tried again when a member returns."""
        position = self._state.position()
        for last in self._state.recent_rounds(position.round, 1):
            every = max(self._config.federation.evaluate_every, _REPLAY_STRIDE if position.replaying else 1)
            regular = last.round % every == 0
            in_job = position.job is not None and last.round >= position.job.began_after
            # Right after a rewind, the model need not be the one that this round once made.
            is_unmeasured = not last.by_name() and last.generation == position.generation
            has_newcomers = not self._dispatcher.present <= self._asked
            is_new = self._tried != (last.round, last.generation) or has_newcomers
            if is_unmeasured and is_new and (regular or in_job or force):
                self._tried, self._asked = (last.round, last.generation), self._dispatcher.present
                if score := self._score(self._state.model(), everyone=force):
                    self.record(score)
                    return True
        return False

    def record(self, scores: Scores) -> None:
        """Those of the model after the last round played."""
        figures = {key: getattr(scores, key) for key in Scores.model_fields}
        for last in self._state.recent_rounds(self._state.position().round, 1):
            self._state.put_round(last.model_copy(update=figures))

    def _score(self, model: Vector, *, everyone: bool) -> Scores | None:
        self._listened_at = time.monotonic()
        scores = self._on_server(model, self._listen) if self._on_server else None
        if scores or not self.asks_members:
            return scores
        self._on_server = None
        return self._ask_members(model, everyone)

    def _listen(self) -> None:
        """A large test set takes minutes, in which clients connect and give notice."""
        if time.monotonic() > self._listened_at + _LISTEN_SECONDS:
            self._dispatcher.receive()
            self._listened_at = time.monotonic()

    def _ask_members(self, model: Vector, everyone: bool) -> Scores | None:
        reached, nodes = self._state.position().reached, self._dispatcher.nodes
        members = sorted(set(self._state.current_members()) - self._dispatcher.absent)
        members = [name for name in members if self._without_samples.get(name, -1) != nodes.get(name)]
        if not everyone:
            # The same panel every round, so that a change in accuracy is the model's.
            members = sample_cohort(self._config.seed, 0, members, self._config.federation.per_round)
        scores: list[tuple[Scores, int]] = []

        def take(reply: Reply, _: Vector | None) -> None:
            if isinstance(reply.answer, Scored):
                scores.append((reply.answer, reply.answer.samples))
            elif isinstance(reply.answer, Noted):
                self._without_samples[reply.status.name] = self._dispatcher.nodes.get(reply.status.name)

        tasks = dict.fromkeys(members, (Evaluate(), model))
        is_over = reached >= self._config.federation.rounds
        self._dispatcher.send(Send("held-out accuracy", tasks, take, unless_offline=is_over))
        return mean_of(scores) if scores else None
