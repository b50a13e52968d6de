"""format-1.tar.xz is never made again: every release must open it.

It holds a finished federation over TLS, whose client-0 has left. Its keys guard nothing.
"""

import re
import tarfile
from pathlib import Path

import pytest

import verifi
from stored_folders import answer, command, new_address, status_of

SERVER_KEY = "25c41b604d91ac03575a1bb0df5f7bd84c6f0b76f91788927c849a9be92c921d"
MODEL = "f5b3096b45238457f496e9218587ff89202fb05f5fa55deb5a1f1ad095015669"


@pytest.fixture
def stored(tmp_path):
    with tarfile.open(Path(__file__).with_name("format-1.tar.xz")) as archive:
        for entry in archive:
            if entry.isfile():
                (tmp_path / entry.name).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / entry.name).write_bytes(archive.extractfile(entry).read())
    return tmp_path


def test_the_folders_open(stored):
    server = status_of(stored / "server")
    assert (server["rounds"], server["members"], len(server["history"])) == (17, 3, 17)
    assert (server["model_sha256"], server["server_key"]) == (MODEL, SERVER_KEY)
    leaver = status_of(stored / "client-0")
    assert (leaver["phase"], leaver["verdict"]) == ("left", server["leavers"][0])
    for folder in ("server", "client-0"):
        assert command("report", stored / folder).exit_code == 0
        # The style sheet names every verdict.
        shown = re.sub(
            r"<style.*?</style>|<[^>]*>", " ", (stored / folder / "report.html").read_text(), flags=re.S
        )
        assert re.search(r"client-0\W+unproven", shown)


def test_the_receipt_verifies(stored):
    code, found = answer("receipt", stored / "client-0" / "receipt.json", "--server-key", SERVER_KEY)
    assert set(found) >= {"valid", "server_signed", "server_key", "client_key", "claim", "verdict"}
    assert (code, found["claim"]["model_after"]) == (5, MODEL)
    assert found["verdict"]["verdict"] == "unproven"


def test_the_receipt_has_no_proof_and_says_so(stored):
    model = stored / "server" / "model.safetensors"
    proof = verifi.audit(stored / "client-0" / "receipt.json", model, model)
    assert (proof.status, "older than the proof" in proof.reason) == ("unavailable", True)
    assert "client-0: unproven" in command("receipt", stored / "client-0").stdout


def test_the_leavers_key_still_gives_the_same_tracer(stored):
    verdict = verifi.check(stored / "client-0", stored / "server" / "model.safetensors")
    assert verdict.doubts == ("no-proof",)
    assert (verdict.tracer.z, verdict.tracer.retained_upper) == pytest.approx((-1.0319, 0.0848), abs=1e-3)


def test_the_federation_goes_on_and_retrains_to_erase_a_member(stored, on_thread, blank_reports):
    old_address = status_of(stored / "client-1")["server"]
    state = stored / "server"
    server = on_thread(verifi.serve, stored / "federation.yaml", state, listen="127.0.0.1:0")
    address = new_address(state, old_address)
    for name in ("client-2", "client-3"):
        on_thread(verifi.join, stored / name, server=address)
    verdict = on_thread(verifi.join, stored / "client-1", server=address, leave_at=1).result()
    server.stop()
    assert (verdict.verdict, verdict.method, verdict.tracer.baseline_z > 10) == ("erased", "rt", True)
    assert abs(verdict.tracer.retained) < 0.25
    for leaver in ("client-0", "client-1"):
        audited = verifi.audit(stored / leaver / "receipt.json", state / "model.safetensors")
        assert (audited.status, audited.members) == ("verified", ("client-2", "client-3"))
    assert verifi.check(stored / "client-0", state / "model.safetensors").proof.status == "verified"
