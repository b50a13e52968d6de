"""Each method's arithmetic on a model of two weights and a running mean, worked out by hand."""

import math

import numpy as np
import pytest
import torch

from in_memory import Federation
from verifi.configuration.loading import load_config
from verifi.core.coordinator.ledger import Ledger
from verifi.core.coordinator.proposal import Needs
from verifi.core.layout import Layer, Layout
from verifi.storage.folder import StateFolder
from verifi.strategies.method import GiveWay, Job
from verifi.strategies.registry import METHODS, RULES
from verifi.strategies.rule import ClientUpdate, as_reply
from verifi.transport.wire import from_arrays


def vector(*values):
    return np.array([*values, 0][:3], np.float32)


class Desk:
    """A round loop without clients: updates and answers are written down in the test."""

    layout = Layout(
        layers=(Layer(name="w", shape=(2,), role="weight"), Layer(name="mean", shape=(1,), role="buffer"))
    )
    enabled_at = 1
    cohort_size = 4
    needs = Needs()

    def __init__(self, folder, name, rule="fedavg", **settings):
        self.folder = folder
        self.config = load_config("demo", {key.replace("__", "."): value for key, value in settings.items()})
        self.round, self.job, self.weights = 0, None, vector(0, 0)
        self.seats, self.answers, self.notes = {}, {}, []
        self.recovered, self.shown = False, None
        self.method = METHODS[name](RULES[rule](self.config.federation))
        self.ledger = Ledger(self.store("ledger"), 2) if self.method.needs_ledger else None
        self.method.attach(self)

    def play(self, **updates):
        if self.job:
            self.method.prepare(self.job)
        cohort = [ClientUpdate(name, vector(*values), 1, 40) for name, values in updates.items()]
        step, _ = self.method.aggregate_train(self.round + 1, map(as_reply, cohort))
        for name, share in self.method.rule.shares(cohort) if self.ledger else ():
            self.ledger.add(name, share)
        self.weights = self.weights + (0 if step is None else from_arrays(step))
        self.round += 1
        for name in updates:
            self.seats.setdefault(name, []).append(self.round)
        return pytest.approx(self.weights.tolist(), abs=1e-5)

    def begin(self, *leavers):
        self.job = Job(method=self.method.name, leavers=leavers, began_after=self.round)
        self.method.begin(self.job)

    def is_done(self):
        return self.method.review(self.job)

    def model(self):
        return self.weights

    def rounds_of(self, name):
        return self.seats.get(name, [])

    def first_sampled(self, name):
        return min(self.rounds_of(name), default=None)

    def marking_began_after(self):
        return None

    def checkable_scale(self, wanted, leavers, others):
        return wanted

    def has_recovered(self):
        return self.recovered

    def store(self, owner):
        return self.folder.store(owner)

    def rewind(self, to_round, model=None):
        self.round, self.weights = to_round, vector(0, 0) if model is None else model

    def ask(self, names, task, model=None):
        self.shown = task, (self.weights if model is None else model).tolist()
        return {name: vector(*self.answers[name]) for name in names if name in self.answers}

    def note(self, text):
        self.notes.append(text)


@pytest.fixture
def desk(tmp_path):
    StateFolder.create(tmp_path, "server", "", {}, durable=False)
    with StateFolder(tmp_path, "server", durable=False) as folder:
        yield lambda *arguments, **settings: Desk(folder, *arguments, **settings)


def test_nf_changes_nothing_and_rt_goes_back_to_the_start(desk):
    for name, expected in (("nf", (1, [2, 3, 0])), ("rt", (0, [0, 0, 0]))):
        loop = desk(name)
        loop.play(a=(4, 0), b=(0, 6))
        loop.begin("a")
        assert (loop.round, loop.weights.tolist()) == expected
        assert loop.is_done()


def test_s2u(desk):
    loop = desk("s2u")
    assert loop.play(a=(2, 0), b=(0, 4)) == [1, 2, 0]  # the anchor
    assert loop.play(a=(8, 0), b=(0, 16)) == [5, 10, 0]
    loop.answers = {"a": (20, -40)}
    loop.begin("a")
    assert not loop.is_done()
    # (5, 10) + (0.1 * (20, -40) + 3 * (-4, -8)) / 4
    assert loop.play() == [2.5, 3, 0]
    assert loop.is_done()
    loop.method.forget(["a"])
    loop.job = None
    assert loop.play(b=(4, 0)) == [6.5, 3, 0]
    # The next rollback goes towards the unlearned model, and a missing upload is zero.
    loop.begin("b")
    assert loop.play() == [3.5, 3, 0]
    assert loop.notes == ["A last update did not come, and was taken as zero."]


