"""What an aggregation rule is. A new one implements `combine`, and takes one line in `registry.py`."""

import logging
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy
from numpy.typing import NDArray

from ..core.config import FederationConfig
from ..core.layout import Vector
from ..transport.wire import to_arrays
from .updates import ClientUpdate, updates_in

log = logging.getLogger(__name__)


class TrainingStrategy(Strategy):
    """Serves as the base of rules and methods: a Flower strategy that leaves evaluation to the round loop."""

    name: str
    provable: bool = False
    """Whether the model stays a sum of updates under it, so that members can attest that."""

    _encode: Callable[[Vector], ArrayRecord] = staticmethod(to_arrays)
    """The chain replaces it with one that copies nothing, if no plug-in will see the result."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A subclass may do other arithmetic, and an honest server's proof would then fail.
        if "provable" not in vars(cls):
            cls.provable = False

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        return []

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> MetricRecord | None:
        return None

    def summary(self) -> None:
        log.info("Strategy: %s", self.name)


class Rule(TrainingStrategy):
    """Turns a cohort's updates, in name order, into the step that is added to the model."""

    exact_shares = False
    """Whether the step is the sum of its `shares`."""

    def __init__(self, settings: FederationConfig | None = None) -> None:
        self.settings = settings or FederationConfig()

    @abstractmethod
    def combine(self, updates: Sequence[ClientUpdate]) -> NDArray[Any]:
        """The aggregate of one or more updates."""

    @property
    def smallest_cohort(self) -> int:
        """The fewest updates with which the rule keeps its promise."""
        return 1

    def step(self, updates: Sequence[ClientUpdate]) -> Vector:
        return self.scaled(self.combine(updates))

    def scaled(self, aggregate: NDArray[Any]) -> Vector:
        step = np.empty(np.shape(aggregate), np.float32)
        np.multiply(aggregate, self.settings.server_lr, out=step)
        return step

    def used(self, updates: Sequence[ClientUpdate]) -> Sequence[ClientUpdate]:
        """For a `provable` rule: the updates whose weighted mean is the aggregate."""
        return updates

    def shares(self, updates: Sequence[ClientUpdate]) -> Iterator[tuple[str, Vector]]:
        """Each client's part in the step: by default, the step minus the step without that client."""
        cohort = list(updates)
        step = self.step(cohort)
        for update in cohort:
            others = [other for other in cohort if other is not update]
            yield update.name, step - self.step(others) if others else step

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """The grid holds the round's cohort, which the loop has sampled."""
        content = RecordDict({"arrays": arrays, "config": config})
        return [Message(content, node_id, MessageType.TRAIN) for node_id in grid.get_node_ids()]

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        updates = updates_in(replies)
        if len(updates) < self.smallest_cohort:
            return None, None
        return self._encode(self.step(updates)), None


def stacked(updates: Sequence[ClientUpdate]) -> NDArray[np.float32]:
    """One row for each update."""
    return np.stack([update.vector for update in updates])
