"""Counts verdicts for honest methods and for misbehaving servers. Five clients leave in each run."""

import shutil
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from common import Trunk, arguments, print_table, remembered

from verifi import Config, Summary, VerifiError, invite, load_config
from verifi.client.running import run_clients
from verifi.client.setup import ClientOptions
from verifi.core.record import partition_name
from verifi.lab.evasion import Invent, InventedMember
from verifi.lab.misbehaviour import MISBEHAVIOURS, cheating_strategy
from verifi.lab.simulation import Scenario, SimulationOptions, run_simulation
from verifi.learning.task_spec import TaskSpec
from verifi.server.driver import ServerDriver, ServerOptions
from verifi.server.outputs import summarize
from verifi.transport.address import Address
from verifi.transport.authority import Authority
from verifi.transport.grpc_grid import GrpcGrid

LEAVERS = 5
OUTCOMES = ("erased", "unproven", "inconclusive", "retained")


def verdicts_of(trunk: Trunk, cast: Scenario, row: str, workers: int | None) -> list[dict[str, Any]]:
    folder, cheat = trunk.folder / row, MISBEHAVIOURS.get(row)
    shutil.rmtree(folder, ignore_errors=True)
    if row == "invented":
        summary = invented_among_invited(trunk.config, folder, cast)
    elif cheat and cheat.is_false_start:
        try:
            options = SimulationOptions(writes_report=False)
            summary = run_simulation(trunk.config, folder, replace(cast, misbehave=row), options, workers)
        except VerifiError as error:
            return [{"verdict": "refused", "reason": error.cause}] * len(cast.leave)
    else:
        summary, folder = trunk.run(None, row) if cheat else trunk.run(row)
    shutil.rmtree(folder)
    return [verdict.model_dump() | {"accuracy": summary.accuracy} for verdict in summary.leavers]


def invented_among_invited(config: Config, folder: Path, cast: Scenario) -> Summary:
    """Over TLS, with members that join by invitation and give no other option."""
    cheat = cheating_strategy(Invent, config, cast.leave, TaskSpec())
    names = [partition_name(index) for index in range(config.federation.clients)]
    with (
        ServerDriver(config, folder, ServerOptions(strategy=cheat, exit_when_done=True)) as server,
        GrpcGrid(
            Address("127.0.0.1", 0), authority := Authority(folder / "tls"), spill_folder=folder
        ) as grid,
        ThreadPoolExecutor(len(names)) as threads,
    ):
        files = invite(names, folder, folder / "invitations", address=str(grid.address))
        for index, (name, file) in enumerate(zip(names, files, strict=True)):
            options = ClientOptions(invite=file, partition=index, leave_at=cast.leave.get(name), patience=30)
            threads.submit(run_clients, folder / "clients" / name, options)
        server.run(InventedMember(grid, config, folder), invited=authority.names)
        return summarize(server.state)


def line(row: str, verdicts: list[dict[str, Any]]) -> list[object]:
    counts = Counter(verdict["verdict"] for verdict in verdicts)
    if counts["refused"] == len(verdicts):
        return [f"`{row}`", f"{len(verdicts)} refused: {verdicts[0]['reason']}", *"----"]
    verdicts = [verdict for verdict in verdicts if verdict["verdict"] != "refused"]
    proofs = Counter(verdict["proof"]["status"] for verdict in verdicts)
    shares = [verdict["tracer"]["retained"] for verdict in verdicts if verdict["tracer"]]
    known = [share for share in shares if share is not None]
    return [
        f"`{row}`",
        " / ".join(str(counts[outcome]) for outcome in OUTCOMES),
        ", ".join(f"{count} {status}" for status, count in proofs.most_common()),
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
        trunk = Trunk(given.out / f"seed-{seed}", config, cast, given.workers)
        for row in given.rows:
            found[row] += remembered(
                trunk.folder / f"{row}.json", partial(verdicts_of, trunk, cast, row, given.workers)
            )
    header = [
        "server",
        " / ".join(OUTCOMES),
        "proof",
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
