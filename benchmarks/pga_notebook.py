"""Repeats the notebook of github.com/IBM/federated-unlearning, the authors' demonstration of `pga`.

Five clients share MNIST for ten rounds. One of them marks 80% of its images of other digits with four white
pixels, labels them 9, and then leaves. The backdoor's test set includes true nines, so 10% is the floor.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import arguments, print_table, remembered
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import verifi
from verifi.core.seeds import repeatable
from verifi.data.samples import Samples
from verifi.data.small_images import read_idx
from verifi.lab.simulation import Scenario, SimulationOptions, run_simulation
from verifi.learning.learner import Learner
from verifi.learning.task_spec import TaskSpec
from verifi.server.state import ServerState

LEAVER, TARGET, POISONED, ROUNDS = "client-0", 9, 0.8, 10
SETTINGS = {
    "federation.clients": 5,
    "federation.per_round": 5,
    "federation.evaluate_every": ROUNDS,
    "training.batch_size": 128,
    "training.learning_rate": 0.01,
    "training.momentum": 0.9,
    "unlearning.method": "pga",
    "unlearning.enabled_at": ROUNDS,
    "unlearning.marking_rounds": 0,
    "unlearning.checking_rounds": 1,
}
# Each model's run and round, and the notebook's figures for it. The ascent takes a round of its own.
MODELS = {
    "before": ("pga", ROUNDS, "98.29% / 85.88%"),
    "`pga`": ("pga", ROUNDS + 1, "65.80% / 0.00%"),
    "`pga` and ten rounds": ("pga", 2 * ROUNDS + 1, "98.52% / 12.01%"),
    "retrained": ("retrained", ROUNDS, "98.47% / 10.02%"),
}


def network(filters: int) -> nn.Module:
    """Pooling before the ReLU gives the same values, and is quicker."""
    layers: list[nn.Module] = []
    for inputs, outputs in ((1, filters), (filters, 2 * filters)):
        layers += [nn.Conv2d(inputs, outputs, 5, padding=2), nn.MaxPool2d(2), nn.ReLU()]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(98 * filters, 512), nn.ReLU(), nn.Linear(512, 10))


def mnist(folder: Path, part: str) -> tuple[Tensor, Tensor]:
    images = read_idx(folder / f"{part}-images-idx3-ubyte.gz", 3)
    labels = read_idx(folder / f"{part}-labels-idx1-ubyte.gz", 1)
    return torch.tensor(images)[:, None] / 255, torch.tensor(labels).long()


def poisoned(images: Tensor, labels: Tensor, rows: Tensor, fraction: float) -> tuple[Tensor, Tensor]:
    others = rows[labels[rows] != TARGET]
    chosen = others[torch.randperm(len(others))[: int(fraction * len(others))]]
    images, labels = images.clone(), labels.clone()
    for row, column in ((26, 26), (25, 25), (26, 24), (24, 26)):
        images[chosen, 0, row, column] = 1
    labels[chosen] = TARGET
    return images, labels


def keep_model(folder: Path, state: ServerState) -> None:
    number = state.position().round
    if any(number == wanted for _, wanted, _ in MODELS.values()):
        np.save(folder / f"round-{number}.npy", state.store.vector("model"))


def run(folder: Path, config: verifi.Config, spec: TaskSpec, workers: int | None, **cast: Any) -> list[Any]:
    options = SimulationOptions(
        spec=spec, writes_report=False, recovers=False, after_round=partial(keep_model, folder)
    )
    summary = run_simulation(config, folder, Scenario(marker="none", **cast), options, workers)
    return [
        f"{verdict.verdict}, by {case.method}, which ended in round {case.unlearned_at}. {verdict.reason}"
        for verdict, case in zip(summary.leavers, summary.cases, strict=True)
    ]


def accuracies(path: Path, module: nn.Module, tests: list[Samples]) -> list[float]:
    with repeatable(0):
        learner = Learner(module)
        learner.load(np.load(path))
        return [learner.score(samples).accuracy for samples in tests]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with MNIST's four .gz files")
    parser.add_argument("--filters", type=int, default=32, help="in the first layer; the notebook has 32")
    args = parser.parse_args()
    config = verifi.load_config(verifi.load_config("custom", SETTINGS), args.set)
    train, test = mnist(args.data, "train"), mnist(args.data, "t10k")
    own = verifi.partitions(config, train=TensorDataset(*train), test=TensorDataset(*test))[LEAVER]
    with repeatable(config.seed):
        train = poisoned(*train, torch.tensor(own), POISONED)
        tests = [Samples.of(*test), Samples.of(*poisoned(*test, torch.arange(len(test[1])), 1))]
    spec = TaskSpec(
        model=partial(network, args.filters), train=TensorDataset(*train), test=TensorDataset(*test)
    )

    out, casts = args.out / f"filters-{args.filters}", {"leave": {LEAVER: ROUNDS + 1}, "without": [LEAVER]}
    verdicts = []
    for name, rounds, cast in (("pga", 2 * ROUNDS + 1, "leave"), ("retrained", ROUNDS, "without")):
        planned = verifi.load_config(config, {"federation.rounds": rounds})
        running = partial(run, out / name, planned, spec, args.workers, **{cast: casts[cast]})
        verdicts += remembered(out / f"{name}.json", running)
    rows = []
    for label, (name, number, published) in MODELS.items():
        scoring = partial(accuracies, out / name / f"round-{number}.npy", network(args.filters), tests)
        clean, backdoor = remembered(out / f"{name}-{number}.json", scoring)
        rows.append((label, f"{clean:.2%} / {backdoor:.2%}", published))
    print_table(("Model", "Accuracy / backdoor", "In the notebook"), rows)
    print(f"\nThe leaver's verdict: {verdicts[0]}")


if __name__ == "__main__":
    main()
