"""Scores the model by the app's own evaluation. A case needs that to notice damage."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, SupportsFloat

import numpy as np
from flwr.app import ArrayRecord, Message

from ..core.config import Config
from ..core.layout import Vector
from ..core.scores import METRIC_NAME, MOST_METRICS, Scores, scores_of
from ..server.evaluation import Evaluator
from .app import App
from .envelope import AppRequest
from .exchange import Exchange
from .folder import app_arrays, app_round_of
from .nodes import Nodes

_USUAL_NAMES = {"accuracy": r"(?<![a-z])acc(uracy)?(?![a-z])", "loss": r"loss(?![a-z])"}


def numbers_in(metrics: Mapping[str, Any]) -> dict[str, float]:
    """Apps name their metrics freely: the first like `eval_acc` is the accuracy, and so for the loss."""
    numbers = {
        name: float(value)
        for name, value in metrics.items()
        if not np.ndim(value) and isinstance(value, SupportsFloat) and re.fullmatch(METRIC_NAME, name)
    }
    for usual, pattern in _USUAL_NAMES.items():
        similar = [name for name in numbers if re.search(pattern, name.lower())]
        if similar and usual not in numbers:
            numbers = {usual: numbers.pop(similar[0])} | numbers
    return numbers


def _scores_of(on_server: dict[str, float], on_nodes: dict[str, float]) -> Scores:
    return scores_of(dict(list((on_server | on_nodes | on_server).items())[:MOST_METRICS]))


class AppEvaluation:
    """Notes what the app's loop measures, and runs the app's evaluation itself in the rounds of a case."""

    def __init__(self, config: Config, app: App, nodes: Nodes) -> None:
        self._state, self._dispatcher, self._app, self._nodes = nodes.state, nodes.dispatcher, app, nodes
        self.evaluator = Evaluator(nodes.state, nodes.dispatcher, config, None, self._score)
        self._exchange: Exchange | None = None
        self._noted: dict[bool, dict[str, float]] = {}
        self._noted_at = nodes.state.position()

    def configure(self, app_round: int, arrays: ArrayRecord) -> list[Message]:
        self._nodes.admit_newcomers()
        nodes = self._nodes.visible(self._state.position().latest + 1, (), waits_for_offline=False)
        messages = self._app.configure_evaluate(app_round, arrays, nodes) if nodes.names() else ()
        self._exchange = Exchange(nodes.by_name(messages), self._nodes.heard_from)
        return self._exchange.with_request(
            AppRequest(task=self._nodes.coordinator.poll(), weighted_by=self._app.weighted_by)
        )

    def aggregate(self, app_round: int, replies: Iterable[Message]) -> Any:
        exchange, self._exchange = self._exchange, None
        passed = []
        if exchange:
            self._dispatcher.drop_when_they_come(dict.fromkeys(exchange.unanswered(replies := list(replies))))
            passed = exchange.for_the_strategy(replies)
        return self._app.aggregate_evaluate(app_round, passed)

    def note(self, evaluation: Any, *, on_server: bool) -> None:
        """One of the published model. Where both have a metric, the server's counts."""
        position = self._state.position()
        if position.replaying or not (numbers := numbers_in(self._app.metrics_in(evaluation))):
            return
        self._noted = (self._noted if position == self._noted_at else {}) | {on_server: numbers}
        self._noted_at = position
        self.evaluator.record(_scores_of(self._noted.get(True, {}), self._noted.get(False, {})))

    def _score(self, model: Vector) -> Scores | None:
        app, state = self._app, self._state
        app_round = app_round_of(state, state.position().round)
        on_server, on_nodes = (
            numbers_in(app.metrics_in(app.evaluate(app_round, app_arrays(state, model)))),
            {},
        )
        is_enough = on_server.keys() & _USUAL_NAMES.keys()
        if not is_enough and (messages := self.configure(app_round, app_arrays(state, model))):
            replies = self._dispatcher.grid.send_and_receive(messages, timeout=app.timeout)
            on_nodes = numbers_in(app.metrics_in(self.aggregate(app_round, replies)))
        return _scores_of(on_server, on_nodes) if on_server or on_nodes else None
