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
    proven_as: Literal["mean", "choice", "trimmed"] | None = None
    """What its step is taken for, which every round then has to confirm."""
    trim: float | None = None


_PICKS_VALUES, _PICKS_UPDATES = (
    "it picks among the values of each weight",
    "it picks updates by comparing them",
)
_BY_CLASS_NAME = {
    "FedXgb.*": Treatment("refused", "its arrays are serialised trees"),
    "FedAvgAndroid": Treatment("refused", "its clients are Android apps, which run no mods"),
    "FedAdagrad|FedAdam|FedYogi": Treatment("retrained", "its optimiser mixes all members' updates"),
    "FedAvgM": Treatment("retrained", "it keeps a model and a momentum of its own"),
    "Bulyan": Treatment("retrained", _PICKS_VALUES),
    "FedMedian|FedTrimmedAvg": Treatment("retrained", _PICKS_VALUES, "trimmed"),
    "Krum": Treatment("retrained", _PICKS_UPDATES, "choice"),
    "MultiKrum": Treatment("retrained", _PICKS_UPDATES),
    "QFedAvg": Treatment("retrained", "it weighs updates by their losses and norms"),
    "DPFedAvgFixed|DifferentialPrivacy.*": Treatment("retrained", "it adds noise"),
}
_A_SUM = Treatment("unwound", "its model is a weighted mean", "mean")


def treatment_of(strategy: object) -> Treatment:
    """One that is not known to do anything else is taken for a sum, which every round then has to confirm."""
    found = [_treatment_by_class(each) for each in nested(strategy)]
    return min(
        filter(None, found), key=lambda each: (each.kind != "refused", bool(each.proven_as)), default=_A_SUM
    )


def _treatment_by_class(strategy: Any) -> Treatment | None:
    """By the nearest of Flower's classes that is known."""
    for kind in (each for each in type(strategy).__mro__ if each.__module__.startswith("flwr.")):
        for pattern, treatment in _BY_CLASS_NAME.items():
            # Without a momentum or a learning rate, it is FedAvg.
            if re.fullmatch(pattern, kind.__name__) and (kind.__name__ != "FedAvgM" or strategy.server_opt):
                is_trimmed = treatment.proven_as == "trimmed"
                return treatment._replace(
                    trim=min(0.5, getattr(strategy, "beta", 0.5)) if is_trimmed else None
                )
    return None


def is_spent(name: object) -> bool:
    """Whether state under this name counts privacy, which stays spent when the model goes back."""
    return isinstance(name, str) and bool(re.search("accountant|privacy|epsilon", name, re.IGNORECASE))


def nested(strategy: object) -> Iterator[Any]:
    """The strategy, and then those that it wraps."""
    waiting, seen = [strategy], set()
    while waiting:
        if id(each := waiting.pop(0)) not in seen:
            seen.add(id(each))
            yield each
            values = getattr(each, "__dict__", {}).values()
            waiting += [value for value in values if isinstance(value, current.Strategy | legacy.Strategy)]
