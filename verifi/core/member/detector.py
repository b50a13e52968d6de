"""Measures how much of one client's tracer a model holds."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ..evidence.overlaps import overlaps_of
from ..layout import Layout, Vector, dot, norm
from ..record import Record
from .tracer import Trace, Tracer

BEFORE_NOTICE = "before the notice"
GROUPS = (BEFORE_NOTICE, "earlier half", "later half", "marking")

_DECOY_VALUES = 200_000
_CONFIDENCE = NormalDist().inv_cdf(0.99)
# Without a floor, rounding errors in directions that nobody moved would be amplified into evidence.
_FLOOR = 1e-3
_DECOY_SIZE = 0.01
# A wider layer is whitened in bands of rows, so that the time grows only in proportion to the weights.
_MOST_ROWS = 512

Tensor = NDArray[np.floating]


class Amount(Record):
    """Says how many times a group's tracer is in a model.

    For a model that is independent of the key, z is standard normal.
    """

    z: float
    error: float

    @property
    def p(self) -> float:
        return 0.5 * math.erfc(self.z / math.sqrt(2))


class LayerFit(Record):
    """Records how one layer was whitened, so that later models are treated alike."""

    level: float
    """The q that was used or, for a vector, its root mean square."""
    response: float
    """By how much <filter, noise> grows when one unit of standard normal noise is added."""


class Detection(Record):
    """Holds what a detector found of one member's tracer in one model."""

    groups: dict[str, Amount]
    """Those of `GROUPS` in which the client sent an update."""
    rounds: dict[int, float]
    """The z of each update by itself."""
    overlaps: dict[str, float]
    """<w, w_ref> in each large layer."""
    layers: dict[str, LayerFit]
    parts: dict[str, float] = Field(default_factory=dict)
    """The z before the notice in each layer, and in all but that layer. In the whole, parts may cancel."""


class Estimate(NamedTuple):
    """Gives a value with its bounds."""

    estimate: float
    lower: float
    upper: float


def fraction_retained(amount: Amount, baseline: Amount) -> Estimate | None:
    """The ratio, with Fieller's one-sided 99% bounds. None if the baseline could be zero."""
    if baseline.z <= _CONFIDENCE:
        return None
    spare = baseline.z**2 - _CONFIDENCE**2
    spread = _CONFIDENCE * math.sqrt(amount.z**2 + spare)
    scale = amount.error / baseline.error
    middle = amount.z * baseline.z
    lower, upper = scale * (middle - spread) / spare, scale * (middle + spread) / spare
    return Estimate(scale * amount.z / baseline.z, lower, upper)


def grouped(traces: Sequence[Trace]) -> dict[str, list[Trace]]:
    """Marking has its own group, since its large updates would drown the rest."""
    sent = sorted(trace for trace in traces if trace.amplitude > 0)
    before = [trace for trace in sent if not trace.marking]
    half = len(before) // 2
    members = (before, before[:half], before[half:], [trace for trace in sent if trace.marking])
    return {name: group for name, group in zip(GROUPS, members, strict=True) if group}


