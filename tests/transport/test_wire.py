"""Arrays as they come off the wire."""

import gc
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from flwr.app import Array

from verifi.core.errors import ProtocolError
from verifi.transport.wire import from_arrays, to_arrays, to_view, view_of


@pytest.mark.parametrize("kind", ["<f2", ">f8", "int64", "uint8", "bool"])
@pytest.mark.parametrize("shape", [(), (0,), (3,), (2, 3, 4)])
@pytest.mark.parametrize("order", ["C", "F"])
def test_whatever_numpy_writes_is_read(kind, shape, order):
    values = np.asarray(np.arange(np.prod(shape)).reshape(shape), kind, order=order)
    found = view_of(Array(values))
    assert (found.dtype, found.shape, found.tolist()) == (values.dtype, shape, values.tolist())


def test_a_vector_is_not_copied_and_is_still_checked():
    vector = np.arange(5, dtype=np.float32)
    arrays = to_view(vector)
    found = from_arrays(arrays, len(vector))
    assert np.shares_memory(found, vector) and np.array_equal(found, vector) and not found.flags.writeable
    with pytest.raises(ProtocolError, match="has the shape"):
        from_arrays(arrays, 3)
    arrays["flat"].data = arrays["flat"].data[:-1]
    with pytest.raises(ProtocolError, match="not in NumPy's format"):
        from_arrays(arrays)


def test_threads_read_arrays_side_by_side():
    """The collector may hand over to another thread at any allocation, and here it always does."""
    arrays, thresholds = to_arrays(np.ones(3, np.float32)), gc.get_threshold()
    first = threading.get_ident()

    def read(depth):
        return read(depth - 1) if depth else from_arrays(arrays).sum()

    def read_in_another_thread(*_):
        if threading.get_ident() == first:
            other.submit(read, 0).result()

    with ThreadPoolExecutor(1) as other:
        other.submit(read, 0).result()
        gc.callbacks.append(read_in_another_thread)
        gc.set_threshold(1, 10**6, 10**6)
        try:
            assert read(5) == 3
        finally:
            gc.set_threshold(*thresholds)
            gc.callbacks.pop()
