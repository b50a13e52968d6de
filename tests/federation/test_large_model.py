"""A model that is large enough to be mapped, spilled and piped without copies gives the same bits."""

import numpy as np
from safetensors.numpy import load_file

import verifi
from support import address_of, simulate
from verifi.learning.task_spec import TaskSpec

SETTINGS = {"federation.clients": 2, "federation.per_round": 2, "federation.rounds": 2}
SETTINGS |= {"federation.weighting": "samples", "federation.server_lr": 0.5}
PATTERN = np.arange(4_500_000, dtype=np.float32) % 7 / 8


class Large(verifi.Task):
    def __init__(self, partition):
        self.partition, self.weights = partition, np.ones_like(PATTERN)

    def get_arrays(self):
        return {"weights": self.weights}

    def set_arrays(self, arrays):
        self.weights = arrays["weights"]

    def train(self, round_number):
        self.weights += (self.partition + 1) * PATTERN
        return 1 + 2 * self.partition


def test_workers_and_grpc_give_the_exact_mean(tmp_path, blank_reports, in_background):
    options = {"spec": TaskSpec(task=Large)}
    simulate(
        verifi.load_config("custom", SETTINGS),
        tmp_path / "simulated",
        options=options,
        tracer=False,
        workers=2,
    )
    state, serving = tmp_path / "served", {"listen": "127.0.0.1:0", "exit_when_done": True}
    server = in_background(verifi.serve, "custom", state, settings=SETTINGS, task=Large, **serving)
    joining = {"server": address_of(state), "task": Large, "tracer": False}
    for partition in range(2):
        in_background(verifi.join, tmp_path / str(partition), partition=partition, **joining)
    server.result()
    for folder in (tmp_path / "simulated", state):
        assert np.array_equal(load_file(folder / "model.safetensors")["weights"], 1 + 1.75 * PATTERN)
