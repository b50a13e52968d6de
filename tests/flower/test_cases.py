"""Whole cases in wrapped apps of both APIs, with Flower's real ClientApp, strategies and loops."""

import numpy as np
import pytest
import safetensors.numpy
from flwr.app import Array, ConfigRecord, Context, MetricRecord, RecordDict
from flwr.common import FitIns
from flwr.server import LegacyContext, ServerConfig, SimpleClientManager
from flwr.server.workflow import DefaultWorkflow
from flwr.serverapp.strategy import FedAvg
from watching import Background

import verifi
from flower_apps import Nodes, final_arrays, record_of
from support import is_task, until
from verifi.client.state import ClientState
from verifi.client.status import client_status
from verifi.flower import Unlearning
from verifi.server import dispatcher
from verifi.storage.folder import is_locked


def assert_is_the_proven_model(arrays, nodes):
    nodes.assert_ships_a_model_without()
    proven = safetensors.numpy.load_file(nodes.folder / "server" / "model.safetensors")
    names = "01" if nodes.is_legacy else ("hidden", "out")
    assert all(np.array_equal(proven[name], values) for name, values in zip(names, arrays, strict=True))


def training_messages(nodes):
    return [
        each for each in nodes.sent if each.metadata.message_type == "train" and "verifi" not in each.content
    ]


def is_attestation(message):
    return "verifi" in message.content and is_task(message, "attest")


def test_a_leaver_is_erased_with_a_proof_though_the_strategy_wanted_every_node(nodes):
    outcome = nodes.leave_at(7).play(nodes.wrap(nodes.fedavg()), 7)
    verdict, summary, folder = nodes.verdict(), nodes.summary(), nodes.folder / "1"
    assert (verdict.verdict, verdict.proof.status, verdict.method) == ("erased", "verified", "unwind")
    assert "not a hostile operator" in verdict.reason
    assert (summary.rounds, summary.finished, summary.leavers) == (12, True, (verdict,))
    assert_is_the_proven_model(final_arrays(outcome), nodes)
    assert sum(each.metadata.dst_node_id == 101 for each in training_messages(nodes)) == 6
    assert not is_locked(nodes.folder / "server")
    models = "--model", folder / "model.safetensors", "--first", folder / "first.safetensors"
    assert verifi.audit(folder / "receipt.json", model=models[1], first=models[3]).status == "verified"
    assert verifi.check(folder, models[1]).verdict == "erased"


@pytest.mark.parametrize("method", ["unwind", "rt"])
def test_a_node_withdraws_in_a_later_run_catches_up_and_leaves(nodes, method):
    def play():
        return nodes.play(nodes.wrap(nodes.fedavg(), {"unlearning.method": method}), 7)

    play()
    folder = nodes.folder / "1"
    withdrawing = Background(verifi.withdraw, folder, records=3)
    until(lambda: client_status(folder).withdrawing)
    outcome, verdict = play(), withdrawing.result()
    summary = nodes.summary()
    assert (verdict.verdict, verdict.proof.status, verdict.withdrawal.counted) == (
        "erased",
        "verified",
        False,
    )
    assert (summary.members, summary.withdrawals[0].verdict, summary.finished) == (3, verdict, True)
    assert (client_status(folder).updates, summary.catching_up) == (7, ())
    stored = safetensors.numpy.load_file(nodes.folder / "server" / "model.safetensors")
    assert any(np.array_equal(final_arrays(outcome)[0], each) for each in stored.values())
    nodes.ask_to_leave(1)
    play()
    assert (nodes.verdict().verdict, nodes.verdict().proof.status) == ("erased", "verified")


def test_under_nf_the_leaver_is_retained(nodes):
    nodes.leave_at(4).play(nodes.wrap(nodes.fedavg(), {"unlearning.method": "nf"}), 4)
    assert (nodes.verdict().verdict, nodes.verdict().proof.status) == ("retained", "unavailable")


def test_without_the_tracer_the_model_and_the_result_are_the_plain_apps(tmp_path, legacy):
    plain = Nodes(tmp_path, legacy=legacy, count=5, mods=())
    wrapped = Nodes(tmp_path, legacy=legacy, count=5, verifi_tracer=False)
    options = {
        "evaluate_fn": lambda number, arrays: MetricRecord({"sum": float(arrays["out"].numpy().sum())})
    }
    expected, found = (
        plain.play(plain.fedavg(5), 4, **options),
        wrapped.play(wrapped.wrap(wrapped.fedavg(5)), 4, **options),
    )
    for ours, theirs in zip(final_arrays(found), final_arrays(expected), strict=True):
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
    if legacy:
        assert dict(found.history.losses_distributed) == pytest.approx(
            dict(expected.history.losses_distributed), 1e-4
        )
        return
    for part in ("train_metrics_clientapp", "evaluate_metrics_clientapp", "evaluate_metrics_serverapp"):
        theirs = {number: pytest.approx(dict(each), 1e-4) for number, each in getattr(expected, part).items()}
        assert theirs and {number: dict(each) for number, each in getattr(found, part).items()} == theirs


