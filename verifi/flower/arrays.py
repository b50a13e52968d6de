"""Converts between the arrays that an app exchanges and the core's vector."""

from collections.abc import Mapping

import numpy as np
from flwr.app import Array, ArrayRecord, Message
from numpy.typing import NDArray

from ..core.errors import ProtocolError
from ..core.layout import Arrays, Layout, Vector
from ..transport.wire import array_records, view_of


def model_in(message: Message) -> tuple[str, ArrayRecord]:
    """The message's one record of arrays, with its key."""
    records = array_records(message)
    if len(records) != 1:
        raise ProtocolError(
            f"It holds {len(records)} ArrayRecords.", "VeriFi needs exactly one, with the whole model."
        )
    return next(iter(records.items()))


def read_arrays(record: ArrayRecord) -> Arrays:
    try:
        return {name: view_of(array) for name, array in record.items()}
    except ProtocolError as error:
        raise ProtocolError(error.cause, "VeriFi needs a model that is NumPy arrays of numbers.") from error


def vector_of(arrays: Arrays, layout: Layout) -> Vector:
    fix = "VeriFi needs the same arrays in every message, both ways."
    by_layer = {layout.aliases.get(name, name): values for name, values in arrays.items()}
    shapes = {layer.name: layer.shape for layer in layout.layers}
    if odd := sorted(shapes.keys() ^ by_layer.keys()):
        fault = "lacks the array" if odd[0] in shapes else "has an unknown array,"
        raise ProtocolError(f"It {fault} {app_name_of(odd[0], layout)!r:.80}.", fix)
    for name, values in by_layer.items():
        if values.shape != shapes[name]:
            found = f"has the shape {values.shape!s:.60}, not {shapes[name]}"
            raise ProtocolError(f"Its array {app_name_of(name, layout)!r} {found}.", fix)
    return layout.joined(by_layer)


def app_name_of(layer: str, layout: Layout) -> str:
    return next((alias for alias, name in layout.aliases.items() if name == layer), layer)


def app_views(vector: Vector, layout: Layout) -> dict[str, Vector]:
    """The vector's tensors, also under the app's names for them."""
    views = layout.named(vector)
    return views | {name: views[layer] for name, layer in layout.aliases.items()}


def record_of(vector: Vector, layout: Layout, types: Mapping[str, str]) -> ArrayRecord:
    """With the names, order and types that the app gave its arrays."""
    views = app_views(vector, layout)
    return ArrayRecord({name: Array(views[name].astype(kind, copy=False)) for name, kind in types.items()})


def rounded_at_random(values: Vector, generator: np.random.Generator) -> NDArray[np.float16]:
    """Up or down, so that the mean is right. The nearest float16 would often be the one without a tracer."""
    with np.errstate(over="ignore", invalid="ignore"):
        nearest = values.astype(np.float16)
        other = np.nextafter(nearest, np.where(values > nearest, np.inf, -np.inf).astype(np.float16))
        chance = (values - nearest) / (other.astype(np.float32) - nearest)
    return np.where(generator.random(values.shape, np.float32) < chance, other, nearest)
