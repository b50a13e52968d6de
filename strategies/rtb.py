"""Retraining from a breakpoint (Gao et al., 2022): replay from a stored checkpoint.

By default that is the model before the leaver's first round, and the result equals `rt`'s. With
`rounds_back` it is a recent one, and the leaver's earlier rounds stay in the model.
"""

from collections.abc import Sequence

from ..core.config import Config
from .method import Job, Method, Round


class RetrainFromBreakpoint(Method):
    """Retrains without the leaver, from a stored checkpoint."""

    name = "rtb"
    keeps_history = True
    provable = True
    replays = True

    def is_provable(self, config: Config) -> bool:
        return self.provable and not config.unlearning.rounds_back

    def remember(self, played: Round) -> None:
        before, window = played.number - 1, self.settings.rounds_back
        if before and (window or any(self._is_new(update.name, played) for update in played.updates)):
            self.store.put_vector(f"checkpoint/{before}", self.loop.model())
        if window:
            self.store.drop(f"checkpoint/{before - window}")

    def begin(self, job: Job) -> None:
        exact = self._last_round_without(job.leavers)
        if exact >= job.began_after:
            return
        wanted = job.began_after - self.settings.rounds_back if self.settings.rounds_back else exact
        start = max((number for number in self._checkpoints() if number <= wanted), default=0)
        self.loop.rewind(start, self.store.vector(f"checkpoint/{start}") if start else None)
        self._drop_after(start)
        if start > exact:
            self.loop.note(f"The replay began after round {start}: earlier contributions were not removed.")

    def forget(self, leavers: Sequence[str]) -> None:
        # After an exact replay the leavers are in no cohort, and every checkpoint is free of them.
        self._drop_after(self._last_round_without(leavers))

    def _is_new(self, name: str, played: Round) -> bool:
        return self.loop.first_sampled(name) in (None, played.number)

    def _last_round_without(self, leavers: Sequence[str]) -> int:
        firsts = map(self.loop.first_sampled, leavers)
        return min((first - 1 for first in firsts if first), default=self.loop.round)

    def _checkpoints(self) -> list[int]:
        return [int(number) for number in self.store.children("checkpoint")]

    def _drop_after(self, last: int) -> None:
        for number in self._checkpoints():
            if number > last:
                self.store.drop(f"checkpoint/{number}")
