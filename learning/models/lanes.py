"""Sixteen floats as one value in Numba code. The compiler maps it onto the processor's vector registers.

Numba vectorises long loops by itself, but not rows as short as a small convolution's.
Nothing here checks bounds. Numba's cache notices a change only in the kernels' own file, so touch that too.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.datamodel.models import PrimitiveModel
from numba.extending import intrinsic, register_model

LANES = 16

_IR_LANES = ir.VectorType(ir.FloatType(), LANES)


class _Lanes(types.Type):
    pass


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
