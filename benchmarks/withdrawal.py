"""What a withdrawal forgets and keeps. A member has 60 planted records, and withdraws 30.

They have wrong labels and, as `canaries`, also have their values shuffled, so that they resemble no class.
Give the folder of MNIST with --set data.path=DIR. The table is scikit-learn's handwritten digits.
"""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import torch
from common import arguments, print_table, remembered
from safetensors.torch import load_file
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import verifi
from verifi.learning.task_spec import TaskSpec

MEMBER, PLANTED, CLASSES = "client-1", 60, 10


class Problem(NamedTuple):
    """Holds a data set with the model and the settings that it is learned with."""

    train: tuple[Tensor, Tensor]
    test: tuple[Tensor, Tensor]
    model: Callable[[], nn.Module]
    settings: dict[str, Any]


def images(given: Namespace) -> Problem:
    data = TaskSpec().splits(verifi.load_config("mnist", ["data.limit=5000", *given.set]), None)
    assert data.test
    train, test = ((each.inputs(torch.arange(len(each))), each.labels) for each in (data.train, data.test))

    def model() -> nn.Module:
        features = nn.Conv2d(1, 16, 5, stride=2), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()
        return nn.Sequential(*features, nn.Linear(576, 256), nn.ReLU(), nn.Linear(256, CLASSES))

    return Problem(train, test, model, {"federation.rounds": 80, "training.epochs": 2})


def table(given: Namespace) -> Problem:
    numbers, labels = map(torch.tensor, load_digits(return_X_y=True))
    order, rows = (
        torch.randperm(len(labels), generator=torch.Generator().manual_seed(0)),
        numbers.float() / 8 - 1,
    )
    train, test = ((rows[part], labels[part]) for part in (order[:1200], order[1200:]))

    def model() -> nn.Module:
        hidden = nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU()
        return nn.Sequential(*hidden, nn.Linear(256, CLASSES))

    return Problem(train, test, model, {"federation.rounds": 120, "training.epochs": 6})


def trial(problem: Problem, kind: str, seed: int, folder: Path, workers: int) -> dict[str, Any]:
    federation = {"federation.clients": 5, "federation.per_round": 5, "training.learning_rate": 0.02}
    settings = {"seed": seed, "data.source": "custom", **federation, **problem.settings}
    inputs, labels = (each.clone() for each in problem.train)
    own = verifi.partitions("demo", settings=settings, train=TensorDataset(inputs, labels))[MEMBER]
    planted = torch.tensor(own[:PLANTED])
    generator = torch.Generator().manual_seed(seed)
    shifts = torch.randint(1, CLASSES, (PLANTED,), generator=generator)
    for values in (inputs[position].view(-1) for position in planted.tolist() if kind == "canaries"):
        values.copy_(values[torch.randperm(len(values), generator=generator)])
    labels[planted] = (labels[planted] + shifts) % CLASSES
    gone, kept = planted.chunk(2)

    def run(name: str, withdraw_in: int | None) -> tuple[verifi.Summary, dict[str, float]]:
        summary = verifi.simulate(
            "demo",
            folder / name,
            settings=settings,
            model=problem.model,
            train=TensorDataset(inputs, labels),
            test=TensorDataset(*problem.test),
            withdraw={MEMBER: (withdraw_in, gone.tolist())} if withdraw_in else None,
            workers=workers,
        )
        module = problem.model()
        module.load_state_dict(load_file(folder / name / "model.safetensors"))
        with torch.no_grad():
            right = module(inputs).argmax(1) == labels
        counts = {"gone": int(right[gone].sum()), "kept": int(right[kept].sum())}
        return summary, counts | {"accuracy": summary.accuracy or 0, "rounds": summary.rounds}

    before = remembered(folder / "before.json", lambda: run("run", None)[1])
    summary, after = run("run", settings["federation.rounds"] + 1)
    verdict = summary.withdrawals[0].verdict
    assert verdict
    # Before its first update, so that the same records are left out of the same partitions.
    never = run("never", 1)[1]
    return {
        "before": before,
        "after": after,
        "never": never,
        "verdict": verdict.verdict,
        "proof": verdict.proof.status,
    }


def main() -> None:
    given, rows = arguments(__doc__).parse_args(), []
    for kind, make, seed in product(("canaries", "mislabelled"), (table, images), range(3)):
        folder = Path(given.out, f"{kind}-{make.__name__}-{seed}")
        found = remembered(
            folder / "result.json", partial(trial, make(given), kind, seed, folder, given.workers)
        )
        before, after, never = found["before"], found["after"], found["never"]
        rows.append(
            [
                f"{make.__name__}, {kind}",
                seed,
                *(f"{before[part]}, {after[part]}, {never[part]}" for part in ("gone", "kept")),
                ", ".join(f"{each['accuracy']:.2%}" for each in (before, after, never)),
                f"{before['rounds']} + {after['rounds'] - before['rounds']}",
                f"{found['verdict']}, {found['proof']}",
            ]
        )
    print("Each cell: before the withdrawal, after it, and in a run that never had the withdrawn records.")
    print_table(["data", "seed", "withdrawn, of 30", "kept, of 30", "accuracy", "rounds", "verdict"], rows)


if __name__ == "__main__":
    main()
