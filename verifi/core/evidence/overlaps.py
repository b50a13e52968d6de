"""Whether a model's layers line up with the first model's. A leaver tests that, and a server plans for it."""

from ..layout import Layout, Vector, dot

LARGE_LAYER = 1000
OVERLAP_RANGE = (0.7, 1.4)


def overlaps_of(model: Vector, first_model: Vector, layout: Layout) -> dict[str, float]:
    """The dot product of the two in each large layer."""
    pairs = zip(layout.views(model), layout.views(first_model), strict=True)
    layers = [
        (layer, now, first) for (layer, now), (_, first) in pairs if layer.role == "weight" and first.any()
    ]
    # A model with no large layer is held to its largest.
    large = min(LARGE_LAYER, max((layer.size for layer, _, _ in layers), default=0))
    return {layer.name: dot(now, first) for layer, now, first in layers if layer.size >= large}


def layers_out_of_line(after: dict[str, float], before: dict[str, float], margin: float = 1) -> list[str]:
    """Those whose overlap with the first model has changed too much. A margin above 1 narrows the range."""
    low, high = OVERLAP_RANGE[0] * margin, OVERLAP_RANGE[1] / margin
    return [layer for layer, was in before.items() if was > 0 and not low <= after[layer] / was <= high]
