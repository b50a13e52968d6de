"""Unwind: take back everything that the leaver ever added, in slices, while the others train on.

Taken back at once, a large contribution can wreck the model, so the others repair each slice. They have
also pushed back against the leaver, and left alone that push would make the model worse on the leaver's
data than one that never saw it. So all contributions are first scaled down, and the others learn again
what they need. The ledger says what there is to take back.

A marking update is far larger than an ordinary one, and so is what the others do about it. Taking back only
the first could wreck the model for good, so the job starts from the round before marking.
"""

import logging
import math
from collections.abc import Collection, Sequence

from ..core.config import UnlearningConfig
from ..core.coordinator.budget import rounds_to_relearn
from ..core.coordinator.ledger import Ledger
from ..core.evidence.chain import SMALLEST_SCALE
from ..core.layout import Vector, dot
from ..core.record import Record
from .method import GiveWay, Job, Loop, Method, Round

log = logging.getLogger(__name__)

# A higher weight brings the loss on a leaver's own class down further, and leaves more to learn again.
LEAST_PUSHBACK = 0.02
PUSHBACK_WEIGHT = 10
_OUTDATED_BY = "outdated-by"


def scale_for(leavers: Vector, others: Vector) -> float:
    """From the pushback: the fraction of the others' sum that only cancels the leavers' contributions."""
    size = dot(others, others)
    pushback = -dot(leavers, others) / size if size else 0
    return max(SMALLEST_SCALE, 1 / (1 + PUSHBACK_WEIGHT * pushback)) if pushback > LEAST_PUSHBACK else 1


def sums_of(ledger: Ledger, leavers: Collection[str]) -> tuple[Vector, Vector]:
    """Of the leavers' contributions, and of the others'."""
    return ledger.total(leavers), ledger.total(set(ledger.names()) - set(leavers))


def share_of(leavers: Vector, others: Vector) -> float:
    """Their part of the way from the first model to the current one. All members' parts add up to 1."""
    size = dot(total := leavers + others, total)
    return min(1, max(0, dot(leavers, total) / size)) if size else 0


def undone_by(scale: float, leavers: Vector, others: Vector) -> float:
    """The fraction of the model's learning that goes with the leavers, and with that scale."""
    return 1 - scale * (1 - share_of(leavers, others))


def outdate_ledger(method: Method) -> None:
    """For a method that changes the other members' contributions. It holds until a replay from round 0.

    Subtracting one of them as it was booked would then leave some of it, or its mirror image.
    """
    method.loop.store(Unwind.name).put_record(_OUTDATED_BY, method.name)


class _Steps(Record):
    after: int
    """The round that the first slice follows."""
    slices: int
    scale: float = 1
    undone: float = 0


class Unwind(Method):
    """Subtracts a leaver's contribution in slices."""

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

    def remember(self, played: Round) -> None:
        if self.loop.round == self.loop.marking_began_after() and not self.store.has("unmarked/model"):
            self.ledger.save("unmarked")
            self.store.put_vector("unmarked/model", self.loop.model())
            self.store.put_record("unmarked/round", self.loop.round)

    def begin(self, job: Job) -> None:
        loop = self.loop
        if not self._is_exact():
            loop.note(
                f"Under {self.rule.name} the leaver had no exact contribution, so unwind was approximate."
            )
        if (unmarked := self.store.record("unmarked/round", int)) is not None:
            loop.rewind(unmarked, self.store.vector("unmarked/model"))
            self.ledger.restore("unmarked")
        leavers, others = sums_of(self.ledger, job.leavers)
        wanted = 1 if self._only_subtracts() else scale_for(leavers, others)
        scale = loop.checkable_scale(wanted, leavers, others)
        undone, slices = undone_by(scale, leavers, others), self.settings.slices
        if not self._only_subtracts() and slices == UnlearningConfig().slices:
            slices = min(slices, math.ceil(rounds_to_relearn(undone, loop.config, loop.round) / 3))
        self.store.put_record("steps", _Steps(after=loop.round, slices=slices, scale=scale, undone=undone))

    def undone(self, job: Job) -> float:
        return self._steps(job).undone

    def prepare(self, job: Job) -> None:
        if earlier := self.loop.store(Unwind.name).record(_OUTDATED_BY, str):
            raise GiveWay(
                "rt", f"an earlier case by {earlier} changed what the leaver had added to the model"
            )

    def correct(self, job: Job, played: Round) -> Vector:
        step, steps = played.step.copy(), self._steps(job)
        weights, left = step[: self.loop.layout.weights], steps.after + steps.slices - self.loop.round
        if self.loop.round == steps.after and steps.scale < 1:
            weights -= self.ledger.scale(steps.scale)
        # A slice is at least one such part of what is left. Thick ones first leave time for repair.
        most_parts = steps.slices if self._only_subtracts() else max(3, steps.slices // 3)
        for leaver in job.leavers if left > 0 else ():
            weights -= self.ledger.take(leaver, min(most_parts, left))
        return step

    def review(self, job: Job) -> bool:
        steps = self._steps(job)
        return self.loop.round >= steps.after + steps.slices

    def forget(self, leavers: Sequence[str]) -> None:
        # An earlier release kept the model from before the job, as "attempt".
        for checkpoint in ("unmarked", "attempt"):
            self.store.drop(checkpoint)
            self.ledger.discard(checkpoint)
        self.store.drop("steps")

    def _only_subtracts(self) -> bool:
        """In equal slices, since the sums need not add up to the model."""
        return not (self.provable and self.loop.needs.is_sum)

    def _is_exact(self) -> bool:
        return self.rule.exact_shares or self.loop.needs.is_sum

    def _steps(self, job: Job) -> _Steps:
        """A job that an earlier release began goes on with the slices that it has left."""
        earlier = _Steps(after=job.began_after, slices=self.store.record("attempt/slices", int) or 1)
        return self.store.record("steps", _Steps) or earlier
