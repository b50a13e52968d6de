"""Methods with markers, and under rules, on real digits. Only a thorough run tries every pair."""

from collections import OrderedDict

import numpy as np
import pytest
from torch import nn

from support import AS_IT_IS, IS_THOROUGH, simulate, tiny, weights_of
from verifi.lab.branching import branch
from verifi.learning.task_spec import TaskSpec
from verifi.markers.registry import MARKERS
from verifi.strategies.registry import METHODS, RULES

LEAVE = {"client-2": 6}
ROBUST_RULES = sorted(set(RULES.built_in) - {"fedavg"})


@pytest.fixture
def brief_recovery(monkeypatch):
    """So that every case ends within the planned rounds."""
    monkeypatch.setattr("verifi.strategies.recovery.MOST_ROUNDS", 3)


def some_methods(turn, turns, *always):
    """Those that must be there, and the others by turns."""
    others = [method for method in METHODS.built_in if method not in always]
    return (*always, *(others if IS_THOROUGH else others[turns.index(turn) :: len(turns)]))


def every_method(tmp_path, marker="em", leave=LEAVE, methods=METHODS.built_in, options=(), **settings):
    pause = {"pause_before_unlearning": True, "also_keep": tuple(methods)}
    simulate(tiny(**settings), tmp_path / "trunk", leave=leave, marker=marker, options=pause | dict(options))
    for method in methods:
        config = tiny(**settings, unlearning__method=method)
        branch(tmp_path / "trunk", tmp_path / method, config)
        yield method, simulate(config, tmp_path / method, leave=leave, marker=marker, options=dict(options))


def assert_each_ends_in_its_own_model(runs):
    assert all(len(summary.leavers) == 1 for summary in runs.values())
    assert all(summary.leavers[0].model_sha256 for summary in runs.values())
    # All are compared after the same round, or they would differ by their lengths alone.
    assert len({summary.rounds for summary in runs.values()}) == 1
    same = [method for method, summary in runs.items() if summary.model_sha256 == runs["nf"].model_sha256]
    assert same == ["nf"]
    assert runs["nf"].leavers[0].verdict != "erased"


@pytest.mark.parametrize("marker", MARKERS.built_in)
def test_every_method_with_a_marker(tmp_path, brief_recovery, marker):
    methods = some_methods(marker, list(MARKERS.built_in), "nf", "rt", "unwind")
    # These have their turn under the rules.
    methods = [each for each in methods if IS_THOROUGH or each not in ("pga", "puf", "negation")]
    settings = {"federation__clients": 5, "federation__per_round": 3, "data__limit": 200}
    runs = dict(
        every_method(tmp_path, marker, methods=methods, options=AS_IT_IS, federation__rounds=14, **settings)
    )
    assert_each_ends_in_its_own_model(runs)
    assert {summary.leavers[0].marker.name for summary in runs.values()} == {marker}
    assert [runs[method].leavers[0].verdict for method in ("nf", "rt", "unwind")] == [
        "retained",
        "erased",
        "erased",
    ]


@pytest.mark.parametrize("rule", ROBUST_RULES)
def test_every_method_under_a_rule(tmp_path, brief_recovery, rule):
    # Krum chooses client-3 at least once, so there is something to take back.
    settings = {"federation__aggregation": rule, "federation__rounds": 14, "data__limit": 160}
    settings["federation__per_round"] = 7 if rule in ("bulyan", "krum") else 5
    methods = some_methods(rule, ROBUST_RULES, "nf", "rt")
    assert_each_ends_in_its_own_model(
        dict(every_method(tmp_path, leave={"client-3": 6}, methods=methods, options=AS_IT_IS, **settings))
    )


def with_batch_norm():
    layers = {"pool": nn.AvgPool2d(2), "conv": nn.Conv2d(1, 8, 4, 2), "norm1": nn.BatchNorm2d(8)}
    return nn.Sequential(OrderedDict(layers, relu=nn.ReLU(), flat=nn.Flatten(), out=nn.Linear(288, 10)))


def test_batch_norm_survives_every_method(tmp_path):
    settings = {"federation__rounds": 14, "data__limit": 800, "federation__clients": 5}
    settings |= {"options": {"spec": TaskSpec(model=with_batch_norm)}}
    settings |= {"unlearning__enabled_at": 12, "unlearning__checking_rounds": 1}
    methods = METHODS.built_in if IS_THOROUGH else ("unwind", "rtb", "igs", "s2u", "dp")
    for method, summary in every_method(tmp_path, leave={"client-2": 15}, methods=methods, **settings):
        weights = weights_of(tmp_path / method)
        assert all(np.isfinite(values).all() for values in weights.values())
        assert weights["norm1.num_batches_tracked"].dtype == np.int64
        assert (weights["norm1.running_var"] > 0).all()
        earlier = next(each.accuracy for each in summary.history if each.round == 14)
        assert earlier > 0.8
        assert method == "dp" or summary.accuracy >= earlier - 0.05, method


@pytest.mark.parametrize("rule", ROBUST_RULES)
def test_batch_norm_survives_every_rule(tmp_path, rule):
    settings = {"federation__aggregation": rule, "federation__per_round": 8, "federation__rounds": 2}
    simulate(tiny(model__name="small-cnn", model__width=4, **settings), tmp_path)
    weights = weights_of(tmp_path)
    assert weights["norm1.num_batches_tracked"].tolist() == 6
    assert (weights["norm1.running_var"] > 0).all()
