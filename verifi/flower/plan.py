"""Which of the app's rounds this run plays."""

from pathlib import Path
from typing import NamedTuple

from ..core.config import FLOWER_APP, Config, UnlearningConfig
from ..core.errors import UsageError
from ..server.state import ServerState
from ..storage.folder import database_of
from .folder import app_round_of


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


def planned(config: Config, folder: Path, last_round: int | None, *, resumes: bool) -> tuple[Config, Plan]:
    """With the settings that follow from it. Unless it `resumes`, the app's rounds are all new ones."""
    stored, latest, played, is_busy = None, 0, 0, False
    if database_of(folder, "server").exists():
        with ServerState(folder) as state:
            stored, latest, is_busy = state.config(), state.position().latest, state.is_busy()
            played = app_round_of(state, latest) if resumes else 0
    if stored and stored.data.source != FLOWER_APP:
        raise UsageError(f"{folder} holds a federation of `verifi server`.", "Use a new folder.")
    plan = Plan(last_round, played)
    rounds = latest + plan.remaining if plan.remaining else (stored or config).federation.rounds
    defaults = plan.case_length()
    if stored and is_busy:
        defaults = stored.unlearning.model_dump(include={"slices", "checking_rounds"})
    unset = {key: defaults[key] for key in defaults.keys() - config.unlearning.model_fields_set}
    federation = config.federation.model_copy(update={"rounds": rounds})
    return config.model_copy(
        update={"federation": federation, "unlearning": config.unlearning.model_copy(update=unset)}
    ), plan
