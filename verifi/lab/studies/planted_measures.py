"""Measures what a model still knows of the planted data, and how well it serves those who stay."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ...client.trainer import finite
from ...core.config import Config
from ...core.layout import Vector
from ...data.repeatability import repeatable
from ...learning.learner import Learner
from .planting import PlantedData, PlantedTaskSpec
from .results import Measurements


def measure_planted(spec: PlantedTaskSpec, config: Config, models: Mapping[str, Vector]) -> Measurements:
    """Each figure's name ends with that of its model."""
    data = spec.planted(config, None)
    figures: Measurements = {}
    with repeatable(0, config.training.threads):
        learner = spec.new_learner(config, data.partitions[0].schema)
        for when, model in models.items():
            learner.load(model)
            found = _figures(learner, data).items()
            figures |= {f"{name}_{when}": None if value is None else finite(value) for name, value in found}
    return figures


def _figures(learner: Learner, data: PlantedData) -> Measurements:
    memorised, own_class = learner.score(data.memorised), learner.score(data.unseen_own_class)
    logits, labels = learner.logits(data.unseen_other_classes), data.unseen_other_classes.labels
    is_right = (logits.argmax(1) == labels).double()
    own_count = len(data.unseen_own_class)
    right = float(is_right.sum()) + own_class.accuracy * own_count
    by_member = [accuracy_like(member.labels, is_right, labels) for member in data.remaining]
    auc = None
    if own := data.ordinary:
        auc = matched_auc(
            _log_odds(learner.logits(own), own.labels), own.labels, _log_odds(logits, labels), labels
        )
    return {
        "planted_backdoor": learner.score(data.triggered).accuracy,
        "memorised_accuracy": memorised.accuracy,
        "memorised_loss": memorised.loss,
        "own_class_accuracy": own_class.accuracy,
        "own_class_loss": own_class.loss,
        "matched_auc": auc,
        "all_classes_accuracy": right / (len(labels) + own_count),
        "other_classes_accuracy": float(is_right.mean()),
        "worst_member_accuracy": min((each for each in by_member if each is not None), default=None),
    }


def accuracy_like(own_labels: Tensor, is_right: Tensor, labels: Tensor) -> float | None:
    """The accuracy on unseen samples, with each class weighted as in a member's own records."""
    return _mean_over(
        own_labels, {label: is_right[labels == label].mean() for label in labels.unique().tolist()}
    )


def matched_auc(scores: Tensor, labels: Tensor, unseen_scores: Tensor, unseen_labels: Tensor) -> float | None:
    """How often a record scores above an unseen sample of its own class, over all such pairs.

    Against samples of any class, a client that holds mostly easy classes would look like a member.
    """
    by_class = {}
    for label in set(labels.tolist()) & set(unseen_labels.tolist()):
        differences = scores[labels == label, None] - unseen_scores[unseen_labels == label]
        by_class[label] = 0.5 + 0.5 * differences.sign().mean()
    return _mean_over(labels, by_class)


def _mean_over(labels: Tensor, by_class: Mapping[int, Tensor]) -> float | None:
    values = [by_class[label] for label in labels.tolist() if label in by_class]
    return float(torch.stack(values).mean()) if values else None


def _log_odds(logits: Tensor, labels: Tensor) -> Tensor:
    """Of the right class. They rank samples as the loss does, but a loss near zero rounds to a tie."""
    logits, right = logits.double(), labels[:, None]
    return logits.gather(1, right)[:, 0] - logits.scatter(1, right, -torch.inf).logsumexp(1)
