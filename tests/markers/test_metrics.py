import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from verifi.core.seeds import repeatable
from verifi.data.samples import Samples
from verifi.learning.learner import Learner
from verifi.markers.marker import marked_samples
from verifi.markers.metrics import DAMPING, METRICS


def passing_through():
    module = nn.Linear(2, 2, bias=False)
    nn.init.eye_(module.weight)
    return Learner(module)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("accuracy", 0.5),
        ("loss", (math.log(4 / 3) + math.log(4)) / 2),
        ("loss_variance", (math.log(3) / 2) ** 2),
        ("kl", 0.75 * math.log(1.5) + 0.25 * math.log(0.5)),
    ],
)
def test_two_samples_with_odds_of_three_to_one(name, expected):
    samples = Samples.of(torch.tensor([[math.log(3), 0], [math.log(3), 0]]), torch.tensor([0, 1]))
    assert METRICS[name](passing_through(), samples) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", METRICS)
def test_one_sample_of_which_the_model_is_certain(name):
    samples = Samples.of(torch.tensor([[1e4, 0.0]]), torch.tensor([0]))
    expected = {"accuracy": 1, "kl": math.log(2)}.get(name, 0)
    assert METRICS[name](passing_through(), samples) == pytest.approx(expected)


class HeadFirst(nn.Module):
    def __init__(self):
        super().__init__()
        self.head = nn.Linear(6, 3)
        self.body = nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Dropout(), nn.Tanh())
        self.unused = nn.Linear(2, 2)

    def forward(self, inputs):
        return self.head(self.body(inputs))


def test_influence_agrees_with_the_exact_hessian_of_the_last_layer():
    with repeatable(0):
        learner = Learner(HeadFirst())
        inputs, labels = torch.randn(40, 4), torch.randint(3, (40,))
    before = learner.vector()
    measured = METRICS["influence"](learner, Samples.of(inputs, labels))

    features, head = learner.module.eval().body(inputs).detach().double(), learner.module.head
    weights = torch.cat([head.weight.flatten(), head.bias]).detach().double()

    def loss(flat):
        return cross_entropy(features @ flat[:18].reshape(3, 6).T + flat[18:], labels)

    slope = torch.autograd.functional.jacobian(loss, weights)
    hessian = torch.autograd.functional.hessian(loss, weights)
    exact = slope @ torch.linalg.solve(hessian + DAMPING * torch.eye(21), slope)
    assert measured == pytest.approx(float(exact), rel=1e-4)
    assert METRICS["influence"](learner, Samples.of(inputs, labels)) == measured
    assert np.array_equal(learner.vector(), before)
    assert all(parameter.requires_grad for parameter in learner.module.parameters())


def test_only_inputs_with_labels_are_samples():
    assert marked_samples({"bits": np.ones(3)}) is None
    samples = marked_samples({"inputs": np.eye(2, dtype=np.float32), "labels": np.array([0, 0])})
    assert METRICS["accuracy"](passing_through(), samples) == 0.5
