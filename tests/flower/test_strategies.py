"""The table of Flower's strategies in the docs, and strategies that bend the average."""

import inspect
import re
import threading

import numpy as np
import pytest
import torch
from flwr.app import Array
from flwr.client.mod import adaptiveclipping_mod as legacy_adaptive_mod
from flwr.client.mod import fixedclipping_mod as legacy_fixed_mod
from flwr.clientapp.mod import adaptiveclipping_mod, fixedclipping_mod
from flwr.server import strategy as legacy_api
from flwr.serverapp import strategy as message_api

import verifi
from flower_apps import Network, Nodes, final_arrays, record_of
from support import ROOT
from verifi.flower import verifi_mod
from verifi.flower.snapshot import Snapshot
from verifi.flower.treatment import treatment_of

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


def made(name, nodes, wanted=2):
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
        "min_available_clients": wanted,
        "min_fit_clients": wanted,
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
    nodes = Nodes(tmp_path, legacy=legacy, count=4, mods=[verifi_mod, *clipping.get(name, ())])
    kind, strategy = dict(documented())[name], made(name, nodes)
    if kind == "refused":
        with pytest.raises(verifi.ConfigError, match=f"cannot wrap {name}: its"):
            nodes.wrap(strategy)
        return
    rounds = 6 if kind == "unwound" else 2
    nodes.leave_at(rounds + 1).play(nodes.wrap(strategy, {"unlearning.slices": 1}), rounds)
    verdict, summary = nodes.verdict(), nodes.summary()
    # The last round only shows the leaver the model.
    assert all(each.updates for each in summary.history[:-1]) and not (summary.warnings or summary.unrepaired)
    assert ("the model is retrained from the start" in caplog.text) == (kind == "retrained")
    assert verdict.method == ("unwind" if kind == "unwound" else "rt") and verdict.verdict != "retained"
    if kind == "unwound" or name in ("FedMedian", "FedTrimmedAvg", "Krum"):
        nodes.assert_ships_a_model_without()
    else:
        assert verdict.proof.status == nodes.audit().status == "unavailable"


