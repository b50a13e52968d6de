"""Records what a study needs of a run while it plays: some of its models, its cost and its times."""

import time
from pathlib import Path

import numpy as np
from flwr.app import Message

from ...core.layout import Vector
from ...core.messages import Calibrate, Greet, Mark, Show, TaskMessage, Train, Work
from ...core.record import partition_name
from ...server.state import ServerState
from ...storage.files import make_folder
from ...transport.wire import array_records, from_arrays, unpack
from .plan import Run
from .results import Measurements

# The paper's correlations reach this many rounds past unlearning.
KEPT_CHECKS = 10


class Recorder:
    """Watches a run. Its times mean something only when the clients run in this process, one at a time."""

    def __init__(self, run: Run, folder: Path) -> None:
        self.run, self.folder = run, folder
        self.equal_round = run.config.federation.rounds
        """The last that any method plays. A run's own last round would favour the slow methods, since in
        every round the model gains accuracy and marks fade."""
        self.equal: Vector | None = None
        self.judged: Vector | None = None
        """The model of the leaver's last check, which its verdict is about."""
        self.judged_round: int | None = None
        self.cost: Measurements = dict.fromkeys(("client_updates", "moved_bytes"))
        self.times: Measurements = dict.fromkeys(("unlearning_cpu_seconds", "unlearning_wall_seconds"))
        """From the first task to the first model after unlearning."""
        self.leaver_seconds = 0.0
        self._updates, self._bytes = 0.0, 0
        self._asked: dict[int, tuple[float, int]] = {}
        self._began: tuple[float, float] | None = None

    def shown(self, stage: str, round_number: int) -> Vector | None:
        """A model that the leaver received, also in the shared rounds."""
        path = self._path(stage, round_number)
        return np.load(path) if path.exists() else None

    def after_round(self, state: ServerState) -> bool:
        """Whether it is the equal round. If a method rewinds and comes by again, the later model counts."""
        for case in state.cases(settled_too=True):
            if case.attempt.unlearning_began_after is not None:
                # Where a method that takes no rounds has been checked.
                checked = case.attempt.unlearning_began_after + self.run.config.unlearning.checking_rounds
                self.equal_round = max(self.equal_round, checked)
        if is_reached := state.position().round == self.equal_round:
            self.equal = state.model().copy()
        return is_reached

    def on_task(self, message: Message) -> None:
        request, arrays = unpack(message, TaskMessage)
        task = request.task
        if isinstance(task, Greet):
            return
        cpu, wall = self._began = self._began or (time.process_time(), time.monotonic())
        if not arrays:
            return
        model = from_arrays(arrays)
        if isinstance(task, Work):
            # A shortened training counts as its fraction of a whole one, and a leaver's last upload as one.
            short = isinstance(task, Calibrate) or (isinstance(task, Train) and task.target_norms is not None)
            fraction = self.run.config.unlearning.calibration_share if short else 1
            self._asked[message.metadata.dst_node_id] = fraction, model.nbytes
        if isinstance(task, Show) and task.stage == "baseline":
            self._updates = self._bytes = 0
        elif isinstance(task, Show) and task.stage == "check":
            self.judged_round, self.judged = task.round, model
            if not task.index:
                self.cost = {"client_updates": self._updates, "moved_bytes": self._bytes}
                self.times["unlearning_cpu_seconds"] = time.process_time() - cpu
                self.times["unlearning_wall_seconds"] = time.monotonic() - wall
        if isinstance(task, Mark):
            self._keep("marking", task.round - 1, model)
        elif isinstance(task, Show) and task.index <= KEPT_CHECKS:
            self._keep(task.stage, task.round, model)

    def on_reply(self, node_id: int, reply: Message, seconds: float) -> None:
        if self._began and partition_name(node_id) == self.run.leaver:
            self.leaver_seconds += seconds
        if (asked := self._asked.pop(node_id, None)) and (update := array_records(reply).get("arrays")):
            self._updates += asked[0]
            self._bytes += asked[1] + from_arrays(update).nbytes

    def _keep(self, stage: str, round_number: int, model: Vector) -> None:
        if not (path := self._path(stage, round_number)).exists():
            make_folder(path.parent)
            np.save(path, model)

    def _path(self, stage: str, round_number: int) -> Path:
        # Branches link the files of any folder named `arrays`, instead of copying them.
        return self.folder / "witness" / "arrays" / f"{stage}-{round_number}.npy"
