import math
import subprocess
import sys

import numpy as np
import pytest
import safetensors.numpy
import torch
from torch import nn

from verifi.core.config import Config
from verifi.core.layout import Schema
from verifi.core.member.conclusions import check_mark
from verifi.core.seeds import repeatable
from verifi.data import load_splits
from verifi.data.samples import DatasetSplits, Samples
from verifi.learning.last_uploads import train_mask
from verifi.learning.learner import Learner
from verifi.learning.models import build_model
from verifi.markers.marker import Bench, boost, fine_tune, marked_samples
from verifi.markers.metrics import METRICS
from verifi.markers.registry import MARKERS

PLANTED = ["em", "fm", "me", "bn", "bf"]


@pytest.fixture(autouse=True)
def seeded():
    with repeatable(0):
        yield


def bench_of(module, inputs, labels, *, kind="tensors", classes=2, value_range=None, **marking):
    names = tuple(map(str, range(classes)))
    schema = Schema(kind=kind, shape=inputs.shape[1:], classes=names, value_range=value_range)
    corpus = DatasetSplits(schema, Samples.of(inputs, torch.as_tensor(labels)), None)
    return Bench(Learner(module), corpus, Config(marking=marking))


def passing_through(size):
    """A model whose logits are its inputs."""
    module = nn.Linear(size, size, bias=False)
    nn.init.eye_(module.weight)
    return module


def flat(size, classes=2):
    return nn.Sequential(nn.Flatten(), nn.Linear(size, classes))


def test_the_registry_does_not_import_pytorch():
    code = "import sys, verifi.markers.registry as r; print(*r.MARKERS.built_in, 'torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "em fm me bn bf none False\n"


def test_em_relabels_the_commonest_hard_class_to_its_likeliest_wrong_class():
    logits = torch.tensor([[0.0, 9, 0], [0, 2, 1], [0, 0, 5], [0, 3, 2], [9, 0, 0], [0, 0, 9]])
    bench = bench_of(passing_through(3), logits, [1, 1, 0, 1, 0, 2], classes=3, erroneous_share=0.5)
    marker = MARKERS["em"]()
    marks = marker.choose(bench, {})
    assert marks["inputs"].tolist() == [[0, 2, 1], [0, 3, 2]]
    assert marks["labels"].tolist() == [2, 2]
    expected = (math.log(1 + math.e + math.e**2) - 1 + math.log(1 + math.e**2 + math.e**3) - 2) / 2
    assert marker.measure(bench, marks) == pytest.approx(expected)


def test_fm_picks_the_samples_whose_loss_varied_and_not_the_hardest():
    # Only the first weight changes, and only the last ten samples feel it.
    inputs = torch.tensor([[0.0, 9]] * 20 + [[size / 10, 0] for size in range(1, 11)])
    bench, marker, history = bench_of(passing_through(2), inputs, [0] * 30), MARKERS["fm"](), {}
    for weight in (3, -3, 1):
        bench.learner.load(np.array([weight, 0, 0, 1], np.float32))
        history = marker.observe(bench, history)
    marks = marker.choose(bench, history)
    assert marks["replaced"].tolist() == list(range(29, 19, -1))
    assert marker.measure(bench, marks) == pytest.approx(np.log1p(np.exp(-np.arange(1, 11) / 10)).var(), 1e-4)

    for useless in ({}, {"moments": np.ones((3, 7))}):
        assert marker.choose(bench, useless)["replaced"].tolist() == list(range(10))


def test_me_reads_the_signs_of_the_projected_mean_filter():
    bench = bench_of(passing_through(2), torch.zeros(1, 2), [0])
    bench.learner.load(np.array([1, -4, 3, 2], np.float32))  # The mean filter is (2, -1).
    projection = np.array([[1, 0], [0, 1], [1, 1], [1, 3]], np.float32)
    marks = {"layer": np.array([0]), "projection": projection, "bits": np.array([1, 0, 1, 1], np.float32)}
    assert MARKERS["me"]().measure(bench, marks) == 0.75


