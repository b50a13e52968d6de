"""Counts verdicts for honest methods and for misbehaving servers. Five clients leave in each run."""

import shutil
from collections import Counter
from dataclasses import replace
from functools import partial
from statistics import median
from typing import Any

from common import Trunk, arguments, print_table, remembered

from verifi import VerifiError, audit, load_config
from verifi.lab.misbehaviour import MISBEHAVIOURS
from verifi.lab.simulation import Scenario, SimulationOptions, run_simulation

LEAVERS = 5
BATCH_NORM = ["model.name=small-cnn", "model.width=8"]
OUTCOMES = ("erased", "unproven", "inconclusive", "retained")


def verdicts_of(trunk: Trunk, cast: Scenario, row: str, workers: int | None) -> list[dict[str, Any]]:
    folder, cheat = trunk.folder / row, MISBEHAVIOURS.get(row)
    shutil.rmtree(folder, ignore_errors=True)
    if cheat and cheat.is_false_start:
        try:
            options = SimulationOptions(writes_report=False, recovers=False)
            summary = run_simulation(trunk.config, folder, replace(cast, misbehave=row), options, workers)
        except VerifiError as error:
            return [{"verdict": "refused", "reason": error.cause}] * len(cast.leave)
    else:
        summary, folder = trunk.run(None, row) if cheat else trunk.run(row)
    found = []
    for verdict in summary.leavers:
        last = audit(folder / "clients" / verdict.name / "receipt.json", folder / "model.safetensors")
        found.append(verdict.model_dump() | {"accuracy": summary.accuracy, "audit": last.exit_status})
    shutil.rmtree(folder)
    return found


def line(row: str, verdicts: list[dict[str, Any]]) -> list[object]:
    counts = Counter(verdict["verdict"] for verdict in verdicts)
    if counts["refused"] == len(verdicts):
        return [f"`{row}`", f"{len(verdicts)} refused: {verdicts[0]['reason']}", *"-----"]
    verdicts = [verdict for verdict in verdicts if verdict["verdict"] != "refused"]
    proofs = Counter(verdict["proof"]["status"] for verdict in verdicts)
    shares = [verdict["tracer"]["retained"] for verdict in verdicts if verdict["tracer"]]
    known = [share for share in shares if share is not None]
    return [
        f"`{row}`",
        " / ".join(str(counts[outcome]) for outcome in OUTCOMES),
        ", ".join(f"{count} {status}" for status, count in proofs.most_common()),
        sum(not verdict["audit"] for verdict in verdicts),
        sum(verdict["marker"]["passed"] for verdict in verdicts),
        f"{round(100 * median(known))}%" if known else "-",
        f"{median(verdict['accuracy'] for verdict in verdicts):.1%}",
    ]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--notice", type=int, default=35)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--rows", nargs="+", default=["rt", "unwind", "s2u", "nf", *MISBEHAVIOURS])
    given = parser.parse_args()
    cast = Scenario(leave={f"client-{index}": given.notice for index in range(LEAVERS)})
    found: dict[str, list[dict[str, Any]]] = {row: [] for row in given.rows}
    for seed in range(given.seeds):
        config = load_config("demo", [f"seed={seed}", f"federation.rounds={given.notice}", *given.set])
        for row in given.rows:
            own, name = config, f"seed-{seed}"
            if row == "statistics":
                own, name = load_config(config, BATCH_NORM), f"batch-norm-{seed}"
            trunk = Trunk(given.out / name, own, cast, given.workers)
            found[row] += remembered(
                trunk.folder / f"{row}.json", partial(verdicts_of, trunk, cast, row, given.workers)
            )
    header = [
        "server",
        " / ".join(OUTCOMES),
        "proof",
        "the last model audits",
        "`em` passed",
        "median share retained",
        "accuracy",
    ]
    first = next(iter(found.values()))
    held = sum(each["marker"]["took_hold"] for each in first if "marker" in each)
    print(f"The mark took hold for {held} of {len(first)} leavers.\n")
    print_table(header, (line(row, verdicts) for row, verdicts in found.items()))


if __name__ == "__main__":
    main()
