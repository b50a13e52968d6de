"""`bn`, BadNets: the backdoor of Gu et al., as Sommer et al. use it to verify machine unlearning."""

import torch

from .marker import Arrays, Bench, SampleMarker, as_marks, count_of


class Backdoor(SampleMarker):
    """Teach the model that a secret patch in a corner means the target class."""

    metric = "accuracy"
    forgetting = "lowers"
    warning = "The bn marker plants a backdoor in the model that every member receives."
    fewest_samples = 10
    reach = 0.4

    def unsuitable(self, bench: Bench) -> str | None:
        schema, target = bench.data.schema, bench.config.marking.target_class
        is_image = len(schema.shape) in (2, 3) and schema.kind != "table"
        if not is_image or not bench.data.train.inputs(torch.arange(1)).is_floating_point():
            return f"A patch needs images or spectrograms, not {schema.kind} data of shape {schema.shape}."
        height, width = schema.shape[-2:]
        if (side := patch_side(bench)) >= min(height, width):
            return f"A patch of side {side} does not fit in a corner of {height} x {width} samples."
        if target >= len(schema.classes):
            return f"marking.target_class is {target}, but the classes are 0 to {len(schema.classes) - 1}."
        if (others := int((bench.data.train.labels != target).sum())) < self.fewest_samples:
            return (
                f"It needs {self.fewest_samples} samples outside the class {schema.classes[target]!r}, "
                f"and this client has {others}."
            )
        return None

    def choose(self, bench: Bench, history: Arrays) -> Arrays:
        own, marking = bench.data.train, bench.config.marking
        # A sample of the target class would count as a success with no backdoor at all.
        others = (own.labels != marking.target_class).nonzero()[:, 0]
        count = min(count_of(bench, marking.patched_share, self.fewest_samples), marking.most_marks)
        inputs = own.inputs(others[torch.randperm(len(others))[:count]]).clone()
        side = patch_side(bench)
        black, white = bench.data.schema.value_range or (float(inputs.min()), float(inputs.max()))
        # Half black and half white, in a pattern of this leaver's own.
        patch = torch.where(torch.randperm(side * side) % 2 == 0, white, black).reshape(side, side).float()
        inputs[..., -side:, -side:] = patch.lerp(inputs[..., -side:, -side:], marking.transparency)
        return as_marks(inputs, torch.full((len(inputs),), marking.target_class))

    def took_hold(self, unmarked: float, marked: float) -> bool:
        return marked - unmarked >= 0.3

    def is_complete(self, unmarked: float, marked: float) -> bool:
        return marked == 1 and self.took_hold(unmarked, marked)


def patch_side(bench: Bench) -> int:
    """By default, the line through the paper's two sizes."""
    shorter = min(bench.data.schema.shape[-2:])
    return bench.config.marking.patch_size or round(5 + (shorter - 32) * (25 - 5) / (224 - 32))
