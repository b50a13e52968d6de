"""Unwind: take back everything that the leaver ever added, in slices, while the others train on.

Taken back at once, a large contribution can wreck the model, so the others repair each slice. They have
also pushed back against the leaver, and left alone that push would make the model worse on the leaver's
data than one that never saw it. So all contributions are first scaled down, and the others learn again
what they need. The ledger says what there is to take back.
"""

import logging
from collections.abc import Sequence

from ..core.config import UnlearningConfig
from ..core.coordinator.ledger import Ledger
from ..core.evidence.chain import SMALLEST_SCALE
from ..core.layout import Vector, dot
from .method import GiveWay, Job, Loop, Method, Round

log = logging.getLogger(__name__)

THINNINGS = 2
"""How often `unlearning.slices` is doubled before `rt` takes over."""
# A higher weight brings the loss on a leaver's own class down further, and leaves more to learn again.
LEAST_PUSHBACK = 0.02
PUSHBACK_WEIGHT = 6
_OUTDATED_BY = "outdated-by"


def scale_for(leavers: Vector, others: Vector) -> float:
    """From the pushback: the fraction of the others' sum that only cancels the leavers' contributions."""
    size = dot(others, others)
    pushback = -dot(leavers, others) / size if size else 0
    return max(SMALLEST_SCALE, 1 / (1 + PUSHBACK_WEIGHT * pushback)) if pushback > LEAST_PUSHBACK else 1


def outdate_ledger(method: Method) -> None:
    """For a method that changes the other members' contributions. It holds until a replay from round 0.

    Subtracting one of them as it was booked would then leave some of it, or its mirror image.
    """
    method.loop.store(Unwind.name).put_record(_OUTDATED_BY, method.name)


class Unwind(Method):
    """Subtracts a leaver's contribution, and goes back to thinner slices if that damages the model."""

    name = "unwind"
    keeps_history = True
    needs_ledger = True
    provable = True
    runs_in_apps = True
    # Only for the weights is an update known to add to the model, whatever the model held.
    retrains_for_buffers = True

    def attach(self, loop: Loop) -> None:
        super().attach(loop)
        if not self._is_exact():
            log.warning(
                "Under %s no client has an exact contribution, so unwind is approximate.", self.rule.name
            )

    @property
    def ledger(self) -> Ledger:
        ledger = self.loop.ledger
        assert ledger
        return ledger

    def begin(self, job: Job) -> None:
        if not self._is_exact():
            self.loop.note(
                f"Under {self.rule.name} the leaver had no exact contribution, so unwind was approximate."
            )
        slices = self.settings.slices
        if not self._only_subtracts() and slices == UnlearningConfig().slices:
            slices = min(slices, max(2, job.began_after // 10))
        self.ledger.save("attempt")
        self.store.put_vector("attempt/model", self.loop.model())
        self.store.put_record("attempt/slices", slices)

    def prepare(self, job: Job) -> None:
        if earlier := self.loop.store(Unwind.name).record(_OUTDATED_BY, str):
            raise GiveWay(
                "rt", f"an earlier case by {earlier} changed what the leaver had added to the model"
            )

    def correct(self, job: Job, played: Round) -> Vector:
        step = played.step.copy()
        weights = step[: self.loop.layout.weights]
        if self.loop.round == job.began_after and (scale := self._scale(job)) < 1:
            weights -= self.ledger.scale(scale)
        parts = max(1, min(self._most_parts(), job.began_after + self._slices() - self.loop.round))
        for leaver in job.leavers:
            weights -= self.ledger.take(leaver, parts)
        return step

    def review(self, job: Job) -> bool:
        is_over = self.loop.round >= job.began_after + self._slices()
        is_judged = is_over or (self._only_subtracts() and self.loop.round > job.began_after)
        if is_judged and self.loop.is_damaged():
            self._go_back(job)
            return False
        return is_over

    def forget(self, leavers: Sequence[str]) -> None:
        self.store.drop("attempt")
        self.ledger.discard("attempt")

    def _scale(self, job: Job) -> float:
        if self._only_subtracts():
            return 1
        leavers = self.ledger.total(job.leavers)
        others = self.ledger.total(set(self.ledger.names()) - set(job.leavers))
        return self.loop.checkable_scale(scale_for(leavers, others), leavers, others)

    def _most_parts(self) -> int:
        """A slice is at least one such part of what is left. Thick ones first leave time for repair."""
        return self._slices() if self._only_subtracts() else max(3, self._slices() // 3)

    def _go_back(self, job: Job) -> None:
        slices = max(2 * self._slices(), self.settings.slices)
        if slices > self.settings.slices * 2**THINNINGS:
            raise GiveWay("rt", "even thin slices damaged the model")
        self.loop.note(f"The model got worse, so unwind went back and used {slices} slices.")
        self.loop.rewind(job.began_after, self.store.vector("attempt/model"))
        self.ledger.restore("attempt")
        self.store.put_record("attempt/slices", slices)

    def _only_subtracts(self) -> bool:
        """In equal slices, since the sums need not add up to the model."""
        return not (self.provable and self.loop.needs.is_sum)

    def _is_exact(self) -> bool:
        return self.rule.exact_shares or self.loop.needs.is_sum

    def _slices(self) -> int:
        return self.store.required("attempt/slices", int)
