"""Decides how a leaver is taken out of a strategy's model, and starts a strategy over for a replay."""

import copy
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from flwr.app import ArrayRecord
from flwr.common import ndarrays_to_parameters
from flwr.server import strategy as legacy
from flwr.serverapp import strategy as current

SECURE_AGGREGATION = (
    "Secure aggregation hides each update, so the server could neither book nor check a member's part.",
    "Use the app either with secure aggregation or with VeriFi.",
)


class Treatment(NamedTuple):
    """Says what is done under a strategy when a member leaves."""

    kind: Literal["unwound", "retrained", "refused"]
    reason: str


_BY_CLASS_NAME = {
    name: Treatment(kind, reason)  # type: ignore[arg-type]
    for kind, reason, names in (
        ("refused", "its arrays are serialised trees", ("FedXgbBagging", "FedXgbCyclic", "FedXgbNnAvg")),
        ("refused", "its clients are Android apps, which run no mods", ("FedAvgAndroid",)),
        ("retrained", "its optimiser mixes all members' updates", ("FedAdagrad", "FedAdam", "FedYogi")),
        ("retrained", "it keeps a model and a momentum of its own", ("FedAvgM",)),
        ("retrained", "it picks among the values of each weight", ("Bulyan", "FedMedian", "FedTrimmedAvg")),
        ("retrained", "it picks updates by comparing them", ("Krum", "MultiKrum")),
        ("retrained", "it weighs updates by their losses and norms", ("QFedAvg",)),
        (
            "retrained",
            "it adds noise",
            (
                "DPFedAvgFixed",
                "DifferentialPrivacyClientSideAdaptiveClipping",
                "DifferentialPrivacyClientSideFixedClipping",
                "DifferentialPrivacyServerSideAdaptiveClipping",
                "DifferentialPrivacyServerSideFixedClipping",
            ),
        ),
    )
    for name in names
}
_A_SUM = Treatment("unwound", "its model is a weighted mean")


def treatment_of(strategy: object) -> Treatment:
    """One that is not known to do anything else is taken for a sum, which every round then has to confirm."""
    found = [
        _BY_CLASS_NAME[kind.__name__]
        for each in nested(strategy)
        for kind in type(each).__mro__
        if kind.__module__.startswith("flwr.") and kind.__name__ in _BY_CLASS_NAME
        # Without a momentum or a learning rate, it is FedAvg.
        if kind.__name__ != "FedAvgM" or each.server_opt
    ]
    return min(found, key=lambda each: each.kind != "refused", default=_A_SUM)


def nested(strategy: object) -> Iterator[Any]:
    """The strategy, and then those that it wraps."""
    waiting, seen = [strategy], set()
    while waiting:
        if id(each := waiting.pop(0)) not in seen:
            seen.add(id(each))
            yield each
            values = getattr(each, "__dict__", {}).values()
            waiting += [value for value in values if isinstance(value, current.Strategy | legacy.Strategy)]


class StrategySnapshot:
    """Holds a strategy's attributes from before it saw any update, so that a replay starts without them."""

    def __init__(self, strategy: object) -> None:
        self._strategies = list(nested(strategy))
        self._attributes = self._copy_of([vars(each) for each in self._strategies])

    def restore(self, first: ArrayRecord) -> None:
        """In place, since the app may hold on to its strategy."""
        for each, attributes in zip(self._strategies, self._copy_of(self._attributes), strict=True):
            vars(each).clear()
            vars(each).update(attributes)
        self.go_on_from(first)

    def go_on_from(self, model: ArrayRecord) -> None:
        """Flower's server optimisers keep a model of their own, and would take any other for a gradient."""
        for each in self._strategies:
            if isinstance(each, current.FedAvgM):
                each.current_arrays = each.momentum_vector = None
            elif isinstance(each, current.FedAdagrad | current.FedAdam | current.FedYogi):
                each.m_t = each.v_t = None
            elif isinstance(each, legacy.FedOpt):
                each.current_weights, each.m_t, each.v_t = model.to_numpy_ndarrays(), None, None
            elif isinstance(each, legacy.FedAvgM):
                arrays = model.to_numpy_ndarrays()
                each.initial_parameters = ndarrays_to_parameters(arrays)
                each.momentum_vector = [np.zeros_like(values) for values in arrays]

    def _copy_of(self, attributes: list[dict[str, Any]]) -> list[dict[str, Any]]:
        # Privacy that was spent stays spent.
        shared = [*self._strategies, *(each["accountant"] for each in attributes if "accountant" in each)]
        copies: dict[int, Any] = {id(each): each for each in shared}

        def copied(value: object) -> object:
            attempt = dict(copies)
            try:
                result = copy.deepcopy(value, attempt)
            except Exception:  # A file, a lock or a connection, each with an error of its own.
                return value
            copies.update(attempt)
            return result

        return [{name: copied(value) for name, value in each.items()} for each in attributes]
