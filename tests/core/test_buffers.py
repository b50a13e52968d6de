"""The arithmetic of BatchNorm's statistics against PyTorch's own, and the leaver's rule for buffers."""

import numpy as np
import pytest
import torch
from torch import nn

from verifi import Claim, Learner, load_config
from verifi.core.buffers import BufferChanges, cleared_by, refill, unaccounted
from verifi.core.coordinator.round import NO_TRAINING_NOTE
from verifi.core.layout import Layer, Layout

STATISTICS = ["n.running_mean", "n.running_var", "n.num_batches_tracked"]


def trained(learner, model, batches):
    learner.load(model)
    for batch in batches:
        learner.module.train()(batch)
    return learner.vector()


@pytest.mark.parametrize("momentum", [0.1, 0.9, 1, None])
def test_refilled_statistics_do_not_depend_on_the_model_that_a_member_began_from(momentum):
    learner = Learner(nn.BatchNorm1d(3, momentum=momentum))
    layout, first = learner.layout, learner.vector()
    tainted = trained(learner, first, [torch.randn(8, 3) * 5 + 20] * 7)
    update = trained(learner, tainted, [batch := torch.randn(8, 3)] * 3) - tainted
    refill(update, tainted, layout, (), 0.5)
    result = layout.named(tainted + 0.5 * update)
    assert result["running_mean"] == pytest.approx(batch.mean(0).numpy(), abs=1e-4)
    assert result["running_var"] == pytest.approx(batch.var(0).numpy(), abs=1e-4)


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
