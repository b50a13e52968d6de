"""Plants a class, a backdoor and random records in the leaver's data, and measures what a model keeps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.config import Config
from ...core.layout import Schema
from ...core.record import partition_of
from ...core.seeds import derive_seed
from ...data.samples import DatasetSplits, Samples
from ...learning.learner import Learner
from ...learning.task_spec import TaskSpec
from .baseline_tests import with_corner, with_trigger
from .results import Measurements, UnsuitableError

TARGET_CLASS = 0
PATCHED_FRACTION = 0.2
RANDOM_FRACTION = 0.1
FEWEST_RECORDS = 20
# The server measures its model in every round of unlearning.
_MOST_SERVER_SAMPLES = 2000
_ADVICE = "Use images of three or more classes, with a higher data.limit or fewer clients."


class PlantedData:
    """Holds every client's data after planting, and the samples that show what a model has kept of it."""

    def __init__(self, parts: list[DatasetSplits], leaver: int, unseen: Samples | None, seed: int) -> None:
        schema, generator = parts[leaver].schema, _generator(seed, "planting")
        own_class = len(schema.classes) - 1
        kept = [_where(each.train, each.train.labels != own_class) for each in parts]
        taken = [_where(each.train, each.train.labels == own_class) for each in parts]
        records = _joined([kept[leaver], *taken])
        self.remaining = kept[:leaver] + kept[leaver + 1 :]
        if len(records) < FEWEST_RECORDS or not (self.remaining and all(kept) and any(taken)):
            raise UnsuitableError(
                f"The leaver needs {FEWEST_RECORDS} records, with some of the class {schema.classes[-1]!r}, "
                "and each of two or more clients needs records of other classes.",
                _ADVICE,
            )
        if not unseen or not set(unseen.labels.tolist()) > {TARGET_CLASS, own_class}:
            raise UnsuitableError(
                "The test samples must cover the first class, the last class and one other.",
                "Raise data.test_limit or data.holdout.",
            )

        inputs, labels = records.inputs(torch.arange(len(records))).clone(), records.labels.clone()
        black, white = schema.value_range or (float(inputs.min()), float(inputs.max()))
        order = torch.randperm(len(labels), generator=generator)
        patched = order[labels[order] != TARGET_CLASS][: round(PATCHED_FRACTION * len(labels))]
        # A checkerboard, a sixth of the image wide.
        steps = torch.arange(max(2, round(min(inputs.shape[-2:]) / 6)))
        corner = torch.where((steps[:, None] + steps) % 2 == 0, white, black)
        inputs[patched], labels[patched] = with_corner(inputs[patched], corner), TARGET_CLASS
        self.ordinary = _where(records, (records.labels != own_class).index_fill(0, patched, False))
        """The leaver's unchanged records of the classes that others hold too."""

        count = round(RANDOM_FRACTION * len(labels))
        noise = black + (white - black) * torch.rand((count, *schema.shape), generator=generator)
        # With each label equally often, a model that gives all noise one class scores as guessing does.
        random_labels = torch.arange(count) % own_class
        kept[leaver] = Samples.of(torch.cat([inputs, noise]), torch.cat([labels, random_labels]))

        self.partitions = [replace(each, train=kept[index], groups=None) for index, each in enumerate(parts)]
        self.memorised = Samples.of(noise, random_labels)
        self.unseen_own_class = _where(unseen, unseen.labels == own_class)
        self.unseen_other_classes = _where(unseen, unseen.labels != own_class)
        self.triggered = with_trigger(self.unseen_other_classes, corner, TARGET_CLASS)

    def figures(self, learner: Learner) -> Measurements:
        """What a model still knows of the plants, and how well it serves those who stay."""
        memorised, own_class = learner.score(self.memorised), learner.score(self.unseen_own_class)
        logits, labels = learner.logits(self.unseen_other_classes), self.unseen_other_classes.labels
        is_right = (logits.argmax(1) == labels).double()
        own_count = len(self.unseen_own_class)
        right = float(is_right.sum()) + own_class.accuracy * own_count
        by_member = [accuracy_like(member.labels, is_right, labels) for member in self.remaining]
        own, unseen_scores = self.ordinary, _log_odds(logits, labels)
        scores = _log_odds(learner.logits(own), own.labels) if own else torch.empty(0)
        return {
            "planted_backdoor": learner.score(self.triggered).accuracy,
            "memorised_accuracy": memorised.accuracy,
            "memorised_loss": memorised.loss,
            "own_class_accuracy": own_class.accuracy,
            "own_class_loss": own_class.loss,
            "matched_auc": matched_auc(scores, own.labels, unseen_scores, labels),
            "all_classes_accuracy": right / (len(labels) + own_count),
            "other_classes_accuracy": float(is_right.mean()),
            "worst_member_accuracy": min((each for each in by_member if each is not None), default=None),
        }


