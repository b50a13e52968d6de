"""The model after a case, beside that of a federation which the leavers never joined, on Fashion-MNIST."""

import shutil
from argparse import Namespace
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from statistics import mean, median
from typing import Any, NamedTuple

import torch
from common import arguments, print_table, remembered

from verifi import Config, Summary, load_config
from verifi.core.layout import Schema
from verifi.core.seeds import repeatable, sample_cohort
from verifi.data.samples import DatasetSplits
from verifi.lab.simulation import Scenario, SimulationOptions, run_simulation
from verifi.learning.task_spec import TaskSpec
from verifi.learning.weights_file import read_weights

ROUNDS = 120
NOTICES = {"early": ROUNDS // 3, "last round": ROUNDS, "afterwards": ROUNDS + 1}
SAMPLES = {5: 1_000, 20: 2_000, 200: 12_000, 1000: 60_000}
MODELS = {
    "MLP": ["model.name=mlp", "model.width=64"],
    "LeNet-5": [],
    "BatchNorm": ["model.name=small-cnn", "model.width=8"],
}
OWN_CLASS = 9


class Setting(NamedTuple):
    """Describes one federation and its case. With `own_class`, only the leavers hold the last class."""

    members: int
    split: str
    leavers: int
    notice: str
    schedule: str
    model: str
    own_class: bool = False

    def names(self, seed: int) -> list[str]:
        """A single leaver is one that has trained by then, or there would be nothing to unlearn."""
        names = [f"client-{index}" for index in range(self.members)]
        cohorts = (sample_cohort(seed, number, names, 10) for number in range(1, NOTICES[self.notice]))
        trained = set(chain.from_iterable(cohorts))
        return [name for name in names if self.leavers > 1 or name in trained][: self.leavers]


SETTINGS = (
    Setting(5, "iid", 1, "last round", "constant", "MLP", own_class=True),
    Setting(5, "dirichlet", 1, "early", "cosine", "LeNet-5"),
    Setting(5, "iid", 1, "afterwards", "cosine", "BatchNorm"),
    Setting(20, "iid", 1, "afterwards", "constant", "LeNet-5", own_class=True),
    Setting(20, "dirichlet", 4, "last round", "cosine", "MLP"),
    Setting(20, "dirichlet", 1, "early", "constant", "BatchNorm"),
    Setting(200, "iid", 40, "early", "constant", "MLP", own_class=True),
    Setting(200, "dirichlet", 1, "last round", "constant", "LeNet-5"),
    Setting(200, "dirichlet", 1, "afterwards", "cosine", "MLP", own_class=True),
    Setting(1000, "iid", 1, "early", "cosine", "LeNet-5"),
    Setting(1000, "dirichlet", 200, "afterwards", "constant", "MLP"),
    Setting(1000, "iid", 1, "last round", "constant", "BatchNorm", own_class=True),
)


@dataclass(frozen=True, kw_only=True)
class OwnClass(TaskSpec):
    """Takes the last class from everyone, and gives each of the `holders` a fifth of its size in it."""

    holders: Collection[str]

    def partitions(self, config: Config, schema: Schema | None) -> list[DatasetSplits]:
        whole, found = self.splits(config, schema).train, []
        spare = (whole.labels == OWN_CLASS).nonzero()[:, 0]
        for index, each in enumerate(super().partitions(config, schema)):
            is_kept = torch.isin(whole.rows, each.train.rows) & (whole.labels != OWN_CLASS)
            count = max(1, len(each.train) // 5) if f"client-{index}" in self.holders else 0
            is_kept[spare[:count]], spare = True, spare[count:]
            if not is_kept.any():
                is_kept[(whole.labels != OWN_CLASS).nonzero()[index]] = True
            found.append(replace(each, train=whole.subset(is_kept.nonzero()[:, 0])))
        return found


def configured(given: Namespace, setting: Setting, seed: int) -> Config:
    data = ["data.source=fashion-mnist", f"data.limit={SAMPLES[setting.members]}", "data.test_limit=1000"]
    data += [f"data.partition={setting.split}", "data.alpha=0.1"]
    rounds = [f"federation.{key}={ROUNDS}" for key in ("rounds", "evaluate_every")]
    rounds += [f"federation.clients={setting.members}", f"federation.per_round={min(10, setting.members)}"]
    training = [*MODELS[setting.model], f"training.schedule={setting.schedule}", f"seed={seed}"]
    return load_config("demo", [*data, *rounds, *training, *given.set])


def simulated(
    given: Namespace, setting: Setting, seed: int, cast: Scenario, folder: Path, **options: Any
) -> Summary:
    spec = OwnClass(holders=setting.names(seed)) if setting.own_class else TaskSpec()
    chosen = SimulationOptions(spec=spec, writes_report=False, **options)
    return run_simulation(configured(given, setting, seed), folder, cast, chosen, given.workers)


def outcome(given: Namespace, setting: Setting, seed: int, cast: Scenario, folder: Path) -> dict[str, Any]:
    """On all 10,000 test images."""
    summary, config = simulated(given, setting, seed, cast, folder), configured(given, setting, seed)
    corpus = TaskSpec().splits(config.with_data(test_limit=None), None)
    assert corpus.test
    with repeatable(0):
        learner = TaskSpec().new_learner(config, corpus.schema)
        learner.load(read_weights(folder / "model.safetensors", learner.layout))
        own = corpus.test.subset((corpus.test.labels == OWN_CLASS).nonzero()[:, 0])
        accuracy, own_loss = learner.score(corpus.test).accuracy, learner.score(own).loss
    shutil.rmtree(folder)
    marked_at = max((case.marked_at or 0 for case in summary.cases), default=0)
    return {
        "accuracy": accuracy,
        "own loss": own_loss,
        "updates": sum(each.updates for each in summary.history),
        "before": [
            each.updates for each in summary.history if not each.generation and each.round <= marked_at
        ],
        "unrepaired": summary.unrepaired,
        "erased": sum(each.verdict == "erased" for each in summary.leavers),
        "retrained": any(each.generation and each.round == 1 for each in summary.history),
    }


def pair(given: Namespace, setting: Setting, seed: int) -> dict[str, Any]:
    name = "-".join(map(str, (*setting, seed))).replace(" ", "-")
    leaving = Scenario(
        leave=dict.fromkeys(setting.names(seed), NOTICES[setting.notice]), only_leavers_mark=True
    )
    never, case = (
        remembered(
            given.out / f"{name}-{kind}.json",
            partial(outcome, given, setting, seed, cast, given.out / f"{name}-{kind}"),
        )
        for kind, cast in (("never", Scenario(without=setting.names(seed))), ("case", leaving))
    )
    # Under `rt`, a case throws away every update so far, those of marking too, and so adds as many.
    thrown_away = sum(case["before"])
    return {
        **case,
        "gap": 100 * (case["accuracy"] - never["accuracy"]),
        "never": never["accuracy"],
        "own": case["own loss"] / never["own loss"],
        "cost": (case["updates"] - never["updates"]) / thrown_away,
    }


def line(setting: Setting, runs: list[dict[str, Any]]) -> list[object]:
    costs = ", ".join(f"{run['cost']:.2f}" for run in runs)
    return [
        *(f"{setting.members:,}", "IID" if setting.split == "iid" else "Dirichlet", *setting[2:6]),
        f"{mean(run['never'] for run in runs):.1%}",
        f"{mean(run['gap'] for run in runs):+.2f}",
        f"{min(run['gap'] for run in runs):+.2f}",
        f"{max(run['own'] for run in runs):.2f}" if setting.own_class else "",
        costs,
        sum(run["retrained"] for run in runs),
    ]


def main() -> None:
    given = arguments(__doc__).parse_args()
    found = {setting: [pair(given, setting, seed) for seed in range(3)] for setting in SETTINGS}
    header = (
        "members, split, leavers, notice, rate, model, never joined, gap, worst, own class, cost, retrained"
    )
    print_table(header.split(", "), [line(*each) for each in found.items()])
    runs = [run for each in found.values() for run in each]
    print(f"\nMean gap: {mean(run['gap'] for run in runs):+.2f} points.")
    alone = [run for setting, each in found.items() if 5 * setting.leavers < setting.members for run in each]
    for which, some in (("all cases", runs), ("one leaver of 20 or more", alone)):
        costs = [run["cost"] for run in some]
        print(f"Cost of {which}: median {median(costs):.2f}, at most {max(costs):.2f}.")
    print(f"Unrepaired: {sum(run['unrepaired'] for run in runs)} of {len(runs)} runs.")
    print(f"Erased: {sum(run['erased'] for run in runs)} of {3 * sum(each.leavers for each in SETTINGS)}.")


if __name__ == "__main__":
    main()
