"""Keeps a marking update from wrecking the model, as one tuned for small networks does to an adapter."""

import math

import numpy as np

from ..core.layout import Vector
from .marker import Arrays, Bench, ordinary_samples

_FRACTIONS = (1 / 2, 1 / 4, 1 / 8, 1 / 16)


def harmless_fraction(
    bench: Bench, marks: Arrays, model: Vector, update: Vector, unmarked_accuracy: float | None
) -> float:
    """The most of an update with which the next model keeps its accuracy on the leaver's other samples."""
    learner, federation = bench.learner, bench.config.federation
    samples = ordinary_samples(bench, marks) if "inputs" in marks else bench.data.train
    if not np.isfinite(update).all():
        return 0
    if not samples:
        return 1

    def accuracy_with(fraction: float) -> float:
        learner.load_afresh(
            model + np.float32(fraction * federation.server_lr / federation.per_round) * update
        )
        return learner.score(samples).accuracy

    now, tolerated = accuracy_with(0), bench.config.unlearning.tolerated_drop
    # Against the unmarked model too, so that falls do not add up over the rounds.
    best = max(now, unmarked_accuracy or 0)
    if accuracy_with(1) >= min(now, best - tolerated - 1 / math.sqrt(len(samples))):
        return 1
    # The other members' samples suffer more than these, on which the update was trained.
    least = min(now, best - tolerated / 2)
    return next((each for each in _FRACTIONS if accuracy_with(each) >= least), 0)