def test_a_later_run_takes_a_notice_after_training_and_then_trains_on(nodes):
    trained = final_arrays(nodes.play(nodes.wrap(nodes.fedavg()), 7))
    nodes.sent.clear()
    assert np.array_equal(final_arrays(nodes.play(nodes.wrap(nodes.fedavg()), 7))[0], trained[0])
    assert not training_messages(nodes)
    nodes.ask_to_leave(1)
    nodes.configs = {node + 10: config for node, config in nodes.configs.items()}
    assert_is_the_proven_model(final_arrays(nodes.play(nodes.wrap(nodes.fedavg()), 7)), nodes)
    assert nodes.verdict().is_proven
    rounds = nodes.summary().rounds
    nodes.play(nodes.wrap(nodes.fedavg()), 9)
    assert (nodes.summary().rounds, nodes.summary().finished) == (rounds + 2, True)
    nodes.assert_ships_a_model_without()


def test_a_node_that_restarts_during_its_case_gets_its_verdict(tmp_path):
    class Restarts(Nodes):
        def deliver(self, message):
            if 101 in self.configs and "baseline" in str(message.content.get("verifi")):
                self.configs[777] = self.configs.pop(101)
            return super().deliver(message)

    nodes = Restarts(tmp_path).leave_at(7)
    nodes.play(nodes.wrap(nodes.fedavg()), 7)
    assert 777 in nodes.configs and nodes.verdict().is_proven


def test_the_operator_forgets_a_node(nodes):
    nodes.play(nodes.wrap(nodes.fedavg()), 3)
    with pytest.raises(verifi.UsageError, match="cannot run in a Flower app"):
        verifi.forget("client-2", nodes.folder / "server", method="igs")
    verifi.forget("client-2", nodes.folder / "server", method="rt")
    nodes.play(nodes.wrap(nodes.fedavg()), 3)
    [case] = nodes.summary().cases
    assert (case.phase, case.method, case.proof.status) == ("left", "rt", "verified")


def test_a_node_that_is_never_sampled_again_is_polled(tmp_path):
    class Favours(FedAvg):
        def configure_train(self, number, *others):
            if number == 4:
                nodes.ask_to_leave(1)
            messages = super().configure_train(number, *others)
            return [each for each in messages if number < 4 or each.metadata.dst_node_id != 101]

    nodes = Nodes(tmp_path)
    nodes.play(nodes.wrap(Favours(fraction_evaluate=0)), 10)
    assert nodes.summary().cases[0].notice_round <= 8 and nodes.verdict().proof.status == "verified"


def test_a_notice_during_the_last_evaluation_changes_the_result_and_its_figures(tmp_path):
    nodes, seen = Nodes(tmp_path), []

    def evaluate(number, arrays):
        seen.append(number)
        if number == 6:
            nodes.ask_to_leave(1)
        return MetricRecord({"sum": float(arrays["out"].numpy().sum())})

    result = nodes.play(nodes.wrap(nodes.fedavg()), 6, evaluate_fn=evaluate)
    assert_is_the_proven_model(final_arrays(result), nodes)
    assert result.evaluate_metrics_serverapp[6]["sum"] == result.arrays["out"].numpy().sum()
    assert max(seen) == max(result.evaluate_metrics_clientapp) == 6


def test_a_loop_of_ones_own_drives_the_wrapper_as_any_strategy(tmp_path):
    nodes = Nodes(tmp_path).leave_at(8)
    strategy, arrays = nodes.wrap(nodes.fedavg()), record_of(nodes.model.initial())
    for number in range(1, 8):
        messages = list(strategy.configure_train(number, arrays, ConfigRecord(), nodes))
        assert len(messages) == 3
        arrays, metrics = strategy.aggregate_train(number, nodes.send_and_receive(messages))
        assert "train_loss" in metrics and not is_locked(tmp_path / "server")
        messages = strategy.configure_evaluate(number, arrays, ConfigRecord(), nodes)
        loss = strategy.aggregate_evaluate(number, nodes.send_and_receive(messages))["eval_loss"]
    assert nodes.verdict().is_proven and nodes.summary().loss == loss
    assert_is_the_proven_model(arrays.to_numpy_ndarrays(), nodes)
    strategy.configure_train(8, arrays, ConfigRecord(), nodes)
    assert strategy.aggregate_train(8, []) == (None, None)
    with pytest.raises(verifi.UsageError, match="not the one that VeriFi returned"):
        strategy.configure_train(9, record_of({"hidden": np.ones(3)}), ConfigRecord(), nodes)


