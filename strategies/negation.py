"""NoT (Khalil et al., arXiv 2503.05657): multiply the first layer's weights by -1.

That needs nothing from the leaver, and removes nothing either: a second flip would undo it.
"""

import numpy as np

from ..core.layout import Vector
from .method import Job
from .recovery import EditAndRecover
from .unwind import outdate_ledger


class Negation(EditAndRecover):
    """Flips the sign of the first layer's weights."""

    name = "negation"
    only_negates = True

    def edit(self, job: Job) -> Vector:
        outdate_ledger(self)
        layout, model = self.loop.layout, self.loop.model()
        trainable = [layer for layer in layout.layers if layer.role == "weight"]
        # A bias, a gain or a class token may come before the first matrix or kernel.
        first = next((each for each in trainable if each.size > max(each.shape, default=1)), trainable[0])
        step = np.zeros_like(model)
        layout.named(step)[first.name][...] = -2 * layout.named(model)[first.name]
        return step
