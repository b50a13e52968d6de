"""The rounds that a case adds to an app: how they are configured, judged and reported."""

import math

import numpy as np
import pytest
from flwr.app import ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.server import strategy as legacy_api
from flwr.serverapp import strategy as message_api

from flower_apps import Network, Nodes, arrays_of, final_arrays, record_of
from verifi.flower import Unlearning, verifi_mod
from verifi.server import dispatcher
from verifi.server.state import ServerState


def told(nodes, key, node=100):
    """What this node's messages for training have had in their configuration."""
    sent = (each for each in nodes.sent if each.metadata.dst_node_id == node)
    training = (
        each for each in sent if each.metadata.message_type == "train" and "verifi" not in each.content
    )
    return [each.content["fitins.config" if nodes.is_legacy else "config"][key] for each in training]


def loss_of(outcome, partitions=(0, 2)):
    arrays = dict(zip(("hidden", "out"), final_arrays(outcome), strict=True))
    return np.mean([Network().loss(arrays, each) for each in partitions])


class HalvesItsConfig(message_api.FedAvg):
    def configure_train(self, number, arrays, config, grid):
        config["lr"] /= 2 if number % 3 == 0 else 1
        config["round"] = number
        return super().configure_train(number, arrays, config, grid)


class HalvesItsAttribute(message_api.FedAvg):
    def __init__(self, **options):
        super().__init__(**options)
        self.lr = 8.0

    def configure_train(self, number, arrays, config, grid):
        return super().configure_train(number, arrays, ConfigRecord({"lr": self.lr, "round": number}), grid)

    def aggregate_train(self, number, replies):
        self.lr /= 2 if number % 3 == 2 else 1
        return super().aggregate_train(number, replies)


class LegacyHalves(legacy_api.FedAvg):
    def __init__(self, **options):
        first = legacy_api.fedavg.ndarrays_to_parameters(list(Network().initial().values()))
        super().__init__(initial_parameters=first, **options)
        self.schedule = {"lr": 8.0}

    def configure_fit(self, server_round, parameters, client_manager):
        self.schedule["lr"] /= 2 if server_round % 3 == 0 else 1
        self.on_fit_config_fn = lambda number: {**self.schedule, "round": number}
        return super().configure_fit(server_round, parameters, client_manager)


