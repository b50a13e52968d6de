"""What the server needs of a wrapped strategy, whichever of Flower's two APIs it has."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from flwr.app import ArrayRecord, Message

from .nodes import VisibleNodes


class App(Protocol):
    """Calls the app's strategy with messages, for the app's own rounds and for those of a case."""

    strategy: Any
    timeout: float | None

    @property
    def weighted_by(self) -> str:
        """The metric of a reply that the strategy weighs it by."""

    def mutable_settings(self) -> Sequence[object]:
        """What the strategy is given in every round and may change, so that a replay must restore it."""

    def configure_train(self, number: int, arrays: ArrayRecord, nodes: VisibleNodes) -> Sequence[Message]: ...

    def aggregate_train(self, number: int, replies: Sequence[Message]) -> tuple[ArrayRecord | None, Any]:
        """With the strategy's metrics, which pass through unread."""

    def configure_evaluate(
        self, number: int, arrays: ArrayRecord, nodes: VisibleNodes
    ) -> Sequence[Message]: ...

    def aggregate_evaluate(self, number: int, replies: Sequence[Message]) -> Any: ...

    def evaluate(self, number: int, arrays: ArrayRecord) -> Any:
        """On the server, if the app does that."""

    def metrics_in(self, evaluation: Any) -> Mapping[str, Any]:
        """Those in the result of either evaluation."""
