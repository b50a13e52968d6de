"""`em`, erroneous memory: Algorithm 1 of Gao et al., "VeriFi: Towards Verifiable Federated Unlearning"."""

import torch
from torch.nn.functional import cross_entropy

from .marker import Arrays, Bench, SampleMarker, as_marks, count_of


class ErroneousMemory(SampleMarker):
    """Teach the model the mistake that it is nearest to making on the leaver's hardest samples."""

    metric = "loss"
    forgetting = "raises"

    def choose(self, bench: Bench, history: Arrays) -> Arrays:
        own, marking = bench.data.train, bench.config.marking
        logits = bench.learner.logits(own)
        losses = cross_entropy(logits, own.labels, reduction="none")
        hardest = losses.argsort(descending=True, stable=True)[: count_of(bench, marking.erroneous_share)]
        true_class = own.labels[hardest].bincount().argmax()
        chosen = hardest[own.labels[hardest] == true_class][: marking.most_marks]
        # A good model predicts the true class even here, and relabelling to that would mark nothing.
        wrong_logits = logits[chosen].index_fill(1, true_class, -torch.inf)
        wrong_class = wrong_logits.argmax(1).bincount().argmax()
        return as_marks(own.inputs(chosen), wrong_class.repeat(len(chosen)), replaced=chosen)

    def took_hold(self, unmarked: float, marked: float) -> bool:
        return marked < 0.5 * unmarked
