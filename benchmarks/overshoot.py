"""Compares ways of taking a leaver's contribution out, by how close each ends to the retrained model.

Every way runs as a plug-in of the study `forgetting`, and `unwind` is the one that VeriFi uses.
"""

import csv
from pathlib import Path
from statistics import fmean

from common import arguments, print_table

from verifi import METHODS
from verifi.core.layout import Vector
from verifi.lab.studies.study import run_study
from verifi.strategies.unwind import Unwind

_TWENTY = ["federation.clients=20", "federation.per_round=10", "model.name=lenet5", "data.limit=4000"]
TASKS = {
    "5 clients, MLP, notice after 100 rounds": [],
    "5 clients, MLP, notice after 40 rounds": ["federation.rounds=60", "leave_at=41"],
    "20 clients, LeNet-5, notice after 100 rounds": _TWENTY,
}


class FallingSlices(Unwind):
    """Leaves the others' contributions as they are."""

    provable = True

    def _scale(self, leavers: Vector, others: Vector) -> float:
        return 1


class EqualSlices(FallingSlices):
    """Does that in slices of one size."""

    provable = True

    def _most_parts(self, slices: int) -> int:
        return slices


class AtOnce(FallingSlices):
    """Does that in the first round."""

    provable = True

    def _most_parts(self, slices: int) -> int:
        return 1


class AtOnceHalved(AtOnce):
    """Also halves the others' contributions."""

    provable = True

    def _scale(self, leavers: Vector, others: Vector) -> float:
        return 0.5


WAYS = {
    "equal-slices": EqualSlices,
    "falling-slices": FallingSlices,
    "at-once": AtOnce,
    "at-once-halved": AtOnceHalved,
}


def rows_of(task: str, folder: Path) -> list[list[str]]:
    with (folder / "results.csv").open(newline="", encoding="utf-8-sig") as file:
        runs = list(csv.DictReader(file))
    place = ("data.source", "data.partition", "seed")
    retrained = {tuple(map(run.get, place)): run for run in runs if run["unlearning.method"] == "rt"}
    rows = []
    for way in (*WAYS, "unwind"):
        own = [run for run in runs if run["unlearning.method"] == way]
        pairs = [(run, retrained[tuple(map(run.get, place))]) for run in own if run["status"] == "finished"]
        ratios, gaps, costs = (
            [combine(float(run[name]), float(rt[name])) for run, rt in pairs]
            for name, combine in (
                ("own_class_loss_equal", lambda own, rt: own / rt),
                ("other_classes_accuracy_equal", lambda own, rt: 100 * (own - rt)),
                ("client_updates", lambda own, rt: own / rt),
            )
        )
        figures = ["-"] * 3
        if pairs:
            figures = [
                f"{fmean(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})",
                f"{fmean(gaps):+z.1f} ({min(gaps):+z.1f} to {max(gaps):+z.1f})",
                f"{fmean(costs):.0%}",
            ]
        rows.append([task, way, f"{len(pairs)} of {len(own)}", *figures])
    return rows


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--tasks", type=int, nargs="+", choices=range(len(TASKS)), default=range(len(TASKS)))
    options = parser.parse_args()
    for name, way in WAYS.items():
        METHODS.register(name, way)
    methods, rows = f"unlearning.method=[rt,{','.join(WAYS)},unwind]", []
    for index in options.tasks:
        task, settings = list(TASKS.items())[index]
        folder = options.out / str(index)
        run_study("forgetting", folder, [methods, *settings, *options.set], workers=options.workers)
        rows += rows_of(task, folder)
    print_table(["Task", "Way", "Usable runs", "Loss ratio", "Accuracy gap", "Client updates"], rows)


if __name__ == "__main__":
    main()
