"""`bf`, boundary fingerprint: Cao et al., "IPGuard", with the PGD of Madry et al."""

import torch
from torch import Tensor

from ..data.samples import Samples
from ..learning.devices import upload
from ..learning.learner import Learner, predicting, some_of
from .marker import Arrays, Bench, SampleMarker, as_marks

_MOST_STEPS = 100
_STRIDE = 0.02  # of the inputs' span


class BoundaryFingerprint(SampleMarker):
    """Move samples onto the decision boundary, then teach the model to put them on its far side."""

    metric = "accuracy"
    forgetting = "lowers"
    fewest_samples = 10

    def unsuitable(self, bench: Bench) -> str | None:
        def has_gradient(inputs: Tensor, labels: Tensor, _: slice) -> bool:
            return inputs.is_floating_point() and bool(_margins(bench.learner, inputs, labels)[2].any())

        if not next(bench.learner.feed.map(bench.data.train, has_gradient)):
            return "It follows the model's gradient in its inputs, and this model has none."
        return super().unsuitable(bench)

    def choose(self, bench: Bench, history: Arrays) -> Arrays:
        learner, marking = bench.learner, bench.config.marking
        starts = some_of(bench.data.train, marking.most_marks)
        inputs = starts.inputs(torch.arange(len(starts)))
        bounds = bench.data.schema.value_range or (inputs.amin(0), inputs.amax(0))
        low, high = (upload(torch.as_tensor(bound, dtype=inputs.dtype), learner.device) for bound in bounds)

        def tried(some: Tensor, labels: Tensor, _: slice) -> tuple[Tensor, Tensor]:
            """One step shows how many samples fit."""
            _margins(learner, some, labels)
            return some, labels

        batches = learner.feed.map(Samples.of(inputs, starts.labels), tried)
        walks = [_walk(learner, *batch, low, high, marking.boundary_gap) for batch in batches]
        moved, arrived = (torch.cat(parts).cpu() for parts in zip(*walks, strict=True))
        # A model with no boundary in reach is marked with the points at which the walks ended.
        kept = arrived if arrived.any() else ~arrived
        # Most good models give these points their true class, so that class would mark nothing.
        rivals = learner.of_logits(Samples.of(moved, starts.labels), lambda *pair: _rivals(*pair).argmax(1))
        return as_marks(moved[kept], rivals[kept])

    def took_hold(self, unmarked: float, marked: float) -> bool:
        return marked >= 0.75 and marked - unmarked >= 0.2


def _walk(
    learner: Learner, inputs: Tensor, labels: Tensor, low: Tensor, high: Tensor, gap: float
) -> tuple[Tensor, Tensor]:
    """Signed gradient steps to the boundary, halved at each crossing. Also says which samples arrived."""
    inputs, arrived = inputs.clone(), torch.zeros_like(labels, dtype=torch.bool)
    sides = torch.zeros_like(labels, dtype=torch.float32)
    strides = sides + _STRIDE
    for _ in range(_MOST_STEPS):
        # A GPU is quicker to go on idly than to be asked which have arrived.
        walking = (~arrived).nonzero()[:, 0] if inputs.is_cpu else slice(None)
        if inputs.is_cpu and arrived.all():
            break
        margins, gaps, grads = _margins(learner, inputs[walking], labels[walking])
        arrived[walking] |= gaps <= gap
        strides[walking] /= 1 + (margins * sides[walking] < 0)
        sides[walking] = margins.sign()
        steps = (strides * sides * ~arrived)[walking].reshape(-1, *[1] * (inputs.ndim - 1))
        inputs[walking] = (inputs[walking] - steps * (high - low) * grads.sign()).clamp(low, high)
    return inputs, arrived


def _margins(learner: Learner, inputs: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The true class's lead over its rival in logits, their gap in probability, and the lead's gradient."""
    with predicting(learner):
        inputs = inputs.detach().clone().requires_grad_()
        logits = learner.batch_logits(inputs.clone())
        true, rival = logits.gather(1, labels[:, None])[:, 0], _rivals(logits, labels).amax(1)
        (grads,) = torch.autograd.grad((true - rival).sum(), inputs, materialize_grads=True)
    gaps = ((true - logits.logsumexp(1)).exp() - (rival - logits.logsumexp(1)).exp()).abs()
    return (true - rival).detach(), gaps.detach(), grads


def _rivals(logits: Tensor, labels: Tensor) -> Tensor:
    return logits.scatter(1, labels[:, None], -torch.inf)
