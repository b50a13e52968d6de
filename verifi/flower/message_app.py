"""Calls a strategy of `flwr.serverapp.strategy` for the server."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from .nodes import VisibleNodes
from .treatment import nested


class MessageApp:
    """Implements `App`. It keeps what the app's loop last passed, for the rounds of a case."""

    def __init__(self, strategy: Strategy) -> None:
        self.strategy = strategy
        self.timeout: float | None = 3600
        self.train_config = ConfigRecord()
        self.evaluate_config: ConfigRecord | None = None
        self.evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None
        self._last_trained = 0

    @property
    def weighted_by(self) -> str:
        keys = (each.weighted_by_key for each in nested(self.strategy) if hasattr(each, "weighted_by_key"))
        return next(keys, "num-examples")

    def mutable_settings(self) -> Sequence[object]:
        return self.train_config, self.evaluate_config

    def configure_train(self, number: int, arrays: ArrayRecord, nodes: VisibleNodes) -> list[Message]:
        # A strategy may halve the learning rate in some rounds, and must not do so whenever one is repeated.
        config = (
            ConfigRecord(dict(self.train_config)) if number == self._last_trained > 1 else self.train_config
        )
        self._last_trained = number
        with self._grid_of(nodes, "min_train_nodes") as grid:
            return list(self.strategy.configure_train(number, arrays, config, grid))

    def aggregate_train(self, number: int, replies: Sequence[Message]) -> tuple[ArrayRecord | None, Any]:
        return self.strategy.aggregate_train(number, replies)

    def configure_evaluate(self, number: int, arrays: ArrayRecord, nodes: VisibleNodes) -> list[Message]:
        if self.evaluate_config is None:
            return []
        with self._grid_of(nodes, "min_evaluate_nodes") as grid:
            return list(self.strategy.configure_evaluate(number, arrays, self.evaluate_config, grid))

    def aggregate_evaluate(self, number: int, replies: Sequence[Message]) -> MetricRecord | None:
        return self.strategy.aggregate_evaluate(number, replies)

    def evaluate(self, number: int, arrays: ArrayRecord) -> MetricRecord | None:
        return self.evaluate_fn(number, arrays) if self.evaluate_fn else None

    def metrics_in(self, evaluation: MetricRecord | None) -> Mapping[str, Any]:
        return evaluation or {}

    @contextmanager
    def _grid_of(self, nodes: VisibleNodes, least_sampled: str) -> Iterator[Grid]:
        """Meanwhile, the minimums of Flower's strategies leave out the nodes that will not come."""
        minimums = [
            (each, name, value, nodes.lowered(value))
            for each in nested(self.strategy)
            for name in (least_sampled, "min_available_nodes")
            if isinstance(value := vars(each).get(name), int)
        ]
        changed = [each for each in minimums if each[2] != each[3]]
        try:
            for each, name, _, lowered in changed:
                setattr(each, name, lowered)
            yield _MembersGrid(nodes, max((lowered for *_, lowered in minimums), default=0))
        finally:
            for each, name, value, _ in changed:
                setattr(each, name, value)


class _MembersGrid(Grid):
    """Presents the visible nodes. A strategy that waits gets a placeholder for each that will not come."""

    def __init__(self, nodes: VisibleNodes, wanted: int) -> None:
        self._grid, self._nodes, self._wanted = nodes.grid, nodes, wanted

    def get_node_ids(self) -> list[int]:
        placeholders = self._nodes.not_coming() if self._nodes.is_waiting(self._wanted) else 0
        # Flower's own ids are random 64-bit numbers.
        return [*self._nodes.names(), *range(2**63 - placeholders, 2**63)]

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        return self._grid.push_messages(self._to_members(messages))

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return self._grid.pull_messages(message_ids)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        return self._grid.send_and_receive(self._to_members(messages), timeout=timeout)

    def create_message(self, *arguments: Any, **options: Any) -> Message:
        return self._grid.create_message(*arguments, **options)

    def set_run(self, run: Any) -> None:
        self._grid.set_run(run)

    @property
    def run(self) -> Any:
        return self._grid.run

    def _to_members(self, messages: Iterable[Message]) -> list[Message]:
        members = self._nodes.names()
        return [message for message in messages if message.metadata.dst_node_id in members]