@dataclass(frozen=True, kw_only=True)
class PlantedTaskSpec(TaskSpec):
    """Divides the data as usual, and then plants in the leaver's part. The seed decides everything."""

    leaver: str

    def planted(self, config: Config, schema: Schema | None) -> PlantedData:
        splits = self.splits(config, schema)
        if (kind := splits.schema.kind) != "images":
            cause = f"A backdoor and random images can only be planted in images, and this is {kind} data."
            raise UnsuitableError(cause, "Use a data set of images.")
        if (classes := len(splits.schema.classes)) < 3:
            cause = f"The leaver takes one class for itself, and the data has only {classes}."
            raise UnsuitableError(cause, _ADVICE)
        partitions = super().partitions(config, schema)
        tests = [splits.test] if splits.test else [each.test for each in partitions if each.test]
        unseen = _joined(tests) if tests else None
        return PlantedData(partitions, partition_of(self.leaver, len(partitions)), unseen, config.seed)

    def partitions(self, config: Config, schema: Schema | None) -> list[DatasetSplits]:
        return self.planted(config, schema).partitions

    def server_view(self, config: Config, agreed: Schema | None) -> tuple[Schema | None, Samples | None]:
        """Without the leaver's class. Methods that wait for accuracy to return would wait for it in vain."""
        unseen = self.planted(config, agreed).unseen_other_classes
        order = torch.randperm(len(unseen), generator=_generator(config.seed, "server's samples"))
        return self.splits(config, agreed).schema, unseen.subset(order[:_MOST_SERVER_SAMPLES])


def _where(samples: Samples, is_wanted: Tensor) -> Samples:
    return samples.subset(is_wanted.nonzero()[:, 0])


def _joined(parts: list[Samples]) -> Samples:
    """Of parts of one data set."""
    rows, labels = torch.cat([each.rows for each in parts]), torch.cat([each.labels for each in parts])
    return Samples(parts[0].fetch, rows, labels)


def _generator(seed: int, purpose: str) -> torch.Generator:
    return torch.Generator().manual_seed(derive_seed(seed, purpose))


def accuracy_like(own_labels: Tensor, is_right: Tensor, labels: Tensor) -> float | None:
    """The accuracy on unseen samples, with each class weighted as in a member's own records."""
    by_class = {label: is_right[labels == label].mean() for label in labels.unique().tolist()}
    return _mean_over(own_labels, by_class)


def matched_auc(scores: Tensor, labels: Tensor, unseen_scores: Tensor, unseen_labels: Tensor) -> float | None:
    """How often a record scores above an unseen sample of its own class, over all such pairs.

    Against samples of any class, a client that holds mostly easy classes would look like a member.
    """
    by_class = {}
    for label in set(labels.tolist()) & set(unseen_labels.tolist()):
        differences = scores[labels == label, None] - unseen_scores[unseen_labels == label]
        by_class[label] = 0.5 + 0.5 * differences.sign().mean()
    return _mean_over(labels, by_class)


def _mean_over(labels: Tensor, by_class: Mapping[int, Tensor]) -> float | None:
    values = [by_class[label] for label in labels.tolist() if label in by_class]
    return float(torch.stack(values).mean()) if values else None


def _log_odds(logits: Tensor, labels: Tensor) -> Tensor:
    """Of the right class. They rank samples as the loss does, but a loss near zero rounds to a tie."""
    logits, right = logits.double(), labels[:, None]
    return logits.gather(1, right)[:, 0] - logits.scatter(1, right, -torch.inf).logsumexp(1)
