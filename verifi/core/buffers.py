"""How the entries of a model that carry no tracer are accounted for: buffers, and frozen weights.

Such a tensor is free of a leaver in one of four ways:

1. It is as it was in the first model.
2. The model was trained again from before the leaver's first round.
3. It belongs to a BatchNorm layer, and was recomputed from other members' batches alone.
4. It belongs to a BatchNorm layer, and enough later batches have averaged the leaver's away.

The leaver sees the first for itself. The server signs for the second and third in its claim. The fourth
serves for a claim that lists no buffers.
"""

import hashlib
import zlib
from collections.abc import Container, Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from .config import Config
from .coordinator.state import CoordinatorState
from .evidence.receipt import Claim
from .layout import NORM_BUFFERS, Layout, Vector
from .lifecycle import Case
from .record import Record

NO_TRAINING_NOTE = "Too few members were there, so some rounds had no training."

DECAYED = 0.05
"""The most of a leaver's statistics that may be left, if they have decayed as slowly as they can."""

Statistics = NDArray[np.float64]
"""For each BatchNorm layer in turn: a weight, a number of batches, their means and their variances."""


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


def statistics_in(update: Vector, model: Vector, layout: Layout, weight: float) -> Statistics:
    """The statistics of the batches behind one update, with nothing left of the model that it began from.

    After k batches a running statistic is r x received + (1 - r) x the batches' own. With momentum m,
    r = (1 - m)^k. Without momentum, and with n batches counted before, r = n / (n + k).
    """
    received, change = layout.named(model), layout.named(update)
    parts: list[Sequence[float] | NDArray[np.floating]] = []
    for (mean, variance, counter), momentum in _norms(layout):
        before, batches = max(0, float(received[counter])), max(0, round(float(change[counter])))
        fraction = batches / max(1, before + batches) if momentum is None else 1 - (1 - momentum) ** batches
        parts.append([weight * fraction, batches])
        parts += [
            received[name] + change[name].astype(np.float64) / (fraction or 1) for name in (mean, variance)
        ]
    return np.concatenate(parts, dtype=np.float64)


def by_layer(statistics: Statistics, layout: Layout) -> dict[str, Statistics]:
    sizes = {layer.name: layer.size for layer in layout.layers}
    ends = np.cumsum([2 + 2 * sizes[mean] for (mean, _, _), _ in _norms(layout)])
    return dict(zip(layout.norms or (), np.split(statistics, ends[:-1]), strict=True))


def with_statistics(
    model: Vector, first_model: Vector, layout: Layout, members: Sequence[Statistics], *, robust: bool
) -> Vector:
    """The model with these members' statistics alone. A layer that none of them has trained starts again."""
    result = model.copy()
    tensors, first = layout.named(result), layout.named(first_model)
    layers = [by_layer(each, layout) for each in members]
    for prefix in layout.norms or ():
        mean, variance, counter = (prefix + name for name in NORM_BUFFERS)
        rows = np.array([each[prefix] for each in layers if each[prefix][0] > 0])
        for name in (mean, variance, counter):
            tensors[name][...] = first[name]
        if len(rows):
            merged = np.median(rows, axis=0) if robust else np.average(rows, axis=0, weights=rows[:, 0])
            tensors[counter] += merged[1]
            tensors[mean][...], tensors[variance][...] = merged[2:].reshape(2, -1)
    return layout.repaired(result)


def cleared_by(
    claim: Claim,
    config: Config,
    norms: Mapping[str, float | None],
    baseline: BufferChanges | None,
    signed: BufferChanges | None,
) -> Container[str] | None:
    """The buffers of the signed model that are free of the leaver. None stands for all of them."""
    if claim.cleared_buffers is not None:
        return claim.cleared_buffers
    if claim.method == "rt":
        return None
    federation = config.federation
    rounds = claim.closed_at_round - max((claim.notice_round - 1, *claim.marking_rounds))
    if NO_TRAINING_NOTE in claim.notes or rounds < 1 or federation.server_lr != 1:
        return ()
    decayed = set()
    for prefix, momentum in norms.items():
        least = mean = float(config.training.epochs)
        if baseline and signed:
            mean = (signed.batches.get(prefix, 0) - baseline.batches.get(prefix, 0)) / rounds
        if momentum and 0 < momentum <= 1 and mean >= least:
            # The slowest decay for that mean: one member has all the batches that the others can spare.
            others, keep = federation.per_round - 1, 1 - momentum
            most = mean + others * (mean - least)
            if ((others * keep**least + keep**most) / (others + 1)) ** rounds <= DECAYED:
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

    def is_as_signed_or_later(name: str, digest: str) -> bool:
        # A counter may well come back to an earlier value.
        if (signed and signed.digests.get(name) == digest) or name.endswith(NORM_BUFFERS[2]):
            return True
        return name.endswith(NORM_BUFFERS) and all(each.digests.get(name) != digest for each in earlier)

    return [
        name
        for name, digest in tested.digests.items()
        if not ((cleared is None or name in cleared) and is_as_signed_or_later(name, digest))
    ]


