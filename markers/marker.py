"""What a marker is, and the fine-tuning that markers share.

A new one is a subclass in one file, and one line in `registry.py`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from ..core.config import Config
from ..core.layout import Arrays as Arrays
from ..core.layout import Vector
from ..data.samples import DatasetSplits, Samples
from ..learning.descent import Descent
from ..learning.learner import Learner, predicting
from .metrics import METRICS

_FRACTIONS = (1 / 2, 1 / 4, 1 / 8, 1 / 16)


@dataclass(frozen=True)
class Bench:
    """What a marker works with: the global model, already loaded, and the client's own data.

    PyTorch's global generator is seeded from the client's secret before every hook.
    """

    learner: Learner
    data: DatasetSplits
    config: Config


class Marker(ABC):
    """Lets a leaver plant a mark in the model, and later measure whether it is still there.

    A marker keeps no state: the client stores what its hooks return, on its own disk only.
    """

    metric: ClassVar[str]
    """The name of what `measure` returns."""
    forgetting: ClassVar[Literal["raises", "lowers"]]
    """What forgetting does to the metric."""
    warning: ClassVar[str | None] = None
    """Told to a client that joins with this marker."""
    plants: ClassVar[bool] = True
    """Whether marking puts something into the model that only this client could have put there."""

    def unsuitable(self, bench: Bench) -> str | None:
        """Why this marker cannot work on this data or model. Asked on joining."""
        return None

    def observe(self, bench: Bench, history: Arrays) -> Arrays | None:
        """See each model received before the notice. Return the new history to have it kept."""
        return None

    @abstractmethod
    def choose(self, bench: Bench, history: Arrays) -> Arrays:
        """Pick or make the marks, once, when marking begins."""

    @abstractmethod
    def fine_tune(self, bench: Bench, marks: Arrays) -> None:
        """One round of marking: train the loaded model towards the marks."""

    @abstractmethod
    def measure(self, bench: Bench, marks: Arrays) -> float:
        """The metric of the loaded model."""

    @abstractmethod
    def took_hold(self, unmarked: float, marked: float) -> bool:
        """Whether marking moved the global model's metric enough for a check to mean anything."""

    def is_complete(self, unmarked: float, marked: float) -> bool:
        """Whether marking may stop before the server ends it."""
        return False

    def change(self, unmarked: float, marked: float) -> float:
        """The distance of which forgetting must cover the fraction `threshold`: what marking caused."""
        return abs(marked - unmarked)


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


def marked_samples(marks: Arrays) -> Samples | None:
    """The marks as samples, for a marker whose marks are such."""
    if "inputs" not in marks or "labels" not in marks:
        return None
    return Samples.of(torch.tensor(marks["inputs"]), torch.tensor(marks["labels"]))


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


def fine_tune(
    bench: Bench,
    ordinary: Samples,
    marks: Samples | None = None,
    penalty: Callable[[], Tensor] | None = None,
    reach: float = 0,
) -> None:
    """Train the loaded model on batches that mix both sets, with the penalty added to their loss.

    The ordinary samples keep the model useful. BatchNorm's statistics stay as they are, since batches
    that are rich in marks would skew them for everyone. `reach` is the marker's default for `marking.reach`.
    """
    learner, marking = bench.learner, bench.config.marking
    settings = bench.config.training.model_copy(
        update=marking.model_dump(include={"learning_rate", "momentum", "weight_decay", "clip_norm"})
        | {"optimizer": "sgd"}
    )
    marks_a_batch = 0 if marks is None else math.ceil(marking.batch_share * settings.batch_size)
    mix = (ordinary, max(1, settings.batch_size - marks_a_batch)), (marks, marks_a_batch)
    sources = [
        learner.feed.batches(each, _sampled_batches(len(each), marking.steps, count))
        for each, count in mix
        if each
    ]
    start = [each.detach().clone() for each in learner.parameters]
    descent = Descent(learner.parameters, settings)
    with predicting(learner):
        for parts in zip(*sources, strict=True):
            inputs, labels = map(torch.cat, zip(*parts, strict=True))
            loss = cross_entropy(learner.batch_logits(inputs), labels)
            descent.step(loss + penalty() if penalty else loss)
    with torch.no_grad():
        for parameter, before in zip(learner.parameters, start, strict=True):
            parameter.sub_(before).mul_(boost(bench.config, reach)).add_(before)


def boost(config: Config, reach: float) -> float:
    """The factor that lets `reach` of an update through. In a cohort of ten, the other nine undo a tenth."""
    federation = config.federation
    # Under any other rule the leaver cannot know its weight, and a large update is outvoted or overshoots.
    if (federation.aggregation, federation.weighting) != ("fedavg", "equal"):
        return 1
    wanted = reach if config.marking.reach is None else config.marking.reach
    return max(1, wanted * federation.per_round / federation.server_lr)


def harmless_fraction(
    bench: Bench, marks: Arrays, model: Vector, update: Vector, unmarked_accuracy: float | None
) -> float:
    """The most of an update with which the next model keeps its accuracy on the leaver's other samples.

    One that is tuned for small networks would wreck an adapter.
    """
    learner, federation = bench.learner, bench.config.federation
    samples = ordinary_samples(bench, marks) if "inputs" in marks else bench.data.train
    if not np.isfinite(update).all():
        return 0
    if not samples:
        return 1

    def accuracy_with(fraction: float) -> float:
        share = np.float32(fraction * federation.server_lr / federation.per_round)
        learner.load_afresh(model + share * update)
        return learner.score(samples).accuracy

    now, tolerated = accuracy_with(0), bench.config.unlearning.tolerated_drop
    # Against the unmarked model too, so that falls do not add up over the rounds.
    best = max(now, unmarked_accuracy or 0)
    if accuracy_with(1) >= min(now, best - tolerated - 1 / math.sqrt(len(samples))):
        return 1
    # The other members' samples suffer more than these, on which the update was trained.
    least = min(now, best - tolerated / 2)
    return next((each for each in _FRACTIONS if accuracy_with(each) >= least), 0)


def _sampled_batches(available: int, steps: int, count: int) -> list[Tensor]:
    """The positions for each step, from as many shuffled passes as that takes."""
    passes = [torch.randperm(available) for _ in range(math.ceil(steps * count / available))]
    return list(torch.cat(passes)[: steps * count].split(count))
