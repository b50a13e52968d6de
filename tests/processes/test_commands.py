"""The commands, as separate processes over real gRPC."""

import hashlib
import json
import signal
import stat

import psutil
from safetensors.numpy import load_file

from support import address_of, peek, simulate, tiny, tiny_flags, until, verifi


def test_grpc_and_simulation_give_the_same_model(tmp_path, start, blank_reports):
    state = tmp_path / "server"
    flags = ["--insecure", "--listen", "127.0.0.1:0", "--exit-when-done", *tiny_flags()]
    server = start("server", "server", "demo", "--state", state, *flags)
    joining = ["--state", tmp_path / "clients", "--server", address_of(state), "--insecure", "--no-tracer"]
    hosts = [start(share, "client", *joining, "--partition", share) for share in ("0-2", "3-7")]
    assert [each.wait() for each in (server, *hosts)] == [0, 0, 0]
    digest = json.loads((state / "summary.json").read_text())["model_sha256"]
    assert digest == hashlib.sha256((state / "model.safetensors").read_bytes()).hexdigest()
    for workers in (1, 2):
        assert simulate(tiny(), tmp_path / str(workers), tracer=False, workers=workers).model_sha256 == digest


def test_a_federations_day(tmp_path, start, blank_reports, seeded_secrets):
    """Invitations, training, three ways out and a way back in, all over TLS."""
    state, clients, alice = tmp_path / "server", tmp_path / "clients", tmp_path / "alice"
    server = start("server", "server", "demo", "--state", state, "--listen", "127.0.0.1:0", *tiny_flags())
    address_of(state)
    names = [f"client-{index}" for index in range(7)]
    assert (
        verifi("invite", *names, "alice", "--state", state, "--out", tmp_path / "invitations").returncode == 0
    )
    start("host", "client", "--state", clients, "--invite", tmp_path / "invitations", "--partition", "0-6")
    joining = ["--invite", tmp_path / "invitations" / "alice.json", "--name", "alice", "--partition", "7"]
    own = start("alice", "client", "--state", alice, *joining)
    until(lambda: "Training has finished" in server.output())
    status = json.loads(verifi("status", state, "--json").stdout)
    assert (status["rounds"], status["running"], status["members"], status["cases"]) == (6, True, 8, [])
    assert status["disk_bytes"] > 0
    assert (status["classes"], status["accuracy_round"]) == (list("0123456789"), 6)
    until(lambda: len(peek(state, lambda server: server.connected()) or ()) == 8)

    # A running client is handed the request, and leaving twice is one case.
    assert "holds 7 clients" in verifi("client", "--state", clients, "--leave").stderr
    for _ in range(2):
        left = verifi("client", "--state", clients / "client-2", "--leave")
        outcome = json.loads((clients / "client-2" / "verdict.json").read_text())
        assert (left.returncode, outcome["verdict"]) == (0, "erased")
        assert "client-2: erased (" in left.stdout
    assert outcome["tracer"]["baseline_z"] > 10
    assert abs(outcome["tracer"]["retained"]) < 0.4

    receipt = clients / "client-2" / "receipt.json"
    checked = verifi("receipt", receipt, "--server-key", status["server_key"], "--json")
    assert "Every signature" in verifi("receipt", receipt.parent).stdout
    assert (checked.returncode, json.loads(checked.stdout)["verdict"]) == (0, outcome)
    stranger = verifi("receipt", receipt, "--server-key", "0" * 64)
    assert (stranger.returncode, stranger.stdout) == (1, "")

    # A stopped client is started, from what it remembers.
    until(lambda: "Training has finished. To leave: verifi client" in own.output())
    own.interrupt(signal.SIGINT)
    assert own.wait() == 130
    for words in ("alice has joined, with 60 samples", "classes: 0, 1, 2", "Trained in round", "Stopped."):
        assert words in own.output()
    assert "alice: " in verifi("client", "--state", alice, "--leave").stdout
    again = verifi("client", "--state", alice)
    assert again.returncode == 1
    assert "new invitation" in again.stderr

    assert verifi("forget", "client-4", "--state", state).returncode == 0
    until(lambda: (state / "receipts" / "3-client-4.json").exists())
    assert "removed by the operator" in verifi("receipt", state / "receipts" / "3-client-4.json").stdout
    assert (
        "is still a member" in verifi("invite", "client-0", "--state", state, "--out", tmp_path / "x").stderr
    )

    assert verifi("invite", "alice", "--state", state, "--out", tmp_path / "invitations").returncode == 0
    start("back", "client", "--state", tmp_path / "alice-again", *joining)
    until(lambda: "alice has joined" in server.output())
    assert [case["name"] for case in json.loads(verifi("status", state, "--json").stdout)["cases"]] == [
        *("client-2", "alice", "client-4")
    ]
    assert stat.S_IMODE(alice.stat().st_mode) == 0o700
    server.interrupt(signal.SIGTERM)
    assert server.wait() == 0


def test_the_demo_ends_with_a_verdict_and_its_status_is_zero_whatever_that_is(tmp_path):
    result = verifi("demo", *tiny_flags(unlearning__method="nf", federation__rounds=10), cwd=tmp_path)
    assert result.returncode == 0
    assert "client-3: retained" in result.stdout
    out = tmp_path / "runs" / "demo-1"
    assert load_file(out / "model.safetensors")["fc3.bias"].shape == (10,)
    assert (out / "report.html").exists()
    assert verifi("client", "--state", out / "clients" / "client-3", "--leave").returncode == 3
    later = verifi(
        "check", "--state", out / "clients" / "client-3", "--model", out / "model.safetensors", "--json"
    )
    assert (later.returncode, json.loads(later.stdout)["verdict"]) == (3, "retained")


def test_ctrl_c_leaves_no_process_behind(tmp_path, start):
    endless = tiny_flags(federation__rounds=100_000)
    for label, arguments in (("demo", ["demo"]), ("simulate", ["simulate", "demo", "--workers", "2"])):
        running = start(label, *arguments, "--out", tmp_path / label, *endless)
        until(lambda label=label: peek(tmp_path / label, lambda state: state.position().latest))
        children = psutil.Process(running.process.pid).children(recursive=True)
        assert len(children) >= 2
        # To the parent alone: it must not count on the terminal to stop its children.
        running.process.send_signal(signal.SIGINT)
        assert running.wait() == 130
        assert not [child for child in children if child.is_running()]
