"""The retrained model in later rounds than the run of `rt` reaches, to compare slow methods with."""

import shutil
from pathlib import Path

import numpy as np

from ...core.layout import Vector
from ...learning.task_spec import TaskSpec
from ...server.state import ServerState
from ...storage.files import make_folder, write_atomically
from ..simulation import Scenario, SimulationOptions, run_simulation
from .plan import Run, with_settings


def retrained_model(
    run: Run, number: int, folder: Path, spec: TaskSpec, workers: int | None, device: str
) -> Vector:
    """After that round of a federation that the leaver never joined, which `rt` equals.

    The federation is kept in `folder`, and goes on from there when a later round is asked for.
    """
    federation, training = run.config.federation, run.config.training
    path = folder / "models" / str(number)

    def keep(state: ServerState) -> None:
        if (played := state.position().round) > federation.rounds:
            write_atomically(
                path.with_name(str(played)), state.store.vector("model").tobytes(), durable=False
            )

    def train() -> None:
        make_folder(path.parent)
        changes = {"federation.rounds": number, "federation.evaluate_every": number}
        if training.schedule != "constant":
            changes["training.schedule_rounds"] = training.schedule_rounds or federation.rounds
        scenario = Scenario(without=[run.leaver], marker="none", device=device)
        options = SimulationOptions(spec=spec, writes_report=False, after_round=keep)
        run_simulation(with_settings(run.config, changes), folder / "federation", scenario, options, workers)

    if not path.exists():
        train()
    if not path.exists():
        # A kill came between that round and the saving of its model.
        shutil.rmtree(folder / "federation")
        train()
    return np.fromfile(path, np.float32)
