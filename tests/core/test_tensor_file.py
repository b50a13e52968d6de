"""A model's name is its file's digest, so our writer must give the library's very bytes."""

import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as st_numpy

from verifi.core.tensor_file import Computed, file_parts, size_and_parts, tensors_in

TYPES = ["bool", "complex64", *(f"float{bits}" for bits in (16, 32, 64))]
TYPES += [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
ARRAYS = st_numpy.arrays(st.sampled_from(TYPES), st_numpy.array_shapes(min_dims=0, min_side=0, max_side=3))


@given(st.dictionaries(st.text(max_size=5), ARRAYS, max_size=6))
def test_the_bytes_are_the_librarys_and_read_back(arrays):
    content = b"".join(file_parts({name: each.T.copy().T for name, each in arrays.items()}))
    assert content == safetensors.numpy.save(arrays)
    read = tensors_in(np.frombuffer(content, np.uint8))
    assert {name: (each.dtype, each.shape, each.tobytes()) for name, each in read.items()} == {
        name: (each.dtype, each.shape, each.tobytes()) for name, each in arrays.items()
    }


@pytest.mark.parametrize("length", [0, 1, 1 << 19, 1_234_567])
def test_a_vector_that_is_computed_in_parts_gives_the_same_file(length):
    vector, others = np.random.default_rng(0).random(length, np.float32), {"a": np.ones(2), "z": np.True_}
    size, parts = size_and_parts(others | {"sum": Computed(length, lambda part: 2 * vector[part])})
    assert (content := b"".join(parts)) == b"".join(file_parts(others | {"sum": 2 * vector}))
    assert size == len(content)
