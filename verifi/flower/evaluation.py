"""Scores the model by the app's own evaluation. A repair needs that to know when it is done."""

import re
from collections.abc import Generator, Iterable, Sequence
from functools import partial
from typing import Any, SupportsFloat

import numpy as np
from flwr.app import ArrayRecord, Message

from ..core.coordinator.actions import Action
from ..core.coordinator.goal import Goal
from ..core.coordinator.recovery import PANEL_COHORTS
from ..core.layout import Vector
from ..core.messages import Scored
from ..core.scores import METRIC_NAME, MOST_METRICS, Scores, scores_of
from ..server.evaluation import Evaluator
from ..transport.wire import array_records
from .exchange import Exchange
from .folder import app_arrays, app_round_of, training_losses
from .nodes import Nodes, VisibleNodes
from .setup import Setup

_USUAL_NAMES = {"accuracy": r"(?<![a-z])acc(uracy)?(?![a-z])", "loss": r"loss(?![a-z])"}
RECENT_ROUNDS = 3
"""A strategy samples anew in a repeated round, so one round's losses may have no member in common."""


def numbers_in(metrics: Any) -> dict[str, float]:
    """Apps name their metrics freely: the first like `eval_acc` is the accuracy, and so for the loss."""
    if isinstance(metrics, Sequence) and metrics:  # The legacy API has the loss apart.
        metrics = {**(metrics[1] or {}), "loss": metrics[0]}
    numbers = {
        name: float(value)
        for name, value in (metrics or {}).items()
        if not np.ndim(value) and isinstance(value, SupportsFloat) and re.fullmatch(METRIC_NAME, name)
    }
    for usual, pattern in _USUAL_NAMES.items():
        similar = [name for name in numbers if re.search(pattern, name.lower())]
        if similar and usual not in numbers:
            numbers = {usual: numbers.pop(similar[0])} | numbers
    return numbers


def scored_in(reply: Message, weighted_by: str) -> Scored | None:
    """A node's own loss and accuracy, if its reply has either."""
    records = (each for name, each in reply.content.items() if name not in array_records(reply))
    numbers = numbers_in({name: value for each in records for name, value in each.items()})
    if not (usual := {name: numbers[name] for name in _USUAL_NAMES if name in numbers}):
        return None
    samples = numbers.get(weighted_by, 1)
    return Scored(**dict(scores_of(usual)), samples=round(samples) if 1 <= samples < 2**31 else 1)


def _scores_of(on_server: dict[str, float], on_nodes: dict[str, float]) -> Scores:
    return scores_of(dict(list((on_server | on_nodes | on_server).items())[:MOST_METRICS]))


class Evaluation:
    """Notes what the app's loop measures, and runs the app's evaluation itself in the rounds of a case."""

    def __init__(self, setup: Setup, nodes: Nodes) -> None:
        self._setup, self._nodes, self._state = setup, nodes, nodes.state
        self.evaluator = Evaluator(nodes.state, nodes.dispatcher, nodes.driver.config, self._score)
        self.evaluator.asks_members = False
        self._exchange: Exchange | None = None
        self._noted: dict[bool, dict[str, float]] = {}
        self._noted_at = nodes.state.position()

    def configure(self, app_round: int, arrays: ArrayRecord) -> list[Message]:
        self._exchange = Exchange(self._nodes, self._ask(app_round, arrays), self._setup.weighted_by, {})
        return self._exchange.messages

    def score_members(
        self, names: Sequence[str], model: Vector
    ) -> Generator[Action, None, dict[str, Scored]]:
        """By the app's evaluation on nodes or, if it has none, by what they reported with their training."""
        yield from ()
        setup, state, nodes, plan_round = (
            self._setup,
            self._state,
            self._nodes,
            self._state.position().plan_round,
        )
        if not (state.has_open_case() or state.repair()):
            return {}  # What the app measures by itself is stored anyway.
        if not (messages := self._ask(app_round_of(state, plan_round), app_arrays(state, model))):
            reported = training_losses(state)().items()
            return {name: each for name, (number, each) in reported if number > plan_round - RECENT_ROUNDS}
        usual, node_ids = next(iter(messages.values())), nodes.dispatcher.nodes
        kind, group = usual.metadata.message_type, usual.metadata.group_id
        for name in (node_ids.keys() & names) - messages.keys():
            messages[name] = Message(usual.content, node_ids[name], kind, ttl=setup.timeout, group_id=group)
        exchange, grid = Exchange(nodes, messages, setup.weighted_by, {}), nodes.dispatcher.grid
        return self._closed(exchange, grid.send_and_receive(exchange.messages, timeout=setup.timeout))[1]

    def aggregate(self, app_round: int, replies: Iterable[Message]) -> Any:
        exchange, self._exchange, state = self._exchange, None, self._state
        passed, scores = self._closed(exchange, replies) if exchange else ([], {})
        # Nodes may be switched off when a case begins.
        if len(scores) >= PANEL_COHORTS and not (state.repair() or state.position().replaying):
            state.goal.put(Goal.of(state.position().plan_round, scores, Scores()))
        return self._setup.hooks.aggregate_evaluate(app_round, passed)

    def note(self, evaluation: Any, *, on_server: bool) -> None:
        """One of the published model. Where both have a metric, the server's counts."""
        position = self._state.position()
        if position.replaying or not (numbers := numbers_in(evaluation)):
            return
        self._noted = (self._noted if position == self._noted_at else {}) | {on_server: numbers}
        self._noted_at = position
        self.evaluator.record(_scores_of(self._noted.get(True, {}), self._noted.get(False, {})))

    def _closed(
        self, exchange: Exchange, replies: Iterable[Message]
    ) -> tuple[list[Message], dict[str, Scored]]:
        found = {}

        def take(name: str, _: object, reply: Message) -> None:
            found[name] = scored_in(reply, self._setup.weighted_by)

        passed = exchange.close(replies, take)
        return passed, {name: scored for name in self._state.current_members() if (scored := found.get(name))}

    def _ask(self, app_round: int, arrays: ArrayRecord) -> dict[str, Message]:
        setup, nodes = self._setup, self._nodes
        nodes.admit_newcomers()
        visible = VisibleNodes(nodes, self._state.position().latest + 1, (), is_own_training=False)
        if not visible.names() or setup.evaluate_config is None:
            return {}
        configure = partial(setup.hooks.configure_evaluate, app_round, arrays, setup.evaluate_config)
        return visible.ask(configure, setup.strategy, "min_evaluate_nodes")

    def _score(self, model: Vector, _listen: object) -> Scores | None:
        setup, state, on_nodes = self._setup, self._state, {}
        app_round = app_round_of(state, state.position().plan_round)
        on_server = numbers_in(setup.evaluate_fn and setup.evaluate_fn(app_round, app_arrays(state, model)))
        is_enough = on_server.keys() & _USUAL_NAMES.keys()
        if not is_enough and (messages := self.configure(app_round, app_arrays(state, model))):
            replies = self._nodes.dispatcher.grid.send_and_receive(messages, timeout=setup.timeout)
            on_nodes = numbers_in(self.aggregate(app_round, replies))
        return _scores_of(on_server, on_nodes) if on_server or on_nodes else None
