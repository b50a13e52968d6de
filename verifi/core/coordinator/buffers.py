"""The server's account of which buffers are free of a leaver, by the rule of `core/buffers.py`."""

import zlib

import numpy as np

from ..buffers import changes_in
from ..case import Case, Phase
from ..layout import NORM_BUFFERS, Layout, Vector
from ..lifecycle import StatisticsKept
from ..store import Slot
from .chain import Chain
from .state import CoordinatorState


class BufferTracker:
    """Keeps what the server needs to know which buffers are free of a leaver, whatever the method does.

    A replay frees all of them, provided that it starts from a model that training alone made, and that
    no method writes to them on the way. A round has a stored checksum while that is so.
    """

    def __init__(self, state: CoordinatorState, layout: Layout, chain: Chain) -> None:
        self._state, self._layout, self._chain = state, layout, chain
        self.are_empty = Slot(state.store, "statistics-restarted", bool, False)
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
        self.are_empty.put(None)
        cases = self._state.cases_in(Phase.UNLEARNING, Phase.CHECKING)
        self._state.apply(StatisticsKept(statistics_recomputed=False), *cases)
        if not to_round:
            self.record_round(0, self._state.first(), by_training=True)
        if self._checksum_after(to_round) != checksum_of_buffers(model, self._layout):
            self.record_round(to_round, model, by_training=False)

    def with_frozen_weights(self, model: Vector) -> Vector:
        """For a step that has no proof, and so may have touched them."""
        if self._layout.frozen:
            now, before = self._layout.named(model), self._layout.named(self._state.model())
            for name in self._layout.frozen:
                now[name][...] = before[name]
        return model

    def restart_statistics(self) -> None:
        """Put the first model's back, if they hold anyone who is being unlearned."""
        state, layout = self._state, self._layout
        cases = state.cases_in(Phase.UNLEARNING, Phase.CHECKING) if layout.norms else []
        if not (holding := [case for case in cases if self.statistics_hold(case)]):
            return
        now, first = layout.named(model := state.model()), layout.named(state.first())
        for name in self._chain.arithmetic.root.statistics if not self._chain.flaw else layout.statistics:
            now[name][...] = first[name]
        with state.transaction():
            if not self._chain.flaw:
                self._chain.append(self._chain.link(self._chain.arithmetic.repaired(model), restarts=True))
            state.model.put(model)
            state.apply(StatisticsKept(statistics_recomputed=True), *holding)
            self.are_empty.put(True)

    def needs_refill(self) -> bool:
        """Running averages would lag behind a restart, and behind weights that a case is changing."""
        cases = self._state.cases_in(Phase.UNLEARNING, Phase.CHECKING) if self._layout.norms else ()
        return self.are_empty() or any(not self.is_replayed(case) for case in cases)

    def note_training(self) -> None:
        if self._layout.norms and self.are_empty():
            self.are_empty.put(None)

    def uncounted_norms(self) -> list[str]:
        """The layers whose statistics have changed without their counter, as InstanceNorm's do."""
        changes = changes_in(self._state.model(), self._state.first(), self._layout)
        uncounted = (prefix for prefix in self._layout.norms or () if changes.batches.get(prefix, 0) <= 0)
        return [
            prefix + NORM_BUFFERS[0] for prefix in uncounted if prefix + NORM_BUFFERS[0] in changes.digests
        ]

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


def needing_replay(state: CoordinatorState, layout: Layout) -> list[str]:
    """The buffers that training has changed, and that are no BatchNorm statistics."""
    if not (others := set(layout.buffers) - set(layout.statistics)):
        return []
    return [name for name in changes_in(state.model(), state.first(), layout).digests if name in others]


def checksum_of_buffers(model: Vector, layout: Layout) -> int:
    return zlib.crc32(np.ascontiguousarray(model[layout.weights :], np.float32).data)
