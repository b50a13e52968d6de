"""Calibrated gradient subtraction (Gao et al., 2022, after Liu et al.'s FedEraser).

No update is stored, only each round's step and the norm of every layer of every update. The old
round's other members train briefly, their fresh updates are scaled to the stored norms, and
whatever these leave unexplained of the stored step is taken for the leaver's update.
"""

from collections.abc import Sequence

import numpy as np

from ..core.layout import Vector
from ..core.record import Record
from .method import Job, Round
from .subtraction import Subtraction


class UpdateNorms(Record):
    """Records what is kept of one update: its fraction of the cohort's weight, and each layer's norm."""

    share: float
    lengths: tuple[float, ...]


class CalibratedSubtraction(Subtraction):
    """Subtracts estimates of a leaver's updates, made from the other members' fresh ones."""

    name = "cgs"
    keeps_history = True
    subtracts_calibrations = True

    def remember(self, played: Round) -> None:
        if played.updates:
            total = sum(update.weight for update in played.updates)
            kept = {
                u.name: UpdateNorms(share=u.weight / total, lengths=self._norms(u.vector))
                for u in played.updates
            }
            self.store.put_vector(f"step/{played.number}", self.loop.layout.without_buffers(played.step))
            self.store.put_record(f"seats/{played.number}", kept)

    def prepare(self, job: Job) -> None:
        others = {name for number in self.due(job).values() for name in self._kept(number)}
        self._fresh = self.loop.ask(others, "calibration")

    def update_of(self, leaver: str, round_number: int) -> Vector:
        kept = self._kept(round_number)
        unexplained = self.store.vector(f"step/{round_number}") / self.rule.settings.server_lr
        for name in sorted(kept.keys() & self._fresh.keys()):
            unexplained -= kept[name].share * self._calibrated(self._fresh[name], kept[name])
        return unexplained / kept[leaver].share

    def forget(self, leavers: Sequence[str]) -> None:
        for number in {number for leaver in leavers for number in self.loop.rounds_of(leaver)}:
            kept = {name: norms for name, norms in self._kept(number).items() if name not in leavers}
            self.store.put_record(f"seats/{number}", kept)
            if not kept:
                self.store.drop(f"step/{number}")

    def still_stored(self, leaver: str) -> list[str]:
        count = len(self.loop.rounds_of(leaver))
        text = (
            f"The global steps of its {count} rounds, which hold its updates: cgs needs them for the others."
        )
        return [text] if count else []

    def _kept(self, round_number: int) -> dict[str, UpdateNorms]:
        return self.store.record(f"seats/{round_number}", dict[str, UpdateNorms]) or {}

    def _norms(self, update: Vector) -> tuple[float, ...]:
        views = self.loop.layout.views(update)
        return tuple(float(np.sqrt(np.square(values, dtype=np.float64).sum())) for _, values in views)

    def _calibrated(self, fresh: Vector, norms: UpdateNorms) -> Vector:
        scaled = fresh.copy()
        layers = zip(self.loop.layout.views(scaled), self._norms(fresh), norms.lengths, strict=True)
        for (_, values), now, stored in layers:
            values *= stored / now if now else 0
        return scaled
