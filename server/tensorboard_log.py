"""Writes TensorBoard's event files from the rounds that a server has stored, anew at each start.

The folder itself is the run of every round as it was first played. A replay has old round numbers, which
would fold that curve back on itself, so each replay is a run of its own beside it.
"""

import logging
import os
import tempfile
import time
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from ..core.errors import StateError, UsageError
from ..core.evidence.signing import fingerprint
from ..storage.files import cannot_write
from .metric_names import MetricNames, everyone_in
from .state import ServerState

log = logging.getLogger(__name__)

_FILES = "events.out.tfevents.*.verifi-*"
_RETRY_SECONDS = 30


class TensorBoardLog:
    """Writes each round's figures once. After a failure, it writes them all again."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._retry_at: float | None = None
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            why = "it is a file" if folder.is_file() else error.strerror
            raise StateError(
                f"Cannot write TensorBoard's files in {folder}: {why}.",
                "Give --tensorboard a folder that you can write to.",
            ) from error

    def follow(self, state: ServerState) -> None:
        self._state = state
        self._suffix = f"verifi-{fingerprint(state.signing_key().public)[:16]}"
        if any(not path.name.endswith(self._suffix) for path in self._folder.glob(_FILES)):
            raise UsageError(
                f"{self._folder} holds the rounds of another federation.",
                "Give --tensorboard a folder for each, or empty this one.",
            )
        try:
            self._begin()
        except OSError as error:
            raise cannot_write(self._folder, error) from error

    def update(self) -> None:
        """Never stops the server: the rounds are in its database, and can be written at any time."""
        try:
            if self._retry_at is None:
                self._add_news()
            elif time.monotonic() >= self._retry_at:
                self._begin()
                self._retry_at = None
        except OSError as error:
            if self._retry_at is None:
                log.warning("%s TensorBoard's files are behind.", cannot_write(self._folder, error).cause)
            self._retry_at = time.monotonic() + _RETRY_SECONDS

    def _begin(self) -> None:
        for path in (*self._folder.glob(_FILES), *self._folder.glob(f"replay-*/{_FILES}")):
            if path.name.endswith(self._suffix):
                # Emptied, since TensorBoard's Python loader stalls for good at a file that has gone.
                path.write_bytes(b"")
        # A new name, since a TensorBoard that is running reads on from where it was in an old one.
        self._file_name = f"events.out.tfevents.{time.time():.6f}.{self._suffix}"
        self._names = MetricNames()
        self._begun: set[Path] = set()
        self._last, self._run, self._highest = (0, 0), self._folder, 0
        self._written: set[str] = set()
        # The folder's own file says whose it is.
        self._append()
        self._add_news()

    def _add_news(self) -> None:
        """The rounds since the last call, and what has been measured of the last one since."""
        records, cases = self._state.history(self._last), self._state.cases(settled_too=True)
        if any(each.metrics for each in records):
            self._names.hide(everyone_in(self._state))
        for each in records:
            if (each.generation, each.round) != self._last:
                is_replayed = each.round <= self._highest
                self._run = self._folder / f"replay-{each.generation}" if is_replayed else self._folder
                self._last, self._highest = (each.generation, each.round), max(self._highest, each.round)
                self._written.clear()
            figures = {
                "accuracy": each.accuracy,
                "loss": each.loss,
                **{f"task/{name}": value for name, value in self._names.admit(each).items()},
                "round/updates": each.updates,
                "round/step_norm": each.step_length,
                "round/seconds": each.seconds,
            }
            if self._run == self._folder:
                begun = (case for case in cases if case.notice_round <= each.round)
                figures["round/open_cases"] = sum(
                    c.is_open or each.round <= (c.attempt.closed_at or 0) for c in begun
                )
            new = {tag for tag, value in figures.items() if value is not None} - self._written
            self._written |= new
            values = [Summary.Value(tag=tag, simple_value=figures[tag]) for tag in sorted(new)]
            self._append(Event(step=each.round, summary=Summary(value=values)))

    def _append(self, *events: Event) -> None:
        if is_new := self._run not in self._begun:
            self._run.mkdir(parents=True, exist_ok=True)
            self._begun.add(self._run)
            # At a START, a TensorBoard that is running drops what it has read of this run.
            start = Event(session_log=SessionLog(status=SessionLog.START))
            events = Event(file_version="brain.Event:2"), start, *events
        # The library's other writers fail on a thread of their own. "r+" notices a file that was deleted.
        with (self._run / self._file_name).open("wb" if is_new else "r+b") as file:
            file.seek(0, os.SEEK_END)
            for event in events:
                event.wall_time = time.time()
                RecordWriter(file).write(event.SerializeToString())
