"""The leaver's part in `pga`: Halimi et al., "Federated Unlearning: How to Efficiently Erase a Client in FL?"

It maximises its loss in a ball around the model that it was sent, until it does hardly better than chance.
"""

import math

import numpy as np
import torch

from ..core.config import TrainingConfig
from ..core.layout import Layout, Vector, norm
from ..data.samples import Samples
from .descent import Descent
from .learner import Learner, predicting, some_of

SETTINGS = TrainingConfig(epochs=5, batch_size=128, learning_rate=0.01, momentum=0.9, clip_norm=5)
STOP_AT = 1.2
"""The accuracy at which the ascent stops, in multiples of chance."""
_WATCHED_SAMPLES = 512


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
def _project(parameters: list[torch.Tensor], centre: list[torch.Tensor], radius: float) -> None:
    pairs = list(zip(parameters, centre, strict=True))
    distance = math.hypot(*(float((now - start).float().norm()) for now, start in pairs))
    if distance > radius:
        for now, start in pairs:
            now.lerp_(start, 1 - radius / distance)
