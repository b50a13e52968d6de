"""What the wrapper was given: a strategy, a folder and settings. Whatever is wrong is refused at once."""

import logging
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord
from flwr.server.strategy import Strategy as LegacyStrategy
from flwr.serverapp.strategy import Strategy

from ..client.state import is_client_folder
from ..configuration.loading import Overrides, Setting, build_config, parse_overrides, spelled
from ..core.config import APP_SETTINGS, FLOWER_APP, Config
from ..core.coordinator.methods import LAST_RESORT
from ..core.errors import ConfigError, UsageError
from ..core.record import few_of
from ..server.membership import require_app_method
from ..server.state import ServerState
from ..storage.folder import database_of
from ..storage.own_files import require_own_folder
from ..strategies.registry import METHODS
from ..transport.flower_runtime import log_to_flower
from .snapshot import Snapshot
from .treatment import nested, treatment_of

log = logging.getLogger(__name__)

_DEFAULTS = {
    "data.source": FLOWER_APP,
    "federation.clients": 1,
    "federation.per_round": 1,
    "federation.rounds": 1,
    "federation.weighting": "samples",
    "federation.max_samples": 2**31,
    "unlearning.enabled_at": 0,
    "unlearning.marking_rounds": 0,
}


class Setup:
    """Holds the wrapper's arguments, checked, and what the app's loop last passed, for a case's rounds."""

    def __init__(self, strategy: Any, state: str | Path, settings: Overrides, *patterns: Any) -> None:
        """`patterns` are those of buffers, and those of variances."""
        if not isinstance(strategy, Strategy | LegacyStrategy):
            raise UsageError(
                f"Unlearning cannot wrap {strategy!r:.80}.", "Pass a Flower strategy, such as FedAvg()."
            )
        log_to_flower(among_its_lines=True)
        self.strategy, self._name, self.treatment = strategy, type(strategy).__name__, treatment_of(strategy)
        if self.treatment.kind == "refused":
            raise ConfigError(
                f"VeriFi cannot wrap {self._name}: {self.treatment.reason}.",
                "docs/flower-app.md lists the strategies that work.",
            )
        used = _with_an_effect(parse_overrides(settings))
        self.config = self._config_of(used)
        has_rounds = any(spelled(each.key) == "federation.rounds" for each in used)
        self.last_round = self.config.federation.rounds if has_rounds else None
        if not isinstance(state, str | Path) or not str(state).strip():
            raise UsageError(f"state={state!r} names no folder.", "Give the folder for the server's state.")
        self.folder = Path(state).expanduser().absolute()
        if is_client_folder(self.folder):
            raise UsageError(
                f"{self.folder} is a node's state folder.", "Give the server a folder of its own."
            )
        require_own_folder(self.folder, "server")
        self.patterns = [[each] if isinstance(each, str) else list(map(str, each)) for each in patterns]
        self.hooks: Any = strategy
        """Those of the Message API, which a legacy strategy has in a translation."""
        self.timeout: float | None = 3600
        self.train_config = ConfigRecord()
        self.evaluate_config: ConfigRecord | None = None
        self.evaluate_fn: Callable[[int, ArrayRecord], Any] | None = None
        self.changes: Any = None
        self.saved: object = None
        """The strategy's `Memory` leaves these for the next run in this process."""

    @property
    def weighted_by(self) -> str:
        """The metric of a reply that the strategy weighs it by."""
        keys = (each.weighted_by_key for each in nested(self.hooks) if hasattr(each, "weighted_by_key"))
        return next(keys, "num-examples")

    @cached_property
    def snapshot(self) -> Snapshot:
        """From the first run's start, since the app may set attributes after wrapping its strategy."""
        return Snapshot(self.strategy)

    def has_members(self) -> bool:
        if not database_of(self.folder, "server").exists():
            return False
        with ServerState(self.folder) as state:
            return bool(state.ever_joined())

    def announce(self, played: int, only_takes_notices: bool, other_arrays: str | None) -> None:
        log.info("The server's state is in %s.", self.folder)
        if played:
            rest = "only takes notices" if only_takes_notices else f"trains on from round {played + 1}"
            log.warning(
                "That folder holds %d of the app's rounds, so this run %s, and ignores the initial model. "
                "To start again, use new folders.",
                *(played, rest),
            )
        if not (method := METHODS[self.config.method]).unlearns:
            log.warning(
                "Under the method %s, a leaver only stops taking part. Nothing is unlearned.", method.name
            )
        elif self.treatment.kind == "retrained":
            log.warning(
                "Under %s no member has a contribution to take out, since %s. When one leaves, the model is "
                "retrained from the start (rt)%s.",
                *(
                    self._name,
                    self.treatment.reason,
                    "" if self.treatment.proven_as else ", and the leaver gets no proof",
                ),
            )
        elif method.starts_over or other_arrays:
            log.info("When a member leaves, the model is retrained from the start (rt).")
        else:
            log.info(
                "A member that leaves is unwound. Every round checks that %s took a weighted mean.",
                self._name,
            )

    def _config_of(self, settings: Sequence[Setting]) -> Config:
        is_sum = self.treatment.kind == "unwound"
        rule = {"federation.aggregation": "fedavg" if is_sum else f"flower-{self._name}"}
        given = [*parse_overrides(_DEFAULTS | rule), *settings]
        config = build_config(given)
        require_app_method(config.method)
        if METHODS[config.method].needs_ledger and not is_sum:
            return build_config([*given, *parse_overrides({"unlearning.method": LAST_RESORT})])
        return config


def _with_an_effect(settings: Sequence[Setting]) -> list[Setting]:
    # A mistake is refused, even in a setting that would have had none.
    build_config([*parse_overrides(_DEFAULTS | {"federation.clients": 2**31}), *settings])
    if ignored := [each.key for each in settings if spelled(each.key) not in APP_SETTINGS]:
        log.warning("The app decides this by itself, so it has no effect here: %s.", few_of(ignored))
    return [each for each in settings if each.key not in ignored]
