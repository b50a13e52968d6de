"""The last uploads that a leaver computes: the ascent of `pga`, and the mask of `ggs`.

Halimi et al., "Federated Unlearning: How to Efficiently Erase a Client in FL?": the ascent maximises the loss
in a ball around the model that was sent, until it does hardly better than chance.
Liu et al., "Learn to Forget: Machine Unlearning via Neuron Masking": the mask m minimises
KL(targets || model w - m on own samples) + penalty * |m|_1.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import kl_div, one_hot, softshrink

from ..core.config import TrainingConfig
from ..core.layout import Layout, Vector, norm
from ..data.samples import Samples
from .descent import Descent
from .learner import Learner, batches, gradient, predicting, some_of

SETTINGS = TrainingConfig(epochs=5, batch_size=128, learning_rate=0.01, momentum=0.9, clip_norm=5)
STOP_AT = 1.2
"""The accuracy at which the ascent stops, in multiples of chance."""
_WATCHED_SAMPLES = 512

PENALTY = 1e-4
_TRIALS = 12
_FIRST_STEP_SIZE = 0.1


def radius_around(reference: Vector, first_model: Vector, layout: Layout) -> float:
    """Its square is a third of the expected squared distance to a freshly initialised model.

    The first model with each tensor shuffled stands for one, since a user's module cannot be made afresh.
    """
    pairs = zip(layout.views(reference), layout.views(first_model), strict=True)
    squares = (
        norm(values - first.mean()) ** 2 + norm(first - first.mean()) ** 2
        for (layer, values), (_, first) in pairs
        if layer.role == "weight" and layer.size
    )
    return math.sqrt(sum(squares) / 3)


def ascend(learner: Learner, own: Samples, radius: float) -> Vector:
    """The update to the loaded model. Dropout is off, and BatchNorm's statistics stay as they are."""
    start, descent = learner.vector(), Descent(learner.parameters, SETTINGS)
    centre = [each.detach().clone() for each in learner.parameters]
    watched = some_of(own, _WATCHED_SAMPLES)
    epochs = (torch.randperm(len(own)).split(SETTINGS.batch_size) for _ in range(SETTINGS.epochs))
    for batch in (batch for epoch in epochs for batch in epoch):
        logits = learner.logits(watched)
        if (logits.argmax(1) == watched.labels).float().mean() <= STOP_AT / logits.shape[1]:
            break
        with predicting(learner):
            outputs = learner.outputs(own.inputs(batch))
            descent.step(-learner.objective.loss(outputs, own.labels[batch].to(learner.device)))
        _project(learner.parameters, centre, radius)
    return np.subtract(learner.vector(), start)


@torch.no_grad()
def _project(parameters: list[Tensor], centre: list[Tensor], radius: float) -> None:
    pairs = list(zip(parameters, centre, strict=True))
    distance = math.hypot(*(float((now - start).float().norm()) for now, start in pairs))
    if distance > radius:
        for now, start in pairs:
            now.lerp_(start, 1 - radius / distance)


def train_mask(learner: Learner, own: Samples, unseen: Samples) -> Vector:
    """A mask m for the loaded model w, such that w - m treats `own` as w treats `unseen`.

    Proximal gradient descent, whose step size adapts so that the objective only falls. w stays loaded.
    """
    model, weights = learner.vector(), learner.layout.weights
    targets = unseen_targets(learner.logits(own), own.labels, learner.logits(unseen), unseen.labels)
    mask, step_size = torch.zeros(len(model)), _FIRST_STEP_SIZE
    objective, grad = _divergence(learner, own, targets)
    for _ in range(_TRIALS):
        trial = torch.zeros_like(mask)
        # The mask is subtracted, so going up the weights' gradient goes down the mask's.
        trial[:weights] = softshrink(mask[:weights] + step_size * grad, step_size * PENALTY)
        learner.load(model - trial.numpy())
        divergence, trial_grad = _divergence(learner, own, targets)
        trial_objective = divergence + PENALTY * float(trial.abs().sum())
        if trial_objective < objective:
            mask, objective, grad, step_size = trial, trial_objective, trial_grad, step_size * 1.5
        else:
            step_size /= 4
    learner.load(model)
    return np.asarray(mask.numpy(), dtype=np.float32)


def unseen_targets(logits: Tensor, labels: Tensor, unseen_logits: Tensor, unseen_labels: Tensor) -> Tensor:
    """Log-probabilities in which each sample's margin is cut to that of the unseen sample of its rank.

    Matching ranks rather than averages asks for no change where the model treats both sets alike.
    """
    margins = _margins(logits, labels)
    unseen_margins = _margins(unseen_logits, unseen_labels).sort().values
    ranks = margins.argsort().argsort()
    wanted = unseen_margins[(2 * ranks + 1) * len(unseen_margins) // (2 * len(margins))]
    # A few unseen samples may by chance be the easier ones, and forgetting must not learn `own` better.
    falls = (margins - wanted).clamp(min=0)
    return (logits - one_hot(labels, logits.shape[1]) * falls[:, None]).log_softmax(1)


def _margins(logits: Tensor, labels: Tensor) -> Tensor:
    """The log-odds of the true class."""
    others = logits.scatter(1, labels[:, None], -math.inf)
    return logits.gather(1, labels[:, None])[:, 0] - others.logsumexp(1)


def _divergence(learner: Learner, own: Samples, targets: Tensor) -> tuple[float, Tensor]:
    """The mean divergence of the loaded model from the targets, and its gradient."""
    total, grad = 0.0, torch.zeros(learner.layout.weights)
    with predicting(learner):
        for batch in batches(own):
            outputs = learner.batch_logits(own.inputs(batch)).log_softmax(1)
            part = kl_div(outputs, targets[batch].to(learner.device), reduction="sum", log_target=True)
            total += part.item()
            grad += gradient(part, learner.parameters).cpu()
    return total / len(own), grad / len(own)
