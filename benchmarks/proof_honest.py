"""Counts how often an honest server ends in `erased` with a verified proof, in settings that strain it."""

import shutil
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from common import arguments, print_table, remembered

from verifi import Config, load_config
from verifi.lab.branching import branch
from verifi.lab.simulation import Scenario, SimulationOptions, run_simulation

METHODS = ("unwind", "rt")
CASES = 100
_BRIEF = ["unlearning.marking_rounds=1", "unlearning.checking_rounds=3", "federation.evaluate_every=5"]
_FIFTY = [*_BRIEF, "federation.clients=50"]


class Setting(NamedTuple):
    """Describes the runs of one row."""

    overrides: list[str]
    notices: list[int]
    """The round of notice of client-0, client-1 and so on."""
    marker: str = "none"
    join_after: int = 0
    """The leavers are latecomers, and join after this round."""


SETTINGS = {
    "demo": Setting([], [35] * 5, "em"),
    "fashion-dirichlet": Setting(
        [
            *_FIFTY,
            "data.source=fashion-mnist",
            "data.limit=8000",
            "data.test_limit=1000",
            "data.partition=dirichlet",
        ],
        [40] * 20,
    ),
    "krum": Setting([*_FIFTY, "federation.aggregation=krum"], [60] * 25),
    "batch-norm-decay": Setting(
        [*_FIFTY, "model.name=small-cnn", "model.width=8", "training.weight_decay=0.005", "data.limit=2000"],
        [30] * 20,
    ),
    "latecomers": Setting(_FIFTY, [41] * 20, join_after=30),
    # Each notice comes while the group before is being unlearned or checked.
    "in-turn": Setting([*_FIFTY, "unlearning.slices=5"], [25] * 5 + [29] * 5 + [33] * 5 + [40] * 5),
}


def verdicts_of(folder: Path, config: Config, setting: Setting, workers: int | None) -> dict[str, Any]:
    leave = {f"client-{index}": when for index, when in enumerate(setting.notices)}
    scenario = Scenario(leave=leave, marker=setting.marker, only_leavers_mark=True, metrics=("accuracy",))
    options, trunk = SimulationOptions(writes_report=False), folder / "trunk"
    shutil.rmtree(folder, ignore_errors=True)
    if setting.join_after:
        early = Scenario(without=list(leave), marker="none", metrics=scenario.metrics)
        run_simulation(config, trunk, early, replace(options, pause_after=setting.join_after), workers)
    run_simulation(config, trunk, scenario, replace(options, pause_before_unlearning=True), workers)
    found = {}
    for method in METHODS:
        chosen = load_config(config, {"unlearning.method": method})
        branch(trunk, folder / method, chosen)
        summary = run_simulation(chosen, folder / method, scenario, options, workers)
        found[method] = [verdict.model_dump() for verdict in summary.leavers]
    shutil.rmtree(folder)
    return found


def has_nothing_to_erase(verdict: dict[str, Any]) -> bool:
    return (
        "nothing to unlearn" in verdict["reason"] or "used none of its updates" in verdict["proof"]["reason"]
    )


def line(name: str, method: str, verdicts: list[dict[str, Any]]) -> list[object]:
    cases = [each for each in verdicts if not has_nothing_to_erase(each)]
    bounds = [each["proof"]["unexplained_upper"] for each in cases if each["proof"]["status"] == "verified"]
    proven = [each for each in cases if (each["verdict"], each["proof"]["status"]) == ("erased", "verified")]
    misses = Counter(f"{each['verdict']}: {each['reason'][:40]}" for each in cases if each not in proven)
    by_proof = sum("too faint to show that alone" in each["reason"] for each in proven)
    counts = len(cases), len(bounds), len(proven), by_proof, len(verdicts) - len(cases)
    return [name, method, *counts, f"{median(bounds):.3%}", f"{max(bounds):.3%}", dict(misses)]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rows", nargs="+", default=list(SETTINGS))
    parser.add_argument("--fashion", help="The folder of Fashion-MNIST. By default it is downloaded.")
    given, rows = parser.parse_args(), []
    for name in given.rows:
        setting, seed = SETTINGS[name], 0
        overrides = [
            *setting.overrides,
            f"federation.rounds={max(setting.notices)}",
            "unlearning.method=unwind",
        ]
        overrides += [f"data.path={given.fashion}"] if given.fashion and "fashion" in name else []
        found: dict[str, list[dict[str, Any]]] = {method: [] for method in METHODS}
        while (
            min(sum(not has_nothing_to_erase(each) for each in found[method]) for method in METHODS) < CASES
        ):
            config, folder = (
                load_config("demo", [*overrides, f"seed={seed}", *given.set]),
                given.out / f"{name}-{seed}",
            )
            measure = partial(verdicts_of, folder, config, setting, given.workers)
            for method, verdicts in remembered(folder.with_suffix(".json"), measure).items():
                # A case in which `unwind` gave way says nothing of `unwind`.
                found[method] += [each for each in verdicts if each["method"] == method]
            seed += 1
        rows += [line(name, method, verdicts) for method, verdicts in found.items()]
    counts = "cases", "verified", "and erased", "of those, by the proof alone", "nothing to erase"
    print_table(["setting", "method", *counts, "median bound", "largest", "misses"], rows)


if __name__ == "__main__":
    main()
