"""Marks that are labelled samples: how they are stored, trained on and measured."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from ..data.samples import Samples
from .marker import Arrays, Bench, Marker, fine_tune
from .metrics import METRICS, marked_samples


class SampleMarker(Marker):
    """The base of markers whose marks are labelled samples.

    `choose` returns `as_marks(...)`, and `metric` names one of `METRICS`.
    """

    fewest_samples: ClassVar[int] = 1
    """With fewer, the metric would mean nothing."""
    reach: ClassVar[float] = 0.3
    """The default of `marking.reach`."""

    def unsuitable(self, bench: Bench) -> str | None:
        if len(bench.data.train) < self.fewest_samples:
            return f"It needs {self.fewest_samples} samples, and this client has {len(bench.data.train)}."
        return None

    def fine_tune(self, bench: Bench, marks: Arrays) -> None:
        fine_tune(bench, ordinary_samples(bench, marks), samples_of(marks), reach=self.reach)

    def measure(self, bench: Bench, marks: Arrays) -> float:
        return METRICS[self.metric](bench.learner, samples_of(marks))


def as_marks(inputs: Tensor, labels: Tensor, replaced: Tensor | None = None) -> Arrays:
    """`replaced` holds the positions of own samples that the marks stand in for during marking."""
    tensors = {"inputs": inputs, "labels": labels} | ({} if replaced is None else {"replaced": replaced})
    return {name: tensor.detach().cpu().contiguous().numpy() for name, tensor in tensors.items()}


def samples_of(marks: Arrays) -> Samples:
    samples = marked_samples(marks)
    if samples is None:
        raise TypeError("A SampleMarker's `choose` must return `as_marks(inputs, labels)`.")
    return samples


def ordinary_samples(bench: Bench, marks: Arrays) -> Samples:
    """The leaver's samples, minus those that the marks replace."""
    positions = torch.arange(len(bench.data.train))
    replaced = torch.tensor(marks.get("replaced", []), dtype=torch.int64)
    return bench.data.train.subset(positions[~torch.isin(positions, replaced)])


def count_of(bench: Bench, fraction: float, at_least: int = 1) -> int:
    """How many of the leaver's samples make up this fraction."""
    return min(len(bench.data.train), max(at_least, math.floor(fraction * len(bench.data.train) + 0.5)))
