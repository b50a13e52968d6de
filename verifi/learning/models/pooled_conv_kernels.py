"""The loops of `PooledConv`, compiled on first use. Images are (sample, row, column, channel).

Numba vectorises long loops by itself, but not rows as short as a small convolution's, so the loops are
written in vector instructions. Those are defined here too, since Numba's cache watches only this file.

Nothing checks bounds. Every array is contiguous, and is followed by `LANES` spare values, since rows are
read and written in whole lanes.
"""

from collections.abc import Callable
from contextlib import suppress
from pickle import UnpicklingError
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.datamodel.models import PrimitiveModel
from numba.extending import intrinsic, register_model

from ...core.layout import Vector

LANES = 16

_IR_LANES = ir.VectorType(ir.FloatType(), LANES)

SIDE = 5
_NOBODY = 4


class _Lanes(types.Type):
    """Sixteen floats as one value, which the compiler maps onto the processor's vector registers."""


_lanes = _Lanes(name="lanes")


@register_model(_Lanes)
class _LanesModel(PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _IR_LANES)


def _instruction(definition: Callable[..., Any]) -> Any:
    """A definition takes Numba's typing context first, and callers leave that out."""
    return intrinsic(definition)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _lanes_at(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(_address(context, builder, signature, arguments), _IR_LANES.as_pointer())


@_instruction
def load(_: Any, array: Any, start: Any) -> Any:
    """`array.flat[start : start + LANES]`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_lanes_at(context, builder, signature, arguments), align=4)

    return _lanes(array, types.intp), emit


@_instruction
def repeat(_: Any, array: Any, index: Any) -> Any:
    """`array.flat[index]` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(_address(context, builder, signature, arguments))
        first = builder.insert_element(_IR_LANES(None), value, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _lanes(array, types.intp), emit


@_instruction
def store(_: Any, array: Any, start: Any, values: Any) -> Any:
    """`array.flat[start : start + LANES] = values`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _lanes_at(context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, _lanes), emit


@_instruction
def add_product(_: Any, total: Any, first: Any, second: Any) -> Any:
    """`total + first * second`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(arguments[1], arguments[2], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return _lanes(_lanes, _lanes, _lanes), emit


@_instruction
def where_larger(_: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    """`then` where `first` is NaN or above `second`, and `otherwise` elsewhere."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_nan = builder.fcmp_unordered("uno", arguments[0], arguments[0])
        is_larger = builder.fcmp_ordered(">", arguments[0], arguments[1])
        return builder.select(builder.or_(is_nan, is_larger), arguments[2], arguments[3])

    return _lanes(_lanes, _lanes, _lanes, _lanes), emit


class _Kernel:
    """Compiled code is kept on disk, unless there is no folder for it, or that is full or damaged."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._run: Any = numba.njit(nogil=True)(function)
        self._uncached = self._run
        with suppress(RuntimeError):
            self._run = numba.njit(cache=True, nogil=True)(function)

    def __call__(self, *arrays: Vector | None) -> None:
        try:
            self._run(*arrays)
        except (OSError, EOFError, UnpicklingError):
            self._run = self._uncached
            self._run(*arrays)


@_Kernel
def forward(images: Vector, weights: Vector, bias: Vector, pooled: Vector, winners: Vector) -> None:
    """Each filter has a lane. `winners` gets the corner, 0 to 3, that each pooled value came from."""
    _, height, width, channels = images.shape
    samples, rows, columns, filters = pooled.shape
    line = width * channels
    numbers = np.array([0, 1, 2, 3, _NOBODY], np.float32)
    target = 0
    for sample in range(samples):
        for row in range(rows):
            for column in range(columns):
                upper_left = upper_right = lower_left = lower_right = load(bias, 0)
                for down in range(SIDE):
                    start = (sample * height + 2 * row + down) * line + 2 * column * channels
                    for across in range(SIDE * channels):
                        weight, at = load(weights, (down * SIDE * channels + across) * LANES), start + across
                        upper_left = add_product(upper_left, weight, repeat(images, at))
                        upper_right = add_product(upper_right, weight, repeat(images, at + channels))
                        lower_left = add_product(lower_left, weight, repeat(images, at + line))
                        lower_right = add_product(lower_right, weight, repeat(images, at + line + channels))
                # ReLU is a fifth rival, with the value zero.
                best, winner = repeat(numbers, 0), repeat(numbers, 4)
                for corner, value in enumerate((upper_left, upper_right, lower_left, lower_right)):
                    winner = where_larger(value, best, repeat(numbers, corner), winner)
                    best = where_larger(value, best, value, best)
                store(pooled, target, best)
                store(winners, target, winner)
                target += filters


@_Kernel
def backward(
    images: Vector,
    weights: Vector,
    winners: Vector,
    grads: Vector,
    weight_grads: Vector,
    bias_grads: Vector,
    image_grads: Vector | None,
) -> None:
    """Visits only the winners. Weights are (filter, row, column and channel), padded to whole lanes."""
    _, height, width, channels = images.shape
    samples, rows, columns, filters = winners.shape
    line, run = width * channels, weights.shape[2]
    corners = np.array([0, channels, line, line + channels, 0])
    found = np.empty((rows * columns * filters, 3), np.intp)
    numbers = np.array([0, 1, _NOBODY], np.float32)
    zero, one, nobody = repeat(numbers, 0), repeat(numbers, 1), repeat(numbers, 2)
    bias_total = zero
    for sample in range(samples):
        # Listed first, since a branch on whether a value has a winner is mispredicted half of the time.
        count, source = 0, sample * rows * columns * filters
        for row in range(rows):
            for column in range(columns):
                start = (sample * height + 2 * row) * line + 2 * column * channels
                passed = where_larger(nobody, load(winners, source), one, zero)
                bias_total = add_product(bias_total, load(grads, source), passed)
                for unit in range(filters):
                    corner = np.uint32(winners[sample, row, column, unit])
                    found[count, 0] = source
                    found[count, 1] = start + corners[corner]
                    found[count, 2] = unit * SIDE * run
                    count += corner != _NOBODY
                    source += 1
        for entry in range(count):
            grad, patch, unit_start = repeat(grads, found[entry, 0]), found[entry, 1], found[entry, 2]
            for across in range(0, run, LANES):
                for down in range(SIDE):
                    at, tap = patch + down * line + across, unit_start + down * run + across
                    store(weight_grads, tap, add_product(load(weight_grads, tap), grad, load(images, at)))
                    if image_grads is not None:
                        total = add_product(load(image_grads, at), grad, load(weights, tap))
                        store(image_grads, at, total)
    store(bias_grads, 0, bias_total)
