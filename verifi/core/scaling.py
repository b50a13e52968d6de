"""How far all contributions may be scaled down before an honest case would fail the leaver's own checks."""

from .evidence.overlaps import layers_out_of_line, overlaps_of
from .evidence.proof import LARGEST_SHRINKAGE
from .layout import Layout, Vector, norm

_STEP = 1.1
# Training goes on during the case, and later leavers shrink the model further.
_OVERLAP_MARGIN = 1.1
_SHRINKAGE_MARGIN = 1.5


def checkable_scale(
    wanted: float,
    layout: Layout,
    *,
    first: Vector,
    baseline: Vector,
    leavers: Vector,
    others: Vector,
    largest_norm: float,
) -> float:
    """The wanted factor for the others' contributions, raised as far as need be, and to 1 at most.

    The proof needs a model that is not far smaller than any before it, and the tracer's test one whose
    layers line up with the first model as the baseline's do.
    """
    weights = slice(layout.weights)
    before = overlaps_of(baseline, first, layout)
    largest = _SHRINKAGE_MARGIN * max(largest_norm, norm(baseline[weights]))
    least_norm = largest / LARGEST_SHRINKAGE - norm(first[weights])
    scale = wanted
    while 0 < scale < 1:
        model = baseline.copy()
        model[weights] -= leavers + (1 - scale) * others
        lines_up = not layers_out_of_line(overlaps_of(model, first, layout), before, _OVERLAP_MARGIN)
        if lines_up and norm(model[weights]) >= least_norm:
            return scale
        scale *= _STEP
    return 1