def test_flowers_default_workflow_takes_a_leaver_through(tmp_path):
    nodes = Nodes(tmp_path, legacy=True).leave_at(7)
    base = Context(1, 0, {}, RecordDict(), {})
    context = LegacyContext(base, ServerConfig(num_rounds=7), nodes.wrap(nodes.fedavg()))
    DefaultWorkflow()(nodes, context)
    assert nodes.verdict().is_proven
    assert_is_the_proven_model(context.state["parameters"].to_numpy_ndarrays(), nodes)


def test_a_strategy_that_waits_in_a_loop_of_its_own_is_not_left_waiting(tmp_path):
    class Waits(FedAvg):
        def configure_train(self, number, arrays, config, grid):
            while len(list(grid.get_node_ids())) < 3:
                pass
            return super().configure_train(number, arrays, config, grid)

    nodes = Nodes(tmp_path).leave_at(3)
    nodes.play(nodes.wrap(Waits(), {"unlearning.slices": 1}), 3)
    assert nodes.verdict().proof.status == "verified"


def test_a_replay_that_nobody_can_train_ends_the_run_and_says_so(tmp_path, caplog):
    nodes = Nodes(tmp_path)
    settings = {"unlearning.method": "rt", "federation.round_timeout": 0.3}
    trained = final_arrays(nodes.play(nodes.wrap(nodes.fedavg(), settings), 3))
    nodes.ask_to_leave(1)
    everyone, nodes.configs = nodes.configs, {101: nodes.configs[101]}
    assert np.array_equal(final_arrays(nodes.play(nodes.wrap(nodes.fedavg(), settings), 3))[0], trained[0])
    assert "The model still holds client-1" in caplog.text and not nodes.summary().finished
    nodes.configs = everyone
    nodes.play(nodes.wrap(nodes.fedavg(), settings), 3)
    assert nodes.verdict().is_proven


def test_a_round_in_which_every_node_fails_is_skipped_as_in_flower(nodes):
    train, calls = nodes.model.train, iter(range(100))

    def fails_in_round_two(*arguments):
        assert not 3 <= next(calls) < 6
        return train(*arguments)

    nodes.model.train = fails_in_round_two
    nodes.play(nodes.wrap(nodes.fedavg()), 4)
    assert [each.updates for each in nodes.summary().history] == [3, 3, 3]
    assert len(training_messages(nodes)) == 12


@pytest.mark.parametrize("returns", [False, True], ids=["for-good", "under-a-new-id"])
def test_a_node_that_goes_offline_after_training_is_not_waited_for(returns, tmp_path, legacy, monkeypatch):
    class Drops(Nodes):
        def deliver(self, message):
            reply = super().deliver(message)
            # Its update of the first round counts once it has attested it.
            if message.metadata.dst_node_id == 103 and is_attestation(message) and 103 in self.configs:
                config = self.configs.pop(103)
                self.configs |= {777: config} if returns else {}
            return reply

    monkeypatch.setattr(dispatcher, "RECONNECT_SECONDS", 0)
    nodes = Drops(tmp_path, legacy=legacy, count=4)
    nodes.play(nodes.wrap(nodes.fedavg(2)), 2)
    assert [each.updates for each in nodes.summary().history] == [4, 3 + returns]


def test_a_leaver_is_erased_in_a_later_run_though_a_member_is_switched_off(nodes, monkeypatch):
    monkeypatch.setattr(dispatcher, "RECONNECT_SECONDS", 0)
    nodes.play(nodes.wrap(nodes.fedavg()), 6)
    nodes.ask_to_leave(1)
    del nodes.configs[102]
    nodes.play(nodes.wrap(nodes.fedavg()), 6)
    assert nodes.verdict().is_proven and nodes.verdict().proof.members == ("client-0", "client-2")
    nodes.assert_ships_a_model_without()


