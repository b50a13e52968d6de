"""The released commit's own code, on the other end of the wire. The model has BatchNorm layers."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import verifi
from support import PATIENCE, address_of, simulate, tiny, tiny_flags
from verifi.client.running import ClientOptions, run_clients

SETTINGS = {
    "model__name": "small-cnn",
    "model__width": 8,
    "federation__clients": 3,
    "federation__per_round": 3,
    "federation__rounds": 20,
    "unlearning__checking_rounds": 7,
}


def assert_unproven(verdict):
    # With secrets from the operating system, an honest server is now and then doubted.
    assert verdict.doubts == ("no-proof",) or "faint sign" in verdict.reason, verdict.reason


def test_its_client_leaves_this_server(released, tmp_path):
    stop, state = threading.Event(), tmp_path / "server"
    with ThreadPoolExecutor(1) as threads:
        try:
            serving = {"listen": "127.0.0.1:0", "insecure": True, "exit_when_done": True, "stop": stop}
            server = threads.submit(verifi.serve, tiny(**SETTINGS), state, **serving)
            joining = ("--server", address_of(state), "--insecure", "--partition=0-2", "--name=client-2")
            host = released("client", "--state", tmp_path / "clients", *joining, "--leave-at=20")
            assert host.wait(PATIENCE) in (0, 4)
            [verdict] = server.result(PATIENCE).leavers
        finally:
            stop.set()
    assert_unproven(verdict)
    claim, _ = verifi.read_receipt(state / "receipts" / "1-client-2.json")
    assert (verdict.proof.status, "kept no record" in claim.no_proof) == ("unavailable", True)
    # Its folder knows nothing of buffers, and still serves to test the model.
    assert_unproven(verifi.check(tmp_path / "clients" / "client-2", state / "model.safetensors"))


def test_this_client_leaves_its_server(released, tmp_path):
    state = tmp_path / "server"
    serving = ("--state", state, "--listen=127.0.0.1:0", "--insecure", "--exit-when-done")
    server = released("server", "demo", *serving, *tiny_flags(**SETTINGS))
    joining = {"server": address_of(state), "insecure": True, "partition": range(3)}
    [verdict] = run_clients(
        tmp_path / "clients", ClientOptions(**joining, name="client-2", leave_at=20)
    ).values()
    assert_unproven(verdict)
    assert server.wait(PATIENCE) == 0
    assert json.loads((state / "summary.json").read_text())["cases"][0]["phase"] == "left"
    assert (verdict.proof.status, "older" in verdict.proof.reason) == ("unavailable", True)


def test_its_receipt_command_accepts_a_receipt_with_a_proof_and_it_refuses_a_new_server_folder(
    released, tmp_path, capfd
):
    [verdict] = simulate(tiny(), tmp_path, leave={"client-2": 6}).leavers
    assert verdict.is_proven
    receipt, status = released("receipt", tmp_path / "clients" / "client-2"), released("status", tmp_path)
    assert (receipt.wait(PATIENCE), status.wait(PATIENCE)) == (0, 1)
    assert "Upgrade VeriFi" in capfd.readouterr().err


FROZEN = """
import sys, torch, verifi
from sklearn.datasets import load_digits

def model():
    base = torch.nn.Linear(64, 300).requires_grad_(False)
    return torch.nn.Sequential(base, torch.nn.ReLU(), torch.nn.Linear(300, 10))

images, labels = load_digits(return_X_y=True)
digits = list(zip(images / 16, labels))
"""


def test_its_client_gets_the_frozen_weights_that_ours_does_without(released_python, tmp_path, blank_reports):
    program, stop, state = {}, threading.Event(), tmp_path / "server"
    exec(FROZEN, program)
    model, digits = program["model"], program["digits"]
    settings = {"federation.clients": 2, "federation.per_round": 2, "federation.rounds": 4}
    with ThreadPoolExecutor(2) as threads:
        try:
            serving = {"listen": "127.0.0.1:0", "insecure": True, "exit_when_done": True, "stop": stop}
            server = threads.submit(verifi.serve, "custom", state, model=model, settings=settings, **serving)
            joining = {"server": address_of(state), "insecure": True}
            line = f"verifi.join(sys.argv[1], name='old', model=model, train=digits[::2], **{joining})"
            old = released_python(f"exec({FROZEN!r}); {line}", tmp_path / "old")
            verifi.join(tmp_path / "new", name="new", model=model, train=digits[1::2], **joining)
            summary = server.result(PATIENCE)
        finally:
            stop.set()
    assert (old.wait(PATIENCE), [each.updates for each in summary.history]) == (0, [2] * 4)
    assert summary.accuracy > 0.8
