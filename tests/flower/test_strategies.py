"""The table of Flower's strategies in the docs, and strategies that bend the average."""

import inspect
import re
import threading

import numpy as np
import pytest
from flwr.app import Array
from flwr.client.mod import adaptiveclipping_mod as legacy_adaptive_mod
from flwr.client.mod import fixedclipping_mod as legacy_fixed_mod
from flwr.clientapp.mod import adaptiveclipping_mod, fixedclipping_mod
from flwr.server import strategy as legacy_api
from flwr.serverapp import strategy as message_api

import verifi
from flower_apps import Network, Nodes, final_arrays
from support import ROOT
from verifi.flower import verifi_mod
from verifi.flower.treatment import StrategySnapshot, treatment_of

SHIPPED = [
    pytest.param(api is legacy_api, name, id=f"{'legacy-' * (api is legacy_api)}{name}")
    for api in (message_api, legacy_api)
    for name in api.__all__
    if name not in ("Strategy", "Result")
]


def documented():
    page = (ROOT / "docs" / "flower-app.md").read_text()
    rows = re.findall(r"^\| (.*) \| (unwound|retrained|refused) \|", page, re.MULTILINE)
    return [(name, kind) for names, kind in rows for name in re.findall(r"`(\w+)`", names)]


def made(name, nodes):
    """With whatever its constructor requires, and with a momentum where it has one."""
    kind = getattr(legacy_api if nodes.is_legacy else message_api, name)
    arguments = {
        "strategy": nodes.fedavg(2, evaluates=False),
        "noise_multiplier": 0.001,
        "clipping_norm": 1.0,
        "clip_count_stddev": 0.1,
        "clip_norm": 1.0,
        "num_sampled_clients": 4,
        "clipped_count_stddev": 0.1,
        "initial_parameters": nodes.initial_parameters(),
        "client_learning_rate": 1.0,
        "proximal_mu": 0.1,
        "server_momentum": 0.5,
        "eta": 0.01,
        "to_keep": 0,
        "fraction_evaluate": 0.0,
        "evaluate_fn": lambda *_: (1.0, {}),
    }
    # The legacy Bulyan passes this on to Krum.
    takes = {*inspect.signature(kind).parameters, *(["to_keep"] if kind is legacy_api.Bulyan else [])}
    return kind(**{key: value for key, value in arguments.items() if key in takes})


def test_the_table_names_each_shipped_strategy():
    assert {name for name, _ in documented()} == {each.values[1] for each in SHIPPED}


@pytest.mark.parametrize(("legacy", "name"), SHIPPED)
def test_a_shipped_strategy_is_treated_as_the_table_says(legacy, name, tmp_path, caplog):
    clipping = {
        "DifferentialPrivacyClientSideFixedClipping": [(fixedclipping_mod, legacy_fixed_mod)[legacy]],
        "DifferentialPrivacyClientSideAdaptiveClipping": [
            (adaptiveclipping_mod, legacy_adaptive_mod)[legacy]
        ],
    }
    nodes = Nodes(tmp_path, legacy=legacy, count=4, mods=[verifi_mod, *clipping.get(name, ())]).leave_at(3)
    kind, strategy = dict(documented())[name], made(name, nodes)
    if kind == "refused":
        with pytest.raises(verifi.ConfigError, match=f"cannot wrap {name}: its"):
            nodes.wrap(strategy)
        return
    nodes.play(nodes.wrap(strategy, {"unlearning.slices": 1}), 2)
    verdict = nodes.verdict()
    assert all(each.updates for each in nodes.summary().history) and not nodes.summary().warnings
    assert ("the model is retrained from the start" in caplog.text) == (kind == "retrained")
    expected = ("unwind", "verified") if kind == "unwound" else ("rt", "unavailable")
    assert (verdict.method, verdict.proof.status) == expected and verdict.verdict != "retained"


@pytest.mark.parametrize("name", ["FedAvgM", "FedAdam"])
def test_a_replay_is_the_run_that_never_had_the_leaver(name, tmp_path, legacy):
    """Also from a later run, whose strategy was made with other initial weights or has been used."""
    nodes = Nodes(tmp_path, legacy=legacy, verifi_tracer=False)
    nodes.play(nodes.wrap(strategy := made(name, nodes)), 3)
    nodes.ask_to_leave(2)
    replayed = final_arrays(nodes.play(nodes.wrap(strategy), 3))
    plain = Nodes(tmp_path, legacy=legacy, count=2, mods=())
    again = made(name, plain)
    if name == "FedAdam":
        aggregate = again.aggregate_fit if legacy else again.aggregate_train
        # The checking round repeats the app's last round number, which Adam's bias correction reads.
        setattr(again, aggregate.__name__, lambda number, *others: aggregate(min(number, 3), *others))
    np.testing.assert_allclose(replayed[0], final_arrays(plain.play(again, 4))[0], atol=1e-4)


def test_a_retrained_leaver_is_erased_on_the_servers_word_unless_it_requires_a_proof(tmp_path):
    nodes = Nodes(tmp_path, count=4).leave_at(6, 1).leave_at(6, 2)
    nodes.configs[102]["verifi-require-proof"] = True
    nodes.play(nodes.wrap(made("FedAvgM", nodes)), 5)
    trusting, strict = nodes.verdict(1), nodes.verdict(2)
    assert (trusting.verdict, strict.verdict) == ("erased", "inconclusive")
    assert "There is no proof" in trusting.reason and "requires a proof" in strict.reason


