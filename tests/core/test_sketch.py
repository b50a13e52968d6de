"""The sketch is linear, the same in every release, and bounds a norm as often as the docs derive."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from verifi.core.evidence import sketch as sketching
from verifi.core.evidence.sketch import PRIVATE_FACTOR, PRIVATE_SIZE, PUBLIC_FACTOR, PUBLIC_SIZE, rms, sketch
from verifi.core.seeds import derive_bytes

KEY = bytes(range(32))


def log2_of_chernoffs_bound(size, factor):
    def exponent(t):
        rank_one, _ = integrate.quad(lambda h: 2 * stats.norm.pdf(h) / math.sqrt(1 + 2 * t * h * h), 0, 12)
        return t / factor**2 + math.log(rank_one)

    return size * optimize.minimize_scalar(exponent, bounds=(0.01, 200), method="bounded").fun / math.log(2)


def test_the_stated_probabilities_follow_from_the_derivation():
    assert log2_of_chernoffs_bound(PRIVATE_SIZE, PRIVATE_FACTOR) <= -36
    assert log2_of_chernoffs_bound(PUBLIC_SIZE, PUBLIC_FACTOR) <= -115


@pytest.mark.parametrize("kind", ["one entry", "rank one", "dense"])
def test_the_worst_vectors_are_underestimated_no_more_often_than_that_derivation_says(kind):
    """At a factor small enough to be missed now and then."""
    noise = np.random.default_rng(0)
    shapes = {"one entry": np.eye(100)[37], "rank one": np.outer(*noise.normal(size=(2, 10))).ravel()}
    vector = shapes.get(kind, noise.normal(size=100))
    found = np.array([rms(sketch(vector, derive_bytes(key), PRIVATE_SIZE)) for key in range(3000)])
    found /= np.linalg.norm(vector)
    assert np.mean(found**2) == pytest.approx(1, abs=0.03)
    assert np.mean(found * 1.7 < 1) <= 2 ** log2_of_chernoffs_bound(PRIVATE_SIZE, 1.7)
    assert found.min() * PRIVATE_FACTOR > 1


@pytest.mark.parametrize("length", [1, 2, 99, 100, 101, 1234])
def test_it_is_linear_and_every_entry_counts_however_it_is_cut_into_blocks(length, monkeypatch):
    first, second = np.random.default_rng(0).normal(size=(2, length))
    whole = sketch(first + 3 * second, KEY, 8)
    monkeypatch.setattr(sketching, "_BLOCK_VALUES", 25)
    np.testing.assert_allclose(sketch(first, KEY, 8) + 3 * sketch(second, KEY, 8), whole)
    assert all(sketch(entry, KEY, 8).all() for entry in np.eye(length))
