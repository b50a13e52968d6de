"""Partitions one data set among clients, and holds samples out where there is no test set."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from ..core.config import DataConfig
from ..core.errors import ConfigError
from ..core.seeds import derive_seed
from .features import scaled_by
from .samples import DatasetSplits, Samples

Positions = NDArray[np.int64]


def split(splits: DatasetSplits, data: DataConfig, seed: int, clients: int) -> list[DatasetSplits]:
    """Each client's partition. No two have a training sample in common, and none is empty."""
    generator = np.random.default_rng(derive_seed(seed, "split"))
    if len(splits.train) < clients:
        cause = f"{len(splits.train):,} training samples cannot be divided among {clients:,} clients."
        raise ConfigError(cause, "Lower federation.clients, or use more data.")
    match data.partition:
        case "iid":
            positions = np.array_split(generator.permutation(len(splits.train)), clients)
        case "dirichlet":
            positions = _dirichlet(_strata(splits.train), data, generator, clients)
        case "speaker":
            positions = _by_speaker(splits, data, clients)
    partitions = [_training_subset(splits, each) for each in positions]
    if splits.test is None:
        return [hold_out(each, data, derive_seed(seed, index)) for index, each in enumerate(partitions)]
    # With more clients than test samples, the order repeats so that every client gets one.
    order = np.resize(generator.permutation(len(splits.test)), max(clients, len(splits.test)))
    return [
        replace(partition, test=scaled_by(_subset(splits.test, part), partition.train))
        for partition, part in zip(partitions, np.array_split(order, clients), strict=True)
    ]


def hold_out(splits: DatasetSplits, data: DataConfig, seed: int) -> DatasetSplits:
    """Set `data.holdout` of each class aside, unless there is a test set or only one sample."""
    count = len(splits.train)
    if splits.test is not None or not data.holdout or count < 2:
        return splits
    order = np.random.default_rng(derive_seed(seed, "holdout")).permutation(count)
    by_class = order[np.argsort(_strata(splits.train)[order], kind="stable")]
    wanted = min(max(round(data.holdout * count), 1), count - 1)
    held = ((np.arange(wanted) + 0.5) * count / wanted).astype(np.int64)
    kept = _training_subset(splits, np.delete(by_class, held))
    return replace(kept, test=scaled_by(_subset(splits.train, by_class[held]), kept.train))


def without_rows(partition: DatasetSplits, rows: torch.Tensor, *, are_held_out: bool) -> DatasetSplits:
    """The rest stays where it was. Only test samples that `are_held_out` are rows of the training set."""
    train, test = partition.train, partition.test
    kept = _training_subset(partition, np.flatnonzero(~np.isin(train.rows, rows)))
    if test and are_held_out:
        test = _subset(test, np.flatnonzero(~np.isin(test.rows, rows)))
    return replace(kept, test=scaled_by(test, kept.train) if test else None)


def _strata(samples: Samples) -> Positions:
    """The classes or, for other targets, the tenth of all samples in which each one's mean falls."""
    labels = samples.labels.numpy()
    if labels.ndim == 1 and labels.dtype == np.int64:
        return labels
    ranks = labels.reshape(len(labels), -1).mean(1).argsort(kind="stable").argsort()
    return np.asarray(10 * ranks // len(labels), np.int64)


def _subset(samples: Samples, positions: Positions) -> Samples:
    return samples.subset(torch.from_numpy(np.sort(positions)))


def _training_subset(splits: DatasetSplits, positions: Positions) -> DatasetSplits:
    groups = None if splits.groups is None else splits.groups[np.sort(positions)]
    train = _subset(splits.train, positions)
    return DatasetSplits(splits.schema, scaled_by(train, train), None, groups)


def _dirichlet(
    labels: Positions, data: DataConfig, generator: np.random.Generator, clients: int
) -> list[Positions]:
    """Each class is divided in proportions sampled from Dirichlet(alpha)."""
    if len(labels) < clients * data.min_samples:
        cause = f"{len(labels):,} training samples cannot give {clients:,} clients {data.min_samples} each."
        raise ConfigError(cause, "Lower data.min_samples or federation.clients, or use more data.")
    owners = np.empty(len(labels), np.int64)
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        proportions = generator.dirichlet([data.alpha] * clients)
        owners[members] = generator.choice(clients, len(members), p=proportions)

    # Resampling until nobody is short may never end, so the short are topped up from others' surplus.
    # The surplus is taken class by class, which keeps the topped-up clients skewed too.
    counts = np.bincount(owners, minlength=clients)
    order = generator.permutation(len(labels))
    order = order[np.argsort(owners[order], kind="stable")]
    rank_at_owner = np.arange(len(labels)) - np.repeat(np.cumsum(counts) - counts, counts)
    short = np.repeat(np.arange(clients), np.maximum(data.min_samples - counts, 0))
    moved = generator.permutation(order[rank_at_owner >= data.min_samples])[: len(short)]
    owners[moved[np.argsort(labels[moved], kind="stable")]] = short
    return _by_owner(owners, clients)


def _by_speaker(splits: DatasetSplits, data: DataConfig, clients: int) -> list[Positions]:
    """All of a speaker's samples go to one client."""
    if splits.groups is None:
        cause = f"The {data.source} data does not say who made each sample."
        raise ConfigError(cause, "Set data.partition to iid or dirichlet.")
    speakers, numbers = np.unique(splits.groups.numpy(), return_inverse=True)
    if len(speakers) < clients:
        cause = f"{len(speakers):,} speakers cannot be divided among {clients:,} clients."
        raise ConfigError(cause, f"Set federation.clients to {len(speakers)} or fewer.")
    return _by_owner(numbers % clients, clients)


def _by_owner(owners: Positions, clients: int) -> list[Positions]:
    ends = np.cumsum(np.bincount(owners, minlength=clients))
    return np.split(np.argsort(owners, kind="stable"), ends[:-1])
