"""The checking metrics of Gao et al., "VeriFi: Towards Verifiable Federated Unlearning"."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from ..learning.learner import Learner
from ..learning.samples import Samples
from .influence import influence
from .marker import Arrays


def losses(learner: Learner, samples: Samples) -> Tensor:
    """Each sample's cross-entropy."""
    return cross_entropy(learner.logits(samples), samples.labels, reduction="none")


def accuracy(learner: Learner, samples: Samples) -> float:
    return learner.score(samples).accuracy


def loss(learner: Learner, samples: Samples) -> float:
    return learner.score(samples).loss


def loss_variance(learner: Learner, samples: Samples) -> float:
    return float(losses(learner, samples).double().var(correction=0))


def kl_from_uniform(learner: Learner, samples: Samples) -> float:
    """Zero for a model that has no opinion, and the log of the number of classes for a certain one."""
    probabilities = learner.logits(samples).double().softmax(1)
    return math.log(probabilities.shape[1]) + float(torch.xlogy(probabilities, probabilities).sum(1).mean())


METRICS: dict[str, Callable[[Learner, Samples], float]] = {
    "accuracy": accuracy,
    "loss": loss,
    "loss_variance": loss_variance,
    "kl": kl_from_uniform,
    "influence": influence,
}


def marked_samples(marks: Arrays) -> Samples | None:
    """The marks as samples, for a marker whose marks are such."""
    if "inputs" not in marks or "labels" not in marks:
        return None
    return Samples.of(torch.tensor(marks["inputs"]), torch.tensor(marks["labels"]))