def test_the_servers_word_counts_only_for_the_model_that_it_retrained(tmp_path):
    nodes = Nodes(tmp_path).leave_at(6)
    nodes.play(nodes.wrap(made("FedAvgM", nodes)), 5)
    nodes.play(nodes.wrap(made("FedAvgM", nodes)), 6)
    later = verifi.check(tmp_path / "1", tmp_path / "server" / "model.safetensors")
    assert (nodes.verdict().verdict, later.verdict) == ("erased", "inconclusive")


class Bends(message_api.FedAvg):
    def __init__(self, bend, rounds):
        super().__init__(fraction_evaluate=0)
        self.bend, self.rounds = bend, rounds

    def aggregate_train(self, number, replies):
        arrays, metrics = super().aggregate_train(number, replies)
        if number in self.rounds:
            arrays["hidden"] = Array(self.bend(arrays["hidden"].numpy(), replies))
        return arrays, metrics


def unweighted(_, replies):
    return np.mean([each.content["arrays"]["hidden"].numpy() for each in replies], axis=0)


@pytest.mark.parametrize(
    ("bend", "rounds"),
    [(unweighted, range(9)), (lambda mean, _: mean * np.float32(0.9999), [2]), (unweighted, [5])],
    ids=["always", "slightly-and-once", "while-unwinding"],
)
def test_a_subclass_that_bends_the_average_is_noticed_and_never_verified(bend, rounds, tmp_path):
    nodes = Nodes(tmp_path).leave_at(5)
    nodes.play(nodes.wrap(Bends(bend, rounds)), 6)
    [warning], verdict = nodes.summary().warnings, nodes.verdict()
    assert f"In round {max(1, rounds[0])} the strategy's step was not the weighted mean" in warning
    assert (verdict.method, verdict.proof.status) == ("rt", "unavailable")


def test_a_subclass_that_keeps_the_leaver_through_a_replay_is_caught_by_the_tracer(tmp_path):
    kept = []

    def smuggles(mean, _):
        kept.append(mean)
        return mean if len(kept) <= 4 else (mean + kept[3]) / 2

    nodes = Nodes(tmp_path).leave_at(5)
    nodes.play(nodes.wrap(Bends(smuggles, range(9))), 4)
    assert nodes.verdict().verdict == "retained"


def test_a_bend_within_rounding_is_not_published(tmp_path):
    nodes = Nodes(tmp_path).leave_at(6)
    nodes.play(nodes.wrap(Bends(lambda mean, _: np.nextafter(mean, np.inf), range(9))), 5)
    assert nodes.verdict().proof.status == "verified" and not nodes.summary().warnings


def test_a_strategy_that_sends_another_model_than_it_was_given_is_no_sum(tmp_path):
    class Shrinks(message_api.FedAvg):
        def configure_train(self, number, arrays, *others):
            arrays["out"] = Array(0.9 * arrays["out"].numpy())
            return super().configure_train(number, arrays, *others)

    nodes = Nodes(tmp_path).leave_at(3)
    nodes.play(nodes.wrap(Shrinks()), 2)
    assert "it sent a model of its own" in nodes.summary().warnings[0]
    assert (nodes.verdict().method, nodes.verdict().proof.status) == ("rt", "unavailable")


def test_a_plain_mean_and_a_node_without_samples_stay_sums(tmp_path):
    class Empty(Network):
        def train(self, arrays, partition):
            return (arrays, 0) if partition == 2 else super().train(arrays, partition)

    class Mean(message_api.FedAvg):
        def aggregate_train(self, number, replies):
            for reply in replies:
                reply.content["metrics"]["num-examples"] = 1
            return super().aggregate_train(number, replies)

    for folder, model, strategy, settings in (
        ("empty", Empty(), message_api.FedAvg(), {}),
        ("equal", Network(), Mean(), {"federation.weighting": "equal"}),
    ):
        nodes = Nodes(tmp_path / folder, model=model).leave_at(3)
        nodes.play(nodes.wrap(strategy, settings), 2)
        assert (nodes.verdict().method, nodes.verdict().proof.status) == ("unwind", "verified")


def test_fedavgm_without_its_options_is_unwound_and_a_wrapper_does_not_hide_a_refusal():
    assert treatment_of(message_api.FedAvgM()).kind == "unwound"
    private = message_api.DifferentialPrivacyServerSideFixedClipping(message_api.FedXgbBagging(), 1, 1, 2)
    assert treatment_of(private).kind == "refused"


def test_a_snapshot_restores_state_in_place_but_not_spent_privacy():
    inner = message_api.FedAvg()
    outer = message_api.DifferentialPrivacyServerSideAdaptiveClipping(inner, 0.01, 20)
    inner.seen, inner.lock, outer.accountant = [], threading.Lock(), []
    lock, norm, snapshot = inner.lock, outer.clipping_norm, StrategySnapshot(outer)
    for _ in range(2):
        inner.seen.append("leaver")
        outer.accountant.append("spent")
        inner.best, outer.clipping_norm = "leaver", 7
        snapshot.restore(None)
        assert (outer.strategy, inner.seen, inner.lock, outer.clipping_norm) == (inner, [], lock, norm)
    assert not hasattr(inner, "best") and outer.accountant == ["spent"] * 2
