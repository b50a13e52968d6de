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
from .devices import upload
from .learner import Learner, gradient, predicting, some_of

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
        inputs, labels = next(learner.feed.batches(own, [batch]))
        with predicting(learner):
            descent.step(-learner.objective.loss(learner.outputs(inputs), labels))
        _project(learner.parameters, centre, radius)
    return np.subtract(learner.vector(), start)


@torch.no_grad()
def _project(parameters: list[Tensor], centre: list[Tensor], radius: float) -> None:
    pairs = list(zip(parameters, centre, strict=True))
    distance = torch.stack([(now - start).float().norm() for now, start in pairs]).norm()
    excess = torch.where(distance > radius, 1 - radius / distance, 0)
    for now, start in pairs:
        now.lerp_(start, excess.to(now.dtype))


def train_mask(learner: Learner, own: Samples, unseen: Samples) -> Vector:
    """A mask m for the loaded model w, such that w - m treats `own` as w treats `unseen`.

    Proximal gradient descent, whose step size adapts so that the objective only falls. w stays loaded.
    """
    targets = unseen_targets(learner.logits(own), own.labels, learner.logits(unseen), unseen.labels)
    targets = upload(targets, learner.device)
    model = torch.cat([each.detach().reshape(-1) for each in learner.parameters])
    objective, grad = _divergence(learner, own, targets)
    mask, step_size = torch.zeros_like(grad), _FIRST_STEP_SIZE
    for _ in range(_TRIALS):
        # The mask is subtracted, so going up the weights' gradient goes down the mask's.
        trial = softshrink(mask + step_size * grad, step_size * PENALTY)
        _set_weights(learner, model - trial)
        divergence, trial_grad = _divergence(learner, own, targets)
        if (trial_objective := divergence + PENALTY * trial.abs().sum()) < objective:
            mask, objective, grad, step_size = trial, trial_objective, trial_grad, step_size * 1.5
        else:
            step_size /= 4
    _set_weights(learner, model)
    return np.pad(mask.cpu().numpy(), (0, learner.layout.size - len(mask)))


@torch.no_grad()
def _set_weights(learner: Learner, weights: Tensor) -> None:
    parts = weights.split([each.numel() for each in learner.parameters])
    for parameter, part in zip(learner.parameters, parts, strict=True):
        parameter.copy_(part.view_as(parameter))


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


def _divergence(learner: Learner, own: Samples, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The mean divergence of the loaded model from the targets, and its gradient."""

    def of_batch(inputs: Tensor, _: Tensor, part: slice) -> tuple[Tensor, Tensor]:
        outputs = learner.batch_logits(inputs).log_softmax(1)
        divergence = kl_div(outputs, targets[part], reduction="sum", log_target=True)
        return divergence.detach(), gradient(divergence, learner.parameters)

    total, grad = (torch.zeros(shape, device=learner.device) for shape in ((), (learner.layout.weights,)))
    with predicting(learner):
        for divergence, batch_grad in learner.feed.map(own, of_batch):
            total += divergence
            grad += batch_grad
    return total / len(own), grad / len(own)
