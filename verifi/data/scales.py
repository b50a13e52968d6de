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
_FEW_ROWS = 20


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


def shared_scales(schema: Schema, configured: Collection[str]) -> dict[str, Scale]:
    """Of every column of numbers that is not `configured`, unless each member scales by its own rows."""
    if schema.scales is None:
        return {}
    left_out = set(map(name_key, configured))
    numeric = (column.name for column in schema.columns if column.kind != "category")
    return {name: schema.scales.get(name, _UNKNOWN) for name in numeric if name_key(name) not in left_out}


def scales_by_place(
    names: Sequence[str], schema: Schema, configured: Mapping[str, Scale]
) -> dict[int, Scale]:
    """Of those of these columns that have one. A `configured` scale comes first."""
    scales = {**shared_scales(schema, configured), **configured}
    by_key = {name_key(name): scale for name, scale in scales.items()}
    return {place: by_key[key] for place, key in enumerate(map(name_key, names)) if key in by_key}


def outside_their_scales(
    names: Sequence[str], values: NDArray[np.float64], scales: Mapping[int, Scale]
) -> list[str]:
    """A warning, if a column is mostly clipped, or all but flat."""
    misfits = [names[place] for place, scale in scales.items() if _is_misfit(values[:, place], *scale)]
    advice = "Check that all members use the same units."
    return (
        [f"The federation's scale does not suit the values of {some(misfits)}. {advice}"] if misfits else []
    )


def _is_misfit(values: NDArray[np.float64], centre: float, spread: float) -> bool:
    values = values[~np.isnan(values)]
    is_flat = len(values) >= _FEW_ROWS and 0 < 64 * np.ptp(values) < spread
    return bool(is_flat or 2 * (np.abs(values - centre) > MOST_DEVIATIONS * spread).sum() > len(values))
