"""Other ways to look for a leaver: membership inference, a backdoor's success, and Grad-CAM."""

import base64
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from ...core.layout import Vector
from ...data.samples import Samples
from ...learning.learner import Learner, predicting
from ...markers.backdoor import patch_side
from ...markers.marker import Arrays, Bench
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


def triggered(bench: Bench, marks: Arrays | None, unseen: Samples) -> Samples | None:
    """Unseen samples of other classes with the corner of a `bn` mark, labelled as the backdoor would."""
    target = bench.config.marking.target_class
    positions = (unseen.labels != target).nonzero()[:, 0]
    if marks is None or not len(positions):
        return None
    others, side = unseen.subset(positions), patch_side(bench)
    corner = torch.tensor(marks["inputs"][0, ..., -side:, -side:])

    def fetch(rows: Tensor) -> Tensor:
        inputs = others.fetch(rows).clone()
        inputs[..., -side:, -side:] = corner
        return inputs

    return Samples(fetch, others.rows, torch.full((len(others),), target))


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
    hooks = [
        layer.register_forward_hook(lambda _layer, _inputs, output: maps.append(output))
        for layer in learner.module.modules()
        if isinstance(layer, nn.Conv2d)
    ]
    try:
        with predicting(learner):
            logits = learner.module(sample.to(learner.device))
            if not maps:
                return None
            (grads,) = torch.autograd.grad(logits[0, target], maps[-1])
    finally:
        for hook in hooks:
            hook.remove()
    heat = (grads.mean((2, 3), keepdim=True) * maps[-1].detach()).sum(1, keepdim=True).relu()
    heat = interpolate(heat.cpu(), sample.shape[-2:], mode="bilinear")[0, 0]
    return (heat / heat.max()).nan_to_num()
