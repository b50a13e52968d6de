"""A sketch: one number that is linear in a vector of integers, and that no other vector shares."""

import functools
import hashlib
from collections.abc import Iterable
from itertools import accumulate
from operator import mul
from typing import Any

import numpy as np
from numpy.typing import NDArray

PRIME = 2**255 - 19
ROW, COLUMNS = 4096, 16
_EXACT = 2**33
"""Up to here, a row's products with bytes add up to less than 2^53, and so are exact in float64."""


def sketch(challenge: str, parts: Iterable[NDArray[Any]]) -> int:
    """Of whole numbers below 2^63, in parts. All but the last part must fill whole rows.

    Two vectors that were fixed before the challenge collide with a probability of about 2^-128.
    """
    (point, matrix), result, shift, powers = _drawn_from(challenge), 0, 1, [1]

    def products(rows: NDArray[Any]) -> list[int]:
        found: list[int] = (rows.astype(np.float64, copy=False) @ matrix).astype(np.int64).ravel().tolist()
        return found

    for part in parts:
        values = part.ravel()
        if spare := -len(values) % ROW:
            values = np.concatenate([values, np.zeros(spare, values.dtype)])
        rows = values.reshape(-1, ROW)
        if rows.min() >= -_EXACT and rows.max() <= _EXACT:
            coefficients = products(rows)
        else:
            whole = rows.astype(np.int64, copy=False)
            halves = zip(products(whole >> 32), products(whole & 0xFFFFFFFF), strict=True)
            coefficients = [(high << 32) + low for high, low in halves]
        if len(powers) <= len(coefficients):
            powers = list(accumulate(coefficients, lambda power, _: power * point % PRIME, initial=1))
        result = (result + shift * sum(map(mul, coefficients, powers))) % PRIME
        shift = shift * powers[len(coefficients)] % PRIME
    return result


@functools.lru_cache(maxsize=1)  # The members in one process all have the same.
def _drawn_from(challenge: str) -> tuple[int, NDArray[np.float64]]:
    stream = hashlib.shake_256(b"verifi sketch" + bytes.fromhex(challenge)).digest(32 + ROW * COLUMNS)
    matrix = np.frombuffer(stream, np.int8, offset=32).reshape(ROW, COLUMNS).astype(np.float64)
    return int.from_bytes(stream[:32], "little") % PRIME, matrix
