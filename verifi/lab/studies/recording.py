"""Records what a study needs from the messages between a run's server and its clients."""

import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from flwr.app import Message

from ...core.config import Config
from ...core.layout import Vector
from ...core.messages import Calibrate, Greet, Mark, Show, TaskMessage, Train, Work
from ...core.record import partition_name
from ...storage.files import make_folder
from ...transport.flower import MailboxGrid
from ...transport.wire import array_records, from_arrays
from ..intercepting import InterceptingGrid

# The paper's correlations reach this many rounds past unlearning.
KEPT_CHECKS = 10


def kept_model(run_folder: Path, stage: str, round_number: int) -> Vector | None:
    path = _path(run_folder, stage, round_number)
    return np.load(path) if path.exists() else None


def _path(run_folder: Path, stage: str, round_number: int) -> Path:
    # Branches link the files of any folder named `arrays`, instead of copying them.
    return run_folder / "witness" / "arrays" / f"{stage}-{round_number}.npy"


class Cost(NamedTuple):
    """Adds up the clients' work."""

    updates: float = 0
    """A shortened training counts as its fraction of a whole one, and a leaver's last upload as one."""
    moved_bytes: int = 0
    """Of the models that were sent for those updates, and of the updates."""


class RecordingGrid(InterceptingGrid):
    """Saves the models that the leaver receives, times the leaver and the unlearning, and counts its cost.

    Its times mean something only when the clients run in this process, one message at a time.
    """

    def __init__(self, grid: MailboxGrid, config: Config, folder: Path, leaver: str) -> None:
        super().__init__(grid, config)
        self.leaver_seconds = 0.0
        self.unlearning_seconds: tuple[float, float] | None = None
        """CPU and wall-clock time from the first task to the first model after unlearning."""
        self.unlearning_cost: Cost | None = None
        self.judged: tuple[int, Vector] | None = None
        """The round and the model of the leaver's last check, which its verdict is about."""
        self._cost = Cost()
        self._asked: dict[str, Cost] = {}
        self._folder = folder
        self._leaver = leaver
        self._began: tuple[float, float] | None = None
        self._waiting_since = 0.0

    def intercept(self, request: TaskMessage, model: Vector | None, name: str) -> None:
        task, now = request.task, (time.process_time(), time.monotonic())
        if isinstance(task, Greet):
            return
        self._began = self._began or now
        if isinstance(task, Work) and model is not None:
            self._asked[name] = Cost(self._fraction_of(task), model.nbytes)
        elif isinstance(task, Show) and task.stage == "baseline":
            self._cost = Cost()
        elif isinstance(task, Show) and task.stage == "check" and model is not None:
            self.judged = task.round, model
            if not task.index:
                self.unlearning_cost = self._cost
        if isinstance(task, Mark):
            self._keep("marking", task.round - 1, model)
        elif isinstance(task, Show) and task.index <= KEPT_CHECKS:
            self._keep(task.stage, task.round, model)
            if task.stage == "check" and not task.index:
                self.unlearning_seconds = now[0] - self._began[0], now[1] - self._began[1]

    def wait(self, seconds: float) -> None:
        self._waiting_since = time.process_time()
        super().wait(seconds)

    def receive(self, node_id: int, reply: Message) -> bool:
        if self._began and partition_name(node_id) == self._leaver:
            self.leaver_seconds += time.process_time() - self._waiting_since
        asked = self._asked.pop(partition_name(node_id), None)
        if asked and (arrays := array_records(reply).get("arrays")):
            moved = asked.moved_bytes + from_arrays(arrays).nbytes
            self._cost = Cost(self._cost.updates + asked.updates, self._cost.moved_bytes + moved)
        return super().receive(node_id, reply)

    def _fraction_of(self, task: Work) -> float:
        is_short = isinstance(task, Calibrate) or (isinstance(task, Train) and task.target_norms is not None)
        return self.config.unlearning.calibration_share if is_short else 1

    def _keep(self, stage: str, round_number: int, model: Vector | None) -> None:
        path = _path(self._folder, stage, round_number)
        if model is not None and not path.exists():
            make_folder(path.parent)
            np.save(path, model)
