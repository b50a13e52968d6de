"""How the entries of a model that carry no tracer are accounted for: buffers, and frozen weights.

Such a tensor is free of a leaver in one of four ways:

1. It is as it was in the first model.
2. The model was trained again from before the leaver's first round.
3. It belongs to a BatchNorm layer, and was restarted from the first model's after the leaver's last round.
4. It belongs to a BatchNorm layer, and enough later batches have averaged the leaver's away.

A proof shows the first three. Without one, the server signs for the second and third in its claim.
The fourth serves for a claim that lists no buffers.
"""

import hashlib
from collections.abc import Container, Mapping, Sequence

import numpy as np

from .config import Config
from .evidence import old_formats
from .evidence.receipt import Claim
from .layout import NORM_BUFFERS, Layout, Vector
from .record import Record


class BufferChanges(Record):
    """Records how a model's untraced tensors differ from the first model's."""

    digests: dict[str, str]
    """Of each tensor that differs."""
    batches: dict[str, float]
    """How far each BatchNorm layer's counter has risen, under the layer's prefix."""


def changes_in(model: Vector, first_model: Vector, layout: Layout) -> BufferChanges:
    first, digests, batches = layout.named(first_model), {}, {}
    # Every round repairs the model, which may touch a tensor that nobody trains.
    repaired = layout.named(layout.repaired(first_model)) if layout.size > layout.weights else {}
    for layer, values in layout.views(model):
        name = layer.name
        if layer.role == "weight" or any(np.array_equal(values, each[name]) for each in (first, repaired)):
            continue
        digests[name] = hashlib.sha256(values.tobytes()).hexdigest()
        if name.endswith(NORM_BUFFERS[2]) and np.isfinite(count := (values - first[name]).sum()):
            batches[name.removesuffix(NORM_BUFFERS[2])] = float(count)
    return BufferChanges(digests=digests, batches=batches)


def refill(
    update: Vector, model: Vector, layout: Layout, irregular: Container[str], server_lr: float
) -> None:
    """Change an update in place, so that it leads to the statistics of its own batches.

    After k batches a running statistic is r x received + (1 - r) x the batches' own. With momentum m,
    r = (1 - m)^k. Without momentum, and with n batches counted before, r = n / (n + k).
    """
    received, change = layout.named(model), layout.named(update)
    for prefix, momentum in (layout.norms or {}).items():
        mean, variance, counter = (prefix + name for name in NORM_BUFFERS)
        before, batches = max(0, float(received[counter])), max(0, round(float(change[counter])))
        fraction = batches / max(1, before + batches) if momentum is None else 1 - (1 - momentum) ** batches
        if 0 < fraction <= 1 and prefix not in irregular:
            for name in (mean, variance):
                change[name] /= fraction * server_lr


def cleared_by(
    claim: Claim,
    config: Config,
    momenta: Mapping[str, float | None],
    baseline: BufferChanges | None,
    signed: BufferChanges | None,
) -> Container[str] | None:
    """The buffers of the signed model that are free of the leaver. None stands for all of them."""
    if claim.cleared_buffers is not None:
        return claim.cleared_buffers
    # Only an earlier release lists none.
    if old_formats.values_of_method(claim.method)["retrained"]:
        return None
    rounds = claim.closed_at_round - max((claim.notice_round - 1, *claim.marking_rounds))
    decayed, seen = set(), (baseline.batches, signed.batches) if baseline and signed else None
    for prefix, momentum in momenta.items():
        batches = seen[1].get(prefix, 0) - seen[0].get(prefix, 0) if seen else None
        if old_formats.has_decayed(momentum, batches, rounds, claim.notes, config):
            decayed |= {prefix + name for name in NORM_BUFFERS}
    return decayed


def unaccounted(
    tested: BufferChanges,
    cleared: Container[str] | None,
    *,
    signed: BufferChanges | None,
    earlier: Sequence[BufferChanges],
) -> list[str]:
    """The tensors of a tested model that may still hold the leaver.

    `cleared` is about the `signed` model. In any other, only BatchNorm's statistics may differ from those
    of the signed one, and they must not be those of a model that the leaver saw `earlier`.
    """

    held = []
    for name, digest in tested.digests.items():
        # A counter may well come back to an earlier value.
        is_as_signed = (signed and signed.digests.get(name) == digest) or name.endswith(NORM_BUFFERS[2])
        is_later = name.endswith(NORM_BUFFERS) and all(each.digests.get(name) != digest for each in earlier)
        if not ((cleared is None or name in cleared) and (is_as_signed or is_later)):
            held.append(name)
    return held
