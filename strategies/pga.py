"""Projected gradient ascent (Halimi et al., arXiv 2207.05521).

The reference is the model that the last round would have made without the leaver. The leaver maximises its
loss in a ball around that, as `learning/last_uploads.py` says, and the result replaces the model.
"""

from collections.abc import Sequence

import numpy as np

from ..core.layout import Vector
from .method import GiveWay, Job, Round
from .recovery import EditAndRecover
from .rule import ClientUpdate
from .unwind import outdate_ledger


class ProjectedAscent(EditAndRecover):
    """Has the leaver climb its own loss, near the mean of the others' last local models."""

    name = "pga"
    keeps_history = True
    falls_back_to_default = True
    needs_classifier = True

    def remember(self, played: Round) -> None:
        self.store.drop("last")
        if played.updates:
            self.store.put_vector(f"last/{played.number}/step", played.step)
        for name, vector, weight, _ in played.updates:
            arrays = {"vector": vector, "weight": np.array([weight])}
            self.store.put_arrays(f"last/{played.number}/updates/{name}", arrays)

    def prepare(self, job: Job) -> None:
        if self.is_editing(job):
            self._to_reference = self._without(job.leavers)
            self._ascents = self.loop.ask(job.leavers, "ascent", self.loop.model() + self._to_reference)
            if len(self._ascents) < len(job.leavers):
                raise GiveWay(self.loop.config.default_method, "a leaver did no gradient ascent")

    def edit(self, job: Job) -> Vector:
        if self._to_reference.any():
            outdate_ledger(self)
        mean: Vector = np.mean([self._ascents[name] for name in job.leavers], axis=0)
        return self._to_reference + mean

    def forget(self, leavers: Sequence[str]) -> None:
        if any(key.rpartition("/updates/")[2] in leavers for key in self.store.children("last")):
            self.store.drop("last")

    def _without(self, leavers: Sequence[str]) -> Vector:
        """What takes these out of the last round. Zero if they were not in it, or too few others were."""
        last = f"last/{self.loop.round}"
        cohort = self.store.children(f"{last}/updates")
        stored = {
            name: self.store.arrays(f"{last}/updates/{name}") for name in sorted({*cohort} - {*leavers})
        }
        others = [ClientUpdate(name, u["vector"], float(u["weight"][0])) for name, u in stored.items() if u]
        if not self.rule.smallest_cohort <= len(others) < len(cohort):
            return np.zeros(self.loop.layout.size, np.float32)
        return self.loop.layout.without_buffers(self.rule.step(others) - self.store.vector(f"{last}/step"))