@pytest.mark.parametrize("name", ["FedMedian", "FedTrimmedAvg", "Krum"])
def test_a_proven_robust_strategy_gives_the_plain_apps_model(name, tmp_path, legacy):
    nodes = Nodes(tmp_path, legacy=legacy, count=6, verifi_tracer=False)
    plain = Nodes(tmp_path, legacy=legacy, count=6, mods=())
    found, expected = nodes.play(nodes.wrap(made(name, nodes, 6)), 2), plain.play(made(name, plain, 6), 2)
    assert nodes.audit().status == "verified" and not nodes.summary().warnings
    for ours, theirs in zip(final_arrays(found), final_arrays(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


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


def test_a_retrained_leaver_without_a_proof_is_unproven_and_so_is_a_later_model(tmp_path):
    nodes = Nodes(tmp_path).leave_at(6)
    nodes.play(nodes.wrap(made("FedAvgM", nodes)), 5)
    nodes.play(nodes.wrap(made("FedAvgM", nodes)), 6)
    later = verifi.check(tmp_path / "1", tmp_path / "server" / "model.safetensors")
    assert nodes.verdict().doubts == later.doubts == ("no-proof",)


class Bends(message_api.FedAvg):
    def __init__(self, bend, rounds):
        super().__init__(fraction_evaluate=0)
        self.bend, self.rounds = bend, rounds

    def aggregate_train(self, number, replies):
        arrays, metrics = super().aggregate_train(number, replies)
        if number in self.rounds:
            arrays["hidden"] = Array(self.bend(arrays["hidden"].numpy(), replies))
        return arrays, metrics


def assert_is_unproven_and_refused_by_nobody(nodes, caplog):
    assert (nodes.audit().status, nodes.audit().exit_status) == ("unavailable", 4)
    assert "Rejected" not in caplog.text and min(each.updates for each in nodes.summary().history) == 2


def unweighted(_, replies):
    return np.mean([each.content["arrays"]["hidden"].numpy() for each in replies], axis=0)


@pytest.mark.parametrize(
    ("bend", "rounds"),
    [(unweighted, range(9)), (lambda mean, _: mean * np.float32(0.9999), [2]), (unweighted, [5])],
    ids=["always", "slightly-and-once", "while-unwinding"],
)
def test_a_subclass_that_bends_the_average_is_noticed_and_never_verified(bend, rounds, tmp_path, caplog):
    nodes = Nodes(tmp_path).leave_at(5)
    nodes.play(nodes.wrap(Bends(bend, rounds)), 6)
    [warning], verdict = nodes.summary().warnings, nodes.verdict()
    assert f"In round {max(1, rounds[0])} the strategy's step was not the weighted mean" in warning
    assert (verdict.method, verdict.proof.status) == ("rt", "unavailable")
    assert_is_unproven_and_refused_by_nobody(nodes, caplog)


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


def test_a_strategy_that_sends_another_model_than_it_was_given_is_no_sum(tmp_path, caplog):
    class Shrinks(message_api.FedAvg):
        def configure_train(self, number, arrays, *others):
            arrays["out"] = Array(0.9 * arrays["out"].numpy())
            return super().configure_train(number, arrays, *others)

    nodes = Nodes(tmp_path).leave_at(3)
    nodes.play(nodes.wrap(Shrinks()), 2)
    assert "it sent a model of its own" in nodes.summary().warnings[0]
    assert (nodes.verdict().method, nodes.verdict().proof.status) == ("rt", "unavailable")
    assert_is_unproven_and_refused_by_nobody(nodes, caplog)


def test_a_node_that_requires_a_proof_does_not_join_a_strategy_that_has_none(tmp_path, legacy):
    nodes = Nodes(tmp_path, legacy=legacy, verifi_require_proof=True)
    with pytest.raises(verifi.UsageError, match="--require-proof, and would get none"):
        nodes.play(nodes.wrap(made("FedAdam", nodes)), 1)


def test_a_node_that_requires_a_proof_stops_training_once_the_strategy_strays(tmp_path, caplog):
    nodes = Nodes(tmp_path)
    nodes.configs[102]["verifi-require-proof"] = True
    nodes.play(nodes.wrap(Bends(unweighted, [2])), 3)
    assert [each.updates for each in nodes.summary().history] == [3, 3, 2]
    assert "client-2. Its model has no proof, and this client has --require-proof" in caplog.text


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
        nodes = Nodes(tmp_path / folder, model=model, count=5).leave_at(7)
        nodes.play(nodes.wrap(strategy, settings), 6)
        assert (nodes.verdict().method, nodes.verdict().proof.status) == ("unwind", "verified")


def test_fedavgm_without_its_options_is_unwound_and_a_wrapper_does_not_hide_a_refusal():
    assert treatment_of(message_api.FedAvgM()).kind == "unwound"
    private = message_api.DifferentialPrivacyServerSideFixedClipping(message_api.FedXgbBagging(), 1, 1, 2)
    assert treatment_of(private).kind == "refused"


def test_a_snapshot_restores_what_the_app_shares_with_its_strategy_but_not_spent_privacy():
    class Optimiser:
        momentum = None

    inner, module, seen, own = message_api.FedAvg(), torch.nn.Linear(1, 1), [{"round": 0}], Optimiser()
    outer = message_api.DifferentialPrivacyServerSideAdaptiveClipping(inner, 0.01, 20)
    vars(inner).update(module=module, seen=seen, own=own, total=np.zeros(2), lock=threading.Lock())
    outer.accountant = []
    before, bias, snapshot = (dict(vars(inner)), outer.clipping_norm), module.bias.item(), Snapshot(outer)
    for _ in range(2):
        seen[0]["round"] = inner.best = own.momentum = outer.clipping_norm = 7
        seen.append("leaver")
        inner.total += 1
        module.load_state_dict({"weight": torch.ones(1, 1), "bias": torch.ones(1)})
        outer.accountant.append("spent")
        snapshot.restore()
        assert (vars(inner), outer.clipping_norm) == before and not inner.total.any()
        assert (seen, own.momentum, module.bias.item()) == ([{"round": 0}], None, bias)
    assert outer.accountant == ["spent"] * 2


def test_a_strategy_cannot_bring_back_a_model_from_before_unwinding(tmp_path):
    kept = []

    def goes_back(mean, _):
        kept.append(mean)
        return kept[6] if len(kept) > 10 else mean

    nodes = Nodes(tmp_path).leave_at(8)
    nodes.play(nodes.wrap(Bends(goes_back, range(99))), 9)
    assert (
        nodes.verdict().is_proven
        and "may remember a model that holds client-1" in nodes.summary().warnings[0]
    )
    assert verifi.check(tmp_path / "1", tmp_path / "server" / "model.safetensors").tracer.z < 3


def test_a_replay_that_the_strategy_declines_leaves_the_trained_model(tmp_path, caplog):
    nodes, settings = Nodes(tmp_path), {"federation.round_timeout": 0.1}
    trained = final_arrays(nodes.play(nodes.wrap(made("Bulyan", nodes), settings), 2))
    nodes.ask_to_leave(1)
    assert np.array_equal(
        final_arrays(nodes.play(nodes.wrap(made("Bulyan", nodes), settings), 2))[0], trained[0]
    )
    assert "no model of the 2 nodes in replayed round 1. The model still holds client-1" in caplog.text


class KeepsItsModel(message_api.FedAvg):
    def __init__(self, nodes):
        super().__init__(fraction_evaluate=0)
        self.model = record_of(nodes.model.initial())

    def configure_train(self, number, arrays, *others):
        return super().configure_train(number, self.model, *others)

    def aggregate_train(self, number, replies):
        self.model, metrics = super().aggregate_train(number, replies)
        return self.model, metrics


def test_a_strategy_with_its_own_copy_of_the_mean_is_unwound_and_has_that_copy_in_a_later_run(tmp_path):
    nodes = Nodes(tmp_path).leave_at(8)
    for rounds in (7, 9):
        nodes.play(nodes.wrap(KeepsItsModel(nodes)), rounds)
    assert (nodes.verdict().method, nodes.summary().warnings) == ("unwind", ())
    nodes.assert_ships_a_model_without()


def test_a_strategy_may_not_go_on_from_the_initial_model_in_a_later_run(tmp_path):
    nodes = Nodes(tmp_path)
    nodes.play(nodes.wrap(nodes.fedavg()), 3)
    with pytest.raises(verifi.UsageError, match="went on from the app's initial model"):
        nodes.play(nodes.wrap(KeepsItsModel(nodes)), 4)
