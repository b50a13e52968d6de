"""Calls a strategy of `flwr.serverapp.strategy` for the server."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from .nodes import MembersGrid, VisibleNodes
from .treatment import nested


class MessageApp:
    """Implements `App`. It keeps what the app's loop last passed, for the rounds of a case."""

    def __init__(self, strategy: Strategy) -> None:
        self.strategy = strategy
        self.weighted_by: str = next(iter(self._values_of("weighted_by_key")), "num-examples")
        self.timeout: float | None = 3600
        self.train_config = ConfigRecord()
        self.evaluate_config: ConfigRecord | None = None
        self.evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None

    def configure_train(
        self, number: int, arrays: ArrayRecord, grid: Grid, nodes: VisibleNodes
    ) -> list[Message]:
        members = MembersGrid(grid, nodes, self._wanted("min_train_nodes"))
        return list(self.strategy.configure_train(number, arrays, self.train_config, members))

    def aggregate_train(self, number: int, replies: Sequence[Message]) -> tuple[ArrayRecord | None, Any]:
        return self.strategy.aggregate_train(number, replies)

    def configure_evaluate(
        self, number: int, arrays: ArrayRecord, grid: Grid, nodes: VisibleNodes
    ) -> list[Message]:
        if self.evaluate_config is None:
            return []
        members = MembersGrid(grid, nodes, self._wanted("min_evaluate_nodes"))
        return list(self.strategy.configure_evaluate(number, arrays, self.evaluate_config, members))

    def aggregate_evaluate(self, number: int, replies: Sequence[Message]) -> MetricRecord | None:
        return self.strategy.aggregate_evaluate(number, replies)

    def evaluate(self, number: int, arrays: ArrayRecord) -> MetricRecord | None:
        return self.evaluate_fn(number, arrays) if self.evaluate_fn else None

    def metrics_in(self, evaluation: MetricRecord | None) -> Mapping[str, Any]:
        return evaluation or {}

    def _wanted(self, attribute: str) -> int:
        return int(max([0, *self._values_of(attribute), *self._values_of("min_available_nodes")]))

    def _values_of(self, attribute: str) -> list[Any]:
        return [getattr(each, attribute) for each in nested(self.strategy) if hasattr(each, attribute)]
