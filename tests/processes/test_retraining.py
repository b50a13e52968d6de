"""A leaver is retained, runs the command that its verdict prints, and is erased. All over TLS."""

import csv
import json
import shlex
import socket

import pytest
from ended_cases import text_of

from support import tiny_flags, until, verifi
from verifi import invite, read_receipt

pytestmark = pytest.mark.usefixtures("seeded_secrets")


def register_in(file):
    with file.open() as rows:
        return [(row["name"], row["attempt"], row["method"], row["verdict"]) for row in csv.DictReader(rows)]


def test_the_printed_command_reopens_the_case_and_kills_lose_nothing(tmp_path, start):
    state, leaver, invitations = tmp_path / "server", tmp_path / "the leaver", tmp_path / "invitations"
    with socket.socket() as finder:
        finder.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{finder.getsockname()[1]}"
    invite([f"client-{index}" for index in range(3)], state, invitations, address=address)
    three = {"federation__clients": 3, "federation__per_round": 3, "data__limit": 180}
    flags = tiny_flags(**three, unlearning__method="s2u", unlearning__enabled_at=5)
    server = start("server", "server", "demo", "--state", state, "--listen", address, *flags)
    joining = "client", "--invite", invitations, "--partition"
    others = start("others", *joining, "0-1", "--state", tmp_path / "others")

    first = verifi(*joining, 2, "--state", leaver, "--leave-at", 7)
    assert first.returncode == 3, first.stdout
    program, *printed = shlex.split(first.stdout.splitlines()[-1])
    assert (program, printed) == ("verifi", ["client", "--state", str(leaver), "--leave", "--retrain"])
    receipt = (leaver / "receipt.json").read_bytes()
    until(lambda: "Training has finished" in server.output().partition("concludes")[2])

    # While the others are off, the second attempt can neither end nor slip past the kills.
    others.kill()
    second = start("second", *printed)
    until(lambda: "The case is reopened" in second.output())
    second.kill()
    server.kill()
    for each in (server, second, others):
        each.start()
    assert second.wait() == 0, second.output()

    assert (leaver / "attempts/1/receipt.json").read_bytes() == receipt
    claim, judgement = read_receipt(leaver / "receipt.json")
    assert (claim.attempt, claim.method, judgement.verdict.verdict) == (2, "rt", "erased")
    assert verifi("audit", leaver, "--model", leaver / "model.safetensors").returncode == 0
    report = text_of((leaver / "report.html").read_bytes())
    assert all(
        words in report for words in ("Erased and proven", "Both attempts", "1 s2u", "retained", "2 rt")
    )

    until(lambda: json.loads((state / "summary.json").read_text())["leavers"][1:])
    assert verifi("status", state, "--csv", tmp_path / "register.csv").returncode == 0
    rows = [("client-2", "1", "s2u", "retained"), ("client-2", "2", "rt", "erased")]
    assert register_in(tmp_path / "register.csv") == rows
    assert (state / "receipts/1-client-2.json").read_bytes() == receipt
    assert (state / "receipts/1.2-client-2.json").read_bytes() == (leaver / "receipt.json").read_bytes()

    again = verifi(*printed)
    assert (again.returncode, "cannot have another" in again.stderr) == (0, True)
    until(lambda: "its certificate was revoked" in server.output())
