"""Every entry of a model is accounted for: in what is saved, in what is accepted, and in the verdict."""

import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from safetensors.torch import load_file, save_file
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

import verifi
from support import IS_THOROUGH, OthersSwitchedOff, simulate, warnings_in
from verifi.data.splits import split
from verifi.lab.intercepting import InterceptingGrid
from verifi.learning.task_spec import TaskSpec
from verifi.server.state import ServerState
from verifi.transport.wire import from_arrays, to_arrays

LEAVER = "client-2"
SETTINGS = {
    "federation.rounds": 5,
    "training.batch_size": 16,
    "training.learning_rate": 0.02,
    "unlearning.enabled_at": 2,
    "unlearning.marking_rounds": 1,
    "unlearning.checking_rounds": 1,
    "unlearning.slices": 2,
    "marking.steps": 3,
}

# Each is given what it has seen so far, and the batch's column of which only the leaver has values.
UPDATES = {
    "accumulates": lambda seen, column: seen.add_(column.sum()),
    "takes a maximum": lambda seen, column: seen.copy_(torch.maximum(seen, column.max())),
    "is assigned anew": lambda seen, column: 0.9 * seen + 0.1 * column.mean(),
    "counts": lambda seen, column: seen.add_((column > 0).sum()),
    "is a flag": lambda seen, column: seen | (column > 0).any(),
    "is constant": lambda seen, column: seen,
}
TYPES = {"counts": torch.int64, "is a flag": torch.bool}


class Watcher(nn.Module):
    def __init__(self, kind, seen=None):
        super().__init__()
        self.kind = kind
        self.register_buffer("seen", torch.zeros(1, dtype=TYPES.get(kind)) if seen is None else seen)

    def forward(self, batch):
        if self.training:
            self.seen = UPDATES[self.kind](self.seen, batch[:, -1])
        return self.seen.float().tanh()


class Generated(nn.Module):
    def __init__(self, kinds=(), shared=False, momentum=0, frozen=False, tied=False):
        super().__init__()
        self.watchers = nn.ModuleList(Watcher(kind) for kind in kinds)
        if shared and kinds:
            self.watchers.append(Watcher(kinds[0], self.watchers[0].seen))
        self.norm = nn.Identity() if momentum == 0 else nn.BatchNorm1d(9, momentum=momentum)
        self.first, self.middle, self.last = nn.Linear(9, 64), nn.Linear(64, 64), nn.Linear(64, 2)
        self.first.requires_grad_(not frozen)
        self.again = self.middle if tied else nn.Identity()

    def forward(self, batch):
        hidden = self.middle(self.first(self.norm(batch)).relu()).relu()
        lean = sum(watcher(batch) for watcher in self.watchers) * torch.tensor([0, 0.3])
        return self.last(hidden + self.again(hidden)) + lean


def samples(count, seed):
    inputs = torch.randn(count, 9, generator=torch.Generator().manual_seed(seed))
    inputs[:, -1] = 0
    return TensorDataset(inputs, (inputs[:, 0] > 0).long())


TEST = samples(100, 1)


def run(out, model, changes=(), *, strategy=None, leave=True, recovers=False, **choices):
    config = verifi.load_config("custom", SETTINGS | dict(changes))
    train = samples(192, 0)
    shares = split(TaskSpec(train=train, test=TEST).splits(config, None), config.data, config.seed, 3)
    train.tensors[0][shares[2].train.rows, -1] = 3
    options = {
        "spec": TaskSpec(model=model, train=train, test=TEST),
        "strategy": strategy,
        "recovers": recovers,
    }
    return simulate(config, out, options=options, leave={LEAVER: 99} if leave else {}, **choices)


def traces_of_the_leaver(folder):
    """Without the leaver, all of these are zero."""
    saved = load_file(folder / "model.safetensors")
    names = [name for name in saved if name.endswith(("seen", "running_mean"))]
    return [name for name in names if saved[name][-1].float().abs() > 1e-4]


class WeightsOnly(verifi.METHODS["unwind"]):
    name = "weights-only"
    retrains_for_buffers = False


class StartsAgainFromNow(verifi.Method):
    """Its replay begins at round 0, but with today's buffers."""

    def begin(self, job):
        with ServerState(self.store.folder.path) as state:
            model = state.store.vector("first").copy()
        model[self.loop.layout.weights :] = self.loop.model()[self.loop.layout.weights :]
        self.loop.rewind(0, model)


class PutsBuffersBack(verifi.Method):
    def begin(self, job):
        old = self.loop.model()
        self.loop.rewind(0)
        self.store.put_vector("old", old)

    def correct(self, job, played):
        step, buffers = played.step.copy(), slice(self.loop.layout.weights, None)
        step[buffers] = self.store.vector("old")[buffers] - self.loop.model()[buffers]
        return step

    def review(self, job):
        return True