def _norms(layout: Layout) -> Iterator[tuple[list[str], float | None]]:
    for prefix, momentum in (layout.norms or {}).items():
        yield [prefix + name for name in NORM_BUFFERS], momentum


class BufferTracker:
    """Keeps what the server needs to know which buffers are free of a leaver, whatever the method does.

    A replay frees all of them, provided that it starts from a model that training alone made, and that
    no method writes to them on the way. A round has a stored checksum while that is so.
    """

    def __init__(self, state: CoordinatorState, layout: Layout) -> None:
        self._state = state
        self._layout = layout
        position, config = state.position(), state.config()
        if not position.latest:
            self.record_round(0, state.store.vector("first"), by_training=True)
        elif layout.buffers and self._checksum_after(0) is None and config and config.method == "rt":
            # An earlier release kept no checksums, and may be in the middle of a replay.
            state.store.put_record(f"buffers/{position.round}", self._checksum(state.store.vector("model")))

    def record_round(self, number: int, model: Vector, *, by_training: bool) -> None:
        if not self._layout.buffers:
            return
        if by_training and (not number or self._checksum_after(number - 1) is not None):
            self._state.store.put_record(f"buffers/{number}", self._checksum(model))
        else:
            self._state.store.drop(f"buffers/{number}")

    def record_rewind(self, to_round: int, model: Vector) -> None:
        if not to_round:
            self.record_round(0, self._state.store.vector("first"), by_training=True)
        if self._checksum_after(to_round) != self._checksum(model):
            self.record_round(to_round, model, by_training=False)

    def keep_statistics(self, cohort: Mapping[str, Statistics]) -> None:
        """The latest cohort's are kept, since nobody may be there to train when they are needed."""
        if cohort:
            self._state.store.put_arrays("statistics", dict(cohort))

    def forget(self, leavers: Sequence[str]) -> None:
        kept = self._state.store.arrays("statistics") or {}
        if kept.keys() & set(leavers):
            self._state.store.drop("statistics")
            self.keep_statistics({name: each for name, each in kept.items() if name not in leavers})

    def with_statistics_of(self, cohort: Mapping[str, Statistics], model: Vector, *, robust: bool) -> Vector:
        """The model with the statistics of this cohort or, if it is empty, of the last one that trained."""
        kept = cohort or self._state.store.arrays("statistics") or {}
        members = sorted(kept.keys() & set(self._state.current_members()))
        first = self._state.store.vector("first")
        return with_statistics(model, first, self._layout, [kept[name] for name in members], robust=robust)

    def restart_statistics(self) -> None:
        """Put the first model's back. What is recomputed from those is clean even under a wrong momentum."""
        if self._layout.norms:
            self._state.store.drop("statistics")
            model = self.with_statistics_of({}, self._state.store.vector("model"), robust=False)
            self._state.store.put_vector("model", model)

    def uncounted_norms(self) -> list[str]:
        """The layers whose statistics have changed without their counter, as InstanceNorm's do."""
        model, first = (self._state.store.vector(key) for key in ("model", "first"))
        changes = changes_in(model, first, self._layout)
        uncounted = (prefix for prefix in self._layout.norms or () if changes.batches.get(prefix, 0) <= 0)
        return [
            prefix + NORM_BUFFERS[0] for prefix in uncounted if prefix + NORM_BUFFERS[0] in changes.digests
        ]

    def needing_replay(self) -> list[str]:
        """The buffers that training has changed, and that are no BatchNorm statistics."""
        others = set(self._layout.buffers) - set(self._layout.statistics)
        if not others:
            return []
        model, first = (self._state.store.vector(key) for key in ("model", "first"))
        return [name for name in changes_in(model, first, self._layout).digests if name in others]

    def statistics_hold(self, case: Case) -> bool:
        """Whether the model's BatchNorm statistics still hold this leaver."""
        return bool(self._layout.norms) and not (case.statistics_recomputed or self.is_replayed(case))

    def cleared_of(self, case: Case) -> tuple[str, ...]:
        if self.is_replayed(case):
            return self._layout.buffers
        return self._layout.statistics if case.statistics_recomputed else ()

    def is_replayed(self, case: Case) -> bool:
        """Whether the model was trained again from before this leaver's first round."""
        by_training = self._checksum_after(self._state.position().round) is not None
        return by_training and not self._state.contributed_rounds(case.name)

    def _checksum_after(self, number: int) -> int | None:
        return self._state.store.record(f"buffers/{number}", int)

    def _checksum(self, model: Vector) -> int:
        return zlib.crc32(np.ascontiguousarray(model[self._layout.weights :], np.float32).data)
