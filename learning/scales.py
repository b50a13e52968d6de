"""The one scale that all members of a federation give each column of numbers.

The server sees and keeps it, so it is coarse: the spread is a power of two, and the centre a multiple of it.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from ..core.layout import Schema
from .schemas import name_key, some

MOST_DEVIATIONS = 10
"""Inputs are clipped to this many spreads from the centre."""

Scale = tuple[float, float]
"""A centre and a spread."""

# For a column of which no first member had any value but zero.
_UNKNOWN: Scale = (0, 1)


def coarse_scale(values: NDArray[np.float64]) -> Scale | None:
    """None if there are only zeros. A value that never varies gives away no more than its magnitude."""
    values = values[~np.isnan(values)]
    if not values.any():
        return None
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


def shared_scales(schema: Schema, configured: Collection[str]) -> dict[str, Scale]:
    """Of every column of numbers that is not `configured`, unless each member scales by its own rows."""
    if schema.scales is None:
        return {}
    left_out = set(map(name_key, configured))
    numeric = (column.name for column in schema.columns if column.kind != "category")
    return {name: schema.scales.get(name, _UNKNOWN) for name in numeric if name_key(name) not in left_out}


def outside_their_scales(
    names: Sequence[str], values: NDArray[np.float64], scales: Mapping[int, Scale]
) -> list[str]:
    """A warning, if a column is mostly clipped."""
    clipped = [
        names[place]
        for place, (centre, spread) in scales.items()
        if 2 * (np.abs(values[:, place] - centre) > MOST_DEVIATIONS * spread).sum() > len(values)
    ]
    advice = "Check that all members use the same units."
    return (
        [f"Most values of {some(clipped)} lie far outside the federation's scale. {advice}"]
        if clipped
        else []
    )