@pytest.mark.parametrize("fault", ["lost-its-update", "offline"])
def test_a_node_that_does_not_attest_is_left_out_of_the_round(fault, tmp_path, legacy, monkeypatch):
    class Fails(Nodes):
        def deliver(self, message):
            if message.metadata.dst_node_id == 102 and is_attestation(message):
                if fault == "offline":
                    self.configs.pop(102, None)
                else:
                    with ClientState(tmp_path / "2") as state:
                        state.term.put(None)
            return super().deliver(message)

    monkeypatch.setattr(dispatcher, "RECONNECT_SECONDS", 0)
    nodes, plain = (
        Fails(tmp_path, legacy=legacy, verifi_tracer=False),
        Nodes(tmp_path, legacy=legacy, count=2, mods=()),
    )
    found = nodes.play(nodes.wrap(nodes.fedavg(2, evaluates=False)), 2)
    assert sum(each.metadata.dst_node_id == 102 for each in training_messages(nodes)) == 2 - (
        fault == "offline"
    )
    assert [each.updates for each in nodes.summary().history] == [2, 2]
    assert (nodes.audit().status, nodes.audit().members) == ("verified", ("client-0", "client-1"))
    for ours, theirs in zip(final_arrays(found), final_arrays(plain.play(plain.fedavg(2), 2)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_a_node_does_not_train_on_a_model_that_is_not_the_chains(tmp_path, legacy, caplog):
    class Nudges(Nodes):
        def deliver(self, message):
            if message.metadata.dst_node_id == 102 and len(training_messages(self)) > 3:
                for record in message.content.array_records.values():
                    name, array = next(iter(record.items()))
                    values = array.numpy()
                    values.view(np.uint32).flat[0] ^= 1
                    record[name] = Array(values)
            return super().deliver(message)

    nodes, trained = Nudges(tmp_path, legacy=legacy), []
    train = nodes.model.train
    nodes.model.train = lambda arrays, partition: trained.append(partition) or train(arrays, partition)
    nodes.play(nodes.wrap(nodes.fedavg(evaluates=False)), 2)
    assert sorted(trained) == [0, 0, 1, 1, 2]
    assert "client-2. Its model is not the one that the members' attested updates add up to" in caplog.text
    assert nodes.audit().status == "verified"


def test_a_leavers_place_goes_to_no_node_that_the_strategy_did_not_choose(tmp_path):
    class HoldsOut(FedAvg):
        def configure_train(self, *arguments):
            return [each for each in super().configure_train(*arguments) if each.metadata.dst_node_id != 102]

    nodes = Nodes(tmp_path).leave_at(3)
    nodes.play(nodes.wrap(strategy := HoldsOut(min_train_nodes=3)), 3)
    assert {each.metadata.dst_node_id for each in training_messages(nodes)} == {100, 101}
    assert nodes.verdict().proof.status == "verified" and strategy.min_train_nodes == 3


def test_a_client_manager_of_ones_own_goes_on_sampling(tmp_path):
    class InOrder(SimpleClientManager):
        def sample(self, count, least=None, newest_first=False):
            return sorted(self.clients.values(), key=lambda each: each.node_id, reverse=newest_first)[:count]

    nodes = Nodes(tmp_path, legacy=True).leave_at(3, index=0)
    strategy = nodes.fedavg(evaluates=False)
    strategy.configure_fit = lambda number, parameters, manager: [
        (each, FitIns(parameters, {})) for each in manager.sample(3, newest_first=True)
    ]
    nodes.play(nodes.wrap(strategy), 3, manager=InOrder())
    assert [each.updates for each in nodes.summary().history] == [3, 3, 2, 2, 2]


def test_a_node_that_supplied_the_first_model_is_unproven_until_it_accepts_that_model(tmp_path):
    nodes = Nodes(tmp_path, legacy=True, verifi_leave_at=2)
    strategy = nodes.wrap(nodes.fedavg())
    strategy.initial_parameters = None
    nodes.play(strategy, 1)
    [index] = [each for each in range(3) if "unaccepted-first-model" in nodes.verdict(each).doubts]
    verdict = nodes.verdict(index)
    assert verdict.exit_status and verdict.to_accept == (verdict.supplied_model,)
    again = verifi.leave(tmp_path / str(index), accept=verdict.to_accept)
    assert set(verdict.doubts) - set(again.doubts) == {"unaccepted-first-model"}


def test_a_second_start_from_the_first_ones_result_trains_on(tmp_path):
    nodes = Nodes(tmp_path)
    strategy = nodes.wrap(nodes.fedavg())
    strategy.start(nodes, nodes.play(strategy, 2).arrays, 2)
    assert nodes.summary().rounds == 4


def test_a_case_is_checked_for_as_long_as_suits_the_training_unless_the_app_says_otherwise(tmp_path):
    nodes = Nodes(tmp_path, count=2)
    for rounds, settings, expected in ((1, {}, 1), (20, {}, 2), (3, {"unlearning.checking_rounds": 4}, 4)):
        nodes.play(Unlearning(nodes.fedavg(2, evaluates=False), tmp_path / "server", settings), rounds)
        assert nodes.summary().settings["unlearning.checking_rounds"] == expected
