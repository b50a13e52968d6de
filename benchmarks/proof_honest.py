"""Counts how often an honest server ends in `erased`, in settings that strain the proof."""

import shutil
from collections import Counter
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torch
from common import arguments, print_table, remembered
from sklearn.datasets import load_digits

import verifi
from verifi.lab.simulation import Scenario, SimulationOptions, run_simulation
from verifi.learning.task_spec import TaskSpec

CASES, CLIENTS = 100, 50
_BRIEF = ["unlearning.marking_rounds=1", "unlearning.checking_rounds=3", "federation.evaluate_every=5"]
_FIFTY = [*_BRIEF, f"federation.clients={CLIENTS}"]
_FASHION = ["data.source=fashion-mnist", "data.limit=8000", "data.test_limit=1000"]
_BATCH_NORM = ["model.name=small-cnn", "model.width=8", "data.limit=2000", "data.test_limit=500"]


class WithAdamW(verifi.TorchTask):
    """Trains an MLP on scikit-learn's digits, with PyTorch's default weight decay."""

    def __init__(self, partition: int | None) -> None:
        super().__init__(
            torch.nn.Sequential(torch.nn.Linear(64, 256), torch.nn.ReLU(), torch.nn.Linear(256, 10))
        )
        images, labels = load_digits(return_X_y=True)
        own = slice(1500, None) if partition is None else slice(partition, 1500, CLIENTS)
        self.images, self.labels = torch.tensor(images[own] / 16).float(), torch.tensor(labels[own])

    def train(self, round_number: int) -> int:
        optimizer = torch.optim.AdamW(self.module.parameters(), lr=3e-3)
        for batch in torch.randperm(len(self.labels)).split(10):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(self.module(self.images[batch]), self.labels[batch]).backward()
            optimizer.step()
        return len(self.labels)

    def evaluate(self) -> tuple[int, dict[str, float]]:
        with torch.no_grad():
            logits = self.module(self.images)
        loss = torch.nn.functional.cross_entropy(logits, self.labels)
        accuracy = logits.argmax(1) == self.labels
        return len(self.labels), {"loss": float(loss), "accuracy": float(accuracy.float().mean())}


class Setting(NamedTuple):
    """Describes the runs of one row."""

    overrides: list[str]
    notices: list[int]
    """The round of notice of client-0, client-1 and so on."""
    marker: str = "none"
    task: type[verifi.Task] | None = None


SETTINGS = {
    "demo": Setting([], [35] * 5, "em"),
    "fashion-dirichlet": Setting([*_FIFTY, *_FASHION, "data.partition=dirichlet"], [40] * 20),
    "krum": Setting([*_FIFTY, "federation.aggregation=krum"], [40] * 25),
    "krum-unwind": Setting([*_FIFTY, "federation.aggregation=krum", "unlearning.method=unwind"], [40] * 25),
    "median": Setting([*_FIFTY, "federation.aggregation=median"], [30] * 25),
    "batch-norm-decay": Setting([*_FIFTY, *_BATCH_NORM, "training.weight_decay=0.005"], [30] * 20),
    "adamw": Setting(_FIFTY, [30] * 20, task=WithAdamW),
    # Each notice comes while the group before is being unlearned or checked.
    "in-turn": Setting([*_FIFTY, "unlearning.slices=5"], [25] * 5 + [29] * 5 + [33] * 5 + [40] * 5),
}


def verdicts_of(folder: Path, config: verifi.Config, setting: Setting, workers: int | None) -> list[Any]:
    """Each with the audit of the last model under its receipt."""
    leave = {f"client-{index}": when for index, when in enumerate(setting.notices)}
    scenario = Scenario(leave=leave, marker=setting.marker, only_leavers_mark=True, metrics=("accuracy",))
    options = SimulationOptions(spec=TaskSpec(task=setting.task), writes_report=False, recovers=False)
    shutil.rmtree(folder, ignore_errors=True)
    summary = run_simulation(config, folder, scenario, options, workers)
    found = []
    for verdict in summary.leavers:
        audit = verifi.audit(folder / "clients" / verdict.name / "receipt.json", folder / "model.safetensors")
        found.append(verdict.model_dump() | {"audit": audit.exit_status})
    shutil.rmtree(folder)
    return found


def line(name: str, cases: list[dict[str, Any]]) -> list[object]:
    erased = [each for each in cases if each["verdict"] == "erased"]
    bounds = [bound for each in erased if (bound := each["proof"]["unexplained_upper"])]
    return [
        name,
        f"{len(erased)} of {len(cases)}",
        sum(not each["audit"] for each in cases),
        dict(Counter(each["method"] for each in cases)),
        sum(each["name"] not in each["proof"]["signers"] for each in erased),
        f"{median(bounds):.4%} / {max(bounds):.4%}" if bounds else "0",
        dict(Counter(f"{each['verdict']}: {each['reason'][:60]}" for each in cases if each not in erased)),
    ]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rows", nargs="+", default=list(SETTINGS))
    parser.add_argument("--fashion", help="The folder of Fashion-MNIST. By default it is downloaded.")
    given, rows = parser.parse_args(), []
    for name in given.rows:
        setting, cases = SETTINGS[name], []
        overrides = [*setting.overrides, f"federation.rounds={max(setting.notices)}", *given.set]
        overrides += [f"data.path={given.fashion}"] if given.fashion and "fashion" in name else []
        for seed in range(CASES // len(setting.notices)):
            config, folder = (
                verifi.load_config("demo", [*overrides, f"seed={seed}"]),
                given.out / f"{name}-{seed}",
            )
            cases += remembered(
                folder.with_suffix(".json"), partial(verdicts_of, folder, config, setting, given.workers)
            )
        rows.append(line(name, cases))
    header = [
        "setting",
        "erased",
        "the last model audits",
        "methods",
        "not in the chain",
        "bound: median / most",
        "misses",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