@pytest.mark.parametrize(("layer", "width"), [(None, 80), ("0.weight", 4)])
def test_me_takes_the_first_layer_with_room_unless_told(layer, width):
    bench = bench_of(nn.Sequential(nn.Linear(4, 80), nn.Linear(80, 2)), torch.zeros(1, 4), [0], layer=layer)
    assert MARKERS["me"]().choose(bench, {})["projection"].shape == (64, width)


@pytest.mark.parametrize(
    ("size", "settings", "side", "values"),
    [
        (32, {}, 5, [-1, 1]),
        (224, {}, 25, [-1, 1]),
        (8, {"patch_size": 3, "transparency": 0.5}, 3, [-0.25, 0.75]),
    ],
)
def test_bn_patches_a_corner_of_copies_from_other_classes(size, settings, side, values):
    inputs, labels = torch.full((20, 1, size, size), 0.5), torch.arange(20) % 2
    inputs[labels == 0] = 0
    bench = bench_of(flat(size**2), inputs, labels, kind="images", value_range=(-1, 1), **settings)
    marks = MARKERS["bn"]().choose(bench, {})
    assert marks["labels"].tolist() == [0] * 10
    assert np.unique(marks["inputs"][..., -side:, -side:]).tolist() == values
    assert np.count_nonzero(marks["inputs"] != 0.5) == 10 * side**2
    assert inputs.unique().tolist() == [0, 0.5]
    assert not np.array_equal(MARKERS["bn"]().choose(bench, {})["inputs"], marks["inputs"])


def test_bf_stops_on_a_known_boundary():
    inputs = torch.rand(30, 2) * 4
    bench = bench_of(passing_through(2), inputs, [0] * 30, value_range=(0, 4))
    marks = MARKERS["bf"]().choose(bench, {})
    # Two probabilities differ by tanh(d / 2), where their logits differ by d.
    assert np.abs(np.tanh(np.diff(marks["inputs"]) / 2)).max() <= 0.01
    assert np.allclose(np.sort(marks["inputs"].sum(1)), np.sort(inputs.sum(1)), atol=0.1)
    assert marks["labels"].tolist() == [1] * 30


@pytest.mark.parametrize(
    ("federation", "setting", "expected"),
    [
        ({}, None, 3),
        ({}, 1, 10),
        ({}, 0, 1),
        ({"per_round": 2}, None, 1),
        ({"server_lr": 2}, None, 1.5),
        ({"aggregation": "median"}, 1, 1),
        ({"weighting": "samples"}, 1, 1),
    ],
)
def test_an_update_is_scaled_only_as_far_as_averaging_dilutes_it(federation, setting, expected):
    assert boost(Config(federation=federation, marking={"reach": setting}), 0.3) == pytest.approx(expected)


def test_one_step_of_fine_tuning():
    bench = bench_of(passing_through(2), torch.tensor([[1.0, 0]]), [0], steps=1, learning_rate=0.1)
    bench.learner.load(np.zeros(4, np.float32))
    fine_tune(bench, bench.data.train, Samples.of(torch.tensor([[0, 1.0]]), torch.tensor([1])), reach=0.2)
    # Each logit is off by a half, three quarters of the batch are ordinary, and the update is doubled.
    assert bench.learner.vector() == pytest.approx(2 * 0.1 * 0.5 * np.array([0.75, -0.25, -0.75, 0.25]))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm, self.head = nn.LSTM(6, 64, batch_first=True), nn.Linear(64, 2)

    def forward(self, inputs):
        return self.head(self.lstm(inputs[:, 0])[0][:, -1])


def normalised():
    return nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Dropout(), flat(4 * 5 * 7))


def embedding():
    return nn.Sequential(nn.Embedding(9, 64), flat(64 * 5))


def pictures(count):
    return torch.rand(count, 3, 7, 9)