def test_igs_takes_back_one_stored_update_a_round_even_under_a_robust_rule(desk):
    loop = desk("igs", "median")
    loop.play(a=(400, 0, 7), b=(0, 0), c=(0, 0))
    loop.play(b=(0, 0))
    loop.play(a=(0, -800), b=(0, 0), c=(0, 0))
    loop.begin("a")
    assert loop.play(b=(1, 1)) == [0, 1, 0]  # (1, 1) - 0.01 * (400, 0) / 4
    assert not loop.is_done()
    assert loop.play(b=(1, 1)) == [1, 4, 0]
    assert loop.is_done()


def test_cgs_takes_back_what_the_calibrated_others_do_not_explain(desk):
    loop = desk("cgs", unlearning__subtraction_rate=1)
    assert loop.play(a=(8, 2), b=(0, 10)) == [4, 6, 0]
    loop.answers = {"b": (0.3, 0.4)}  # scaled to b's stored length of 10: (6, 8)
    loop.begin("a")
    # The estimate is 2 * (4, 6) - (6, 8) = (2, 4).
    assert loop.play() == [3.5, 5, 0]
    assert loop.is_done()


def test_ggs_takes_back_the_mask_once_for_each_round(desk):
    loop = desk("ggs")
    loop.play(a=(1, 1))
    loop.play(a=(1, 1))
    loop.begin("a")
    with pytest.raises(GiveWay, match="unwind"):
        loop.play()
    loop.answers = {"a": (200, -400)}
    assert loop.play() == [1.5, 3, 0]
    loop.answers = {}
    assert loop.play() == [1, 4, 0]
    assert loop.is_done()


def test_federaser_keeps_the_norms_of_every_second_round_and_replays_only_those(desk):
    loop = desk("federaser")
    for updates in ({"a": (3, 4, 9), "b": (0, 2, 9)}, {"b": (7, 0)}, {"a": (1, 0), "b": (5, 12)}):
        loop.play(**updates)
    loop.begin("a")
    assert (loop.round, loop.weights.tolist()) == (0, [0, 0, 0])
    for norms in ({"a": (5,), "b": (2,)}, {}, {"a": (1,), "b": (13,)}):
        assert loop.method.target_norms(loop.job) == norms
        assert loop.method.skips_training(loop.job) == (not norms)
        loop.round += 1
    loop.method.forget(["a"])
    loop.round = 2
    assert loop.method.target_norms(loop.job) == {"b": (13,)}


def test_pga_has_the_leaver_ascend_from_the_mean_of_the_others_last_models(desk):
    loop = desk("pga")
    loop.play(b=(1, 1))
    assert loop.play(a=(9, 0, 3), b=(0, 2), c=(0, 4)) == [4, 3, 1]
    loop.begin("a")
    with pytest.raises(GiveWay, match="unwind"):
        loop.play()
    loop.answers = {"a": (-5, 0.5, 7)}
    assert loop.play() == [-4, 4.5, 1]
    assert loop.shown == ("ascent", [1, 4, 1])  # the mean of (1, 3) and (1, 5)
    # b's update now counts for a half, and unwind would take back a third.
    unwind = METHODS["unwind"](loop.method.rule)
    unwind.attach(loop)
    with pytest.raises(GiveWay, match=r"'rt'.*an earlier case by pga"):
        unwind.prepare(loop.job)


def test_pga_starts_from_the_model_itself_if_the_leaver_was_not_in_the_last_round(desk):
    loop = desk("pga")
    loop.play(a=(8, 0), b=(0, 2))
    loop.play(b=(0, 2), c=(2, 0))
    loop.answers = {"a": (1, 1)}
    loop.begin("a")
    assert loop.play() == [6, 3, 0]


def test_puf_subtracts_twice_the_mean_of_the_leavers_last_updates(desk):
    loop = desk("puf")
    loop.play(a=(10, 20, 30))
    loop.answers = {"a": (1, -2, 5)}
    loop.begin("a", "b")
    with pytest.raises(GiveWay, match="unwind"):
        loop.play()
    loop.answers["b"] = (3, 0, 5)
    assert loop.play() == [6, 22, 30]  # (10, 20) - 2 * (2, -1)


