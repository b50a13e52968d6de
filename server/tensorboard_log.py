"""Keeps TensorBoard's event files in step with the rounds that a server has stored.

The folder itself is the run of every round as it was first played. A replay has old round numbers, which
would fold that curve back on itself, so each replay is a run of its own beside it.
"""

import logging
import os
import tempfile
import time
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from ..core.errors import StateError, UsageError
from ..core.evidence.signing import fingerprint
from ..storage.files import cannot_write
from .metric_names import MetricNames, everyone_in
from .state import ServerState

log = logging.getLogger(__name__)

Scalars = dict[str, float]
"""By tag."""
Steps = dict[int, Scalars]

_FILES = "events.out.tfevents.*.verifi-*"
_RETRY_SECONDS = 30


class TensorBoardLog:
    """Writes each round's figures once. What a kill or a full disk left out is written later."""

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
        """Begins with the rounds that the files lack."""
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
                self._write(self._news())
            elif time.monotonic() >= self._retry_at:
                self._begin()
                self._retry_at = None
        except OSError as error:
            if self._retry_at is None:
                log.warning("%s TensorBoard's files are behind.", cannot_write(self._folder, error).cause)
            self._retry_at = time.monotonic() + _RETRY_SECONDS

    def _begin(self) -> None:
        self._names = MetricNames()
        self._runs: dict[Path, _RunWriter] = {}
        self._last, self._last_run, self._highest = (0, 0), self._folder, 0
        news = self._news()
        # The folder's own file says whose it is. A replay's may be left from a history that was lost.
        for folder in (self._folder, *{path.parent for path in self._folder.glob(f"replay-*/{_FILES}")}):
            news.setdefault(folder, {})
        self._write(news)

    def _news(self) -> dict[Path, Steps]:
        """By run: the rounds since the last call, and the last one again, as it may have been measured."""
        runs: dict[Path, Steps] = defaultdict(dict)
        records, cases = self._state.history(self._last), self._state.cases(settled_too=True)
        if any(each.metrics for each in records):
            self._names.hide(everyone_in(self._state))
        for each in records:
            if (each.generation, each.round) != self._last:
                is_replayed = each.round <= self._highest
                self._last_run = self._folder / f"replay-{each.generation}" if is_replayed else self._folder
                self._last, self._highest = (each.generation, each.round), max(self._highest, each.round)
            figures = {
                "accuracy": each.accuracy,
                "loss": each.loss,
                **{f"task/{name}": value for name, value in self._names.admit(each).items()},
                "round/updates": each.updates,
                "round/step_norm": each.step_length,
                "round/seconds": each.seconds,
            }
            if self._last_run == self._folder:
                begun = (case for case in cases if case.notice_round <= each.round)
                figures["round/open_cases"] = sum(
                    c.is_open or each.round <= (c.closed_at or 0) for c in begun
                )
            runs[self._last_run][each.round] = {
                tag: _as_stored(value) for tag, value in figures.items() if value is not None
            }
        return runs

    def _write(self, news: Mapping[Path, Steps]) -> None:
        for folder, steps in news.items():
            if folder not in self._runs:
                self._runs[folder] = _RunWriter(folder, self._suffix, steps)
            self._runs[folder].add(steps)


class _RunWriter:
    """Appends to one of TensorBoard's runs. Unlike the library's own writer, it holds nothing back."""

    def __init__(self, folder: Path, suffix: str, steps: Steps) -> None:
        """`steps` is all that the run should hold. Older files may hold more, as after a restore."""
        folder.mkdir(parents=True, exist_ok=True)
        older = sorted(folder.glob(_FILES))
        held = _read(older)
        differing = (step for step in held.keys() | steps.keys() if held.get(step) != steps.get(step))
        start = min(differing, default=max(held, default=0) + 1)
        self._step = start - 1
        self._tags = set(held.get(self._step, ()))
        # TensorBoard reads files in the order of their names, and a clock may have been set back.
        stamp = max([int(time.time()), *(_stamp_of(path) + 1 for path in older)])
        self._path = folder / f"events.out.tfevents.{stamp:010}.{suffix}"
        self._path.touch()
        # At a START, TensorBoard drops what it has read of that step and later ones.
        restart = Event(step=start, session_log=SessionLog(status=SessionLog.START))
        self._append([Event(file_version="brain.Event:2"), restart])

    def add(self, steps: Steps) -> None:
        events = []
        for step, scalars in steps.items():
            if step > self._step:
                self._step, self._tags = step, set()
            if step == self._step and (tags := [tag for tag in scalars if tag not in self._tags]):
                values = [Summary.Value(tag=tag, simple_value=scalars[tag]) for tag in tags]
                events.append(Event(step=step, summary=Summary(value=values)))
                self._tags.update(tags)
        self._append(events)

    def _append(self, events: list[Event]) -> None:
        # Opened each time, and never created here, so that a file that was deleted is noticed.
        with self._path.open("r+b") as file:
            file.seek(0, os.SEEK_END)
            for event in events:
                event.wall_time = time.time()
                RecordWriter(file).write(event.SerializeToString())


def _read(paths: list[Path]) -> Steps:
    """As TensorBoard does. Its loader stops at a record that a kill has cut short."""
    steps: Steps = {}
    for event in (event for path in paths for event in LegacyEventFileLoader(str(path)).Load()):
        if event.HasField("session_log"):
            steps = {step: scalars for step, scalars in steps.items() if step < event.step}
        for value in event.summary.value:
            steps.setdefault(event.step, {})[value.tag] = value.simple_value
    return steps


def _stamp_of(path: Path) -> int:
    stamp = path.name.split(".")[3]
    return int(stamp) if stamp.isdecimal() else 0


def _as_stored(value: float) -> float:
    """Events hold float32, and a step's norm may be beyond its range."""
    with np.errstate(over="ignore"):
        return float(np.float32(value))
