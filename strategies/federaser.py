"""FedEraser (Liu et al., arXiv 2012.13891): rebuild the model from the first one, at a quarter of the work.

Only every second round is replayed. In it each member trains for half its steps, which gives a direction,
and scales each tensor to the norm that its update had in that round.
"""

from collections.abc import Mapping, Sequence

from ..core.member.rescaling import tensor_norms
from ..core.record import Record
from .method import Job, Method, Round

INTERVAL = 2


class RoundNorms(Record):
    """Records the norm of each trainable tensor, for each update of one round."""

    round: int
    members: dict[str, tuple[float, ...]]


class FedEraser(Method):
    """Replays every second round without the leaver, with short updates that are scaled to stored norms."""

    name = "federaser"
    keeps_history = True
    provable = True

    def remember(self, played: Round) -> None:
        if _is_kept(played.number):
            norms = {update.name: tensor_norms(update.vector, self.loop.layout) for update in played.updates}
            self._put(RoundNorms(round=played.number, members=norms))

    def begin(self, job: Job) -> None:
        # The rewind empties every method's store.
        history = self.store.records("norms", RoundNorms)
        self.loop.rewind(0)
        for kept in history:
            self._put(kept)

    def skips_training(self, job: Job) -> bool:
        return not _is_kept(self.loop.round + 1)

    def target_norms(self, job: Job) -> Mapping[str, Sequence[float]]:
        # A member that takes the leaver's place in a cohort has none, and trains for a whole round.
        kept = self.store.record(f"norms/{self.loop.round + 1}", RoundNorms)
        return kept.members if kept else {}

    def forget(self, leavers: Sequence[str]) -> None:
        for kept in self.store.records("norms", RoundNorms):
            if kept.members.keys() & set(leavers):
                others = {name: norms for name, norms in kept.members.items() if name not in leavers}
                self._put(RoundNorms(round=kept.round, members=others))

    def _put(self, kept: RoundNorms) -> None:
        self.store.put_record(f"norms/{kept.round}", kept)


def _is_kept(number: int) -> bool:
    return (number - 1) % INTERVAL == 0