@pytest.mark.parametrize("kind", [HalvesItsConfig, HalvesItsAttribute, LegacyHalves])
@pytest.mark.parametrize("method", ["unwind", "rt"])
def test_every_round_has_its_first_rate_when_it_is_repeated_and_in_later_runs(kind, method, tmp_path):
    nodes = Nodes(tmp_path, legacy=kind is LegacyHalves)
    for rounds in (7, 10, 12):
        strategy = nodes.wrap(kind(fraction_evaluate=0), {"unlearning.method": method})
        nodes.play(strategy, rounds, train_config=ConfigRecord({"lr": 8.0}))
        nodes.ask_to_leave(1)
    numbers = told(nodes, "round")
    first = 1 if method == "rt" else numbers[7]
    assert numbers == [*range(1, 8), *range(first, 13)] and first < 6 and nodes.verdict().method == method
    assert told(nodes, "lr") == [8 / 2 ** (number // 3) for number in numbers]


def test_a_loop_of_ones_own_has_its_configurations_replayed(tmp_path):
    nodes = Nodes(tmp_path).leave_at(4)
    strategy, arrays = (
        nodes.wrap(nodes.fedavg(), {"unlearning.method": "rt"}),
        record_of(nodes.model.initial()),
    )
    for number in range(1, 6):
        messages = strategy.configure_train(number, arrays, ConfigRecord({"lr": 1 / number}), nodes)
        arrays = strategy.aggregate_train(number, nodes.send_and_receive(messages))[0]
    assert told(nodes, "lr") == [1 / number for number in (1, 2, 3, 1, 2, 3, 4, 5)]


def test_a_later_run_that_is_given_another_rate_uses_that(tmp_path):
    nodes = Nodes(tmp_path)
    for rounds, rate in ((3, 8.0), (4, 1.0)):
        nodes.play(nodes.wrap(HalvesItsConfig()), rounds, train_config=ConfigRecord({"lr": rate}))
    assert told(nodes, "lr") == [8, 8, 4, 1]


@pytest.mark.parametrize("name", ["FedAvgM", "FedAdam"])
def test_two_runs_with_a_server_optimiser_give_the_model_of_one(name, tmp_path, legacy):
    def strategy():
        options = {"server_momentum": 0.9} if name == "FedAvgM" else {"eta": 0.01}
        options |= {"initial_parameters": nodes.initial_parameters()} if legacy else {}
        return getattr(legacy_api if legacy else message_api, name)(fraction_evaluate=0, **options)

    nodes, plain = (
        Nodes(tmp_path, legacy=legacy, count=2, verifi_tracer=False),
        Nodes(tmp_path, legacy=legacy, count=2, mods=()),
    )
    nodes.play(nodes.wrap(strategy()), 2)
    found, expected = nodes.play(nodes.wrap(strategy()), 4), plain.play(strategy(), 4)
    np.testing.assert_allclose(final_arrays(found)[0], final_arrays(expected)[0], atol=1e-4)


def annealing(tmp_path, tells, mods=(verifi_mod,), **options):
    """Nodes whose rate falls to nothing by round 12, and that tell their loss in this way."""
    nodes, app = Nodes(tmp_path, **options), ClientApp(mods=list(mods))

    def reply(message, sent, context, has_loss, **records):
        loss = {"loss": nodes.model.loss(sent, context.node_config["partition-id"])} if has_loss else {}
        metrics = MetricRecord({"num-examples": 1, **loss})
        return Message(RecordDict({"metrics": metrics, **records}), reply_to=message)

    @app.train()
    def train(message, context):
        sent, number = arrays_of(message.content["arrays"]), message.content["config"]["server-round"]
        trained, _ = nodes.model.train(sent, context.node_config["partition-id"])
        rate = np.float32(1 + math.cos(math.pi * number / 12)) / 2
        arrays = {name: sent[name] + rate * (trained[name] - sent[name]) for name in sent}
        return reply(message, sent, context, tells == "training", arrays=record_of(arrays))

    @app.evaluate()
    def evaluate(message, context):
        return reply(message, arrays_of(message.content["arrays"]), context, True)

    nodes.app = app
    return nodes


@pytest.mark.parametrize(
    ("tells", "notice"), [("evaluation", 12), ("training", None), ("server", None), ("nothing", 12)]
)
def test_under_a_cosine_schedule_the_model_is_as_good_as_without_the_leaver(tells, notice, tmp_path):
    def play(nodes, wrap):
        def on_server(_, arrays):
            return MetricRecord(
                {"loss": np.mean([Network().loss(arrays_of(arrays), n) for n in (0, 2)]).item()}
            )

        strategy = wrap(message_api.FedAvg(fraction_evaluate=float(tells == "evaluation")))
        return nodes.play(strategy, 12, evaluate_fn=on_server if tells == "server" else None)

    nodes, never = annealing(tmp_path, tells), annealing(tmp_path, tells, mods=())
    del never.configs[101]
    if notice:
        nodes.leave_at(notice)
    else:
        play(nodes, nodes.wrap)
        nodes.ask_to_leave(1)
    result = play(nodes, nodes.wrap)
    assert nodes.verdict().method == ("rt" if tells == "nothing" else "unwind")
    assert loss_of(result) < 1.05 * loss_of(play(never, lambda strategy: strategy)) and not result.unrepaired
    nodes.assert_ships_a_model_without()


def test_the_members_of_the_goal_are_asked_again_though_the_strategy_samples_others(tmp_path, legacy, caplog):
    nodes = Nodes(tmp_path, legacy=legacy, count=8).leave_at(5)
    strategy = nodes.fedavg(8)
    strategy.fraction_evaluate = 0.01
    setattr(strategy, "min_evaluate_clients" if legacy else "min_evaluate_nodes", 1)
    nodes.play(nodes.wrap(strategy), 4)
    assert "no loss" not in caplog.text and "The model has recovered" in caplog.text
    assert nodes.verdict().method == "unwind"


def reported(outcome):
    return getattr(outcome, "history", outcome)


def test_every_added_round_is_in_the_result_and_in_the_log(nodes, caplog):
    strategy = nodes.fedavg()
    strategy.fit_metrics_aggregation_fn = lambda _: {"epsilon": 0.5}
    strategy.train_metrics_aggr_fn = lambda *_: MetricRecord({"epsilon": 0.5})
    result = reported(nodes.leave_at(3).play(nodes.wrap(strategy, {"unlearning.method": "rt"}), 4))
    if nodes.is_legacy:
        spent = dict(result.metrics_distributed_fit["epsilon"])
    else:
        spent = {number: each["epsilon"] for number, each in result.train_metrics_clientapp.items()}
    assert spent == dict.fromkeys(range(1, 7), 0.5)
    assert (result.added_rounds, result.unrepaired) == ({5: 1, 6: 2}, False)
    assert "An added round repeats round 2, with 2 of 2 members. epsilon 0.5." in caplog.text


def test_a_model_that_the_cap_leaves_unrepaired_is_called_so_until_a_later_run_repairs_it(nodes, caplog):
    trained = nodes.play(nodes.wrap(nodes.fedavg()), 7)
    nodes.ask_to_leave(1)
    capped = nodes.play(nodes.wrap(nodes.fedavg(), {"unlearning.extra_rounds": 1}), 7)
    assert reported(capped).unrepaired and len(reported(capped).added_rounds) == 1
    assert loss_of(capped) > 1.05 * loss_of(trained) and nodes.verdict().is_proven
    assert "The model is unrepaired since client-1 left: its loss is" in caplog.text and (
        nodes.is_legacy or "is unrepaired" in str(capped)
    )
    repaired = nodes.play(nodes.wrap(nodes.fedavg()), 7)
    assert not reported(repaired).unrepaired and loss_of(repaired) < 1.02 * loss_of(trained)


def test_a_retraining_by_one_of_three_nodes_is_unrepaired_until_the_others_return(tmp_path, monkeypatch):
    def play():
        return nodes.play(Unlearning(nodes.fedavg(4), tmp_path / "server", {"unlearning.method": "rt"}), 3)

    monkeypatch.setattr(dispatcher, "RECONNECT_SECONDS", 0)
    nodes = Nodes(tmp_path, count=4)
    play()
    nodes.ask_to_leave(1)
    away = {node: nodes.configs.pop(node) for node in (102, 103)}
    assert play().unrepaired and nodes.summary().waiting_for == ("client-2", "client-3")
    nodes.configs |= away
    assert not play().unrepaired and nodes.audit().members == ("client-0", "client-2", "client-3")


class CountsOneNode(message_api.FedAvg):
    """Keeps each node's last model, and in the configuration how often the second node has answered."""

    def __init__(self):
        super().__init__()
        self.last, self.has_answered = {}, False

    def configure_train(self, number, arrays, config, grid):
        config["count"] += self.has_answered
        return super().configure_train(number, arrays, config, grid)

    def aggregate_train(self, number, replies):
        replies = list(replies)
        models = {each.metadata.src_node_id: each.content["arrays"] for each in replies}
        self.last |= {node: each.to_numpy_ndarrays() for node, each in models.items()}
        self.has_answered = 101 in models
        return super().aggregate_train(number, replies)


def test_a_replay_has_nothing_that_the_strategy_wrote_into_its_configuration(tmp_path):
    nodes = Nodes(tmp_path).leave_at(5)
    strategy = nodes.wrap(CountsOneNode(), {"unlearning.method": "rt"})
    nodes.play(strategy, 7, train_config=ConfigRecord({"count": 0}))
    assert (nodes.verdict().verdict, told(nodes, "count")) == ("erased", [0, 1, 2, 3] + [0] * 7)


def test_the_folder_keeps_no_arrays_of_a_strategy_that_may_remember_a_leaver(tmp_path):
    nodes = Nodes(tmp_path)
    nodes.play(nodes.wrap(CountsOneNode()), 9, train_config=ConfigRecord({"count": 0}))
    with ServerState(tmp_path / "server") as state:
        assert state.store.arrays("app/strategy/arrays")
    nodes.leave_at(10).play(nodes.wrap(CountsOneNode()), 12, train_config=ConfigRecord({"count": 0}))
    with ServerState(tmp_path / "server") as state:
        assert (nodes.verdict().method, bool(state.store.arrays("app/strategy/arrays"))) == ("unwind", False)
