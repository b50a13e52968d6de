"""What the proof costs, and how tight its bound is, as a federation grows. Run it on an idle machine."""

import shutil
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

from common import arguments, print_table, remembered

from verifi import load_config
from verifi.client.driver import ClientDriver
from verifi.core.coordinator.ledger import Bookkeeper, Ledger
from verifi.core.coordinator.prover import Prover
from verifi.core.member.verifier import Verifier
from verifi.lab.simulation import Scenario, SimulationOptions, run_simulation
from verifi.strategies.chain import MethodChain

_BRIEF = ["unlearning.marking_rounds=0", "unlearning.checking_rounds=1", "federation.evaluate_every=1000"]
_RESNET = ["model.name=resnet18", "model.stem=large", "data.test_limit=100", "unlearning.slices=1"]

# Members, cohort, rounds before the notice, leavers, and other settings.
RUNS: dict[str, tuple[int, int, int, int, list[str]]] = {
    "lenet-100": (100, 10, 60, 10, []),
    "lenet-200": (200, 10, 110, 20, []),
    "lenet-1000": (1000, 10, 300, 20, []),
    "lenet-1000-cohort-100": (1000, 100, 60, 20, []),
    "resnet-20": (20, 20, 2, 1, [*_RESNET, "data.limit=640"]),
}

seconds: Counter[str] = Counter()


@contextmanager
def timing(label: str) -> Iterator[None]:
    began = time.perf_counter()
    yield
    seconds[label] += time.perf_counter() - began  # type: ignore[assignment]


def timed(label: str, function: Callable[..., Any]) -> Callable[..., Any]:
    return timing(label)(function)


@contextmanager
def timers() -> Iterator[None]:
    gather, booking = Prover.gather, Bookkeeper.booking

    def timed_gather(*given: Any) -> Iterator[Any]:
        with timing("proving"):
            yield from gather(*given)

    @contextmanager
    def timed_booking(*given: Any) -> Iterator[None]:
        with timing("booking"), booking(*given):
            yield

    replacements = [
        (Prover, "gather", timed_gather),
        (Prover, "commit", timed("proving", Prover.commit)),
        (Bookkeeper, "booking", timed_booking),
        (MethodChain, "correct", timed("step", MethodChain.correct)),
        (Ledger, "add", timed("ledger", Ledger.add)),
        (ClientDriver, "_protected", timed("protecting", ClientDriver._protected)),
        (Verifier, "protect", timed("protect", Verifier.protect)),
        (Verifier, "_record", timed("record", Verifier._record)),
    ]
    with ExitStack() as stack:
        for owner, name, replacement in replacements:
            stack.enter_context(patch.object(owner, name, replacement))
        yield


def measure(folder: Path, name: str, overrides: list[str], workers: int | None) -> dict[str, Any]:
    members, cohort, rounds, leavers, settings = RUNS[name]
    sizes = [f"federation.clients={members}", f"federation.per_round={cohort}", f"federation.rounds={rounds}"]
    config = load_config("mnist", [*_BRIEF, *sizes, "unlearning.enabled_at=1", *settings, *overrides])
    leave = {f"client-{index}": rounds + 1 for index in range(leavers)}
    scenario = Scenario(leave=leave, marker="none", metrics=("accuracy",))
    shutil.rmtree(folder, ignore_errors=True)
    with timers():
        # In one process, so that the clients' timers count too.
        first_rounds = SimulationOptions(writes_report=False, pause_after=min(10, rounds))
        seconds.clear()
        playing = sum(
            each.seconds for each in run_simulation(config, folder, scenario, first_rounds, 1).history
        )
        # The tracer and the ledger are there without a proof too.
        added = seconds["protecting"] - seconds["protect"] + seconds["record"]
        added += seconds["booking"] - seconds["step"] - seconds["ledger"]
        summary = run_simulation(config, folder, scenario, SimulationOptions(writes_report=False), workers)
    verdict = next(each for each in summary.leavers if each.proof.status == "verified")
    leaver = folder / "clients" / verdict.name
    files = [leaver, "--model", leaver / "model.safetensors", "--first", leaver / "first.safetensors"]
    with timing("auditing"):
        subprocess.run([sys.executable, "-P", "-m", "verifi.cli.main", "audit", *map(str, files)], check=True)
    found = {
        "share of a round": added / (playing - added),
        "proving": seconds["proving"],
        "auditing": seconds["auditing"],
        "bytes": (leaver / "receipt.json").stat().st_size,
        "signers": len(verdict.proof.members),
        "verdicts": [
            each.model_dump(include={"verdict", "reason", "proof", "tracer"}) for each in summary.leavers
        ],
    }
    shutil.rmtree(folder)
    return found


def line(name: str, found: dict[str, Any]) -> list[object]:
    cases = [each for each in found["verdicts"] if each["proof"]["unexplained_upper"] is not None]
    proven = sum((each["verdict"], each["proof"]["status"]) == ("erased", "verified") for each in cases)
    return [
        name,
        found["signers"],
        f"{proven} of {len(cases)}",
        f"{median(each['tracer']['baseline_z'] for each in cases):.1f}",
        f"{median(each['proof']['unexplained_upper'] for each in cases):.3%}",
        f"{found['share of a round']:.1%}",
        f"{found['proving']:.1f}",
        f"{found['auditing']:.1f}",
        round(found["bytes"] / 1024),
    ]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rows", nargs="+", default=list(RUNS))
    given = parser.parse_args()
    runs = {name: partial(measure, given.out / name, name, given.set, given.workers) for name in given.rows}
    rows = [line(name, remembered(given.out / f"{name}.json", run)) for name, run in runs.items()]
    header = ["run", "signers", "proven erased", "median z", "median bound", "records and chain"]
    print_table([*header, "s to prove", "s to audit", "receipt KiB"], rows)


if __name__ == "__main__":
    main()
