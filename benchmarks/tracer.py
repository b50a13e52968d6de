"""The tracer's power, cost and calibration, on the `mnist` preset at round 110."""

import shutil
from argparse import Namespace
from functools import partial
from pathlib import Path
from statistics import mean, median, stdev

import numpy as np
from common import arguments, print_table, remembered
from scipy import stats

from verifi import load_config
from verifi.client.state import ClientState, clients_under
from verifi.core.member.detector import BEFORE_NOTICE, Amount, Detection, Detector, fraction_retained
from verifi.core.member.tracer import Trace, Tracer
from verifi.core.seeds import derive_bytes, repeatable
from verifi.lab.simulation import Scenario, SimulationOptions, run_simulation
from verifi.server.state import ServerState

SHARES = (0, 0.1, 0.25, 0.5, 1)
QUIETLY = SimulationOptions(writes_report=False, recovers=False)


def accuracy_of(given: Namespace, seed: int, tracer: bool) -> float:
    config = load_config(
        "mnist", [f"seed={seed}", "federation.rounds=110", "federation.evaluate_every=110", *given.set]
    )
    folder = given.out / f"seed-{seed}-{'traced' if tracer else 'plain'}"
    accuracy = run_simulation(config, folder, Scenario(tracer=tracer), QUIETLY, given.workers).accuracy
    assert accuracy
    return accuracy


def headline(reading: Detection | None) -> Amount:
    assert reading
    return reading.groups[BEFORE_NOTICE]


def readings(folder: Path) -> dict[str, list[float]]:
    """Every member's z, 2,000 strangers' z, and the bound for models with a known share of a member."""
    found: dict[str, list[float]] = {"members": [], **{f"upper {share}": [] for share in SHARES}}
    with ServerState(folder) as server, repeatable(0):
        layout, model, first = server.layout(), server.store.vector("published"), server.store.vector("first")
        assert layout

        for path in clients_under(folder / "clients"):
            with ClientState(path) as client:
                tracer = Tracer(client.secret_for("tracer"), layout.weights)
                traces = [Trace(*row) for row in client.traces()]
            baseline = Detector(model, first, layout, tracer).detect(tracer, traces)
            found["members"].append(headline(baseline).z)
            books = server.store.arrays(f"ledger/books/sum/{path.name}")
            assert books
            for share in SHARES:
                built = np.asarray(model - (1 - share) * books["sum"], np.float32)
                reading = Detector(built, first, layout, tracer, baseline).detect(tracer, traces)
                bounds = fraction_retained(headline(reading), headline(baseline))
                found[f"upper {share}"].append(bounds.upper if bounds else float("inf"))
        detector = Detector(model, first, layout, tracer)
        strangers = (Tracer(derive_bytes("stranger", number), layout.weights) for number in range(2000))
        found["strangers"] = [headline(detector.detect(stranger, traces)).z for stranger in strangers]
    return found


def retrained_leavers(given: Namespace, seed: int) -> list[float]:
    """Twenty of 100 clients on the demo's digits leave, and the server retrains."""
    settings = {
        "federation.clients": 100,
        "federation.rounds": 70,
        "federation.evaluate_every": 70,
        "seed": seed,
    }
    settings |= {"unlearning.marking_rounds": 0, "unlearning.checking_rounds": 1}
    config = load_config("demo", {**settings, "unlearning.method": "rt"})
    folder, cast = given.out / f"rt-{seed}", Scenario(leave={f"client-{index}": 71 for index in range(20)})
    summary = run_simulation(config, folder, cast, QUIETLY, given.workers)
    shutil.rmtree(folder)
    return [verdict.tracer.z for verdict in summary.leavers if verdict.tracer]


def normality(label: str, values: list[float]) -> list[object]:
    p = stats.kstest(values, "norm").pvalue
    return [label, len(values), f"{mean(values):.3f}", f"{stdev(values):.3f}", f"{p:.2f}"]


def main() -> None:
    given = arguments(__doc__).parse_args()

    def accuracy(seed: int, tracer: bool) -> float:
        return float(
            remembered(
                given.out / f"accuracy-{seed}-{tracer}.json", partial(accuracy_of, given, seed, tracer)
            )
        )

    accuracy(0, True)
    found = remembered(given.out / "readings.json", partial(readings, given.out / "seed-0-traced"))
    members = found["members"]
    print(
        f"{len(members)} members' z: {min(members):.1f} to {max(members):.1f}, median {median(members):.1f}"
    )
    print(f"{sum(z >= 5 for z in members)} have 5 or more.\n")
    covered = [(share, found[f"upper {share}"]) for share in SHARES]
    print_table(
        ["true share", "models", "covered by `retained_upper`", "median bound"],
        (
            [share, len(uppers), sum(u >= share for u in uppers), f"{median(uppers):.2f}"]
            for share, uppers in covered
        ),
    )
    leavers = [
        z
        for seed in range(5)
        for z in remembered(given.out / f"rt-{seed}.json", partial(retrained_leavers, given, seed))
    ]
    print()
    print_table(
        ["keys", "count", "mean z", "deviation", "Kolmogorov-Smirnov p"],
        [normality("that never took part", found["strangers"]), normality("of leavers, after `rt`", leavers)],
    )
    print()
    rows = [
        (label, [accuracy(seed, on) for seed in range(3)]) for label, on in (("on", True), ("off", False))
    ]
    print_table(
        ["tracer", "seed 0", "seed 1", "seed 2", "mean"],
        ([label, *(f"{value:.2%}" for value in (*values, mean(values)))] for label, values in rows),
    )


if __name__ == "__main__":
    main()
