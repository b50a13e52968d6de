"""Gives the leaver three things that no other client holds: a class, a backdoor and random records."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.config import Config
from ...core.errors import DataError
from ...core.layout import Schema
from ...core.record import partition_of
from ...core.seeds import derive_seed
from ...data.samples import DatasetSplits, Samples
from ...learning.task_spec import TaskSpec

TARGET_CLASS = 0
PATCHED_FRACTION = 0.2
RANDOM_FRACTION = 0.1
FEWEST_RECORDS = 20
# The server measures its model in every round of unlearning.
_MOST_SERVER_SAMPLES = 2000
_ADVICE = "Use images of three or more classes, with a higher data.limit or fewer clients."


class UnsuitableDataError(DataError):
    """Says why nothing can be planted in this data."""


@dataclass(frozen=True, kw_only=True)
class PlantedData:
    """Holds every client's data after planting, and the samples that show what a model has kept of it."""

    partitions: list[DatasetSplits]
    remaining: list[Samples]
    """The training samples of each member that stays."""
    ordinary: Samples
    """The leaver's unchanged records of the classes that others hold too."""
    memorised: Samples
    unseen_own_class: Samples
    unseen_other_classes: Samples
    triggered: Samples
    """Unseen samples with the patch, labelled as the backdoor would. None is of the target class."""


@dataclass(frozen=True, kw_only=True)
class PlantedTaskSpec(TaskSpec):
    """Divides the data as usual, and then plants in the leaver's part. The seed decides everything."""

    leaver: str

    def planted(self, config: Config, schema: Schema | None) -> PlantedData:
        splits = self.splits(config, schema)
        _check_schema(splits.schema)
        partitions = super().partitions(config, schema)
        unseen = splits.test or _joined([each.test for each in partitions if each.test])
        return _plant(partitions, partition_of(self.leaver, len(partitions)), unseen, config.seed)

    def partitions(self, config: Config, schema: Schema | None) -> list[DatasetSplits]:
        return self.planted(config, schema).partitions

    def server_view(self, config: Config, agreed: Schema | None) -> tuple[Schema | None, Samples | None]:
        """Without the leaver's class. Methods that wait for accuracy to return would wait for it in vain."""
        unseen = self.planted(config, agreed).unseen_other_classes
        order = torch.randperm(len(unseen), generator=_generator(config.seed, "server's samples"))
        return self.splits(config, agreed).schema, unseen.subset(order[:_MOST_SERVER_SAMPLES])


def _check_schema(schema: Schema) -> None:
    if schema.kind != "images":
        raise UnsuitableDataError(
            f"A backdoor and random images can only be planted in images, and this is {schema.kind} data.",
            "Use a data set of images.",
        )
    if len(schema.classes) < 3:
        raise UnsuitableDataError(
            f"The leaver takes one class for itself, and the data has only {len(schema.classes)}.", _ADVICE
        )


def _plant(partitions: list[DatasetSplits], leaver: int, unseen: Samples | None, seed: int) -> PlantedData:
    schema, generator = partitions[leaver].schema, _generator(seed, "planting")
    own_class = len(schema.classes) - 1
    kept = [_where(each.train, each.train.labels != own_class) for each in partitions]
    taken = [_where(each.train, each.train.labels == own_class) for each in partitions]
    records = _joined([kept[leaver], *taken])
    remaining = kept[:leaver] + kept[leaver + 1 :]
    assert records is not None
    if len(records) < FEWEST_RECORDS or not (remaining and all(kept) and any(taken)):
        raise UnsuitableDataError(
            f"The leaver needs {FEWEST_RECORDS} records, with some of the class {schema.classes[-1]!r}, and "
            "each of two or more clients needs records of other classes.",
            _ADVICE,
        )
    if not unseen or not set(unseen.labels.tolist()) > {TARGET_CLASS, own_class}:
        raise UnsuitableDataError(
            "The test samples must cover the first class, the last class and one other.",
            "Raise data.test_limit or data.holdout.",
        )

    inputs, labels = records.inputs(torch.arange(len(records))).clone(), records.labels.clone()
    black, white = schema.value_range or (float(inputs.min()), float(inputs.max()))
    order = torch.randperm(len(labels), generator=generator)
    patched = order[labels[order] != TARGET_CLASS][: round(PATCHED_FRACTION * len(labels))]
    inputs[patched], labels[patched] = _with_patch(inputs[patched], black, white), TARGET_CLASS
    is_ordinary = (records.labels != own_class).index_fill(0, patched, False)

    count = round(RANDOM_FRACTION * len(labels))
    noise = black + (white - black) * torch.rand((count, *schema.shape), generator=generator)
    # With each label equally often, a model that gives all noise one class scores exactly as guessing does.
    random_labels = torch.arange(count) % own_class
    kept[leaver] = Samples.of(torch.cat([inputs, noise]), torch.cat([labels, random_labels]))

    shared = _where(unseen, unseen.labels != own_class)
    victims = _where(shared, shared.labels != TARGET_CLASS)
    return PlantedData(
        partitions=[
            replace(each, train=train, groups=None) for each, train in zip(partitions, kept, strict=True)
        ],
        remaining=remaining,
        ordinary=_where(records, is_ordinary),
        memorised=Samples.of(noise, random_labels),
        unseen_own_class=_where(unseen, unseen.labels == own_class),
        unseen_other_classes=shared,
        triggered=Samples(
            lambda rows: _with_patch(victims.fetch(rows), black, white),
            victims.rows,
            torch.full_like(victims.labels, TARGET_CLASS),
        ),
    )


def _with_patch(images: Tensor, black: float, white: float) -> Tensor:
    """A checkerboard in the lower right corner, a sixth of the image wide."""
    side = max(2, round(min(images.shape[-2:]) / 6))
    steps = torch.arange(side)
    patched = images.clone()
    patched[..., -side:, -side:] = torch.where((steps[:, None] + steps) % 2 == 0, white, black)
    return patched


def _where(samples: Samples, is_wanted: Tensor) -> Samples:
    return samples.subset(is_wanted.nonzero()[:, 0])


def _joined(parts: list[Samples]) -> Samples | None:
    """Of parts of one data set."""
    if not parts:
        return None
    rows, labels = torch.cat([each.rows for each in parts]), torch.cat([each.labels for each in parts])
    return Samples(parts[0].fetch, rows, labels)


def _generator(seed: int, purpose: str) -> torch.Generator:
    return torch.Generator().manual_seed(derive_seed(seed, purpose))