@pytest.mark.parametrize(
    ("kind", "model", "inputs", "refused"),
    [
        ("images", normalised, lambda: pictures(24), ""),
        ("images", normalised, lambda: pictures(1), "fm bn bf"),
        ("audio", Recurrent, lambda: torch.randn(24, 1, 5, 6), ""),
        ("table", lambda: flat(3), lambda: torch.randn(24, 3), "me bn"),
        ("table", lambda: flat(64), lambda: torch.ones(24, 64), "bn"),
        ("tensors", embedding, lambda: torch.randint(9, (24, 5)), "bn bf"),
    ],
    ids=["batch-norm", "one-sample", "lstm", "narrow-table", "constant-table", "tokens"],
)
@pytest.mark.parametrize("name", [*PLANTED, "none"])
def test_a_marker_works_or_is_refused(name, kind, model, inputs, refused):
    inputs, marker = inputs(), MARKERS[name]()
    bench = bench_of(model(), inputs, torch.arange(len(inputs)) % 2, kind=kind, steps=2)
    assert (marker.unsuitable(bench) is not None) == (name in refused.split())
    if name in refused.split():
        return
    learner, before = bench.learner, bench.learner.vector()
    marks = marker.choose(bench, marker.observe(bench, {}) or {})
    marks = safetensors.numpy.load(safetensors.numpy.save(marks))
    assert marker.measure(bench, marks) == marker.measure(bench, marks)
    assert np.array_equal(learner.vector(), before)

    marker.fine_tune(bench, marks)
    update = learner.vector() - before
    assert np.isfinite(update).all()
    assert update[: learner.layout.weights].any()
    assert name == "none" or not update[learner.layout.weights :].any()
    samples = marked_samples(marks) or bench.data.train
    assert all(math.isfinite(metric(learner, samples)) for metric in METRICS.values())
    if name == "em":
        assert np.isfinite(train_mask(learner, bench.data.train, samples)).all()


@pytest.mark.parametrize(
    ("name", "labels", "settings", "reason"),
    [
        ("bn", [1] * 10, {"patch_size": 7}, "side 7 does not fit in a corner of 7 x 9"),
        ("bn", [1] * 10, {"target_class": 2}, "the classes are 0 to 1"),
        ("bn", [0] * 7 + [1] * 3, {}, "10 samples outside the class '0', and this client has 3"),
        ("me", [1] * 10, {"layer": "1.bias"}, "'1.bias', which is not a trainable matrix"),
        ("me", [1] * 10, {"bits": 256}, "filters of 256 weights"),
    ],
)
def test_a_refusal_gives_its_cause(name, labels, settings, reason):
    bench = bench_of(normalised(), pictures(10), labels, kind="images", **settings)
    assert reason in MARKERS[name]().unsuitable(bench)


@pytest.fixture(scope="module")
def digits():
    """A leaver's bench, another member's samples, a model of both, and one trained without the leaver."""
    config = Config(federation={"per_round": 2}, marking={"steps": 40})
    corpus = load_splits(config.data, 0)
    with repeatable(0):
        order = torch.randperm(len(corpus.train))
        learner = Learner(build_model(corpus.schema, config.model))
        first, models = learner.vector(), []
        for members in (order[:1200], order[200:1200]):
            learner.load(first)
            training = config.training.model_copy(update={"epochs": 4, "clip_norm": 1})
            learner.train(corpus.train.subset(members), training)
            models.append(learner.vector())
    bench = Bench(
        learner, DatasetSplits(corpus.schema, corpus.train.subset(order[:200]), corpus.test), config
    )
    return bench, corpus.train.subset(order[200:400]), *models


@pytest.mark.parametrize("name", PLANTED)
def test_on_digits_a_mark_outlasts_averaging_and_a_retrained_model_lacks_it(digits, name):
    (bench, other, model, retrained), marker = digits, MARKERS[name]()
    learner = bench.learner
    learner.load(model)
    marks = marker.choose(bench, {})
    unmarked = marker.measure(bench, marks)
    for _ in range(6):
        marker.fine_tune(bench, marks)
        leavers = learner.vector()
        learner.load(model)
        learner.train(other, bench.config.training.model_copy(update={"learning_rate": 0.01, "clip_norm": 1}))
        model = (leavers + learner.vector()) / 2
        learner.load(model)
    marked = marker.measure(bench, marks)
    assert learner.score(bench.data.test).accuracy > 0.85
    assert check_mark(marker, 0.5, unmarked, marked, [marked]) == (False, True)
    learner.load(retrained)
    assert check_mark(marker, 0.5, unmarked, marked, [marker.measure(bench, marks)]) == (True, False)
