"""The work that every peer does, in ordinary PyTorch. The data lies ready in the folder $VERIFI_WORK."""

import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import torch
from models import MODELS
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

FOLDER = Path(os.environ["VERIFI_WORK"])
SETTINGS = json.loads((FOLDER / "settings.json").read_text())
Model = MODELS[SETTINGS["model"]]
CLIENTS, COHORT, ROUNDS = (SETTINGS[f"federation.{key}"] for key in ("clients", "per_round", "rounds"))
BATCH, RATE, MOMENTUM = (SETTINGS[f"training.{key}"] for key in ("batch_size", "learning_rate", "momentum"))


@cache
def samples(owner: int | str) -> tuple[Tensor, Tensor]:
    with np.load(FOLDER / f"{owner}.npz") as arrays:
        return torch.from_numpy(arrays["inputs"]), torch.from_numpy(arrays["labels"])


def train(model: nn.Module, client: int) -> None:
    inputs, labels = samples(client)
    optimizer = torch.optim.SGD(model.parameters(), lr=RATE, momentum=MOMENTUM)
    for batch in torch.randperm(len(labels)).split(BATCH):
        optimizer.zero_grad()
        cross_entropy(model(inputs[batch]), labels[batch]).backward()
        optimizer.step()


def report(model: nn.Module, round_ends: list[float]) -> None:
    inputs, labels = samples("test")
    model.eval()
    with torch.no_grad():
        guesses = torch.cat([model(batch).argmax(1) for batch in inputs.split(500)])
    result = {"round_ends": round_ends, "accuracy": float((guesses == labels).float().mean())}
    (FOLDER / "result.json").write_text(json.dumps(result))
