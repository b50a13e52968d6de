"""What the wrappers of both APIs share."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flwr.app import ArrayRecord
from flwr.serverapp import Grid

from ..core.errors import UsageError

# The server is imported on use, since a SuperNode imports this file for every message.
if TYPE_CHECKING:
    from .server import Run


class Wrapper:
    """Lets the app go on using its strategy's attributes, and keeps the run that is under way."""

    _run: "Run | None" = None

    def __init__(
        self,
        strategy: Any,
        state: str | Path,
        settings: Mapping[str, Any] | None = None,
        *,
        buffers: Sequence[str] = (),
        variances: Sequence[str] = (),
    ) -> None:
        from .setup import Setup

        if isinstance(strategy, Wrapper):
            raise UsageError("This strategy is wrapped already.", "Use Unlearning once.")
        self.strategy, self._setup = strategy, Setup(strategy, state, settings or {}, buffers, variances)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "strategy":
            raise AttributeError(name)
        return getattr(self.strategy, name)

    def __setattr__(self, name: str, value: object) -> None:
        is_own = name.startswith("_") or name == "strategy" or hasattr(type(self), name)
        is_forwarded = "strategy" in vars(self) and not is_own
        setattr(self.strategy, name, value) if is_forwarded else object.__setattr__(self, name, value)

    def _begin(
        self, grid: Grid, initial: ArrayRecord | None, last: int | None, *, in_phases: bool = True
    ) -> "Run":
        from .server import Run

        self._run = Run(self._setup, grid, initial, last, self._run if in_phases else None)
        return self._run

    def _live_run(self) -> "Run | None":
        return self._run if self._run and not self._run.is_closed else None

    def _run_for(self, step: str) -> "Run":
        if run := self._live_run():
            return run
        raise UsageError(
            f"aggregate_{step} came before configure_{step}.", "VeriFi must see a round's messages."
        )
