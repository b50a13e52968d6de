"""Each way of setting an app up wrongly gets a message that names the cause."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
from flwr.app import Array, Context, RecordDict
from flwr.client.mod import secaggplus_mod
from flwr.clientapp import ClientApp
from flwr.clientapp.mod import fixedclipping_mod
from flwr.server import LegacyContext, ServerConfig
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.serverapp.strategy import DifferentialPrivacyClientSideFixedClipping, FedAvg
from startup.stand_ins import SECRETS_SEED

import verifi
from flower_apps import Network, Nodes, arrays_of, final_arrays, legacy_client, message_client
from support import ROOT
from verifi.flower import Unlearning, verifi_mod
from verifi.transport.wire import rejection_of


def refusal(nodes, strategy=None, **options):
    with pytest.raises(verifi.UsageError) as raised:
        nodes.play(nodes.wrap(strategy or nodes.fedavg(), **options), 2)
    assert not (nodes.folder / "server" / "summary.json").exists()
    return str(raised.value)


def without_the_mod(nodes):
    nodes.apps[101] = (legacy_client if nodes.is_legacy else message_client)(nodes.model, ())
    return nodes


def test_a_node_without_the_mod_stops_a_strategy_that_needs_it(nodes):
    assert "without node 101" in (text := refusal(without_the_mod(nodes))) and "needs verifi_mod" in text


def test_a_node_without_the_mod_is_left_out_if_the_strategy_can_spare_it(nodes, caplog):
    without_the_mod(nodes).play(nodes.wrap(nodes.fedavg(2)), 2)
    assert [each.updates for each in nodes.summary().history] == [2, 2]
    assert caplog.text.count("Node 101 cannot take part") == 1


def first_release(message, context):
    """What its mod answers to the greeting of a later one."""
    cause = f"It uses protocol {message.content['verifi']['version']}, and this release uses 1."
    return rejection_of(message, f"{cause} Run the same release of VeriFi on both sides.")


def test_the_operator_is_told_of_a_node_that_needs_an_upgrade(nodes, caplog):
    nodes.apps[101] = first_release
    assert "without node 101" in (text := refusal(nodes)) and "Run the same release" in text
    caplog.clear()
    nodes.play(nodes.wrap(nodes.fedavg(2)), 2)
    assert [each.updates for each in nodes.summary().history] == [2, 2]
    assert "from node 101. It reported an error: 'It uses protocol" in caplog.text


def test_a_strategy_is_wrapped_only_once(nodes):
    with pytest.raises(verifi.UsageError, match="wrapped already"):
        nodes.wrap(nodes.wrap(nodes.fedavg()))


def test_a_run_of_no_rounds_ends_though_too_few_nodes_have_joined(tmp_path):
    nodes = Nodes(tmp_path).leave_at(1)
    nodes.play(nodes.wrap(nodes.fedavg(), {"federation.clients": 5}), 0)
    assert [case.phase for case in nodes.summary().cases] == ["left"]


def test_the_mod_without_the_wrapper_trains_nothing(nodes, caplog):
    outcome = nodes.play(nodes.fedavg(evaluates=False), 1)
    assert "a strategy that VeriFi does not wrap" in caplog.text
    assert all(map(np.array_equal, final_arrays(outcome), nodes.model.initial().values()))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda config, folder: config.pop("verifi-state"), "client-1 has no state folder"),
        (lambda config, folder: config.update({"verifi-state": str(folder / "0")}), "Nodes cannot share one"),
        (
            lambda config, folder: config.update({"verifi-state": str(folder / "0"), "partition-id": 0}),
            "with the same state",
        ),
        (
            lambda config, folder: config.update({"verifi-state": str(folder / "server")}),
            "the server's state",
        ),
        (lambda config, folder: config.update({"verifi-leave_at": 3}), "verifi-leave_at"),
        (lambda config, folder: config.update({"verifi-name": "client-0"}), "belongs to another key"),
        (lambda config, folder: config.pop("partition-id"), "This node has no name"),
    ],
    ids=["missing", "shared", "shared-with-its-name", "the-servers", "misspelled", "name-taken", "nameless"],
)
def test_a_fault_in_a_nodes_configuration_reaches_the_operator(change, cause, tmp_path):
    nodes = Nodes(tmp_path, legacy=True)
    change(nodes.configs[101], tmp_path)
    assert cause in refusal(nodes)


def test_old_nodes_refuse_a_new_server_folder(tmp_path, monkeypatch):
    nodes = Nodes(tmp_path)
    nodes.play(nodes.wrap(nodes.fedavg()), 1)
    shutil.rmtree(tmp_path / "server")
    monkeypatch.setenv(SECRETS_SEED, "another")
    assert "This is not the federation that client-0 joined" in refusal(nodes)


def test_simulated_nodes_get_a_folder_each_from_the_runs_configuration(tmp_path):
    nodes = Nodes(tmp_path)
    for config in nodes.configs.values():
        del config["verifi-state"]
    nodes.run_config = {"verifi-state": str(tmp_path / "nodes"), "verifi-leave": "client-2@2"}
    nodes.play(nodes.wrap(nodes.fedavg()), 2)
    assert [path.parent.name for path in tmp_path.glob("nodes/*/verdict.json")] == ["client-2"]
    with pytest.raises(verifi.UsageError, match="only that app runs it"):
        verifi.join(tmp_path / "nodes" / "client-0", server="127.0.0.1:1", insecure=True)


def test_the_tracer_stays_within_the_clipping_norm(tmp_path):
    norms = []

    def measures(message, context, call_next):
        reply = call_next(message, context)
        if "config" in message.content:
            sent, back = (arrays_of(each.content["arrays"]) for each in (message, reply))
            norms.append(np.sqrt(sum(((back[name] - sent[name]) ** 2).sum() for name in sent)))
        return reply

    nodes = Nodes(tmp_path, mods=[measures, verifi_mod, fixedclipping_mod])
    private = DifferentialPrivacyClientSideFixedClipping(nodes.fedavg(evaluates=False), 0, 0.01, 3)
    nodes.play(nodes.wrap(private), 1)
    assert norms == pytest.approx([0.01] * 3, rel=1e-3)


def test_a_mod_outside_verifis_that_refuses_or_changes_its_messages_is_named(tmp_path):
    def rounds(message, context, call_next):
        reply = call_next(message, context)
        if "config" in message.content:
            reply.content["arrays"]["out"] = Array(reply.content["arrays"]["out"].numpy().round(3))
        return reply

    text = refusal(Nodes(tmp_path / "clips", mods=[fixedclipping_mod, verifi_mod]))
    assert "fixedclipping_mod expects" in text and "as the first of its mods" in text
    assert "changed after verifi_mod" in refusal(Nodes(tmp_path / "rounds", mods=[rounds, verifi_mod]))


def test_secure_aggregation_is_refused(tmp_path, caplog):
    nodes = Nodes(tmp_path, legacy=True, mods=[verifi_mod, secaggplus_mod])
    assert "Secure aggregation hides" in refusal(nodes)
    context = LegacyContext(Context(1, 0, {}, RecordDict(), {}), ServerConfig(2), nodes.wrap(nodes.fedavg()))
    with pytest.raises(verifi.UsageError, match="Secure aggregation hides"):
        DefaultWorkflow(SecAggPlusWorkflow(3, 2))(nodes, context)
    assert "first of its mods" in refusal(
        Nodes(tmp_path / "outer", legacy=True, mods=[secaggplus_mod, verifi_mod])
    )


def test_an_app_that_returns_part_of_its_model_is_refused_in_the_first_round(tmp_path):
    class Partial(Network):
        def train(self, arrays, partition):
            return {"out": arrays["out"]}, 1

    assert "lacks the array 'hidden'" in refusal(Nodes(tmp_path, model=Partial()))


def test_a_nan_reaches_the_strategy_as_a_failure_and_not_the_model(nodes, caplog):
    train = nodes.model.train
    nodes.model.train = lambda arrays, partition: train(
        arrays | ({"out": arrays["out"] * np.nan} if partition == 1 else {}), partition
    )
    assert np.isfinite(final_arrays(nodes.play(nodes.wrap(nodes.fedavg()), 1))[1]).all()
    assert "Rejected the reply of client-1. It holds a NaN" in caplog.text


def test_another_model_is_refused_on_a_folder_that_has_one(tmp_path):
    nodes = Nodes(tmp_path)
    nodes.play(nodes.wrap(nodes.fedavg()), 1)
    nodes.model.initial = lambda: {"hidden": np.ones(2), "out": np.ones(300)}
    with pytest.raises(verifi.ConfigError, match=r"not that of the federation .* 'hidden' has the shape"):
        nodes.play(nodes.wrap(nodes.fedavg()), 2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"strategy": FedAvg}, "Pass a Flower strategy"),
        ({"state": ""}, "names no folder"),
        ({"settings": {"unlearning.slice": 2}}, "Did you mean unlearning.slices"),
        ({"settings": {"unlearning.method": "s2u"}}, "needs VeriFi's own training loop"),
    ],
)
def test_a_wrong_argument_is_refused_at_once(arguments, cause, tmp_path):
    with pytest.raises(verifi.UsageError, match=cause):
        Unlearning(**{"strategy": FedAvg(), "state": tmp_path} | arguments)


def test_a_setting_without_effect_is_named(tmp_path, caplog):
    assert Unlearning(FedAvg(0.5), tmp_path, {"training.epochs": 2}).fraction_train == 0.5
    assert "no effect here: training.epochs" in caplog.text


def test_a_whole_case_loads_no_pytorch(tmp_path, monkeypatch):
    # Seeding would import the states before the script begins.
    monkeypatch.delenv(SECRETS_SEED)
    script = f"""
import pathlib, sys
from verifi.flower import Unlearning, verifi_mod
assert not {{"verifi.core.config", "verifi.core.coordinator", "verifi.server"}} & sys.modules.keys()
import verifi.flower.node
assert not {{"verifi.server", "verifi.strategies"}} & sys.modules.keys()
from flower_apps import Nodes
nodes = Nodes(pathlib.Path({str(tmp_path)!r})).leave_at(2)
nodes.play(nodes.wrap(nodes.fedavg()), 1)
assert nodes.verdict().proof.status == "verified" and "torch" not in sys.modules
"""
    ran = subprocess.run([sys.executable, "-c", script], cwd=ROOT / "tests", capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    assert "VeriFi: client-1 gives notice" in ran.stderr


def test_an_app_whose_training_has_an_action_is_told_what_it_lacks(tmp_path):
    nodes = Nodes(tmp_path)
    nodes.app = ClientApp(mods=[verifi_mod])
    nodes.app.train("local")(lambda message, context: message)
    assert "needs a plain @app.train()" in refusal(nodes)
