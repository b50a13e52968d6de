"""Lets Flower's own strategies serve as rules, where that is sound."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from flwr.serverapp import strategy as flower
from numpy.typing import NDArray

from ..core.errors import ConfigError
from ..core.layout import Vector
from .rule import ClientUpdate, FedAvg, Rule, as_reply

# These keep no state, and give the same result on updates as on whole models.
_STATELESS = (flower.FedMedian, flower.FedTrimmedAvg, flower.Krum, flower.MultiKrum, flower.Bulyan)


@contextmanager
def _quiet_flower() -> Iterator[None]:
    """It logs every aggregation, and `shares` makes one for each member."""
    logger = logging.getLogger("flwr")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def trim_of(strategy: object) -> float | None:
    if isinstance(strategy, flower.FedTrimmedAvg):
        return min(0.5, float(strategy.beta))
    return 0.5 if isinstance(strategy, flower.FedMedian) else None


class StockRule(Rule):
    """Takes the strategy's arithmetic only. Cohorts come from the seed, so that a replay can repeat them."""

    def __init__(self, strategy: flower.FedAvg) -> None:
        super().__init__()
        self.name = f"flower-{type(strategy).__name__.lower()}"
        self.provable = isinstance(strategy, flower.Krum | flower.FedMedian | flower.FedTrimmedAvg)
        self._strategy = strategy

    @property
    def trim(self) -> float | None:
        return trim_of(self._strategy)

    @property
    def smallest_cohort(self) -> int:
        faulty = getattr(self._strategy, "num_malicious_nodes", None)
        if faulty is None:
            return 1
        return (4 if isinstance(self._strategy, flower.Bulyan) else 2) * int(faulty) + 3

    def combine(self, updates: Sequence[ClientUpdate]) -> NDArray[Any]:
        # In float32, Flower's Krum picks by rounding error.
        wide = [update._replace(vector=update.vector.astype(np.float64)) for update in updates]
        replies = [as_reply(update) for update in wide]
        with _quiet_flower():
            arrays, _ = self._strategy.aggregate_train(0, replies)
        # Flower's Bulyan declines a cohort that is one short, which `shares` asks about.
        aggregate = FedAvg().combine(updates) if arrays is None else arrays["flat"].numpy()
        # Flower has tied the replies into reference cycles, which would keep them for many rounds.
        for reply in replies:
            reply.content["arrays"].clear()
        return aggregate

    def used(self, updates: Sequence[ClientUpdate]) -> Sequence[ClientUpdate]:
        if self.trim is not None:
            return updates
        aggregate = self.combine(updates)
        return [next(update for update in updates if np.array_equal(update.vector, aggregate))]

    def shares(self, updates: Sequence[ClientUpdate]) -> Iterator[tuple[str, Vector]]:
        if isinstance(self._strategy, flower.Krum):
            [chosen] = self.used(updates)
            yield chosen.name, self.scaled(chosen.vector)
        else:
            yield from super().shares(updates)


def as_rule(strategy: flower.Strategy) -> Rule:
    """The rule that a Flower strategy stands for, or the reason why there is none."""
    kind = type(strategy)
    if isinstance(strategy, Rule):
        return strategy
    if kind is flower.FedAvg:
        return FedAvg()
    if isinstance(strategy, _STATELESS) and kind in _STATELESS:
        if strategy.weighted_by_key == "num-examples":
            return StockRule(strategy)
        why = f"clients report no {strategy.weighted_by_key!r} to weigh by"
    elif kind.__module__.startswith("flwr.") and hasattr(strategy, "current_arrays"):
        why = "it keeps state between rounds, which holds a leaver's updates and cannot be rewound"
    elif kind.__module__.startswith("flwr."):
        why = "it needs clients to train or report in a way of its own"
    else:
        why = "nothing says that it keeps no state between rounds"
    usable = ", ".join(each.__name__ for each in (flower.FedAvg, *_STATELESS))
    raise ConfigError(
        f"An unlearning method cannot wrap {kind.__name__}: {why}.",
        f"Use one of Flower's {usable}, or write the arithmetic as a subclass of verifi.Rule.",
    )
