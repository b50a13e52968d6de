"""Labelled samples, wherever they are kept."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

from ..core.layout import Schema

if TYPE_CHECKING:
    from torch import Tensor

OUTSIDE = "it is outside the training and test sets"
OTHER_TYPE = "files of its type are not read here"


class Stored(ABC):
    """Is a `fetch` whose rows read the same every time, so that a device may keep a copy of them."""

    @abstractmethod
    def compact(self, rows: Tensor) -> Tensor:
        """On the CPU, and in as few bytes as they are stored in."""

    def expanded(self, compact: Tensor) -> Tensor:
        """Ready for the model, on whichever device they are."""
        return compact

    def __call__(self, rows: Tensor) -> Tensor:
        return self.expanded(self.compact(rows))


@dataclass(frozen=True, eq=False)
class InMemory(Stored):
    """Holds all inputs in one tensor."""

    values: Tensor

    def compact(self, rows: Tensor) -> Tensor:
        return self.values[rows]


@dataclass(frozen=True, eq=False)
class Samples:
    """Some rows of a data set. Inputs are fetched a batch at a time, so a large set can stay on disk."""

    fetch: Callable[[Tensor], Tensor]
    """From row numbers in the underlying set to a batch that is ready for the model."""
    rows: Tensor
    labels: Tensor
    """For each of `rows`, a class index or, in a regression and under a user's loss, any target."""

    @classmethod
    def of(cls, inputs: Tensor, labels: Tensor) -> Self:
        import torch

        return cls(InMemory(inputs), torch.arange(len(labels)), labels)

    def __len__(self) -> int:
        return len(self.rows)

    def inputs(self, positions: Tensor) -> Tensor:
        return self.fetch(self.rows[positions])

    def subset(self, positions: Tensor) -> Samples:
        return Samples(self.fetch, self.rows[positions], self.labels[positions])


class Skipped(NamedTuple):
    """A file, row or column that a reader left out, and the reason."""

    path: str
    why: str


@dataclass(frozen=True)
class DatasetSplits:
    """The training and test samples of a whole data set, or of one client's partition."""

    schema: Schema
    train: Samples
    test: Samples | None
    groups: Tensor | None = None
    """For each training sample, the number of whoever made it, such as its speaker."""
    skipped: tuple[Skipped, ...] = ()
    cache_files: tuple[Path, ...] = ()
    """Where the decoded samples are."""
    layout: str = ""
    """How a user's files were understood, in a few words."""
    label_column: str | None = None
    """Of a table that labels files. A table of samples has its own in the schema."""
    warnings: tuple[str, ...] = ()
    """Of what is probably a mistake."""