def test_negation_flips_the_first_matrix_alone(desk):
    loop = desk("negation")
    shapes = {"token": (1, 1, 2), "first": (2, 2), "second": (2, 2)}
    loop.layout = Layout(layers=[Layer(name=n, shape=shape, role="weight") for n, shape in shapes.items()])
    loop.weights = np.arange(10, dtype=np.float32)
    loop.begin("a")
    assert loop.play() == [0, 1, -2, -3, -4, -5, 6, 7, 8, 9]


@pytest.mark.parametrize(("recovers_in", "rounds"), [(0, 0), (2, 2), (99, 30)])
def test_after_an_edit_the_others_train_until_the_model_has_recovered(desk, recovers_in, rounds):
    loop = desk("negation")
    loop.play(a=(3, 4))
    loop.begin("a")
    loop.recovered = True
    assert not loop.is_done() and loop.method.skips_training(loop.job)
    assert loop.play() == [-3, -4, 0]
    loop.recovered = not recovers_in
    while not loop.is_done():
        assert not loop.method.skips_training(loop.job)
        loop.play(b=(1, 0))
        loop.recovered = loop.round - 2 >= recovers_in
    assert loop.weights.tolist() == [rounds - 3, -4, 0]
    assert bool(loop.notes) == (rounds == 30)


def test_dp_scales_and_shifts_the_last_update(desk):
    loop = desk("dp", unlearning__epsilon=math.log(2), unlearning__delta=4, unlearning__noise=0)
    loop.answers = {"a": (2, -6)}
    loop.begin("a")
    assert loop.play(b=(1, 1)) == [3, -1, 0]  # (1, 1) + (2 * (2, -6) + 4) / 4
    assert loop.is_done()


def test_dp_moves_each_weight_by_a_tenth(desk):
    loop = desk("dp")
    loop.layout = Layout(layers=(Layer(name="w", shape=(40_000,), role="weight"), loop.layout.layers[1]))
    loop.weights = np.zeros(40_001, np.float32)
    loop.begin("a")
    loop.play()
    assert loop.weights[:-1].std() == pytest.approx(0.1, rel=0.02)
    assert loop.weights[-1] == 0


@pytest.mark.parametrize(("rounds_back", "expected"), [(None, (1, [1, 0, 0])), (2, (3, [3, 1, 0]))])
def test_rtb_goes_back_to_its_breakpoint(desk, rounds_back, expected):
    loop = desk("rtb", unlearning__rounds_back=rounds_back)
    for updates in ({"b": (1, 0)}, {"a": (0, 1)}, {"b": (2, 0)}, {"a": (0, 4)}, {"b": (8, 0)}):
        loop.play(**updates)
    assert len(loop.method.store.children("checkpoint")) == (rounds_back or 1)
    loop.begin("a")
    assert (loop.round, loop.weights.tolist()) == expected
    assert bool(loop.notes) == bool(rounds_back)


def test_unwind_takes_everything_back_in_equal_slices(desk):
    loop = desk("unwind", unlearning__slices=2, federation__server_lr=2)
    assert loop.play(a=(4, 0, 1), b=(0, 1, 1)) == [4, 1, 2]
    assert loop.play(a=(2, 8), b=(0, 1)) == [6, 10, 2]
    loop.begin("a")
    assert loop.play(b=(0, 1)) == [3, 8, 2]
    assert not loop.is_done()
    assert loop.play(b=(0, 1)) == [0, 6, 2]
    assert loop.is_done()
    assert loop.method.ledger.contribution("b").tolist() == [0, 6]


@pytest.mark.parametrize("rule", ["fedavg", "median"])
def test_unwinds_sums_shrink_as_pytorchs_weight_decay_shrinks_a_weight(rule):
    decay = {"training__weight_decay": 0.1, "training__batch_size": 16, "training__epochs": 2}
    federation = Federation(
        ("ad", "bo"), unlearning__method="unwind", federation__aggregation=rule, **decay
    ).play()
    before = federation.context.ledger.contribution("ad")
    federation.switch("ad", on=False)
    federation.play()
    weight = torch.ones(1, requires_grad=True)
    optimiser = torch.optim.SGD([weight], lr=0.05, momentum=0.9, weight_decay=0.1)
    for _ in range(10):
        weight.grad = torch.zeros(1)
        optimiser.step()
    assert weight.item() < 0.9 and before.any()
    assert federation.context.ledger.contribution("ad") == pytest.approx(weight.item() * before, rel=1e-5)