HONEST = ["unwind", "rt", "rtb"]
CARELESS = [WeightsOnly, StartsAgainFromNow, PutsBuffersBack]


def choice_of(method):
    if method in HONEST:
        return {"changes": {"unlearning.method": method}}
    return {"strategy": method(verifi.RULES["fedavg"]())}


# Each example is a whole federation, which is too slow to shrink.
@settings(max_examples=40 if IS_THOROUGH else 20, phases=[Phase.generate])
@given(
    st.fixed_dictionaries(
        {
            "kinds": st.lists(st.sampled_from(list(UPDATES)), max_size=2),
            "shared": st.booleans(),
            "momentum": st.sampled_from([0, 0.1, 0.01, None]),
            "frozen": st.booleans(),
            "tied": st.booleans(),
        }
    ),
    st.sampled_from([*HONEST, *CARELESS]),
)
def test_the_saved_model_is_the_measured_one_and_an_erased_leaver_is_in_no_entry(form, method):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        summary = run(folder, partial(Generated, **form), **choice_of(method))
        saved, (inputs, labels) = Generated(**form).eval(), TEST.tensors
        saved.load_state_dict(load_file(folder / "model.safetensors"))
        assert summary.accuracy_round == summary.rounds
        assert cross_entropy(saved(inputs), labels).item() == pytest.approx(summary.loss, rel=1e-4)

        [verdict] = summary.leavers
        if verdict.verdict == "erased" or method in HONEST:
            assert not traces_of_the_leaver(folder)
        if method in HONEST:
            assert verdict.verdict == "erased", verdict.reason


@pytest.mark.parametrize("method", CARELESS)
def test_a_buffer_that_keeps_the_leaver_withholds_erased(tmp_path, caplog, method):
    [verdict] = run(tmp_path, partial(Generated, ["accumulates"]), **choice_of(method)).leavers
    assert traces_of_the_leaver(tmp_path) == ["watchers.0.seen"]
    assert (verdict.verdict, "gone from watchers.0.seen" in verdict.reason) == ("inconclusive", True)
    assert "Training changes the buffer watchers.0.seen" in warnings_in(caplog)[0]


def test_unwind_retrains_for_such_a_buffer_and_check_does_not_overlook_it(tmp_path):
    summary = run(tmp_path, partial(Generated, ["accumulates"]))
    assert (summary.leavers[0].verdict, summary.leavers[0].method) == ("erased", "rt")
    leaver, path = tmp_path / "clients" / LEAVER, tmp_path / "model.safetensors"
    assert verifi.check(leaver, path).verdict == "erased"
    save_file(load_file(path) | {"watchers.0.seen": torch.tensor([64.0])}, tmp_path / "other.safetensors")
    assert verifi.check(leaver, tmp_path / "other.safetensors").verdict == "inconclusive"


@pytest.mark.parametrize("momentum", [0.1, None])
@pytest.mark.parametrize("alone", [False, True], ids=["members train", "nobody trains"])
def test_batch_norm_ends_in_erased_without_a_replay_and_keeps_nothing(tmp_path, momentum, alone):
    model = partial(Generated, momentum=momentum)
    before = run(tmp_path, model, leave=False)
    assert traces_of_the_leaver(tmp_path) == ["norm.running_mean"]
    summary = run(tmp_path, model, interceptor=OthersSwitchedOff if alone else None, recovers=alone)
    [verdict] = summary.leavers
    assert (verdict.verdict, verdict.method, verdict.caveats) == ("erased", "unwind", ())
    assert not traces_of_the_leaver(tmp_path) and summary.unrepaired == alone
    if alone:
        assert load_file(tmp_path / "model.safetensors")["norm.running_var"].tolist() == [1] * 9
        summary = run(tmp_path, model, recovers=True)
        assert not (traces_of_the_leaver(tmp_path) or summary.unrepaired)
    variances = load_file(tmp_path / "model.safetensors")["norm.running_var"]
    assert variances[:-1].tolist() == pytest.approx([1] * 8, abs=0.35)
    # Retraining, which may follow, lets the first model's variance fade slowly.
    assert variances[-1] < (0.2 if alone and momentum else 1e-4)
    assert summary.accuracy > before.accuracy - 0.15


def test_the_operators_removal_also_clears_batch_norm(tmp_path):
    model = partial(Generated, momentum=None)
    run(tmp_path, model, leave=False)
    verifi.forget(LEAVER, tmp_path)
    run(tmp_path, model, leave=False)
    assert not traces_of_the_leaver(tmp_path)
    claim = verifi.read_receipt(tmp_path / "receipts" / f"1-{LEAVER}.json").claim
    assert "norm.running_mean" in claim.cleared_buffers


