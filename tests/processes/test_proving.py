"""The proof over TLS, between processes: a member leaves while all the others are off."""

import json
import shlex
import shutil

import pytest
from watching import unwatch

import independent_audit
from support import SHORT_DEADLINE, address_of, tiny_flags, until, verifi
from verifi import invite
from verifi.server.status import server_status

pytestmark = pytest.mark.usefixtures("blank_reports", "seeded_secrets")

SETTINGS = {"federation__clients": 4, "federation__per_round": 4, "federation__round_timeout": SHORT_DEADLINE}
OTHERS = ["client-0", "client-1", "client-2"]
MODEL, PROOF = "model.safetensors", "model.proof.json"


def printed_audit(text):
    [line] = [line for line in text.splitlines() if "verifi audit" in line]
    return shlex.split(line.partition("verifi ")[2])


def audit(receipt, folder, *options):
    """Of the model in this folder, with the proof beside it."""
    assert (folder / PROOF).exists()
    result = verifi("audit", receipt, "--model", folder / MODEL, "--json", *options)
    return result.returncode, json.loads(result.stdout)


def copy_of_model(source, target):
    target.mkdir()
    for name in (MODEL, PROOF):
        shutil.copy(source / name, target)
    return target


def has_the_model(member, server):
    return (member / MODEL).exists() and (member / MODEL).read_bytes() == (server / MODEL).read_bytes()


def test_a_leaver_needs_nobody_else_and_its_receipt_covers_the_shipped_model(tmp_path, start):
    state, pair, single, leaver = (tmp_path / name for name in ("server", "pair", "single", "leaver"))
    start("server", "server", "demo", "--state", state, "--listen=127.0.0.1:0", *tiny_flags(**SETTINGS))
    invite([*OTHERS, "client-3"], state, tmp_path / "invitations", address=address_of(state))
    joining = ("client", "--invite", tmp_path / "invitations", "--marker=none", "--partition")
    others = start("pair", *joining, "0-1", "--state", pair), start("single", *joining, 2, "--state", single)
    leaving = start("leaver", *joining, 3, "--state", leaver, "--require-proof")
    until(lambda: server_status(state).finished and has_the_model(single, state))
    before, members = copy_of_model(state, tmp_path / "before"), tmp_path / "members.txt"
    members.write_text("".join(verifi("key", each).stdout for each in (pair, single, leaver)))
    for each in others:
        each.kill()

    left, receipt = (
        verifi("client", "--state", leaver, "--leave", "--members", members),
        leaver / "receipt.json",
    )
    assert left.returncode == leaving.wait() == 0, left.stdout
    verdict = json.loads((leaver / "verdict.json").read_text())
    assert (verdict["verdict"], verdict["method"], verdict["proof"]["keys_checked"]) == (
        "erased",
        "unwind",
        True,
    )
    assert verifi(*printed_audit(left.stdout)).returncode == 0
    until(lambda: list(server_status(state).waiting_for) == OTHERS)

    for each in others:
        each.start()
    until(lambda: (now := server_status(state)).finished and not now.unrepaired and not now.waiting_for)
    until(lambda: has_the_model(single, state) and not has_the_model(leaver, state))
    for folder in (state, single):
        status, found = audit(receipt, folder, "--members", members)
        assert (status, found["verdict"], found["members"], found["keys_checked"]) == (
            0,
            "erased",
            OTHERS,
            True,
        )
    texts = (state / PROOF).read_text(), receipt.read_text()
    assert sorted(independent_audit.audit((state / MODEL).read_bytes(), *texts).holders) == OTHERS

    for options in ((), ("--proof", receipt.with_name(PROOF))):
        status, found = audit(receipt, before, *options)
        assert (status, found["reason"]) == (3, "The model holds client-3, in its weights.")
    assert audit(receipt, before, "--proof", state / PROOF)[0] == 3
    changed = copy_of_model(state, tmp_path / "changed")
    content = bytearray((changed / MODEL).read_bytes())
    # The file ends with a little-endian float32.
    content[-4] ^= 1
    (changed / MODEL).write_bytes(content)
    status, found = audit(receipt, changed)
    assert (status, found["reason"]) == (3, "This is not a model of the proof's chain.")

    unwatch(others[1])
    verifi("forget", "client-2", "--state", state)
    removal = state / "receipts" / "2-client-2.json"
    until(lambda: removal.exists() and verifi("status", state).stdout.count("Proof     verified") == 2)
    shown = verifi(*printed_audit(verifi("receipt", removal).stdout))
    assert (shown.returncode, "Holds client-0, client-1 Without" in " ".join(shown.stdout.split())) == (
        0,
        True,
    )


def test_a_client_that_requires_a_proof_does_not_join_where_none_can_follow(tmp_path, start):
    state, settings = tmp_path / "server", tiny_flags(unlearning__method="s2u")
    start("server", "server", "demo", "--state", state, "--insecure", "--listen=127.0.0.1:0", *settings)
    joining = ("client", "--server", address_of(state), "--insecure", "--partition=0", "--require-proof")
    refused = verifi(*joining, "--state", tmp_path / "client")
    assert refused.returncode == 1
    assert "--require-proof, and would get none" in " ".join(refused.stderr.split())
    assert server_status(state).members == 0
