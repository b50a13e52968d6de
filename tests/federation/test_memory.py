"""A model or an update is freed when it has been used, and not when Python next collects cycles."""

import gc

import pytest
from flwr.app import Array
from flwr.serverapp.strategy import FedMedian, Krum

import verifi
from support import tiny


@pytest.mark.parametrize("stock", [None, FedMedian, Krum])
def test_no_array_outlasts_a_run(tmp_path, stock, blank_reports):
    def arrays():
        return sum(type(each) is Array and len(each.data) > 0 for each in gc.get_objects())

    gc.collect()
    before = arrays()
    gc.disable()
    try:
        verifi.simulate(tiny(), tmp_path, workers=1, strategy=stock and verifi.METHODS["rt"](stock()))
        # The server keeps the first model, to welcome clients with.
        assert arrays() <= before + 1
    finally:
        gc.enable()
