"""Scale-to-unlearn (Gao et al., 2022), in one step.

The leaver's update u becomes alpha u, and every other client's becomes beta (anchor - w), where the
anchor is the model at which unlearning was enabled. With ten clients a round, the model moves 90% of
the way back to it.
"""

from collections.abc import Sequence

import numpy as np

from ..core.layout import Vector
from .method import Job, Method, Round
from .rule import ClientUpdate
from .unwind import outdate_ledger


class ScaleToUnlearn(Method):
    """Scales the leaver's update down, and moves the model back towards an anchor."""

    name = "s2u"
    keeps_history = True
    pauses_training = True

    def remember(self, played: Round) -> None:
        enabled_at = self.loop.enabled_at
        if enabled_at is not None and played.number > enabled_at and not self.store.has("anchor"):
            self.store.put_vector("anchor", self.loop.model())

    def prepare(self, job: Job) -> None:
        self._uploads = self.loop.ask(job.leavers, "update")

    def correct(self, job: Job, played: Round) -> Vector:
        if self._uploads.keys() != set(job.leavers):
            self.loop.note("A last update did not come, and was taken as zero.")
        outdate_ledger(self)
        back = self.settings.beta * (self.store.vector("anchor") - self.loop.model())
        zero = np.zeros_like(back)
        own = [
            ClientUpdate(name, self.settings.alpha * self._uploads.get(name, zero)) for name in job.leavers
        ]
        others = [ClientUpdate("", back)] * max(1, self.loop.cohort_size - len(own))
        return self.rule.step(own + others)

    def forget(self, leavers: Sequence[str]) -> None:
        # The old anchor holds these leavers, and the next rollback would bring them back.
        if self.store.has("anchor"):
            self.store.put_vector("anchor", self.loop.model())

    def still_stored(self, leaver: str) -> list[str]:
        kept = "The model as it was when unlearning ended, which is the anchor for the next leaver."
        return [kept] if self.store.has("anchor") else []