class Detector:
    """Looks for tracers in one model, which it whitens once. It knows nothing of them beforehand.

    Whitening trusts most what has moved least. Left to itself, it would stare at a layer or at some
    units that were reset to the first model, find nothing there, and overlook the rest. So a model
    that is compared with a `baseline` is whitened no more sharply than that was, and each layer
    counts for as much as it did there.
    """

    def __init__(
        self, model: Vector, first: Vector, layout: Layout, decoys: Tracer, baseline: Detection | None = None
    ) -> None:
        self._model, self._first, self._layout = model, first, layout
        self._filter = np.zeros(layout.weights, np.float32)
        self._layers: dict[str, LayerFit] = {}
        self._slices: dict[str, slice] = {}
        if np.isfinite(model).all():
            with np.errstate(over="ignore"):
                self._whiten(decoys, baseline.layers if baseline else {})
        self._response = sum(fit.response for fit in self._layers.values())

    def detect(self, tracer: Tracer, traces: Sequence[Trace]) -> Detection | None:
        """None if the model has no finite statistics: it is not finite, or has not moved at all."""
        size = norm(self._filter)
        if not (0 < size < math.inf and 0 < self._response < math.inf):
            return None
        before = {trace.round: trace.amplitude for trace in grouped(traces).get(BEFORE_NOTICE, ())}
        rounds, by_layer, length = {}, np.zeros(len(self._slices)), math.hypot(*before.values())
        for trace in traces:
            noise = tracer.noise(trace.round)
            rounds[trace.round] = dot(self._filter, noise) / size
            if trace.round in before:
                found = [dot(self._filter[part], noise[part]) for part in self._slices.values()]
                by_layer += trace.amplitude / length * np.array(found)
        groups = {}
        for name, group in grouped(traces).items():
            amplitude = math.hypot(*(trace.amplitude for trace in group))
            z = sum(trace.amplitude * rounds[trace.round] for trace in group) / amplitude
            groups[name] = Amount(z=z, error=size / (self._response * amplitude))
        parts = self._parts(by_layer) if before else {}
        overlaps = overlaps_of(self._model, self._first, self._layout)
        return Detection(groups=groups, rounds=rounds, overlaps=overlaps, layers=self._layers, parts=parts)

    def _parts(self, by_layer: Tensor) -> dict[str, float]:
        variances = np.array([norm(self._filter[part]) ** 2 for part in self._slices.values()])
        parts = {}
        for index, name in enumerate(self._slices):
            if variances[index] and (of_others := np.delete(variances, index).sum()):
                parts[name] = by_layer[index] / math.sqrt(variances[index])
                parts[f"all layers but {name}"] = np.delete(by_layer, index).sum() / math.sqrt(of_others)
        return parts

    def _whiten(self, decoys: Tracer, fitted: dict[str, LayerFit]) -> None:
        layout = self._layout
        count = min(16, math.ceil(_DECOY_VALUES / layout.weights))
        noises = [decoys.noise(f"decoy {number}") for number in range(count)]
        start = 0
        for layer in (layer for layer in layout.layers if layer.role == "weight"):
            part = slice(start, start := start + layer.size)
            movement = np.subtract(self._model[part], self._first[part], dtype=float).reshape(layer.shape)
            if fit := fitted.get(layer.name):
                self._layers[layer.name] = fit
            if not movement.any():
                continue
            layer_decoys = [noise[part].reshape(layer.shape) for noise in noises]
            matched, level, response = whiten(movement, layer_decoys, fit.level if fit else 0)
            # A layer of one or two weights has no response to speak of.
            if 0 < response < math.inf and (fit or not fitted):
                fit = self._layers.setdefault(layer.name, LayerFit(level=level, response=response))
                self._slices[layer.name] = part
                self._filter[part] = matched.ravel() * (fit.response / response)


def whiten(movement: Tensor, decoys: Sequence[Tensor], least_level: float = 0) -> tuple[Tensor, float, float]:
    """The matched filter of a layer that has moved, its level, and its response to small decoys."""
    layer = _as_matrix(movement)
    plain, level = _filter(layer, least_level)
    size = _DECOY_SIZE * level / (math.sqrt(layer.shape[1]) if len(layer) > 1 else 1)
    responses = [
        float(((_filter(layer + size * decoy, least_level)[0] - plain) * decoy).sum()) / size
        for decoy in map(_as_matrix, decoys)
    ]
    flat = plain if _is_wide(movement) else plain.T
    return flat.reshape(movement.shape), level, sum(responses) / len(responses)


def _is_wide(layer: Tensor) -> bool:
    return layer.ndim < 2 or len(layer) ** 2 <= layer.size


def _as_matrix(layer: Tensor) -> Tensor:
    """Outputs by inputs, turned so that rows are the shorter side."""
    matrix = np.asarray(layer, np.float64).reshape(len(layer) if layer.ndim > 1 else 1, -1)
    return matrix if _is_wide(layer) else matrix.T


def _filter(matrix: Tensor, least_level: float) -> tuple[Tensor, float]:
    """Each singular value x becomes x / (x² + q²), times the longer side, q being their lower quartile."""
    rows, columns = matrix.shape
    if rows == 1:
        mean_square = max(float(np.square(matrix).mean()), least_level**2)
        return matrix / mean_square, math.sqrt(mean_square)
    # (D Dᵀ + q²)⁻¹ D does that without singular vectors, on the shorter side only.
    bands = np.array_split(matrix, math.ceil(rows / _MOST_ROWS))
    grams = [band @ band.T for band in bands]
    values = np.sqrt(np.concatenate([np.linalg.eigvalsh(gram) for gram in grams]).clip(min=0))
    quartile = max(float(np.quantile(values, 0.25)), _FLOOR * float(values.max()), least_level)
    result = np.empty(matrix.shape)
    for band, gram, filtered in zip(bands, grams, np.array_split(result, len(bands)), strict=True):
        gram[np.diag_indices(len(gram))] += quartile**2
        np.matmul(columns * np.linalg.inv(gram), band, out=filtered)
    return result, quartile
