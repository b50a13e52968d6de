"""The arithmetic of BatchNorm's statistics against PyTorch's own, and the leaver's rule for buffers."""

import numpy as np
import pytest
import torch
from torch import nn

from verifi import Claim, Learner, load_config
from verifi.core.buffers import BufferChanges, cleared_by, statistics_in, unaccounted
from verifi.core.coordinator.buffers import with_statistics
from verifi.core.coordinator.round import NO_TRAINING_NOTE
from verifi.core.layout import Layer, Layout

STATISTICS = ["n.running_mean", "n.running_var", "n.num_batches_tracked"]


def trained(learner, model, batches):
    learner.load(model)
    for batch in batches:
        learner.module.train()(batch)
    return learner.vector()


@pytest.mark.parametrize("momentum", [0.1, 0.9, 1, None])
def test_recomputed_statistics_do_not_depend_on_the_model_that_members_began_from(momentum):
    learner = Learner(nn.BatchNorm1d(3, momentum=momentum))
    layout, first = learner.layout, learner.vector()
    tainted = trained(learner, first, [torch.randn(8, 3) * 5 + 20] * 7)
    batch, other = torch.randn(8, 3), torch.randn(8, 3) + 1
    members = [
        statistics_in(trained(learner, tainted, [each] * 3) - tainted, tainted, layout, weight)
        for each, weight in ((batch, 3), (other, 1))
    ]
    result = layout.named(with_statistics(tainted, first, layout, members, robust=False))
    assert result["running_mean"] == pytest.approx((3 * batch.mean(0) + other.mean(0)).numpy() / 4, abs=1e-4)
    assert result["running_var"] == pytest.approx((3 * batch.var(0) + other.var(0)).numpy() / 4, abs=1e-4)
    assert result["num_batches_tracked"] == 3
    assert np.array_equal(with_statistics(tainted, first, layout, [], robust=False), first)


def test_under_a_robust_rule_one_member_cannot_set_the_statistics():
    learner = Learner(nn.BatchNorm1d(1))
    layout, first = learner.layout, learner.vector()
    members = [np.array([1, 2, mean, 1.0]) for mean in (0.1, 0.2, 1e6)]
    result = layout.named(with_statistics(first, first, layout, members, robust=True))
    assert result["running_mean"] == pytest.approx([0.2])


def test_only_pytorchs_own_batch_norm_counts_as_one():
    class Own(nn.BatchNorm1d):
        def forward(self, batch):
            return batch

    plain, sharing, shared = nn.BatchNorm1d(2, momentum=0.3), nn.BatchNorm1d(2), nn.BatchNorm1d(2)
    sharing.running_mean = shared.running_mean
    instance = nn.InstanceNorm1d(2, track_running_stats=True)
    module = nn.Sequential(plain, plain, Own(2), sharing, shared, instance)
    assert Learner(module).layout.norms == {"0.": 0.3}


def test_integers_are_saved_as_they_are_loaded():
    layers = [Layer(name=each, shape=(2,), role="integer", dtype=each) for each in ("bool", "uint8", "int32")]
    repaired = Layout(layers=tuple(layers)).repaired(np.array([-1, 2, -1, 300, -1e12, 1e12], np.float32))
    assert repaired.astype(np.int64).tolist() == [0, 1, 0, 255, -(2**31), 2**31 - 128]


ALL = [*STATISTICS, "total"]


def changes(digest="new", batches=0, names=ALL):
    return BufferChanges(digests=dict.fromkeys(names, digest), batches={"n.": batches})


def test_a_buffer_that_changed_must_be_cleared():
    def held(cleared, names=ALL):
        return unaccounted(changes(names=names), cleared, signed=changes(), earlier=[changes("old")])

    assert (held(()), held(STATISTICS), held(ALL), held(None), held((), names=())) == (
        ALL,
        ["total"],
        [],
        [],
        [],
    )


def test_in_another_model_only_statistics_may_have_moved_and_not_back():
    known = {"signed": changes(), "earlier": [changes("old")]}
    assert unaccounted(changes("later"), ALL, **known) == ["total"]
    assert unaccounted(changes("old"), ALL, **known) == [*STATISTICS[:2], "total"]


def cleared(batches=(1000, 1100), momentum=0.1, settings=(), **claimed):
    """Twenty rounds of ten members came after the leaver's last."""
    fields = {"method": "unwind", "notes": (), "cleared_buffers": None, "closed_at_round": 40}
    claim = Claim.model_construct(**fields | claimed, notice_round=20, marking_rounds=(20,))
    counters = [changes(batches=count) for count in batches] or [None, None]
    found = cleared_by(claim, load_config("demo", dict(settings)), {"n.": momentum}, *counters)
    return found if found is None else sorted(found, key=ALL.index)


def test_a_claim_that_lists_buffers_is_taken_at_its_word():
    assert (cleared(cleared_buffers=("total",)), cleared(cleared_buffers=(), method="rt")) == (["total"], [])


def test_with_a_claim_that_lists_none_statistics_must_have_decayed_however_the_batches_fell():
    assert (cleared(), cleared(method="rt")) == (STATISTICS, None)
    # One batch a round leaves 0.9 ** 20 = 12%, and the leaver's own thousand batches do not count.
    assert cleared(batches=(1000, 1020)) == []
    # If one member has nearly all of them, the other nine keep (0.9 * 0.99) ** 20 = 10%.
    assert cleared(batches=(0, 10**6), momentum=0.01) == []
    for doubtful in (
        {"momentum": None},
        {"notes": (NO_TRAINING_NOTE,)},
        {"settings": {"federation.server_lr": 0.5}},
    ):
        assert cleared(**doubtful) == []


def test_without_counters_only_one_batch_an_epoch_is_certain():
    assert (cleared(batches=()), cleared(batches=(), settings={"training.epochs": 2})) == ([], STATISTICS)
