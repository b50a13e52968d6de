"""Counters, statistics, half precision and lists without names."""

from collections import OrderedDict

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord
from torch import nn

import verifi
from flower_apps import Network, Nodes, final_arrays, record_of
from verifi.core.errors import ProtocolError
from verifi.core.layout import norm
from verifi.core.member.tracer import Tracer
from verifi.flower.arrays import OutgoingUpdate, read_arrays, rounded_at_random, vector_of
from verifi.flower.buffers import layout_of
from verifi.flower.evaluation import numbers_in


class WithNorm(Network):
    """The leaver's inputs are far from the others', so its part in the statistics can be read off."""

    def __init__(self, momentum=0.1, layer=nn.BatchNorm1d):
        torch.manual_seed(0)
        norm = layer(16, momentum=momentum, track_running_stats=True)
        self.module = nn.Sequential(norm, nn.Flatten(), nn.Linear(32, 150), nn.Tanh(), nn.Linear(150, 1))
        self.first = self.arrays()

    def arrays(self):
        return {name: tensor.numpy().copy() for name, tensor in self.module.state_dict().items()}

    def initial(self):
        return self.first

    def forward(self, arrays, partition):
        self.module.load_state_dict(OrderedDict((name, torch.tensor(each)) for name, each in arrays.items()))
        inputs, targets = map(torch.from_numpy, self.samples(partition))
        inputs = torch.stack([inputs, inputs.flip(1)], 2) + 1000 * (partition == 1)
        return nn.functional.mse_loss(self.module(inputs)[:, 0], targets)

    def train(self, arrays, partition):
        self.module.train().zero_grad()
        self.forward(arrays, partition).backward()
        torch.optim.SGD(self.module.parameters(), 0.03).step()
        return self.arrays(), 50


def leave(tmp_path, model, legacy=False, rounds=6, **options):
    nodes = Nodes(tmp_path, legacy=legacy, model=model).leave_at(rounds + 1)
    outcome = nodes.play(nodes.wrap(nodes.fedavg(evaluates=False), **options), rounds)
    arrays = dict(zip(model.initial(), final_arrays(outcome), strict=True))
    assert [(each.dtype, each.shape) for each in arrays.values()] == [
        (each.dtype, each.shape) for each in model.initial().values()
    ]
    assert not nodes.summary().warnings
    nodes.assert_ships_a_model_without()
    return nodes.verdict(), arrays


@pytest.mark.parametrize("momentum", [0.1, 0.01])
def test_batch_norm_is_cleared_of_the_leaver_whatever_its_momentum(momentum, tmp_path, legacy):
    verdict, arrays = leave(tmp_path, WithNorm(momentum), legacy)
    assert (verdict.is_proven, verdict.method) == (True, "unwind")
    assert "Buffers are outside" not in verdict.reason
    assert np.abs(arrays["0.running_mean"]).max() < 0.5 and arrays["0.running_var"].min() > 0
    # They restart before the first of the five rounds that are repeated.
    assert arrays["0.num_batches_tracked"] == 5


def test_a_later_run_of_a_legacy_app_with_batch_norm_trains_on(tmp_path):
    nodes = Nodes(tmp_path, legacy=True, model=WithNorm())
    del nodes.configs[101]
    for rounds in (4, 5):
        nodes.play(nodes.wrap(nodes.fedavg(2, evaluates=False)), rounds)
    assert (nodes.summary().rounds, nodes.audit().status) == (5, "verified")


def test_statistics_without_a_running_counter_are_retrained(tmp_path):
    verdict, arrays = leave(tmp_path, WithNorm(layer=nn.InstanceNorm1d), rounds=4)
    assert (verdict.is_proven, verdict.method) == (True, "rt")
    assert 0 < np.abs(arrays["0.running_mean"]).max() < 0.5


class Counting(Network):
    def initial(self):
        others = {
            "steps": np.array(0, np.int16),
            "spread": np.ones(3),
            "table": np.arange(4, dtype=np.float32),
        }
        return super().initial() | others

    def train(self, arrays, partition):
        arrays, samples = super().train(arrays, partition)
        return arrays | {"steps": arrays["steps"] + np.int16(3), "spread": arrays["spread"] * 1e-3}, samples


def test_a_counter_and_a_named_variance_are_retrained_and_an_untrained_array_stays(tmp_path, legacy):
    verdict, arrays = leave(tmp_path, Counting(), legacy, rounds=4, variances=["3" if legacy else "spr*"])
    assert (verdict.is_proven, verdict.method) == (True, "rt")
    assert arrays["steps"] == 12 and (arrays["spread"] > 0).all() and arrays["table"].tolist() == [0, 1, 2, 3]


