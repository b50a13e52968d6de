"""The checking metrics of Gao et al., "VeriFi: Towards Verifiable Federated Unlearning"."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from ..data.samples import Samples
from ..learning.devices import upload
from ..learning.learner import Learner, gradient, predicting

DAMPING = 0.01
_MOST_ITERATIONS = 200
_TOLERANCE = 1e-3


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def losses(learner: Learner, samples: Samples) -> Tensor:
    """Each sample's cross-entropy."""
    return learner.of_logits(samples, partial(cross_entropy, reduction="none"))


def accuracy(learner: Learner, samples: Samples) -> float:
    return learner.score(samples).accuracy


def loss_variance(learner: Learner, samples: Samples) -> float:
    return float(losses(learner, samples).double().var(correction=0))


def kl_from_uniform(learner: Learner, samples: Samples) -> float:
    """Zero for a model that has no opinion, and the log of the number of classes for a certain one."""

    def divergences(logits: Tensor, _: Tensor) -> Tensor:
        probabilities = logits.softmax(1)
        return torch.xlogy(probabilities, probabilities * logits.shape[1]).sum(1)

    return float(learner.of_logits(samples, divergences).double().mean())


def influence(learner: Learner, samples: Samples) -> float:
    """g (H + damping I)^-1 g, for the gradient g and the Hessian H of the samples' mean loss.

    It is the rate at which their loss would rise as their weight in training fell: Koh and Liang,
    "Understanding Black-box Predictions via Influence Functions". As for their deep models, the weights are
    those of the last layer, with the features before it held fixed. The loss is convex in these, so the
    damped Hessian has an inverse that conjugate gradients can find.
    """
    with predicting(learner), ExitStack() as afterwards:
        head = _last_layer(learner, samples)
        # The earlier layers stay out of the graph, so that every sample's features fit in memory at once.
        for earlier in set(learner.parameters) - set(head):
            earlier.requires_grad_(False)
            afterwards.callback(earlier.requires_grad_, True)
        outputs = list(learner.feed.map(samples, lambda inputs, *_: learner.batch_logits(inputs)))
        loss = cross_entropy(torch.cat(outputs), upload(samples.labels, learner.device))
        grad = gradient(loss, head, differentiable=True)
        solution = _solve(lambda step: gradient(grad @ step, head) + DAMPING * step, grad.detach())
    return float(grad.detach() @ solution)


def _last_layer(learner: Learner, samples: Samples) -> list[Tensor]:
    """The layer nearest to the output in the computation, which need not be the last one declared."""
    owners = {id(tensor): name.rpartition(".")[0] for name, tensor in learner.module.named_parameters()}
    inputs, _ = next(learner.feed.batches(samples, [torch.arange(1)]))
    nodes: deque[Any] = deque([learner.batch_logits(inputs).grad_fn])
    while (owner := owners.get(id(getattr(nodes[0], "variable", None)))) is None:
        nodes.extend(source for source, _ in nodes.popleft().next_functions if source is not None)
    return [parameter for parameter in learner.parameters if owners[id(parameter)] == owner]


def _solve(multiply: Callable[[Tensor], Tensor], target: Tensor) -> Tensor:
    """Conjugate gradients: the x for which multiply(x) is the target."""
    solution, residual, direction = torch.zeros_like(target), target, target
    goes_on = target.norm() > 0
    for _ in range(_MOST_ITERATIONS):
        # A GPU is quicker to go on idly than to be asked.
        if target.is_cpu and not goes_on:
            break
        product, remaining = multiply(direction), residual @ residual
        curvature = direction @ product
        # Only a model that bends its last layer's output further can curve downwards.
        goes_on = goes_on & (curvature > 0)
        solution = torch.where(goes_on, solution + remaining / curvature * direction, solution)
        residual = residual - remaining / curvature * product
        direction = residual + residual @ residual / remaining * direction
        goes_on = goes_on & (residual.norm() > _TOLERANCE * target.norm())
    return solution


METRICS: dict[str, Callable[[Learner, Samples], float]] = {
    "accuracy": accuracy,
    "loss": lambda learner, samples: learner.score(samples).loss,
    "loss_variance": loss_variance,
    "kl": kl_from_uniform,
    "influence": influence,
}
