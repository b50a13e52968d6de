"""Reads a model that a user names. Only safetensors, because opening a pickle runs its code."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from ..core.errors import ConfigError, DataError
from ..core.layout import Arrays, Layout, Vector, other_base

_HEADER_ALLOWANCE = 2**24
_USE_ANOTHER = "Use a model of this federation's architecture."


def read_weights(path: Path, layout: Layout, order: Sequence[str] | None = None) -> Vector:
    """The vector of a state dict of any precision. With its `order`, the file may number its tensors."""
    try:
        if not path.is_file():
            raise DataError(f"There is no model file at {path}.", "Name a .safetensors file.")
        # Room for 64-bit numbers, and for tied tensors under each of their names.
        if path.stat().st_size > 8 * layout.size * (1 + len(layout.aliases)) + _HEADER_ALLOWANCE:
            raise DataError(f"{path} is too large for a model of {layout.size:,} numbers.", _USE_ANOTHER)
        arrays = _tensors_in(path)
        if any(np.iscomplexobj(values) for values in arrays.values()):
            raise DataError(f"{path} holds complex numbers.", _USE_ANOTHER)
    except OSError as error:
        why = error.strerror or error
        raise DataError(f"Cannot read {path}: {why}.", "Check its permissions.") from error
    except (SafetensorError, RuntimeError) as error:
        raise DataError(
            f"{path} is damaged, or is not a safetensors file.",
            "Write a PyTorch model with `safetensors.torch.save_file(model.state_dict(), path)`.",
        ) from error
    # Flower's legacy API sends a list. VeriFi's further names for its BatchNorm buffers are not needed.
    if order and {name for name in arrays if name.isdecimal()} == set(map(str, range(len(order)))):
        arrays = {name: arrays[str(place)] for place, name in enumerate(order)}
    # `safetensors.torch.save_model` keeps only one name of a tied tensor.
    for alias, name in layout.aliases.items():
        if alias in arrays:
            arrays.setdefault(name, arrays[alias])
    arrays = {alias: arrays[name] for alias, name in layout.aliases.items() if name in arrays} | arrays
    return layout.flatten(arrays, str(path))


def read_trained(path: Path, base: str | None, layout: Layout, order: Sequence[str] | None = None) -> Vector:
    """Of a model that was trained on this `base`."""
    if why := other_base(layout.base, base):
        raise ConfigError(
            f"This is not the model that was trained: {why}.",
            "Name the task that the federation ran, and have it load the same base.",
        )
    return read_weights(path, layout, order)


def _tensors_in(path: Path) -> Arrays:
    try:
        return safetensors.numpy.load_file(path)
    except (TypeError, KeyError, AttributeError):
        # NumPy lacks bfloat16 and the 8-bit floats.
        from safetensors.torch import load_file

        return {name: tensor.float().numpy() for name, tensor in load_file(path).items()}
