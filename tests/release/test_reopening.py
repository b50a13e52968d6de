"""A leaver whose case an earlier release closed can have it reopened."""

import shutil
from pathlib import Path

import pytest

import verifi
from stored_folders import new_address, status_of
from support import until

pytestmark = pytest.mark.usefixtures("blank_reports")


@pytest.fixture(autouse=True)
def stored(unpacked, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(unpacked("format-2"), tmp_path / "stored"))


def test_a_certificate_that_the_release_revoked_serves_for_the_second_attempt(on_thread):
    folder, receipt = Path("tls").resolve(), Path("tls/alice/receipt.json").read_bytes()
    state, before = folder / "server", status_of("tls/server")["address"]
    on_thread(verifi.serve, folder / "federation.yaml", state, listen="127.0.0.1:0", device="cpu")
    joining = {"server": new_address(state, before), "device": "cpu"}
    for name in ("bob", "dave", "erin"):
        on_thread(verifi.join, folder / name, data=folder / "data" / f"{name}.csv", **joining)
    until(lambda: len(status_of(state)["connected"]) == 3)

    verdict = verifi.join(folder / "alice", leave_at=1, retrain=True, **joining)
    assert (verdict.verdict, verdict.attempt, verdict.proof.every_round) == ("erased", 2, True), (
        verdict.reason
    )
    assert (folder / "alice/attempts/1/receipt.json").read_bytes() == receipt
    assert (state / "receipts/1-alice.json").read_bytes() == receipt
    with pytest.raises(verifi.RefusedError, match="revoked"):
        verifi.join(folder / "carol", **joining)


@pytest.mark.parametrize("run", ["retained", "no-proof"])
def test_a_leaver_without_a_proof_gets_one_and_is_asked_whom_it_accepts(run):
    leaver = Path(run, "clients/client-1")
    assert status_of(leaver)["verdict"]["may_retrain"]
    verifi.forget("client-1", run, method="rt")
    verifi.simulate("demo", run, settings=status_of(run)["settings"], device="cpu", workers=1)
    verdict = verifi.read_receipt(leaver / "receipt.json").judgement.verdict
    assert (verdict.attempt, verdict.doubts) == (2, ("unaccepted-signers",))
    assert verifi.leave(leaver, accept=verdict.to_accept).verdict == "erased"
