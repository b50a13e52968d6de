"""Unwind: take back everything that the leaver ever added, in slices, while the others train on.

Taken back at once, a large contribution can wreck the model. In slices, the others repair each
small step. The ledger says what there is to take back.
"""

import logging
from collections.abc import Sequence

from ..core.layout import Vector
from ..core.ledger import Ledger
from .method import GiveWay, Job, Loop, Method, Round

log = logging.getLogger(__name__)

THINNINGS = 2
"""How often the slices are halved before `rt` takes over."""


class Unwind(Method):
    """Subtracts a leaver's contribution, and goes back to thinner slices if that damages the model."""

    name = "unwind"
    keeps_history = True
    provable = True
    # Only for the weights is an update known to add to the model, whatever the model held.
    retrains_for_buffers = True

    def attach(self, loop: Loop) -> None:
        super().attach(loop)
        # Where there is no proof, the loop keeps no ledger. A subclass may book in a way of its own.
        self._own_ledger = Ledger(self.shelf, loop.layout.weights)
        self.ledger = (self.provable and loop.ledger) or self._own_ledger
        if self.ledger is self._own_ledger and loop.ledger and not self.ledger.names():
            # A subclass has taken over from the built-in method, under its name.
            for name in loop.ledger.names():
                self.ledger.put(name, loop.ledger.contribution(name))
        if not self._is_exact():
            log.warning(
                "Under %s no client has an exact contribution, so unwind is approximate.", self.rule.name
            )

    def remember(self, played: Round) -> None:
        if not played.updates or self.ledger is not self._own_ledger:
            return
        if (training := self.loop.config.training.in_round(played.number)).weight_decay:
            cohort = ((update.samples, update.weight) for update in played.updates)
            self.ledger.decay(cohort, training, self.rule.settings.server_lr)
        for name, term in self.rule.shares(played.updates):
            self.ledger.add(name, term)

    def begin(self, job: Job) -> None:
        if not self._is_exact():
            self.loop.note(
                f"Under {self.rule.name} the leaver had no exact contribution, so unwind was approximate."
            )
        self.ledger.save("attempt")
        self.shelf.put_vector("attempt/model", self.loop.model())
        self.shelf.put_record("attempt/slices", self.settings.slices)

    def correct(self, job: Job, played: Round) -> Vector:
        slices_left = max(1, job.began_after + self._slices() - self.loop.round)
        step = played.step.copy()
        for leaver in job.leavers:
            step[: self.loop.layout.weights] -= self.ledger.take(leaver, slices_left)
        return step

    def review(self, job: Job) -> bool:
        if self.loop.round > job.began_after and self.loop.is_damaged():
            self._go_back(job)
        return self.loop.round >= job.began_after + self._slices()

    def forget(self, leavers: Sequence[str]) -> None:
        self.shelf.drop("attempt")
        self.ledger.discard("attempt")
        for leaver in leavers:
            self._own_ledger.drop(leaver)

    def sum_of(self, name: str) -> Vector:
        return self.ledger.contribution(name)

    def set_sum(self, name: str, total: Vector) -> None:
        self.ledger.put(name, total)

    def _go_back(self, job: Job) -> None:
        slices = 2 * self._slices()
        if slices > self.settings.slices * 2**THINNINGS:
            raise GiveWay("rt", "even thin slices damaged the model")
        self.loop.note(f"The model got worse, so unwind went back and used {slices} slices.")
        self.loop.rewind(job.began_after, self.shelf.vector("attempt/model"))
        self.ledger.restore("attempt")
        self.shelf.put_record("attempt/slices", slices)

    def _is_exact(self) -> bool:
        return self.rule.exact_shares or self.rule.provable

    def _slices(self) -> int:
        return self.shelf.required("attempt/slices", int)
