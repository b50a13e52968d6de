"""How well a model does: its metrics on held-out samples, and when a change in them is damage."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated

from pydantic import Field, StringConstraints

from .record import Record

MOST_METRICS = 100
LARGEST_METRIC = 1e30
METRIC_NAME = r"^[^\x00-\x1f\x7f-\x9f]{1,64}$"

Figure = Annotated[float, Field(ge=-LARGEST_METRIC, le=LARGEST_METRIC)]
Metrics = Annotated[
    dict[Annotated[str, StringConstraints(pattern=METRIC_NAME)], Figure], Field(max_length=MOST_METRICS)
]

ACCURACY_TOLERANCE = 0.002
# A loss has no natural scale. At the default tolerance, it may rise by half.
_LOSS_TOLERANCE_FACTOR = 5


class Scores(Record):
    """Holds one model's metrics. A task need not have an accuracy, and a wrecked model may have no loss."""

    accuracy: float | None = Field(None, ge=0, le=1)
    loss: Figure | None = None
    metrics: Metrics = Field(default_factory=dict)
    """The others."""

    def by_name(self) -> dict[str, float]:
        usual = {"accuracy": self.accuracy, "loss": self.loss}
        return {name: value for name, value in usual.items() if value is not None} | self.metrics


def scores_of(metrics: Mapping[str, float]) -> Scores:
    """Without the figures that are not finite. Only a fraction counts as an accuracy."""
    others = {name: value for name, value in metrics.items() if abs(value) <= LARGEST_METRIC}
    accuracy = others.pop("accuracy") if 0 <= others.get("accuracy", -1) <= 1 else None
    return Scores(accuracy=accuracy, loss=others.pop("loss", None), metrics=others)


def mean_of(scores: Sequence[tuple[Scores, int]]) -> Scores:
    """Each metric's mean over the members that report it, weighted by their samples."""
    reports = [(each.by_name(), samples) for each, samples in scores]
    names = sorted({name for metrics, _ in reports for name in metrics})
    # One member must not crowd out the metrics that all have.
    names.sort(key=lambda name: -sum(name in metrics for metrics, _ in reports))
    means = {}
    for name in names[:MOST_METRICS]:
        values = [(metrics[name], samples) for metrics, samples in reports if name in metrics]
        mean = math.fsum(value * samples for value, samples in values) / sum(n for _, n in values)
        means[name] = min(mean, max(value for value, _ in values))
    if any(each.loss is None for each, _ in scores):
        means.pop("loss", None)
    return scores_of(means)


def is_damaged(before: Scores, now: Scores, tolerated_drop: float, early_loss: float | None) -> bool:
    """Without an accuracy, the loss decides.

    Near zero a loss doubles by chance, so it may also give back that fraction of its fall since `early_loss`.
    """
    if before.accuracy is not None and now.accuracy is not None:
        return now.accuracy < before.accuracy - tolerated_drop
    if before.loss is None or now.loss is None:
        return False
    scale = max(_LOSS_TOLERANCE_FACTOR * abs(before.loss), (early_loss or 0) - before.loss)
    return now.loss > before.loss + tolerated_drop * scale


def is_as_good(before: Scores, now: Scores) -> bool:
    """Within 0.2 points of accuracy or, without one, within 2% of the loss. False if neither is known."""
    if before.accuracy is not None and now.accuracy is not None:
        return now.accuracy >= before.accuracy - ACCURACY_TOLERANCE
    if before.loss is None or now.loss is None:
        return False
    return now.loss <= before.loss + 0.02 * abs(before.loss)


def in_words(metrics: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {value:.4g}" for name, value in metrics.items())
