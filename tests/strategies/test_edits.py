"""The methods that edit the final model: the leaver's ascent, when recovery ends, and their verdicts."""

import math

import numpy as np
import pytest
import torch

from in_memory import Federation
from verifi import METHODS, RULES
from verifi.core.layout import Layer, Layout
from verifi.core.scores import Scores, is_as_good
from verifi.data.samples import Samples
from verifi.learning import last_uploads
from verifi.learning.learner import Learner


def climb(logits, radius, labels=(0,)):
    """With an input of one, the weights are the logits."""
    learner = Learner(torch.nn.Linear(1, 2, bias=False))
    learner.load(np.array(logits, np.float32))
    return last_uploads.ascend(
        learner, Samples.of(torch.ones(len(labels), 1), torch.tensor(labels)), radius
    ).tolist()


def test_the_ascent_stops_once_the_leavers_samples_are_misread():
    # The gradient is about (-1/2, 1/2). With momentum the steps are 0.005 and 0.0095, and 0.02 - 0.029 < 0.
    assert climb([0.02, 0], radius=1) == pytest.approx([-0.0144, 0.0144], abs=1e-4)
    assert climb([0, 1], radius=1) == [0, 0]


def test_the_ascent_stays_in_its_ball():
    assert climb([1, 0], radius=0.005 * math.sqrt(2)) == pytest.approx([-0.005, 0.005], abs=1e-6)


def test_the_radius_follows_from_the_distance_to_the_first_model_in_any_order():
    layout = Layout(
        layers=(Layer(name="w", shape=(2,), role="weight"), Layer(name="b", shape=(1,), role="buffer"))
    )
    # From (3, 6), the squared distances to (0, 2) and to (2, 0) are 25 and 37.
    radius = last_uploads.radius_around(np.array([3.0, 6, 50]), np.array([0.0, 2, 0]), layout)
    assert radius == pytest.approx(math.sqrt(31 / 3))


@pytest.mark.parametrize(
    ("before", "now", "expected"),
    [
        ({"accuracy": 0.9, "loss": 1}, {"accuracy": 0.899, "loss": 5}, True),
        ({"accuracy": 0.9, "loss": 1}, {"accuracy": 0.89, "loss": 0.5}, False),
        ({"loss": -1}, {"loss": -0.99}, True),
        ({"loss": 1}, {"loss": 1.1}, False),
        ({"loss": 1}, {}, False),
    ],
)
def test_accuracy_decides_whether_a_model_has_recovered_and_otherwise_the_loss(before, now, expected):
    assert is_as_good(Scores(**before), Scores(**now)) == expected


@pytest.mark.parametrize("method", ["pga", "puf"])
def test_without_the_leaver_the_default_method_takes_over_and_keeps_its_proof(method):
    federation = Federation(unlearning__method=method).play(4)
    federation.server.add_removal("ada", method)
    case = federation.finish().case("ada")
    assert (case.attempt.method, case.attempt.audit.status) == ("unwind", "verified")
    assert f"{method} gave way" in case.attempt.notes[0]


class Unannounced(METHODS["negation"]):
    name = "unannounced"
    only_negates = False


@pytest.mark.parametrize("method", [METHODS["negation"], Unannounced])
@pytest.mark.parametrize("side", [2, 30, 60])
def test_a_flipped_layer_is_never_erased_even_if_it_cancels_the_tracer(monkeypatch, method, side):
    """The worst case: two layers that show the tracer equally, of which the first began at zero."""
    layout = Layout(layers=[Layer(name=name, shape=(side, side), role="weight") for name in "ab"])
    monkeypatch.setattr("verifi.strategies.recovery.MOST_ROUNDS", 1)
    strategy, first_size = method(RULES["fedavg"]()), np.repeat(np.float32([0, 1]), side**2)
    federation = Federation(
        ("ada", "bo"), strategy=strategy, layout=layout, first_size=first_size, unlearning__marking_rounds=0
    )
    verdict = federation.play(8).leave("ada")
    assert verdict.verdict == "inconclusive"
    if method is not Unannounced:
        assert "only flipped the sign" in verdict.reason
    elif side > 2:
        assert "not found in the whole model" in verdict.reason
