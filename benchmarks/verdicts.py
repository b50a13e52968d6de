"""Counts verdicts for honest methods and for misbehaving servers. Five clients leave in each run."""

import shutil
from collections import Counter
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from common import Trunk, arguments, print_table, remembered

from verifi import MARKERS, load_config
from verifi.client.state import ClientState, clients_under
from verifi.client.status import client_status
from verifi.core.audit import audit
from verifi.core.judging import Judge
from verifi.lab.misbehaviour import MISBEHAVIOURS
from verifi.lab.simulation import Scenario
from verifi.storage.model_file import open_model

LEAVERS = 5


def verdicts_of(trunk: Trunk, row: str) -> list[dict[str, Any]]:
    summary, folder = trunk.run(None, row) if row in MISBEHAVIOURS else trunk.run(row)
    found = [
        verdict.model_dump()
        | {"accuracy": summary.accuracy, "strict": strictly(folder / "clients", verdict.name)}
        for verdict in summary.leavers
    ]
    shutil.rmtree(folder)
    return found


def strictly(clients: Path, name: str) -> dict[str, str]:
    """The same evidence, judged as with --require-proof, and then also with --members."""
    members = {each.name: client_status(each).client_key for each in clients_under(clients)}
    with ClientState(clients / name, durable=False) as state:
        receipt, findings, claim = state.receipt(), state.findings(), state.claim()
        assert receipt and findings
        proof = checked = findings.verdict.proof
        if proof.status == "verified":
            model, first = (open_model(state.path / f"{each}.safetensors") for each in ("model", "first"))
            checked = audit(receipt, model, first, members)
        state.store.put_record("settings", state.settings().model_copy(update={"require_proof": True}))
        marker = MARKERS[state.settings().marker]()
        required, listed = (
            Judge(state, claim, each, marker, dict).findings().verdict for each in (proof, checked)
        )
    return {"required": required.verdict, "listed": listed.verdict, "listed proof": checked.status}


def line(row: str, verdicts: list[dict[str, Any]]) -> list[object]:
    counts = Counter(verdict["verdict"] for verdict in verdicts)
    proofs = Counter(verdict["proof"]["status"] for verdict in verdicts)
    shares = [verdict["tracer"]["retained"] for verdict in verdicts if verdict["tracer"]]
    known = [share for share in shares if share is not None]
    return [
        f"`{row}`",
        " / ".join(str(counts[outcome]) for outcome in ("erased", "inconclusive", "retained")),
        ", ".join(f"{count} {status}" for status, count in proofs.most_common()),
        sum(verdict["strict"]["required"] == "erased" for verdict in verdicts),
        sum(verdict["strict"]["listed"] == "erased" for verdict in verdicts),
        sum(verdict["strict"]["listed proof"] == "verified" for verdict in verdicts),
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
            found[row] += remembered(trunk.folder / f"{row}.json", partial(verdicts_of, trunk, row))
    header = [
        "server",
        "erased / inconclusive / retained",
        "proof",
        "erased with --require-proof",
        "and with --members",
        "verified with --members",
        "`em` passed",
        "median share retained",
        "accuracy",
    ]
    first = next(iter(found.values()))
    held = sum(each["marker"]["took_hold"] for each in first)
    print(f"The mark took hold for {held} of {len(first)} leavers.\n")
    print_table(header, (line(row, verdicts) for row, verdicts in found.items()))


if __name__ == "__main__":
    main()
