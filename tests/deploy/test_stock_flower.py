"""Both apps through `flwr run`, on both of Flower's own runtimes."""

import json
from importlib.util import find_spec

import pytest

from support import ROOT

APP = ROOT / "deploy" / "flower"
SHORT_CASE = (
    "unlearning.enabled_at=2 unlearning.marking_rounds=1 unlearning.slices=2 unlearning.checking_rounds=1"
)


def assert_trained_and_erased(shell, leaver):
    summary = json.loads((shell.folder / "server" / "summary.json").read_text())
    verdict = json.loads((leaver / "verdict.json").read_text())
    assert summary["accuracy"] > 0.7
    assert (verdict["name"], verdict["verdict"]) == ("client-1", "erased")
    assert verdict["proof"]["status"] == "verified"
    assert [(each["name"], each["verdict"]) for each in summary["leavers"]] == [("client-1", "erased")]
    shell.run("audit", "verifi", "audit", leaver / "receipt.json", "--model", "server/model.safetensors")


@pytest.mark.own_network
@pytest.mark.skipif(not find_spec("ray"), reason="needs the `ray` extra")
def test_a_client_leaves_in_flowers_ray_simulation(shell):
    shell.start_superlink("--simulation")
    settings = f"federation.clients=4 federation.per_round=4 federation.rounds=4 {SHORT_CASE}"
    shell.run(
        *("run", "flwr", "run", APP, "own", "--stream"),
        *("--federation-config", "num-supernodes=4 client-resources-num-cpus=1 init-args-num-cpus=1"),
        "--run-config",
        f"state='{shell.folder}/server' simulation-leave='client-1@3' set='{settings}'",
    )
    assert_trained_and_erased(shell, shell.folder / "server" / "clients" / "client-1")


@pytest.mark.own_network
@pytest.mark.skipif(not find_spec("ray"), reason="needs the `ray` extra")
def test_a_task_of_ones_own_runs_in_flowers_ray_simulation(shell):
    shell.start_superlink("--simulation")
    settings = "federation.rounds=8 unlearning.slices=2 unlearning.checking_rounds=1"
    task = f"config='custom' task='{ROOT}/tests/numpy_tasks.py:Network'"
    shell.run(
        *("run", "flwr", "run", APP, "own", "--stream"),
        *("--federation-config", "num-supernodes=3 client-resources-num-cpus=1 init-args-num-cpus=1"),
        "--run-config",
        f"state='{shell.folder}/server' simulation-leave='client-1@9' set='{settings}' {task}",
    )
    [verdict] = json.loads((shell.folder / "server" / "summary.json").read_text())["leavers"]
    assert (verdict["verdict"], verdict["proof"]["status"]) == ("erased", "verified")


def start_supernode(shell, index):
    return shell.start(
        *(f"node-{index}", "flower-supernode", "--insecure", "--superlink", "127.0.0.1:8000"),
        *("--port", 9094 + index, "--node-config", f"state='{shell.folder}/{index}' partition-id={index}"),
    )


def start_run(shell):
    """Of two SuperNodes. It returns once the first round has been played."""
    settings = f"federation.clients=2 federation.per_round=2 federation.rounds=3 {SHORT_CASE}"
    run = shell.start(
        *("run", "flwr", "run", APP, "own", "--stream", "--run-config"),
        f"state='{shell.folder}/server' set='{settings}'",
    )
    shell.wait_for("run", "Round 1/")
    return run


@pytest.mark.own_network
@pytest.mark.parametrize("restarts", [False, True], ids=["undisturbed", "restarted"])
def test_a_supernodes_owner_leaves_with_one_flag(shell, restarts):
    shell.start_superlink()
    _, node = (start_supernode(shell, index) for index in range(2))
    run = start_run(shell)
    leave = shell.start("leave", "verifi", "client", "--state", "1", "--leave")
    if restarts:
        shell.wait_for("run", "end unlearning")
        node.terminate()
        node.wait()
        assert not (shell.folder / "1" / "verdict.json").exists()
        start_supernode(shell, 1)
    assert leave.wait(1200) == 0
    assert run.wait(1200) == 0
    assert_trained_and_erased(shell, shell.folder / "1")


@pytest.mark.own_network
def test_the_operator_forgets_a_supernode_which_is_told_once(shell):
    shell.start_superlink()
    for index in range(2):
        start_supernode(shell, index)
    run = start_run(shell)
    shell.run("forget", "verifi", "forget", "client-1", "--state", "server")
    assert run.wait(1200) == 0
    [case] = json.loads((shell.folder / "server" / "summary.json").read_text())["cases"]
    assert (case["name"], case["phase"], case["proof"]["status"]) == ("client-1", "left", "verified")
    assert shell.log("node-1").count("The server refused this client") == 1
