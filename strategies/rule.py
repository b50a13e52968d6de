"""What an aggregation rule is, and the usual one.

A new one implements `combine`, and takes one line in `registry.py`.
"""

import logging
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy
from numpy.typing import NDArray

from ..core.config import FederationConfig
from ..core.coordinator.proposal import Aggregate
from ..core.layout import Vector, blocks
from ..core.store import ClientUpdate as ClientUpdate
from ..storage.spool import IN_MEMORY_BYTES
from ..transport.wire import allow_messages, from_arrays, to_arrays

log = logging.getLogger(__name__)


class TrainingStrategy(Strategy):
    """Serves as the base of rules and methods: a Flower strategy that leaves evaluation to the round loop.

    The loop itself works on vectors, and calls none of the methods that take Flower's messages.
    """

    name: str
    provable: bool = False
    """Whether members can attest the steps that are taken under it."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A subclass may do other arithmetic, and what the server signs would then be false.
        for promise in ("provable", "is_exact", "starts_over", "runs_in_apps"):
            if hasattr(cls, promise) and promise not in vars(cls):
                setattr(cls, promise, False)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        content = RecordDict({"arrays": arrays, "config": config})
        return [Message(content, node_id, MessageType.TRAIN) for node_id in grid.get_node_ids()]

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """The step for the updates in these replies."""
        step = self.step_in(server_round, sorted(map(_update_in, replies), key=lambda update: update.name))
        return None if step is None else to_arrays(step), None

    @abstractmethod
    def step_in(self, number: int, updates: Sequence[ClientUpdate]) -> Vector | None: ...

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
    is_exact = False
    """Whether the step is just a link's, of all updates, so that a proven round need not ask the rule."""

    def __init__(self, settings: FederationConfig | None = None) -> None:
        self.settings = settings or FederationConfig()

    @abstractmethod
    def combine(self, updates: Sequence[ClientUpdate]) -> NDArray[Any]:
        """The aggregate of one or more updates."""

    @property
    def smallest_cohort(self) -> int:
        """The fewest updates with which the rule keeps its promise."""
        return 1

    @property
    def trim(self) -> float | None:
        """For a `provable` trimmed mean: the fraction dropped at each end. 0.5 is the median."""
        return None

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

    def aggregate(self, updates: Sequence[ClientUpdate]) -> Aggregate:
        """What the loop asks, once in a round."""
        return Aggregate(self.step(updates), self.used(updates) if self.provable else updates)

    def step_in(self, number: int, updates: Sequence[ClientUpdate]) -> Vector | None:
        return self.step(updates) if len(updates) >= self.smallest_cohort else None


def as_reply(update: ClientUpdate) -> Message:
    """In the form that Flower's own strategies read."""
    allow_messages()
    metrics = MetricRecord({"num-examples": update.weight})
    sender = ConfigRecord({"name": update.name, "samples": update.samples})
    return Message(
        RecordDict({"arrays": to_arrays(update.vector), "metrics": metrics, "sender": sender}), 0, "train"
    )


def _update_in(reply: Message) -> ClientUpdate:
    content: Any = reply.content
    sender, weight = content["sender"], content["metrics"]["num-examples"]
    return ClientUpdate(sender["name"], from_arrays(content["arrays"]), weight, sender["samples"])


def stacked(updates: Sequence[ClientUpdate]) -> NDArray[np.float32]:
    """One row for each update."""
    return np.stack([update.vector for update in updates])


# A part's sum stays in the processor's cache.
_PART_VALUES = 1 << 19


class FedAvg(Rule):
    """Takes the weighted mean (McMahan et al., 2017), so that each client's contribution is exact."""

    name = "fedavg"
    exact_shares = provable = is_exact = True

    def combine(self, updates: Sequence[ClientUpdate]) -> NDArray[np.float64]:
        return _mean(updates, 0, np.empty(len(updates[0].vector)))

    def step(self, updates: Sequence[ClientUpdate]) -> Vector:
        """The same numbers, without a large model's worth of float64."""
        size, kind = len(updates[0].vector), type(self)
        # A larger update is mapped, so that reading it again for each part costs little.
        if 4 * size < IN_MEMORY_BYTES or (kind.combine, kind.scaled) != (FedAvg.combine, Rule.scaled):
            return super().step(updates)
        step, total = np.empty(size, np.float32), np.empty(_PART_VALUES)
        for part in blocks(size, _PART_VALUES):
            mean = _mean(updates, part.start, total[: size - part.start])
            np.multiply(mean, self.settings.server_lr, out=step[part])
        return step

    def shares(self, updates: Sequence[ClientUpdate]) -> Iterator[tuple[str, Vector]]:
        weight = sum(update.weight for update in updates)
        for update in updates:
            yield update.name, self.scaled(update.vector * (update.weight / weight))


def _mean(updates: Sequence[ClientUpdate], start: int, total: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of the entries from `start` on. One update at a time, so that memory does not grow with the cohort."""
    total.fill(0)
    weight, room = 0.0, np.empty(min(len(total), _PART_VALUES))
    for update in updates:
        values = update.vector[start:]
        for block in blocks(len(total), _PART_VALUES):
            term = room[: block.stop - block.start]
            term[:] = values[block]
            if update.weight != 1:
                term *= update.weight
            total[block] += term
        weight += update.weight
    total /= weight
    return total
