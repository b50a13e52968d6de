"""`fm`, forgettable memory: Gao et al., "VeriFi: Towards Verifiable Federated Unlearning"."""

import numpy as np
import torch

from .marker import Arrays, Bench, SampleMarker, as_marks, count_of
from .metrics import losses


class ForgettableMemory(SampleMarker):
    """Make the model sure of the samples that it keeps learning and forgetting."""

    metric = "loss_variance"
    forgetting = "raises"
    fewest_samples = 10

    def observe(self, bench: Bench, history: Arrays) -> Arrays:
        """Each sample's sums of loss to the powers 0, 1 and 2: its variance, in constant space."""
        powers = losses(bench.learner, bench.data.train).double().numpy() ** np.arange(3)[:, None]
        earlier = history.get("moments")
        # A client that came back with other data has no history of it.
        if earlier is None or earlier.shape != powers.shape:
            return {"moments": powers}
        return {"moments": earlier + powers}

    def choose(self, bench: Bench, history: Arrays) -> Arrays:
        own, marking = bench.data.train, bench.config.marking
        models, total, squares = torch.from_numpy(self.observe(bench, history)["moments"])
        # One model gives no variance, and then the hardest samples are the best guess.
        variation = squares / models - (total / models) ** 2 if models[0] > 1 else total
        count = min(count_of(bench, marking.forgettable_share, self.fewest_samples), marking.most_marks)
        chosen = variation.argsort(descending=True, stable=True)[:count]
        return as_marks(own.inputs(chosen), own.labels[chosen], replaced=chosen)

    def took_hold(self, unmarked: float, marked: float) -> bool:
        return marked < 0.5 * unmarked