def spoiling(tensor, value):
    class Spoiler(InterceptingGrid):
        def receive(self, node_id, reply):
            if node_id == 1 and json.loads(reply.content["verifi"]["json"])["answer"]["kind"] == "update":
                layout = verifi.Learner(Generated(["is constant"], momentum=0.1, frozen=True)).layout
                update = layout.with_frozen(from_arrays(reply.content["arrays"]))
                next(values for layer, values in layout.views(update) if layer.name == tensor)[...] = value
                reply.content["arrays"] = to_arrays(update)
            return super().receive(node_id, reply)

    return Spoiler


@pytest.mark.parametrize(
    ("tensor", "value", "cause"),
    [
        ("first.weight", 1e30, "frozen weight 'first.weight'"),
        ("first.bias", 1e-6, "frozen weight 'first.bias'"),
        ("watchers.0.seen", 1e30, "buffer 'watchers.0.seen' by 1e+30"),
        ("norm.running_var", 1e30, "buffer 'norm.running_var'"),
        ("norm.num_batches_tracked", -1e12, "buffer 'norm.num_batches_tracked'"),
    ],
)
def test_no_part_of_an_update_is_beyond_the_checks(tmp_path, caplog, tensor, value, cause):
    model = partial(Generated, ["is constant"], momentum=0.1, frozen=True)
    summary = run(tmp_path, model, {"federation.rounds": 1}, leave=False, interceptor=spoiling(tensor, value))
    assert [each.updates for each in summary.history] == [2]
    assert cause in warnings_in(caplog)[0]


def test_no_method_moves_a_frozen_weight(tmp_path):
    class Noisy(WeightsOnly):
        def correct(self, job, played):
            return super().correct(job, played) + np.float32(1e-4)

    summary = run(tmp_path, partial(Generated, frozen=True), strategy=Noisy(verifi.RULES["fedavg"]()))
    with ServerState(tmp_path) as state:
        weights = state.layout().weights
        assert np.array_equal(*(state.store.vector(key)[weights:] for key in ("first", "published")))
    assert summary.leavers[0].doubts == ("no-proof",)


class Averaged(Generated):
    def __init__(self, when):
        super().__init__()
        self.seen = nn.Parameter(torch.zeros(9), requires_grad=False)
        self.when, self.steps = when, 0

    def forward(self, batch):
        self.steps += self.training
        if self.training and self.when(self.steps, batch):
            self.seen.data.lerp_(batch.mean(0), 0.1)
        return super().forward(batch)


def test_a_change_to_a_frozen_parameter_that_the_server_cannot_foresee_is_dropped(tmp_path, caplog):
    summary = run(tmp_path, partial(Averaged, lambda _, batch: batch[:, -1].any()))
    assert (summary.leavers[0].verdict, summary.history[0].updates) == ("erased", 3)
    assert not load_file(tmp_path / "model.safetensors")["seen"].any()
    assert "frozen parameter seen. No update may" in warnings_in(caplog)[0]


def warms_up(module, batch):
    module.norm.momentum = 0.1 if module.norm.num_batches_tracked < 4 else 0.002


def slows_down_for_the_leaver(module, batch):
    module.norm.momentum = 0.05 if batch[:, -1].any() else 0.1


def counts_nothing(module, batch):
    module.norm.num_batches_tracked -= int(module.training)


@pytest.mark.parametrize(
    ("quirk", "outcome"),
    [
        (warms_up, ("erased", "rt")),
        (counts_nothing, ("erased", "rt")),
        (slows_down_for_the_leaver, ("erased", "unwind")),
    ],
)
def test_a_batch_norm_that_leaves_its_formula_is_not_trusted_to_it(tmp_path, caplog, quirk, outcome):
    class Quirky(Generated):
        def forward(self, batch):
            quirk(self, batch)
            return super().forward(batch)

    [verdict] = run(tmp_path, partial(Quirky, momentum=0.1)).leavers
    assert (verdict.verdict, verdict.method) == outcome
    assert not traces_of_the_leaver(tmp_path)
    assert "norm" in warnings_in(caplog)[0]


def test_no_model_that_is_published_after_unlearning_holds_the_leavers_statistics(tmp_path):
    means = []

    class Watches(InterceptingGrid):
        def intercept(self, request, model, name):
            if getattr(request.task, "stage", None) == "check":
                layout = verifi.Learner(Generated(momentum=None)).layout
                means.append(layout.named(model)["norm.running_mean"][-1])

    run(tmp_path, partial(Generated, momentum=None), {"unlearning.checking_rounds": 3}, interceptor=Watches)
    assert means == pytest.approx([0] * 4, abs=1e-4)


def test_a_frozen_parameter_that_the_model_itself_changes_counts_as_a_buffer(tmp_path):
    summary = run(tmp_path, partial(Averaged, lambda steps, _: steps % 4 == 0))
    assert (summary.leavers[0].verdict, summary.leavers[0].method) == ("erased", "rt")
    assert load_file(tmp_path / "model.safetensors")["seen"].any()
    assert not traces_of_the_leaver(tmp_path)
