import hashlib

import numpy as np
import pytest

from verifi.core.evidence.sketch import COLUMNS, PRIME, ROW, sketch

CHALLENGE = "ab" * 32


def by_definition(values):
    """In Python's own integers."""
    stream = hashlib.shake_256(b"verifi sketch" + bytes.fromhex(CHALLENGE)).digest(32 + ROW * COLUMNS)
    point, matrix = (
        int.from_bytes(stream[:32], "little"),
        np.frombuffer(stream[32:], np.int8).reshape(ROW, COLUMNS),
    )
    rows = np.pad(values, (0, -len(values) % ROW)).astype(object).reshape(-1, ROW)
    products = (rows @ matrix.astype(object)).ravel()
    return sum(each * pow(point, place, PRIME) for place, each in enumerate(products)) % PRIME


@pytest.mark.parametrize("bits", [10, 33, 34, 63])
def test_it_is_exact_for_any_size_of_number_however_the_vector_is_cut(bits):
    values = np.random.default_rng(bits).integers(-(2**bits), 2**bits - 1, 3 * ROW + 5, endpoint=True)
    expected = by_definition(values)
    assert sketch(CHALLENGE, [values]) == sketch(CHALLENGE, np.split(values, [ROW, 3 * ROW])) == expected


@pytest.mark.parametrize("bits", [33, 63])
def test_it_is_exact_where_every_product_has_the_same_sign(bits):
    stream = hashlib.shake_256(b"verifi sketch" + bytes.fromhex(CHALLENGE)).digest(32 + ROW * COLUMNS)
    values = np.sign(np.frombuffer(stream[32:], np.int8)[::COLUMNS]).astype(np.int64) * (2**bits - 1)
    assert sketch(CHALLENGE, [values]) == by_definition(values)


def test_it_is_linear_and_every_entry_and_the_challenge_count():
    first, second = np.random.default_rng(0).integers(-(2**40), 2**40, (2, 2 * ROW + 1))
    whole = sketch(CHALLENGE, [first + 3 * second])
    assert whole == (sketch(CHALLENGE, [first]) + 3 * sketch(CHALLENGE, [second])) % PRIME
    changed = [first + (np.arange(len(first)) == place) for place in (0, 1, ROW, 2 * ROW)]
    assert len({sketch("cd" * 32, [first]), *(sketch(CHALLENGE, [each]) for each in (first, *changed))}) == 6
    assert sketch(CHALLENGE, [np.float32([2.0**50, -3])]) == by_definition(np.array([2**50, -3]))
