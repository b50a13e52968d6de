"""Converts between the arrays that an app exchanges and the core's vectors: models, and traced updates."""

import math
from collections.abc import Container, Iterator, Mapping
from typing import cast

import numpy as np
from flwr.app import Array, ArrayRecord, Message, RecordDict
from numpy.typing import NDArray

from ..core.errors import ProtocolError
from ..core.layout import Arrays, Layout, Vector, norm
from ..transport.wire import array_records, view_of

_BULK = 500
"""A value of a configuration or a metric that is this long may be an array in disguise."""


def model_in(message: Message, key: str, others: Container[str] = ()) -> tuple[str, ArrayRecord]:
    """The record under this key or else the only one that is not among the `others`, with its key."""
    records = {name: each for name, each in array_records(message).items() if name not in others}
    if key not in records and len(records) != 1:
        raise ProtocolError(
            f"It holds {len(records)} ArrayRecords that could be the model.", f"Put the model under {key!r}."
        )
    return (key, records[key]) if key in records else next(iter(records.items()))


def is_bulk(value: object) -> bool:
    return isinstance(value, bytes | str | list) and (
        len(value) >= _BULK or (isinstance(value, list) and any(map(is_bulk, value)))
    )


def bulk_in(content: RecordDict) -> Iterator[bytes]:
    """The bytes of every array, and of whatever may be one."""
    for record in content.values():
        for value in record.values():
            if isinstance(value, Array) or is_bulk(value):
                yield value.data if isinstance(value, Array) else repr(value).encode()


def beside_the_model(content: RecordDict, key: str, layout: Layout) -> list[bytes]:
    """Such as a control variate: in another record, after the model in its list, or in a configuration."""
    record = cast(ArrayRecord, content[key])
    model = model_part(record, layout)
    rest = {name: each for name, each in record.items() if name not in model}
    return list(bulk_in(RecordDict({**content, key: ArrayRecord(rest)})))


def model_part(record: ArrayRecord, layout: Layout) -> ArrayRecord:
    names = {*layout.aliases, *(layer.name for layer in layout.layers)}
    return ArrayRecord({name: array for name, array in record.items() if name in names})


def sent_model(record: ArrayRecord, layout: Layout) -> Vector:
    """Of a message's record, which may have further arrays."""
    return vector_of(read_arrays(model_part(record, layout)), layout)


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


class OutgoingUpdate:
    """Keeps an update and the arrays that carry it equal, to the last bit, since the member attests it."""

    def __init__(
        self, arrays: ArrayRecord, received: Vector, layout: Layout, clipping_norm: float | None
    ) -> None:
        self.arrays = arrays
        self._trained, self._received, self._layout = (
            read_arrays(model_part(arrays, layout)),
            received,
            layout,
        )
        with np.errstate(over="ignore", invalid="ignore"):
            self.vector = vector_of(self._trained, layout) - received
        changes = layout.named(self.vector)
        self._untrained = {name for name in layout.weight_names if not changes[name].any()}
        self._largest_norm = math.inf if clipping_norm is None else self._room_within(clipping_norm)
        self._as_trained = self.vector.copy()

    def finish(self, update: Vector, seed: int) -> None:
        """Make the arrays of the traced update, and change it in place to what they hold."""
        weights, before = update[: self._layout.weights], self._layout.named(self._as_trained)
        if np.array_equal(update, self._as_trained):
            return
        changes, received = (app_views(each, self._layout) for each in (update, self._received))
        # Nothing would train the noise out of a frozen layer again.
        for name in self._untrained:
            changes[name][...] = 0
        for names in (ties := self._ties()):
            # Every copy gets all of their tracers, which the test then finds as well as one in one tensor.
            tracers = sum(changes[name] - before[name] for name in names) / np.float32(math.sqrt(len(names)))
            for name in names:
                changes[name][...] = before[name] + tracers
        if self._largest_norm < math.inf and (size := norm(weights)) > self._largest_norm:
            weights *= self._largest_norm / size
        arrays, generator = dict(self.arrays), np.random.default_rng(seed)
        refilled = {
            name for name in self._layout.statistics if not np.array_equal(changes[name], before[name])
        }
        firsts = {name: names[0] for names in ties for name in names[1:]}
        for layer in sorted(set(self._layout.weight_names) - self._untrained | refilled):
            name = app_name_of(layer, self._layout)
            traced, kind = np.asarray(received[name] + changes[name]), self._trained[name].dtype
            # An app may return whole numbers where the model has floats.
            kind = kind if kind.kind == "f" else traced.dtype
            is_half = kind == np.float16
            values = rounded_at_random(traced, generator) if is_half else traced.astype(kind, copy=False)
            values = view_of(arrays[firsts[name]]) if name in firsts else values
            np.subtract(values.astype(np.float32, copy=False), received[name], out=changes[name])
            arrays[name] = Array(values)
        self.arrays = ArrayRecord(arrays)

    def _ties(self) -> list[list[str]]:
        """Weights that training has changed into the same bytes. Equal initial ones may only be clones."""
        groups: dict[bytes, list[list[str]]] = {}
        for name in sorted(set(self._layout.weight_names) - self._untrained):
            # Hashing all of a large model would take longer than the tracer.
            alike = groups.setdefault((data := self.arrays[name].data)[-256:], [])
            if same := next((names for names in alike if self.arrays[names[0]].data == data), None):
                same.append(name)
            else:
                alike.append([name])
        return [names for alike in groups.values() for names in alike if len(names) > 1]

    def _room_within(self, clipping_norm: float) -> float:
        """The tracer must not break the bound that a clipping mod has kept. Buffers count towards it."""
        weights, buffers = map(norm, np.split(self.vector, [self._layout.weights]))
        return max(weights, math.sqrt(max(0, clipping_norm**2 - buffers**2)))


def rounded_at_random(values: Vector, generator: np.random.Generator) -> NDArray[np.float16]:
    """Up or down, so that the mean is right. The nearest float16 would often be the one without a tracer."""
    with np.errstate(over="ignore", invalid="ignore"):
        nearest = values.astype(np.float16)
        other = np.nextafter(nearest, np.where(values > nearest, np.inf, -np.inf).astype(np.float16))
        chance = (values - nearest) / (other.astype(np.float32) - nearest)
    return np.where(generator.random(values.shape, np.float32) < chance, other, nearest)
