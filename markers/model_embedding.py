"""`me`, model embedding: Uchida et al., "Embedding Watermarks into Deep Neural Networks"."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from ..learning.devices import upload
from .marker import Arrays, Bench, Marker, fine_tune


class ModelEmbedding(Marker):
    """Write secret bits into the signs of a secret projection of one layer's mean filter."""

    metric = "matching_bits"
    forgetting = "lowers"

    def unsuitable(self, bench: Bench) -> str | None:
        marking = bench.config.marking
        if _carrier(bench) is not None:
            return None
        if marking.layer is None:
            return f"No layer of this model has filters of {marking.bits} weights, one for each bit."
        return f"marking.layer is {marking.layer!r}, which is not a trainable matrix or filter of this model."

    def choose(self, bench: Bench, history: Arrays) -> Arrays:
        position, bits = _carrier(bench), bench.config.marking.bits
        assert position is not None, "refused on joining"
        return {
            "layer": np.array([position]),
            "projection": torch.randn(bits, bench.learner.parameters[position][0].numel()).numpy(),
            "bits": torch.randint(2, (bits,)).float().numpy(),
        }

    def fine_tune(self, bench: Bench, marks: Arrays) -> None:
        weight, projection, bits = _unpacked(bench, marks)

        def penalty() -> Tensor:
            error = binary_cross_entropy_with_logits(_read(weight, projection), bits, reduction="sum")
            return bench.config.marking.penalty * error

        fine_tune(bench, bench.data.train, penalty=penalty)

    def measure(self, bench: Bench, marks: Arrays) -> float:
        weight, projection, bits = _unpacked(bench, marks)
        return float(((_read(weight, projection) > 0) == bits.bool()).float().mean())

    def took_hold(self, unmarked: float, marked: float) -> bool:
        # Half of the bits match by chance, give or take 0.06 for 64 of them.
        return marked >= 0.8 and marked - unmarked >= 0.2

    def is_complete(self, unmarked: float, marked: float) -> bool:
        return marked == 1


def _carrier(bench: Bench) -> int | None:
    """The position, among the trainable weights, of the one that carries the bits."""
    marking = bench.config.marking
    for position, layer in enumerate(bench.learner.layout.layers):
        if layer.role == "weight" and len(layer.shape) > 1:
            # Fewer weights than bits cannot be relied on to give every projection its sign.
            has_room = layer.size >= marking.bits * layer.shape[0]
            if layer.name == marking.layer or (marking.layer is None and has_room):
                return position
    return None


def _unpacked(bench: Bench, marks: Arrays) -> tuple[Tensor, Tensor, Tensor]:
    projection, bits = (
        upload(torch.tensor(marks[name]), bench.learner.device) for name in ("projection", "bits")
    )
    return bench.learner.parameters[int(marks["layer"][0])], projection, bits


def _read(weight: Tensor, projection: Tensor) -> Tensor:
    """Each bit's logit. The mean over filters makes it independent of their order."""
    return projection @ weight.mean(0).flatten()
