"""Which of the app's rounds this run plays."""

from typing import NamedTuple

from ..core.config import UnlearningConfig


class Plan(NamedTuple):
    """Says how far the app's loop goes, and how far earlier runs on the same folder got."""

    last: int | None
    """None in a loop of the user's own."""
    played_before: int = 0

    @property
    def remaining(self) -> int:
        return max(0, (self.last or 0) - self.played_before)

    @property
    def only_takes_notices(self) -> bool:
        return self.last is not None and not self.remaining

    def case_length(self) -> dict[str, int]:
        """Default settings in proportion to the training, up to the usual ones.

        A model that trains on for much longer than before is too noisy to be compared with its baseline.
        """
        if self.last is None:
            return {}
        rounds, usual = max(self.last, self.played_before), UnlearningConfig()
        return {
            "slices": min(usual.slices, max(1, rounds // 6)),
            "checking_rounds": min(usual.checking_rounds, max(1, rounds // 10)),
        }

    def is_played(self, app_round: int) -> bool:
        return app_round <= self.played_before

    def is_skipped(self, app_round: int) -> bool:
        """Whether the stored model is a later round's, so that there is nothing to evaluate either."""
        return app_round < self.played_before and app_round != self.last

    def may_be_last(self, app_round: int) -> bool:
        return self.last is None or app_round >= self.last
