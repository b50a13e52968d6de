"""Tells an app's weights from its buffers. Flower marks neither, and a legacy list has no names."""

from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Literal

from ..core.errors import ConfigError, suggest
from ..core.layout import NORM_BUFFERS, Arrays, Layout
from ..learning.task import is_float, layer_of

ASSUMED_MOMENTUM = 0.1
"""PyTorch's default. Under another, recomputed statistics lag behind, but still hold nothing of a leaver."""

Role = Literal["buffer", "variance"]


def layout_of(arrays: Arrays, buffers: Sequence[str], variances: Sequence[str]) -> Layout:
    """`buffers` and `variances` are the user's patterns for those that are not recognised."""
    is_unnamed = all(name.isdecimal() for name in arrays)
    aliases = dict(_pytorch_norms_in(arrays)) if is_unnamed else {}
    roles = dict(_keras_norms_in(arrays)) if is_unnamed else {}
    roles |= dict.fromkeys(_matching(arrays, buffers, "buffers"), "buffer")
    roles |= dict.fromkeys(_matching(arrays, variances, "variances"), "variance")
    layers = []
    for name, values in arrays.items():
        # TensorFlow ends a variable's name with ":0".
        layer = layer_of(aliases.get(name, name).removesuffix(":0"), values)
        role = roles.get(name, layer.role) if layer.role in ("weight", "buffer") else layer.role
        layers.append(layer.model_copy(update={"name": aliases.get(name, name), "role": role}))
    layers.sort(key=lambda layer: (layer.role != "weight", layer.name))
    shapes = {layer.name: layer.shape for layer in layers}
    counters = (name for name, shape in shapes.items() if name.endswith(NORM_BUFFERS[2]) and not shape)
    norms: dict[str, float | None] = {
        prefix: ASSUMED_MOMENTUM
        for prefix in (name.removesuffix(NORM_BUFFERS[2]) for name in counters)
        if len(shape := shapes.get(prefix + NORM_BUFFERS[0], ())) == 1
        and shape == shapes.get(prefix + NORM_BUFFERS[1])
    }
    layout = Layout(layers=tuple(layers), aliases=aliases, norms=norms)
    if not layout.weights:
        raise ConfigError(
            "The model has no floating-point weights, so no tracer fits in it.",
            "VeriFi needs a model whose weights are averaged. Serialised trees are none.",
        )
    return layout


def _matching(arrays: Arrays, patterns: Sequence[str], argument: str) -> Iterator[str]:
    for pattern in patterns:
        if not (names := [name for name in arrays if name == pattern or fnmatchcase(name, pattern)]):
            raise ConfigError(f"In {argument}=, {pattern!r} matches no array.", suggest(pattern, arrays))
        yield from names


def _are_vectors_of_one_layer(arrays: Arrays, names: Sequence[str]) -> bool:
    shapes = {arrays[name].shape for name in names}
    return len(shapes) == 1 and len(shapes.pop()) == 1 and all(is_float(arrays[name]) for name in names)


def _pytorch_norms_in(arrays: Arrays) -> Iterator[tuple[str, str]]:
    """Two vectors and a whole number: the names that they had in the state dict, but for the layer's."""
    names = list(arrays)
    for mean, variance, counter in zip(names, names[1:], names[2:], strict=False):
        is_counter = arrays[counter].dtype.kind == "i" and not arrays[counter].shape
        are_statistics = is_counter and _are_vectors_of_one_layer(arrays, (mean, variance))
        if are_statistics and (arrays[variance] >= 0).all():
            named = (f"norm-{mean}.{name}" for name in NORM_BUFFERS)
            yield from zip((mean, variance, counter), named, strict=True)


def _keras_norms_in(arrays: Arrays) -> Iterator[tuple[str, Role]]:
    """Four vectors whose values could be a scale, a shift, a mean and a variance."""
    names, free_from = list(arrays), 0
    for start in range(len(names) - 3):
        four = names[start : start + 4]
        if start < free_from or not _are_vectors_of_one_layer(arrays, four):
            continue
        scale, shift, _, variance = (arrays[name] for name in four)
        if scale.sum() > 0 and (shift <= 0).any() and (variance >= 0).all() and variance.any():
            free_from = start + 4
            yield four[2], "buffer"
            yield four[3], "variance"
