import threading

import numpy as np
import pytest

from verifi.core.threads import meanwhile


@pytest.mark.parametrize("values", [10, 10_000_000])
def test_only_large_work_goes_to_another_thread_and_it_keeps_numpys_settings(values):
    with np.errstate(over="raise"), meanwhile(lambda: (threading.get_ident(), np.geterr()), values) as result:
        thread, settings = result()
    assert (thread == threading.get_ident()) == (values == 10)
    assert settings["over"] == "raise"
