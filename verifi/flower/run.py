"""One run of a wrapped app, as the wrappers of both APIs see it."""

import logging
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from flwr.app import ArrayRecord, Message
from flwr.serverapp import Grid

from ..core.errors import StateError, UsageError
from ..core.lifecycle import Position
from ..storage.folder import lock_folder
from .folder import app_arrays, keep_first_model
from .plan import Plan, planned
from .server import AppServer
from .setup import Setup

log = logging.getLogger(__name__)


class Run:
    """Holds the server's folder from a wrapper's first call to its last, and hands the app its models.

    Where the last call is not known, it holds the folder only during each call.
    """

    def __init__(
        self,
        setup: Setup,
        grid: Grid,
        initial: ArrayRecord | None,
        last_round: int | None,
        *,
        resumes: bool = True,
    ) -> None:
        """Without `initial` arrays, the folder must have a first model."""
        last_round = setup.last_round if last_round is None else last_round
        self._folder, self.plan = setup.folder, Plan(last_round)
        self._latest = None if initial is None else _checksum(initial)
        self._known = {self._latest}
        self._lock: ExitStack | None = None
        self._left_at: Position | None = None
        self._opened = ExitStack()
        self.is_closed = False
        with self._turn(), ExitStack() as opened:
            config, self.plan = planned(setup.config, setup.folder, last_round, resumes=resumes)
            self._server = AppServer(setup.app, config, setup.folder, self.plan)
            self._state = state = opened.enter_context(self._server.driver).state
            self.has_stored_model = state.layout() is not None
            vector = (
                None if initial is None else keep_first_model(state, initial, setup.buffers, setup.variances)
            )
            setup.announce(self.plan)
            self._server.connect(grid, setup.snapshot, vector if state.position().round and resumes else None)
            self._opened = opened.pop_all()

    def has_open_round(self) -> bool:
        return self._server.rounds.exchange is not None

    def handed_last(self, arrays: ArrayRecord) -> bool:
        return _checksum(arrays) == self._latest

    def hand_over(self) -> ArrayRecord:
        """The published model, which the app may then bring to its next round."""
        arrays = app_arrays(self._state, self._state.published())
        self._latest = _checksum(arrays)
        self._known.add(self._latest)
        return arrays

    def hand_over_if_changed(self) -> ArrayRecord | None:
        before, arrays = self._latest, self.hand_over()
        return None if self._latest == before else arrays

    def configure_train(self, app_round: int, arrays: ArrayRecord) -> list[Message]:
        with self._turn():
            if _checksum(arrays) not in self._known:
                raise UsageError(
                    f"The model of round {app_round} is not the one that VeriFi returned.",
                    "Make Unlearning the outermost strategy, and change the model only inside it.",
                )
            return self._server.open_round(app_round)

    def aggregate_train(self, app_round: int, replies: Iterable[Message]) -> tuple[ArrayRecord | None, Any]:
        with self._turn():
            if self.plan.is_skipped(app_round):
                return self.hand_over_if_changed() if app_round == 1 else None, None
            has_model, metrics = self._server.close_round(app_round, replies)
            return self.hand_over() if has_model else self.hand_over_if_changed(), metrics

    def configure_evaluate(self, app_round: int, arrays: ArrayRecord) -> list[Message]:
        with self._turn():
            return (
                []
                if self.plan.is_skipped(app_round)
                else self._server.evaluation.configure(app_round, arrays)
            )

    def aggregate_evaluate(self, app_round: int, replies: Iterable[Message]) -> Any:
        if self.plan.is_skipped(app_round):
            return None
        with self._turn():
            evaluation = self._server.evaluation.aggregate(app_round, replies)
        self.record(evaluation, on_server=False)
        return evaluation

    def record(self, evaluation: Any, *, on_server: bool) -> None:
        with self._turn():
            self._server.evaluation.note(evaluation, on_server=on_server)
            if evaluation and self.plan.last is None:
                self._server.driver.publish(report=False)

    def end_cases(self) -> None:
        with self._turn():
            self._server.end_cases()

    def take_last_notices(self) -> None:
        """Poll every member once more, and end every case."""
        with self._turn():
            self._server.take_last_notices()

    def finish(self) -> None:
        """Write the model, the summary and the report, and close."""
        with self._turn():
            self._server.driver.publish(report=True)
        self.close()

    def close(self) -> None:
        self.is_closed = True
        self._opened.close()
        self._unlock()

    @contextmanager
    def _turn(self) -> Iterator[None]:
        try:
            if self._lock is None:
                self._lock = ExitStack()
                self._lock.enter_context(lock_folder(self._folder))
                if self._left_at and self._left_at != self._state.position():
                    raise StateError(f"Another run has used {self._folder}.", "Run one at a time.")
            yield
        except BaseException:
            self.close()
            raise
        if self.plan.last is None:
            self._left_at = self._state.position()
            self._unlock()

    def _unlock(self) -> None:
        if self._lock:
            self._lock.close()
        self._lock = None


def _checksum(arrays: ArrayRecord) -> int:
    checksum = 0
    for array in arrays.values():
        checksum = zlib.crc32(array.data, checksum)
    return checksum
