"""The arithmetic of a link, which the server and the members share.

Terms are whole numbers, so their total is exact. All else is elementwise +, - and x in a fixed order, so
every machine gets the same bits. Vectors are worked on in parts that fit the processor's cache.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from ..config import Config, FederationConfig
from ..layout import Layout, Vector, blocks, norm
from ..tensor_file import Computed
from .chain import Entry, Link, Root, Tally, factor_of, id_of
from .signing import require
from .sketch import ROW

Integers = NDArray[np.int64]

Units = Callable[[slice], Vector | np.float32]
"""Says how many of them make 1, for the entries in a part."""

FRACTION_BITS = 32
_UNIT = np.float32(2**FRACTION_BITS)
_PART = 16 * ROW
_COUNT_BITS = 15
"""A term under a trimmed mean has four counters in one number, each with room for any cohort."""
_LEAST_SHIFTED = 2**24
"""A total with coarser units must still be as precise as float32, or units could pick among updates."""


def digest_of(*parts: NDArray[Any] | Computed) -> str:
    digest = blake3()
    for values in parts:
        for part in blocks(len(values), 8 * _PART):
            digest.update(np.ascontiguousarray(values[part]).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def model_digest(model: Vector, layout: Layout) -> str:
    """The BLAKE3 of its file. SHA-256 would take four times as long, for every member in every round."""
    digest = blake3()
    for part in layout.file_parts(model):
        digest.update(part)
    return digest.hexdigest()


def weight_of(samples: int, federation: FederationConfig) -> int:
    return min(samples, federation.max_samples) if federation.weighting == "samples" else 1


def survival_of(samples: int, config: Config, number: int) -> float:
    """What weight decay in one member's training in that round would leave of a weight without a gradient."""
    # Or one member could wipe the model out, by the number of samples that it claims.
    samples, training = min(samples, config.federation.max_samples), config.training.in_round(number)
    rate, decay, momentum = training.learning_rate, training.weight_decay, training.momentum
    if not decay:
        return 1
    if training.optimizer == "adamw":
        momentum = 0  # Its decay bypasses the momentum.
    one_step = np.array([[1 - rate * decay, -rate * momentum], [decay, momentum]])  # on (weight, velocity)
    steps = training.epochs * max(1, math.ceil((samples - 1) / training.batch_size))
    with np.errstate(over="ignore", invalid="ignore"):
        left = float(np.linalg.matrix_power(one_step, steps)[0, 0])
    return max(0, left) if abs(left) <= 1 else 0


class Enclosure(NamedTuple):
    """Holds the vectors that a signer is sent with a link. None has frozen weights."""

    bounds: Integers
    total: Integers
    parent: Vector
    sums: Sequence[Vector]
    """Of each contribution that is taken back, and then the signer's own, if it lacks that."""

    def packed(self) -> Vector:
        """As the one array that a message carries."""
        parts: Sequence[NDArray[Any]] = self.bounds, self.total, self.parent, *self.sums
        return np.concatenate([each.reshape(-1).view(np.float32) for each in parts])


