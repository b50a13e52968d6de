import numpy as np
import pytest
import torch
from scipy import stats

from verifi.core.layout import Layer, Layout
from verifi.core.member.detector import BEFORE_NOTICE, Amount, Detector, fraction_retained, grouped, whiten
from verifi.core.member.tracer import Trace, Tracer
from verifi.core.noise import _normal_quantiles

LAYOUT = Layout(
    layers=(
        Layer(name="wide", shape=(40, 8, 5, 5), role="weight"),
        Layer(name="tall", shape=(120, 40), role="weight"),
        Layer(name="bias", shape=(120,), role="weight"),
        Layer(name="mean", shape=(5,), role="buffer"),
    )
)
TRACES = [Trace(1, 0.01, False), Trace(2, 0.02, False), Trace(5, 0.01, False), Trace(6, 0.03, True)]


def tracer(number):
    return Tracer(number.to_bytes(32, "big"), LAYOUT.weights)


@pytest.fixture(scope="module")
def models():
    """A first model, one that others have trained, and what one client would have added."""
    generator = np.random.default_rng(0)
    first = generator.standard_normal(LAYOUT.size, np.float32)
    trained = first + 0.1 * generator.standard_normal(LAYOUT.size, np.float32)
    for layer, values in list(LAYOUT.views(trained))[:2]:
        low_rank = generator.standard_normal((len(values), 3)) @ generator.standard_normal(
            (3, values[0].size)
        )
        values += low_rank.reshape(layer.shape)
    added = np.zeros(LAYOUT.size, np.float32)
    added[: LAYOUT.weights] = sum(trace.amplitude * tracer(0).noise(trace.round) for trace in TRACES)
    return first, trained, added


def test_a_key_gives_the_same_noise_in_every_release():
    assert tracer(0).noise(7)[:3].tolist() == pytest.approx([-1.057534, 0.538863, -0.336497], abs=1e-6)


def test_the_quantiles_are_those_that_pytorch_gave_the_first_release():
    middles = (torch.arange(2**16, dtype=torch.float64) + 0.5) / 2**16
    assert np.array_equal(_normal_quantiles(), torch.special.ndtri(middles).float().numpy())


def test_noise_is_standard_normal_and_unrelated_between_keys_and_rounds():
    noises = [tracer(0).noise(1), tracer(0).noise(2), tracer(1).noise(1)]
    assert stats.kstest(np.concatenate(noises), "norm").pvalue > 0.01
    assert np.abs(np.corrcoef(noises) - np.eye(3)).max() < 0.04


def test_the_tracer_is_half_as_long_as_the_update_and_spares_buffers():
    update = np.full(LAYOUT.size, 0.2, np.float32)
    assert tracer(0).add_to(update, 1) == pytest.approx(0.1)
    assert np.linalg.norm(update - 0.2) == pytest.approx(0.5 * 0.2 * LAYOUT.weights**0.5, rel=0.02)
    assert (update[LAYOUT.weights :] == np.float32(0.2)).all()


@pytest.mark.parametrize("shape", [(6, 20), (20, 6), (4, 3, 2, 2)])
def test_whitening_is_the_formula_on_singular_values(shape):
    movement = np.random.default_rng(0).standard_normal(shape)
    matrix = movement.reshape(shape[0], -1)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    expected = max(matrix.shape) * (left * (values / (values**2 + np.quantile(values, 0.25) ** 2))) @ right
    np.testing.assert_allclose(whiten(movement, [movement])[0].reshape(matrix.shape), expected, atol=1e-5)


def test_a_vector_is_divided_by_its_mean_square():
    assert whiten(np.array([1.0, -3.0]), [np.ones(2)])[0].tolist() == pytest.approx([0.2, -0.6])


def test_z_is_standard_normal_for_keys_that_took_no_part(models):
    first, trained, added = models
    detector = Detector(trained + added, first, LAYOUT, tracer(0))
    scores = [detector.detect(tracer(key), TRACES).groups[BEFORE_NOTICE].z for key in range(1, 2001)]
    assert stats.kstest(scores, "norm").pvalue > 0.01
    assert np.std(scores) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("share", [-1, 0, 0.25, 0.5, 1])
def test_the_amount_is_the_share_that_was_added(models, share):
    first, trained, added = models
    reading = Detector(trained + share * added, first, LAYOUT, tracer(0)).detect(tracer(0), TRACES)
    for amount in reading.groups.values():
        assert amount.error < 0.12
        assert amount.z * amount.error == pytest.approx(share, abs=3 * amount.error)


def test_a_model_without_finite_statistics_has_no_reading(models):
    first, trained, _ = models
    broken = trained.copy()
    broken[-1] = np.nan
    for model in (first, broken):
        assert Detector(model, first, LAYOUT, tracer(0)).detect(tracer(0), TRACES) is None


def test_rounds_fall_into_four_groups():
    rounds = {name: [trace.round for trace in group] for name, group in grouped(TRACES).items()}
    assert rounds == {BEFORE_NOTICE: [1, 2, 5], "earlier half": [1], "later half": [2, 5], "marking": [6]}


def test_the_bounds_cover_the_true_share_99_times_in_100():
    draws = np.random.default_rng(0).standard_normal((20_000, 2))
    shares = [fraction_retained(Amount(z=3.2 + a, error=0.1), Amount(z=8 + b, error=0.1)) for a, b in draws]
    assert np.mean([share.upper >= 0.4 for share in shares]) == pytest.approx(0.99, abs=0.003)
    assert np.mean([share.lower <= 0.4 for share in shares]) == pytest.approx(0.99, abs=0.003)
    assert fraction_retained(Amount(z=0, error=1), Amount(z=2, error=1)) is None
