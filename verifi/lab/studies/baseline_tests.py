"""Other ways to look for a leaver: membership inference, a backdoor's success, and Grad-CAM."""

import base64
from collections.abc import Mapping
from contextlib import ExitStack

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from ...core.layout import Vector
from ...data.samples import Samples
from ...learning.learner import Learner, predicting
from ...markers.marker import Bench
from ...markers.metrics import losses
from ...reports.drawing import png_of
from .results import Measurements

_MOST_SAMPLES = 2000


def membership(learner: Learner, leavers: Samples, members: Samples, unseen: Samples) -> Measurements:
    """The attack of Yeom et al.: a sample with a low loss was trained on. The threshold is the one that
    best tells another member's samples from unseen ones.
    """
    own, inside, outside = (
        losses(learner, each.subset(torch.randperm(len(each))[:_MOST_SAMPLES]))
        for each in (leavers, members, unseen)
    )
    advantage = (inside[:, None] <= inside).float().mean(0) - (outside[:, None] <= inside).float().mean(0)
    threshold = inside[advantage.argmax()]
    return {
        "membership_share": float((own <= threshold).float().mean()),
        "membership_share_unseen": float((outside <= threshold).float().mean()),
        "membership_auc": 0.5 + 0.5 * float((outside[:, None] - own).sign().mean()),
    }


def with_corner(images: Tensor, corner: Tensor) -> Tensor:
    patched, side = images.clone(), corner.shape[-1]
    patched[..., -side:, -side:] = corner
    return patched


def with_trigger(samples: Samples, corner: Tensor, target: int) -> Samples:
    """Those of other classes, patched in the lower right corner, and labelled as the backdoor would."""
    rows = samples.rows[samples.labels != target]
    labels = torch.full((len(rows),), target)
    return Samples(lambda some: with_corner(samples.fetch(some), corner), rows, labels)


def attention_images(bench: Bench, patched: Samples, models: Mapping[str, Vector]) -> dict[str, str]:
    """One sample, and where each model looks for the backdoor's class in it."""
    if "before" not in models:
        return {}
    bench.learner.load(models["before"])
    target = int(patched.labels[0])
    sample = patched.inputs(bench.learner.logits(patched).softmax(1)[:, target].argmax()[None])
    images = {"sample": png_of(sample[0].numpy(), bench.data.schema)}
    for when, model in models.items():
        bench.learner.load(model)
        if (heat := grad_cam(bench.learner, sample, target)) is not None:
            images[when] = png_of(sample[0].numpy(), bench.data.schema, heat.numpy())
    return {when: base64.b64encode(png).decode() for when, png in images.items()}


def grad_cam(learner: Learner, sample: Tensor, target: int) -> Tensor | None:
    """Selvaraju et al. (2017), at the last convolution, scaled to a peak of 1. None if there is none."""
    maps: list[Tensor] = []
    with ExitStack() as hooks, predicting(learner):
        for layer in (each for each in learner.module.modules() if isinstance(each, nn.Conv2d)):
            hooks.enter_context(layer.register_forward_hook(lambda _layer, _inputs, out: maps.append(out)))
        logits = learner.module(sample.to(learner.device))
        if not maps:
            return None
        (grads,) = torch.autograd.grad(logits[0, target], maps[-1])
    heat = (grads.mean((2, 3), keepdim=True) * maps[-1].detach()).sum(1, keepdim=True).relu()
    heat = interpolate(heat.cpu(), sample.shape[-2:], mode="bilinear")[0, 0]
    return (heat / heat.max()).nan_to_num()
