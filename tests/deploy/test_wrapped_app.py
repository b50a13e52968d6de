"""The example app through `flwr run`, on both of Flower's own runtimes, as docs/flower-app.md runs it."""

import json
from importlib.util import find_spec

import pytest

from support import ROOT

APP = ROOT / "examples" / "flower_app"


def start_supernode(shell, index):
    config = f"verifi-state='{shell.folder}/{index}' partition-id={index} num-partitions=3"
    return shell.start(
        *(f"node-{index}", "flower-supernode", "--insecure", "--superlink", "127.0.0.1:8000"),
        *("--port", 9094 + index, "--node-config", config),
    )


def assert_erased(shell, leaver):
    summary = json.loads((shell.folder / "server" / "summary.json").read_text())
    verdict = json.loads((leaver / "verdict.json").read_text())
    assert (verdict["verdict"], verdict["proof"]["status"]) == ("erased", "verified")
    assert summary["accuracy"] > 0.7 and summary["leavers"] == [verdict] and summary["finished"]
    for folder in (leaver, shell.folder / "server"):
        shell.run(
            "audit", "verifi", "audit", leaver / "receipt.json", "--model", folder / "model.safetensors"
        )


@pytest.mark.own_network
@pytest.mark.parametrize("restarts", [False, True], ids=["undisturbed", "restarted"])
def test_one_of_three_supernodes_leaves_a_strategy_that_wanted_all(shell, restarts):
    shell.start_superlink()
    _, node, _ = (start_supernode(shell, index) for index in range(3))
    config = f"server-state='{shell.folder}/server' num-rounds=6"
    run = shell.start("run", "flwr", "run", APP, "own", "--stream", "--run-config", config)
    shell.wait_for("run", "[ROUND 4/")
    leave = shell.start("leave", "verifi", "client", "--state", "1", "--leave")
    if restarts:
        shell.wait_for("run", "begin unlearning")
        node.terminate()
        node.wait()
        assert not (shell.folder / "1" / "verdict.json").exists()
        start_supernode(shell, 1)
    assert leave.wait(1200) == 0
    assert run.wait(1200) == 0
    assert_erased(shell, shell.folder / "1")


@pytest.mark.own_network
@pytest.mark.skipif(not find_spec("ray"), reason="needs the `ray` extra")
def test_one_of_a_hundred_simulated_nodes_leaves(shell):
    shell.start_superlink("--simulation")
    folders = f"server-state='{shell.folder}/server' verifi-state='{shell.folder}/nodes'"
    shell.run(
        *("run", "flwr", "run", APP, "own", "--stream"),
        *("--federation-config", "num-supernodes=100 client-resources-num-cpus=1 init-args-num-cpus=1"),
        *("--run-config", f"{folders} min-nodes=100 fraction=0.5 num-rounds=30 verifi-leave='client-3@25'"),
    )
    assert_erased(shell, shell.folder / "nodes" / "client-3")
