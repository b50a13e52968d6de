"""Turns a strategy's plain data into JSON and arrays, and back. A pickle would let a folder run code."""

import importlib
import json
from collections import Counter, OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict
from flwr.common import Parameters
from numpy.typing import NDArray

_CONTAINERS = (
    list,
    tuple,
    set,
    dict,
    OrderedDict,
    Counter,
    ArrayRecord,
    ConfigRecord,
    MetricRecord,
    RecordDict,
)
_BY_FIELDS = {Array: ("dtype", "shape", "stype", "data"), Parameters: ("tensors", "tensor_type")}
_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (*_CONTAINERS, *_BY_FIELDS)}


def packed(value: object) -> tuple[str, list[NDArray[Any]]] | None:
    """None if it holds anything else, such as a function or an open file."""
    arrays: list[NDArray[Any]] = []

    def tree(value: Any, *, is_key: bool = False) -> object:
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if kind in _BY_FIELDS:
            return kind.__name__, [tree(getattr(value, field)) for field in _BY_FIELDS[kind]]
        if kind in _CONTAINERS and isinstance(value, Mapping):
            return kind.__name__, [(tree(key, is_key=True), tree(each)) for key, each in value.items()]
        if kind in _CONTAINERS:
            return kind.__name__, [tree(each) for each in value]
        if kind is bytes:
            form, values = "bytes", np.frombuffer(value, np.uint8)
        elif kind is np.ndarray or isinstance(value, np.generic):
            form, values = "array" if kind is np.ndarray else "number", np.asarray(value)
        elif kind.__module__.startswith("torch") and hasattr(value, "numpy") and not is_key:
            form, values = str(value.device), value.numpy(force=True)
        else:
            raise TypeError
        if values.dtype.kind not in "fiub" or values.itemsize > 8:
            raise TypeError
        arrays.append(values)
        return form, len(arrays) - 1

    try:
        return json.dumps(tree(value)), arrays
    except (TypeError, RuntimeError):
        return None


def unpacked(text: str, arrays: Sequence[NDArray[Any]]) -> Any:
    def value(tree: Any) -> Any:
        if not isinstance(tree, list):
            return tree
        form, parts = tree
        if kind := _KINDS.get(form):
            if issubclass(kind, Mapping):
                return kind({value(key): value(each) for key, each in parts})
            return kind(*map(value, parts)) if kind in _BY_FIELDS else kind(map(value, parts))
        values = arrays[parts].copy()
        if form in ("array", "number", "bytes"):
            return values if form == "array" else values[()] if form == "number" else values.tobytes()
        return importlib.import_module("torch").from_numpy(values).to(form)

    return value(json.loads(text))
