"""One run of a wrapped app, as the wrappers of both APIs see it."""

import logging
import math
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from flwr.app import ArrayRecord, Message
from flwr.serverapp import Grid

from ..client.state import is_client_folder
from ..configuration.loading import Overrides
from ..core.errors import StateError, UsageError
from ..core.lifecycle import Position
from ..server.state import ServerState
from ..storage.folder import database_of, lock_folder
from ..transport.flower_runtime import log_to_flower
from .app import App
from .folder import app_arrays, keep_first_model
from .server import AppServer
from .settings import announce, config_for
from .treatment import StrategySnapshot

log = logging.getLogger(__name__)


class Setup:
    """Holds what the wrapper was given. Whatever is wrong with that is refused at once."""

    def __init__(
        self,
        app: App,
        state: str | Path,
        settings: Overrides,
        buffers: Sequence[str],
        variances: Sequence[str],
    ) -> None:
        log_to_flower(among_its_lines=True)
        self.app = app
        self.config, self.treatment, self.app_rounds = config_for(app.strategy, settings)
        if not isinstance(state, str | Path) or not str(state).strip():
            raise UsageError(f"state={state!r} names no folder.", "Give the folder for the server's state.")
        self.folder = Path(state).expanduser().absolute()
        if is_client_folder(self.folder):
            raise UsageError(
                f"{self.folder} is a node's state folder.", "Give the server a folder of its own."
            )
        self.buffers, self.variances = (
            [each] if isinstance(each, str) else list(map(str, each)) for each in (buffers, variances)
        )

    @cached_property
    def snapshot(self) -> StrategySnapshot:
        """From the first run's start, since the app may set attributes after wrapping its strategy."""
        return StrategySnapshot(self.app.strategy)

    def has_members(self) -> bool:
        if not database_of(self.folder, "server").exists():
            return False
        with ServerState(self.folder) as state:
            return bool(state.ever_joined())


class Run:
    """Holds the server's folder from a wrapper's first call to its last, and hands the app its models.

    Where the last call is not known, it holds the folder only during each call.
    """

    def __init__(self, setup: Setup, grid: Grid, initial: ArrayRecord | None, app_rounds: int | None) -> None:
        """Without `initial` arrays, the folder must have a first model."""
        is_sum = setup.treatment.kind == "unwound"
        self._server = AppServer(
            setup.app, setup.config, setup.folder, app_rounds or setup.app_rounds, is_sum=is_sum
        )
        self._handed = [] if initial is None else [_checksum(initial)]
        self._lock: ExitStack | None = None
        self._left_at: Position | None = None
        self._opened = ExitStack()
        self.is_closed = False
        with self._turn(), ExitStack() as opened:
            server = opened.enter_context(self._server)
            self.continues = server.state.layout() is not None
            """Whether the folder had a first model, which then replaces the app's."""
            if initial is not None:
                keep_first_model(server.state, initial, setup.buffers, setup.variances)
            self._announce(setup)
            server.connect(grid, setup.snapshot)
            self._opened = opened.pop_all()

    @property
    def is_trained(self) -> bool:
        """Whether earlier runs have played all of this one's rounds."""
        return self._server.played_before >= (self._server.app_rounds or math.inf)

    def is_last(self, app_round: int) -> bool:
        return app_round == self._server.app_rounds

    def is_past(self, app_round: int) -> bool:
        """Whether an earlier run has gone beyond this round, so that its model is not there to evaluate."""
        return app_round < self._server.played_before and not self.is_last(app_round)

    def has_open_round(self) -> bool:
        return self._server.has_open_round()

    def model(self) -> ArrayRecord:
        arrays = app_arrays(self._server.state, self._server.state.store.vector("published"))
        self._handed.append(_checksum(arrays))
        return arrays

    def newer_model(self) -> ArrayRecord | None:
        """None if the model is the one that the app got last."""
        arrays = self.model()
        return None if self._handed[-2:-1] == self._handed[-1:] else arrays

    def configure_train(self, app_round: int, arrays: ArrayRecord) -> list[Message]:
        with self._turn():
            if _checksum(arrays) not in self._handed:
                raise UsageError(
                    f"The model of round {app_round} is not the one that VeriFi returned.",
                    "Make Unlearning the outermost strategy, and change the model only inside it.",
                )
            return self._server.open_round(app_round)

    def aggregate_train(self, app_round: int, replies: Iterable[Message]) -> tuple[ArrayRecord | None, Any]:
        with self._turn():
            if self.is_past(app_round):
                return self.newer_model() if app_round == 1 else None, None
            has_model, metrics = self._server.close_round(app_round, replies)
            return self.model() if has_model else self.newer_model(), metrics

    def configure_evaluate(self, app_round: int, arrays: ArrayRecord) -> list[Message]:
        with self._turn():
            return [] if self.is_past(app_round) else self._server.evaluator.configure(app_round, arrays)

    def aggregate_evaluate(self, app_round: int, replies: Iterable[Message]) -> Any:
        with self._turn():
            evaluation = (
                None if self.is_past(app_round) else self._server.evaluator.aggregate(app_round, replies)
            )
        return self.noted(evaluation, on_server=False)

    def noted(self, evaluation: Any, *, on_server: bool) -> Any:
        with self._turn():
            self._server.evaluator.note(evaluation, on_server=on_server)
            if evaluation and not self._server.app_rounds:
                self._server.publish(report=False)
        return evaluation

    def finish(self, *, polls: bool = True) -> None:
        """End every case. With `polls`, every member first gets a last chance to give notice."""
        with self._turn():
            self._server.finish() if polls else self._server.settle()

    def close(self) -> None:
        """Write the model, the summary and the report, and let go of the folder."""
        with self._turn():
            self._server.publish(report=True)
        self.abandon()

    def abandon(self) -> None:
        self.is_closed = True
        self._opened.close()
        self._release()

    def _announce(self, setup: Setup) -> None:
        server = self._server
        log.info("The server's state is in %s.", setup.folder)
        if played := server.played_before:
            rest = "only takes notices" if self.is_trained else f"trains on from round {played + 1}"
            log.warning(
                "That folder holds %d of the app's rounds, so this run %s, and ignores the initial model. "
                "To start again, use new folders.",
                *(played, rest),
            )
        announce(setup.app.strategy, server.config, setup.treatment)

    @contextmanager
    def _turn(self) -> Iterator[None]:
        try:
            if self._lock is None:
                self._lock = ExitStack()
                self._lock.enter_context(lock_folder(self._server.folder))
                if self._left_at and self._left_at != self._server.state.position():
                    raise StateError(f"Another run has used {self._server.folder}.", "Run one at a time.")
            yield
        except BaseException:
            self.abandon()
            raise
        if not self._server.app_rounds:
            self._left_at = self._server.state.position()
            self._release()

    def _release(self) -> None:
        if self._lock:
            self._lock.close()
        self._lock = None


def _checksum(arrays: ArrayRecord) -> int:
    checksum = 0
    for array in arrays.values():
        checksum = zlib.crc32(array.data, checksum)
    return checksum
