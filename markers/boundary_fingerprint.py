"""`bf`, boundary fingerprint: Cao et al., "IPGuard", with the PGD of Madry et al."""

import torch
from torch import Tensor

from ..data.samples import Samples
from ..learning.learner import Learner, batches, predicting, some_of
from .marker import Arrays, Bench, SampleMarker, as_marks

_MOST_STEPS = 100
_STRIDE = 0.02  # of the inputs' span


class BoundaryFingerprint(SampleMarker):
    """Move samples onto the decision boundary, then teach the model to put them on its far side."""

    metric = "accuracy"
    forgetting = "lowers"
    fewest_samples = 10

    def unsuitable(self, bench: Bench) -> str | None:
        own = bench.data.train
        first = batches(own)[0]
        inputs = own.inputs(first)
        if not inputs.is_floating_point() or not _margins(bench.learner, inputs, own.labels[first])[2].any():
            return "It follows the model's gradient in its inputs, and this model has none."
        return super().unsuitable(bench)

    def choose(self, bench: Bench, history: Arrays) -> Arrays:
        marking = bench.config.marking
        starts = some_of(bench.data.train, marking.most_marks)
        inputs = starts.inputs(torch.arange(len(starts)))
        bounds = bench.data.schema.value_range or (inputs.amin(0), inputs.amax(0))
        low, high = (torch.as_tensor(bound, dtype=inputs.dtype) for bound in bounds)
        walks = [
            _walk(bench.learner, inputs[batch], starts.labels[batch], low, high, marking.boundary_gap)
            for batch in batches(starts)
        ]
        moved, arrived = (torch.cat(parts) for parts in zip(*walks, strict=True))
        # A model with no boundary in reach is marked with the points at which the walks ended.
        kept = arrived if arrived.any() else ~arrived
        # Most good models give these points their true class, so that class would mark nothing.
        logits = bench.learner.logits(Samples.of(moved, starts.labels))
        rivals = logits.scatter(1, starts.labels[:, None], -torch.inf).argmax(1)
        return as_marks(moved[kept], rivals[kept])

    def took_hold(self, unmarked: float, marked: float) -> bool:
        return marked >= 0.75 and marked - unmarked >= 0.2


def _walk(
    learner: Learner, inputs: Tensor, labels: Tensor, low: Tensor, high: Tensor, gap: float
) -> tuple[Tensor, Tensor]:
    """Signed gradient steps to the boundary, halved at each crossing. Also says which samples arrived."""
    inputs, arrived = inputs.clone(), torch.zeros(len(inputs), dtype=torch.bool)
    strides, sides = torch.full((len(inputs),), _STRIDE), torch.zeros(len(inputs))
    for _ in range(_MOST_STEPS):
        walking = (~arrived).nonzero()[:, 0]
        if not len(walking):
            break
        margins, gaps, grads = _margins(learner, inputs[walking], labels[walking])
        arrived[walking] = gaps <= gap
        strides[walking] /= torch.where(margins * sides[walking] < 0, 2, 1)
        sides[walking] = margins.sign()
        steps = (strides * sides * ~arrived)[walking].reshape(-1, *[1] * (inputs.ndim - 1))
        inputs[walking] = (inputs[walking] - steps * (high - low) * grads.sign()).clamp(low, high)
    return inputs, arrived


def _margins(learner: Learner, inputs: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The true class's lead over its rival in logits, their gap in probability, and the lead's gradient."""
    with predicting(learner):
        inputs = inputs.detach().clone().requires_grad_()
        logits = learner.batch_logits(inputs.clone()).cpu()
        true = logits.gather(1, labels[:, None])[:, 0]
        rival = logits.scatter(1, labels[:, None], -torch.inf).amax(1)
        (grads,) = torch.autograd.grad((true - rival).sum(), inputs, materialize_grads=True)
    gaps = ((true - logits.logsumexp(1)).exp() - (rival - logits.logsumexp(1)).exp()).abs()
    return (true - rival).detach(), gaps.detach(), grads
