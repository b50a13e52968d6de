"""What the wrappers of both APIs share."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .run import Run


class Wrapper:
    """Lets the app go on using its strategy's attributes, and keeps the run that is under way."""

    strategy: Any
    _run: "Run | None" = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "strategy":
            raise AttributeError(name)
        return getattr(self.strategy, name)

    def __setattr__(self, name: str, value: object) -> None:
        is_own = (
            name.startswith("_")
            or name == "strategy"
            or hasattr(type(self), name)
            or "strategy" not in vars(self)
        )
        object.__setattr__(self, name, value) if is_own else setattr(self.strategy, name, value)

    def _live_run(self) -> "Run | None":
        return self._run if self._run and not self._run.is_closed else None
