"""Which of the app's rounds this run plays."""

from typing import NamedTuple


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

    def is_played(self, app_round: int) -> bool:
        return app_round <= self.played_before

    def is_skipped(self, app_round: int) -> bool:
        """Whether the stored model is a later round's, so that there is nothing to evaluate either."""
        return app_round < self.played_before and app_round != self.last

    def may_be_last(self, app_round: int) -> bool:
        return self.last is None or app_round >= self.last
