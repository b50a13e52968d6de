"""Turns a table's rows into a model's inputs, on the one scale that all members give each column.

The server keeps that scale, so it is coarse: the spread is a power of two, and the centre a multiple of it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import fmean
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..core.layout import Column, Schema
from .samples import Samples, Stored
from .schemas import name_key, some

if TYPE_CHECKING:
    from torch import Tensor

# A category becomes this many signs of its name's hash, so members need not pool their categories.
CATEGORY_WIDTH = 16
MOST_DEVIATIONS = 10
"""Inputs are clipped to this many spreads from the centre."""

Scale = tuple[float, float]
"""A centre and a spread."""

# For a column of which no first member had any value but zero.
_UNKNOWN: Scale = (0, 1)
_FEW_ROWS = 20


def input_width(columns: Sequence[Column]) -> int:
    return sum(CATEGORY_WIDTH if column.kind == "category" else 1 for column in columns)


def numeric_names(columns: Sequence[Column]) -> list[str]:
    return [column.name for column in columns if column.kind != "category"]


@dataclass(frozen=True, eq=False)
class Features(Stored):
    """Turns a table's rows into inputs, as its samples' `fetch`: scaled numbers, then categories."""

    numbers: NDArray[np.float64]
    """Rows by columns, with NaN where a cell is empty."""
    codes: NDArray[np.uint64]
    """Rows by columns: a hash of each cell's category and its column's name."""
    scales: dict[int, Scale]
    """Each column's centre and spread. Only a federation that the first release began lacks some."""
    own_rows: Tensor
    """The rows whose mean and deviation scale the other columns."""

    def compact(self, rows: Tensor) -> Tensor:
        import torch

        centres, deviations = self._scaling
        scaled = np.nan_to_num((self.numbers[rows.numpy()] - centres) / deviations)
        bits = self.codes[rows.numpy(), :, None] >> np.arange(CATEGORY_WIDTH, dtype=np.uint64) & np.uint64(1)
        signs = bits.reshape(len(rows), self.codes.shape[1] * CATEGORY_WIDTH) - 0.5
        return torch.from_numpy(np.hstack([scaled.clip(-MOST_DEVIATIONS, MOST_DEVIATIONS), signs])).float()

    def warnings(self, names: list[str]) -> list[str]:
        """One, if any of the columns of numbers is mostly clipped, or all but flat."""
        misfits = []
        for place, (centre, spread) in self.scales.items():
            values = self.numbers[~np.isnan(self.numbers[:, place]), place]
            is_flat = len(values) >= _FEW_ROWS and 0 < 64 * np.ptp(values) < spread
            if is_flat or 2 * (np.abs(values - centre) > MOST_DEVIATIONS * spread).sum() > len(values):
                misfits.append(names[place])
        warning = f"The federation's scale does not suit the values of {some(misfits)}."
        return [f"{warning} Check that all members use the same units."] if misfits else []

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


def coarse_scale(values: NDArray[np.float64]) -> Scale | None:
    """None if there are only zeros. A value that never varies gives away no more than its magnitude."""
    values = values[~np.isnan(values)]
    if not values.any():
        return None
    # One cell of 999999 would otherwise flatten the column for every member.
    low, high = np.quantile(values, 0.01, method="higher"), np.quantile(values, 0.99, method="lower")
    if low < high:
        values = values.clip(low - 2 * (high - low), high + 2 * (high - low))
    spread = float(values.std()) if np.ptp(values) else 0
    return _rounded(float(values.mean()), spread or float(np.abs(values).max()))


def pooled(scales: Sequence[Scale]) -> Scale:
    """Each member counts alike, and the distance between members counts as spread."""
    centre = fmean(each for each, _ in scales)
    parts = [part for each, spread in scales for part in (spread, each - centre)]
    return _rounded(centre, math.hypot(*parts) / math.sqrt(len(scales)))


def _rounded(centre: float, spread: float) -> Scale:
    spread = 2.0 ** min(max(round(math.log2(spread)), -330), 330)
    return spread * round(centre / spread), spread


def scales_by_place(schema: Schema, configured: Mapping[str, Scale]) -> dict[int, Scale]:
    """Of those columns of numbers that have one. A `configured` scale comes first."""
    given, scales = {name_key(name): scale for name, scale in configured.items()}, {}
    for place, name in enumerate(numeric_names(schema.columns)):
        if name_key(name) in given:
            scales[place] = given[name_key(name)]
        elif schema.scales is not None:
            scales[place] = schema.scales.get(name, _UNKNOWN)
    return scales
