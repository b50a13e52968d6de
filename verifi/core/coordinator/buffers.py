"""The server's account of which buffers are free of a leaver, by the rule of `core/buffers.py`."""

import zlib
from collections.abc import Mapping, Sequence

import numpy as np

from ..buffers import Statistics, by_layer, changes_in
from ..case import Case, Phase
from ..layout import NORM_BUFFERS, Layout, Vector
from ..lifecycle import StatisticsKept
from .state import CoordinatorState


class BufferTracker:
    """Keeps what the server needs to know which buffers are free of a leaver, whatever the method does.

    A replay frees all of them, provided that it starts from a model that training alone made, and that
    no method writes to them on the way. A round has a stored checksum while that is so.
    """

    def __init__(self, state: CoordinatorState, layout: Layout) -> None:
        self._state = state
        self._layout = layout
        if not state.position().latest:
            self.record_round(0, state.first(), by_training=True)

    def record_round(self, number: int, model: Vector, *, by_training: bool) -> None:
        if not self._layout.buffers:
            return
        if by_training and (not number or self._checksum_after(number - 1) is not None):
            self._state.store.put_record(f"buffers/{number}", checksum_of_buffers(model, self._layout))
        else:
            self._state.store.drop(f"buffers/{number}")

    def record_rewind(self, to_round: int, model: Vector) -> None:
        if not to_round:
            self.record_round(0, self._state.first(), by_training=True)
        if self._checksum_after(to_round) != checksum_of_buffers(model, self._layout):
            self.record_round(to_round, model, by_training=False)

    def settled(self, model: Vector, cohort: Mapping[str, Statistics] | None, *, robust: bool) -> Vector:
        """A round's model with its frozen weights put back and, from unlearning on, new BatchNorm statistics.

        Those are the cohort's or, if it is empty, the last one's. With None they stay as they are.
        """
        if self._layout.frozen:
            now, before = self._layout.named(model), self._layout.named(self._state.model())
            for name in self._layout.frozen:
                now[name][...] = before[name]
        if not self._layout.norms:
            return model
        self._keep_statistics(cohort or {})
        cases = self._state.cases_in(Phase.UNLEARNING, Phase.CHECKING)
        holding = [case for case in cases if not self.is_replayed(case)]
        self._state.apply(StatisticsKept(statistics_recomputed=cohort is not None), *holding)
        return self._with_kept_statistics(model, robust=robust) if holding and cohort is not None else model

    def _keep_statistics(self, cohort: Mapping[str, Statistics]) -> None:
        """The latest cohort's are kept, since nobody may be there to train when they are needed."""
        if cohort:
            self._state.store.put_arrays("statistics", dict(cohort))

    def forget(self, leavers: Sequence[str]) -> None:
        kept = self._state.store.arrays("statistics") or {}
        if kept.keys() & set(leavers):
            self._state.store.drop("statistics")
            self._keep_statistics({name: each for name, each in kept.items() if name not in leavers})

    def _with_kept_statistics(self, model: Vector, *, robust: bool) -> Vector:
        kept = self._state.store.arrays("statistics") or {}
        members = sorted(kept.keys() & set(self._state.current_members()))
        return with_statistics(
            model, self._state.first(), self._layout, [kept[name] for name in members], robust=robust
        )

    def restart_statistics(self) -> None:
        """Put the first model's back. What is recomputed from those is clean even under a wrong momentum."""
        if self._layout.norms:
            self._state.store.drop("statistics")
            self._state.model.put(self._with_kept_statistics(self._state.model(), robust=False))

    def uncounted_norms(self) -> list[str]:
        """The layers whose statistics have changed without their counter, as InstanceNorm's do."""
        changes = changes_in(self._state.model(), self._state.first(), self._layout)
        uncounted = (prefix for prefix in self._layout.norms or () if changes.batches.get(prefix, 0) <= 0)
        return [
            prefix + NORM_BUFFERS[0] for prefix in uncounted if prefix + NORM_BUFFERS[0] in changes.digests
        ]

    def needing_replay(self) -> list[str]:
        """The buffers that training has changed, and that are no BatchNorm statistics."""
        others = set(self._layout.buffers) - set(self._layout.statistics)
        if not others:
            return []
        changes = changes_in(self._state.model(), self._state.first(), self._layout)
        return [name for name in changes.digests if name in others]

    def statistics_hold(self, case: Case) -> bool:
        """Whether the model's BatchNorm statistics still hold this leaver."""
        return bool(self._layout.norms) and not (case.attempt.statistics_recomputed or self.is_replayed(case))

    def cleared_of(self, case: Case) -> tuple[str, ...]:
        if self.is_replayed(case):
            return self._layout.buffers
        return self._layout.statistics if case.attempt.statistics_recomputed else ()

    def is_replayed(self, case: Case) -> bool:
        """Whether the model was trained again from before this leaver's first round."""
        by_training = self._checksum_after(self._state.position().round) is not None
        return by_training and not self._state.contributed_rounds(case.name)

    def _checksum_after(self, number: int) -> int | None:
        return self._state.store.record(f"buffers/{number}", int)


def checksum_of_buffers(model: Vector, layout: Layout) -> int:
    return zlib.crc32(np.ascontiguousarray(model[layout.weights :], np.float32).data)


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
