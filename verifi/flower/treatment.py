"""Decides how a leaver is taken out of a strategy's model."""

import re
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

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
    "FedXgb.*": Treatment("refused", "its arrays are serialised trees"),
    "FedAvgAndroid": Treatment("refused", "its clients are Android apps, which run no mods"),
    "FedAdagrad|FedAdam|FedYogi": Treatment("retrained", "its optimiser mixes all members' updates"),
    "FedAvgM": Treatment("retrained", "it keeps a model and a momentum of its own"),
    "Bulyan|FedMedian|FedTrimmedAvg": Treatment("retrained", "it picks among the values of each weight"),
    "Krum|MultiKrum": Treatment("retrained", "it picks updates by comparing them"),
    "QFedAvg": Treatment("retrained", "it weighs updates by their losses and norms"),
    "DPFedAvgFixed|DifferentialPrivacy.*": Treatment("retrained", "it adds noise"),
}
_A_SUM = Treatment("unwound", "its model is a weighted mean")


def treatment_of(strategy: object) -> Treatment:
    """One that is not known to do anything else is taken for a sum, which every round then has to confirm."""
    found = [
        treatment
        for each in nested(strategy)
        for kind in type(each).__mro__
        for pattern, treatment in _BY_CLASS_NAME.items()
        if kind.__module__.startswith("flwr.") and re.fullmatch(pattern, kind.__name__)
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
