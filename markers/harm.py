"""Keeps a marking update from wrecking the model, as one tuned for small networks does to an adapter."""

import numpy as np

from ..core.layout import Vector
from .marker import Arrays, Bench
from .sample_marker import ordinary_samples

_FRACTIONS = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16)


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

    # Small falls must not add up over the rounds. The others' samples suffer more than these do.
    now = accuracy_with(0)
    least = max(now, unmarked_accuracy or 0) - bench.config.unlearning.tolerated_drop / 2 - 2 / len(samples)
    return next((each for each in _FRACTIONS if accuracy_with(each) >= min(now, least)), 0)
