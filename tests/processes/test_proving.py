"""A proof over TLS, between processes: a member is off when a case closes, and then one is removed."""

import json
import shlex

from watching import unwatch

import independent_audit
from support import SHORT_DEADLINE, address_of, tiny_flags, until, verifi
from verifi import invite
from verifi.server.status import server_status

SETTINGS = {"federation__clients": 4, "federation__per_round": 4, "federation__round_timeout": SHORT_DEADLINE}
# A case that is long beside the training adds so much noise that an honest server is doubted.
SETTINGS |= {"federation__rounds": 16}


def printed_audit(text):
    [line] = [line for line in text.splitlines() if "verifi audit" in line]
    return shlex.split(line.partition("verifi ")[2])


def test_a_pending_proof_is_completed_and_a_removal_audits(tmp_path, start, blank_reports, seeded_secrets):
    state, others, away, leaver = (tmp_path / name for name in ("server", "others", "away", "leaver"))
    start("server", "server", "demo", "--state", state, "--listen=127.0.0.1:0", *tiny_flags(**SETTINGS))
    invite(
        [f"client-{index}" for index in range(4)], state, tmp_path / "invitations", address=address_of(state)
    )
    joining = ("client", "--invite", tmp_path / "invitations", "--marker=none", "--partition")
    start("others", *joining, "0-1", "--state", others)
    member, leaving = (
        start("away", *joining, 2, "--state", away),
        start("leaver", *joining, 3, "--state", leaver),
    )
    until(lambda: server_status(state).finished)
    members = tmp_path / "members.txt"
    members.write_text(verifi("key", others).stdout + verifi("key", away).stdout)
    member.kill()

    leave = ("client", "--state", leaver, "--leave", "--require-proof", "--members", members)
    pending = verifi(*leave)
    assert pending.returncode == leaving.wait() == 5
    assert "pending. client-2 did not attest" in " ".join(pending.stdout.split())
    audit = printed_audit(pending.stdout)
    found = verifi(*audit, "--json")
    assert (found.returncode, json.loads(found.stdout)["missing"]) == (5, ["client-2"])

    member.start()
    until(
        lambda: (
            len(json.loads((state / "receipts/1-client-3.json").read_text())["proof"]["attestations"]) == 3
        )
    )
    completed = verifi(*leave)
    assert completed.returncode == 0, completed.stdout
    found = verifi(*audit, "--members", members, "--json")
    proof = json.loads((leaver / "verdict.json").read_text())["proof"]
    assert (found.returncode, proof["status"], proof["keys_checked"]) == (0, "verified", True)
    assert json.loads(found.stdout).items() > proof.items()
    assert verifi(*audit[:2], "--model", audit[-1], *audit[-2:]).returncode == 3

    unwatch(member)
    verifi("forget", "client-2", "--state", state)
    receipt = state / "receipts" / "2-client-2.json"
    until(lambda: receipt.exists() and len(json.loads(receipt.read_text())["proof"]["attestations"]) == 2)
    shown = verifi(*printed_audit(verifi("receipt", receipt).stdout))
    assert (shown.returncode, "keys were not checked" in " ".join(shown.stdout.split())) == (0, True)
    assert [case.proof and case.proof.status for case in server_status(state).cases] == [None, "verified"]
    assert verifi("status", state).stdout.count("Proof     verified") == 2
    files = receipt.with_suffix(".safetensors"), state / "first.safetensors"
    assert (
        independent_audit.unexplained_upper(receipt.read_text(), *(each.read_bytes() for each in files))
        < 0.01
    )