def test_half_precision_keeps_its_type_and_its_tracer(tmp_path, legacy):
    class Half(Network):
        def initial(self):
            return {name: values.astype(np.float16) for name, values in super().initial().items()}

    verdict, _ = leave(tmp_path, Half(), legacy)
    assert (verdict.is_proven, verdict.method) == (True, "unwind") and verdict.tracer.baseline_z > 15


def test_random_rounding_keeps_what_is_below_the_precision():
    values, generator = np.full(100_000, 1 + 2**-13, np.float32), np.random.default_rng(0)
    assert rounded_at_random(values, generator).mean(dtype=np.float64) == pytest.approx(
        1 + 2**-13, abs=2**-17
    )
    exact = np.array([0, 1, -2, 65504, 2**-24], np.float16)
    assert np.array_equal(rounded_at_random(exact.astype(np.float32), generator), exact)


@pytest.mark.parametrize("kind", [np.float16, np.float32, np.float64])
def test_the_server_reads_the_update_that_the_member_recorded_within_any_clipping_norm(kind):
    generator = np.random.default_rng(0)
    sent = {"matrix": generator.normal(size=(50, 40)).astype(kind).T, "scalar": np.array(1, kind)}
    layout = layout_of(sent, (), ())
    model = vector_of(sent, layout)
    trained = {name: np.asarray(values * kind(1.1)) for name, values in sent.items()}
    bound = norm(vector_of(trained, layout) - model)
    outgoing = OutgoingUpdate(record_of(trained), model, layout, bound)
    untraced = outgoing.vector.copy()
    Tracer(b"key", layout.weights).add_to(outgoing.vector, 1)
    outgoing.finish(outgoing.vector, 0)
    arrays = read_arrays(outgoing.arrays)
    assert np.array_equal(vector_of(arrays, layout) - model, outgoing.vector)
    assert {values.dtype for values in arrays.values()} == {np.dtype(kind)}
    assert norm(outgoing.vector) < 1.001 * bound and norm(outgoing.vector - untraced) > 0.4 * bound


def buffers_of(arrays, **named):
    arrays = arrays if isinstance(arrays, dict) else read_arrays(ArrayRecord(arrays))
    layout = layout_of(arrays, named.get("buffers", ()), named.get("variances", ()))
    return {layer.name: layer.role for layer in layout.layers if layer.role != "weight"}


def test_kerass_statistics_are_recognised_with_names_and_without():
    ones, zeros, kernel = np.ones(8, np.float32), np.zeros(8, np.float32), np.ones((3, 8), np.float32)
    named = {"bn/gamma:0": ones, "bn/moving_mean:0": zeros, "bn/moving_variance:0": ones}
    assert buffers_of(named) == {"bn/moving_mean:0": "buffer", "bn/moving_variance:0": "variance"}
    assert buffers_of([kernel, zeros, ones, zeros, zeros, ones, kernel]) == {"4": "buffer", "5": "variance"}
    mixed = np.linspace(-1, 1, 8, dtype=np.float32)
    pretrained = [kernel, ones / 2, ones + mixed, mixed, mixed, mixed**2, kernel]
    assert buffers_of(pretrained) == {"4": "buffer", "5": "variance"}


def test_a_transformers_layer_norms_are_weights():
    for module in (nn.TransformerEncoderLayer(8, 2, 16), nn.Sequential(*(nn.RMSNorm(8) for _ in range(5)))):
        assert buffers_of([tensor.numpy() for tensor in module.state_dict().values()]) == {}


def test_what_cannot_be_a_model_is_refused_with_the_cause():
    with pytest.raises(verifi.ConfigError, match="no floating-point weights"):
        buffers_of([np.frombuffer(b"trees", np.uint8)])
    with pytest.raises(
        verifi.ConfigError, match=r"In buffers=, 'scael' matches no array. Did you mean scale"
    ):
        buffers_of({"scale": np.ones(2)}, buffers=["scael"])
    record = ArrayRecord([np.ones(2)])
    record["0"].data = record["0"].data.replace(b"(2,), }" + b" " * 11, b"(999999999999,), }")
    with pytest.raises(ProtocolError, match="has 16 bytes"):
        read_arrays(record)
    with pytest.raises(ProtocolError, match="of type <U4"):
        read_arrays(ArrayRecord([np.array(["text"])]))


def test_an_apps_metrics_give_the_accuracy_and_the_loss():
    metrics = {
        "accumulated": 3,
        "eval_acc": np.float32(0.5),
        "test_logloss": 2,
        "curve": [1, 2],
        "note": "text",
    }
    assert numbers_in(metrics) == {"accuracy": 0.5, "loss": 2, "accumulated": 3}