class Arithmetic:
    """Computes terms, totals, sums and models for the links of one chain."""

    def __init__(self, root: Root, layout: Layout) -> None:
        self.root = root
        is_same = layout.frozen == root.frozen
        self.layout = layout if is_same else Layout(**dict(layout) | {"frozen": root.frozen})
        self.size, self.weights = self.layout.unfrozen_size, layout.weights
        self.width = 1 if root.trim is None else 2
        """The numbers that a term has for each entry of the model."""

    @cached_property
    def tensors(self) -> dict[str, slice]:
        """Where each is in a vector without frozen weights."""
        found, end, frozen = {}, 0, set(self.root.frozen)
        for layer in self.layout.layers:
            if layer.name not in frozen:
                found[layer.name] = slice(end, end := end + layer.size)
        return found

    def parts(self) -> Iterator[slice]:
        return blocks(self.size, _PART)

    def unfrozen(self, vector: Vector) -> Vector:
        return self.layout.without_frozen(vector) if self.root.frozen else vector

    def whole(self, unfrozen: Vector, first: Vector | None = None) -> Vector:
        """With the first model's frozen weights or, for a step, zeros."""
        return self.layout.with_frozen(unfrozen, first) if self.root.frozen else unfrozen

    def halved_digest(self, model: Vector) -> str | None:
        if not self.root.halved:
            return None
        tensors = self.layout.named(sent := model.copy())
        with np.errstate(over="ignore"):
            for name in self.root.halved:
                tensors[name][...] = tensors[name].astype(np.float16)
        return model_digest(sent, self.layout)

    def unpacked(self, packed: Vector, *, bounds: bool, total: bool, parent: bool) -> Enclosure:
        sizes = [4 * self.size * bounds, 2 * self.width * self.size * total, self.size * parent]
        rest = len(packed) - sum(sizes)
        require(rest >= 0 and not rest % self.weights, "Its vectors do not have the model's length.")
        limits, added, model, sums = np.split(packed, np.cumsum(sizes))
        as_rows = limits.view(np.int64).reshape(-1, 2), added.view(np.int64).reshape(-1, self.width)
        return Enclosure(*as_rows, model, list(sums.reshape(-1, self.weights)))

    # Terms and totals

    def units(self, shifts: Mapping[str, int]) -> Units:
        require(shifts.keys() <= self.tensors.keys() if shifts else True, "A link shifts an unknown tensor.")
        shifted = [(self.tensors[name], bits) for name, bits in shifts.items()]

        def units_in(part: slice) -> Vector | np.float32:
            among = [
                (each, bits) for each, bits in shifted if each.start < part.stop and part.start < each.stop
            ]
            if not among:
                return _UNIT
            units = np.full(part.stop - part.start, _UNIT)
            for each, bits in among:
                start = max(0, each.start - part.start)
                units[start : each.stop - part.start] = 2.0 ** (FRACTION_BITS - bits)
            return units

        return units_in

    @staticmethod
    def rounded(update: Vector, units: Units, part: slice) -> Vector:
        """Whole numbers, which float32 holds exactly, since the units are powers of two."""
        values: Vector = update[part] * units(part)
        return np.rint(values, out=values)

    def terms(self, update: Vector, link: Link, bounds: Integers) -> Iterator[NDArray[Any]]:
        """A member's term, in parts."""
        units = self.units(link.shifts)
        for part in self.parts():
            values = self.rounded(update, units, part)
            require(
                values.min() >= -(2**62) and values.max() <= 2**62, "This update does not fit in 64 bits."
            )
            yield self.clipped(values.astype(np.int64), bounds[part]) if link.bounds else values

    @staticmethod
    def clipped(values: Integers, bounds: Integers) -> Integers:
        """With counters of where they lie. The sums of both show that the bounds are the right ones."""
        low, high = bounds.T
        places = values < low, values <= low, values > high, values >= high
        counters = sum(each.astype(np.int64) << number * _COUNT_BITS for number, each in enumerate(places))
        return np.stack([np.minimum(np.maximum(values, low), high), counters], axis=-1)

    def check_total(self, link: Link, total: Integers, bounds: Integers) -> None:
        """Of a link with members, and that the link says the truth about it."""
        self.units(link.shifts)
        require(digest_of(total) == link.total, "The total is not the one that the link names.")
        require(link.moves_buffers >= self.moves_buffers(total), "The link hides that buffers change.")
        require(not self.too_coarse(link.shifts, total), "The link's units are coarser than they need be.")
        if link.bounds:
            cut, shifts = self.root.cut(len(link.members)), _COUNT_BITS * np.arange(4)
            for part in self.parts():
                counts = total[part, 1:] >> shifts & 2**_COUNT_BITS - 1
                are_right = (counts[:, 0::2] <= cut).all() and (counts[:, 1::2] > cut).all()
                require(are_right, "The bounds are not the lowest and the highest values that are kept.")

    def moves_buffers(self, total: Integers) -> bool:
        statistics = set(self.root.statistics)
        others = (name for name in self.layout.buffers if name not in statistics)
        return any(total[self.tensors[name], 0].any() for name in others)

    def too_coarse(self, shifts: Iterable[str], total: Integers) -> list[str]:
        return [n for n in shifts if np.abs(total[self.tensors[n], 0]).max(initial=0) < _LEAST_SHIFTED]

    # Sums and models

    def next_sum(
        self, parent: Tally, link: Link, entry: Entry, update: Vector, earlier: Vector | None
    ) -> Computed:
        """A member's contribution after a link that lists it. It leaves buffers out."""
        holding, units = parent.holdings.get(id_of(entry)), self.units(link.shifts)
        factor = factor_of(link.members, self.root.server_lr) * link.scale
        decay = np.float32(parent.decay_of(holding, factor) if holding else 0)
        share = np.float32(self.root.server_lr * entry.weight / sum(each.weight for each in link.members))

        def sum_in(part: slice) -> Vector:
            values = self.rounded(update, units, part)
            values *= share / units(part)
            if earlier is not None:
                values += earlier[part] if decay == 1 else earlier[part] * decay
            return values

        return Computed(self.weights, sum_in)

    def means(
        self, link: Link, total: Integers, bounds: Integers
    ) -> Iterator[tuple[slice, NDArray[np.float64]]]:
        """What a link's members add to the model, in parts."""
        cut, units = self.root.cut(len(link.members)), self.units(link.shifts)
        gain = self.root.server_lr / (sum(each.weight for each in link.members) - 2 * cut)
        for part in self.parts():
            kept = total[part, 0] - cut * bounds[part].sum(axis=1) if cut else total[part, 0]
            values = kept.astype(np.float64)
            values *= gain / units(part).astype(np.float64)
            yield part, values

    def next_model(self, parent: Tally, link: Link, given: Enclosure, first: Vector | None) -> Vector:
        """Before `Layout.repaired`. `given.sums` are those of the link's takes, in their order.

        The first model is needed only for a scale, a restart or frozen weights.
        """
        factor = factor_of(link.members, self.root.server_lr)
        shrunk, taken = factor * link.scale, []
        for take, total in zip(link.takes, given.sums, strict=True):
            holding = parent.holdings[id_of(take)]
            taken.append((total, -take.fraction * holding.remaining * parent.decay_of(holding, shrunk)))
        if link.scale < 1:
            assert first is not None
            taken.append((first[: self.weights], parent.first_factor * factor * (1 - link.scale)))
        zeros = ((part, np.zeros(part.stop - part.start)) for part in self.parts())
        model = np.empty(self.size, np.float32)
        for part, values in self.means(link, given.total, given.bounds) if link.members else zeros:
            before: NDArray[Any] = given.parent[part] if shrunk == 1 else given.parent[part].astype(float)
            count = max(0, min(part.stop, self.weights) - part.start)
            if shrunk != 1:
                before[:count] *= shrunk
            values += before
            for vector, coefficient in taken:
                values[:count] += vector[part].astype(np.float64) * coefficient
            with np.errstate(over="ignore"):
                model[part] = values
        model = self.whole(model, first)
        if link.restarts:
            assert first is not None
            now, at_first = self.layout.named(model), self.layout.named(first)
            for name in self.root.statistics:
                now[name][...] = at_first[name]
        return model

    def repaired(self, model: Vector) -> Vector:
        """In place. Frozen weights stay as they are."""
        if not self.root.frozen:
            return self.layout.repaired(model, copy=False)
        return self.whole(self.unfrozen(self.layout.repaired(model)), model)

    def size_of(self, parent: Tally, contribution: str, values: Vector, model: Vector) -> float:
        """For a take."""
        size = parent.decay_of(parent.holdings[contribution]) * norm(values)
        return size / (norm(model[: self.weights]) or size or 1)
