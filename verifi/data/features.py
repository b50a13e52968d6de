"""Turns a table's rows into a model's inputs, with no statistic that crosses from one member to another."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core.layout import Column
from ..core.seeds import derive_bytes
from .samples import Samples
from .scales import MOST_DEVIATIONS

# A category becomes this many signs of its name's hash, so members need not pool their categories.
CATEGORY_WIDTH = 16


def input_width(columns: Sequence[Column]) -> int:
    return sum(CATEGORY_WIDTH if column.kind == "category" else 1 for column in columns)


def category_code(column: str, category: str) -> int:
    return int.from_bytes(derive_bytes(column, category)[:8], "little")


@dataclass(frozen=True, eq=False)
class Features:
    """Turns a table's rows into inputs, as its samples' `fetch`: scaled numbers, then categories."""

    numbers: NDArray[np.float64]
    """Rows by columns, with NaN where a cell is empty."""
    codes: NDArray[np.uint64]
    """Rows by columns: each cell's `category_code`."""
    scales: dict[int, tuple[float, float]]
    """Each column's centre and spread. Only a federation that the first release began lacks some."""
    own_rows: Tensor
    """The rows whose mean and deviation scale the other columns."""

    def __call__(self, rows: Tensor) -> Tensor:
        centres, deviations = self._scaling
        scaled = np.nan_to_num((self.numbers[rows.numpy()] - centres) / deviations)
        bits = self.codes[rows.numpy(), :, None] >> np.arange(CATEGORY_WIDTH, dtype=np.uint64) & np.uint64(1)
        signs = bits.reshape(len(rows), self.codes.shape[1] * CATEGORY_WIDTH) - 0.5
        return torch.from_numpy(np.hstack([scaled.clip(-MOST_DEVIATIONS, MOST_DEVIATIONS), signs])).float()

    def content(self, rows: Tensor) -> Iterator[bytes]:
        """The rows as they were read, which says more than the scaled and clipped inputs do."""
        return (self.numbers[row].tobytes() + self.codes[row].tobytes() for row in rows.tolist())

    @cached_property
    def _scaling(self) -> NDArray[np.float64]:
        scaling = np.empty((2, self.numbers.shape[1]))
        for column in range(self.numbers.shape[1]):
            values = self.numbers[self.own_rows.numpy(), column]
            values = values[~np.isnan(values)]
            if column in self.scales:
                scaling[:, column] = self.scales[column]
            elif len(values) and np.ptp(values):
                scaling[:, column] = values.mean(), values.std()
            else:
                # Nothing was learned from a column that never varies, so it stays at zero.
                scaling[:, column] = 0, np.inf
        return scaling


def scaled_by(samples: Samples, own: Samples) -> Samples:
    """A table's samples, scaled by its holder's own rows where no scale is shared. Others are unchanged."""
    if not isinstance(samples.fetch, Features):
        return samples
    return replace(samples, fetch=replace(samples.fetch, own_rows=own.rows))
