import logging
import os
import signal
from contextlib import closing

import numpy as np
import pytest
from flwr.app import Message, RecordDict

from verifi.core.errors import DataError, VerifiError
from verifi.transport.pool import WorkerPool
from verifi.transport.wire import allow_messages, from_arrays, to_view


def make_function(number):
    def run(task):
        logging.getLogger("verifi.client").warning("Worker %d got %s.", number, task)
        if task == "die":
            os._exit(1)
        if task == "terminate":
            signal.raise_signal(signal.SIGTERM)
        if task == "no data":
            raise DataError("No data.", "Get some.")
        return task if isinstance(task, Message) else 1 / task

    return run


@pytest.fixture
def run():
    with closing(WorkerPool(make_function, 1, fork=True)) as pool:
        yield lambda task: pool.result(pool.submit(task))


def test_results_errors_and_log_records_come_back_and_the_worker_goes_on(run, caplog):
    with pytest.raises(DataError, match=r"No data\. Get some\."):
        run("no data")
    with pytest.raises(RuntimeError, match="ZeroDivisionError") as bug:
        run(0)
    assert "else 1 / task" in bug.value.__notes__[0]
    assert run(4) == 0.25
    assert caplog.messages == [f"Worker 0 got {task}." for task in ("no data", 0, 4)]


@pytest.mark.parametrize("size", [3, 1 << 19])
def test_a_message_crosses_both_ways(run, size):
    allow_messages()
    vector = np.arange(size, dtype=np.float32)
    back = run(Message(RecordDict({"arrays": to_view(vector)}), 7, "train"))
    assert not from_arrays(back.content["arrays"]).flags.writeable
    assert back.metadata.dst_node_id == 7
    assert np.array_equal(from_arrays(back.content["arrays"]), vector)


def test_every_later_task_learns_of_a_dead_worker(run):
    for task in ("die", 4):
        with pytest.raises(VerifiError, match="A worker process died"):
            run(task)


def test_a_terminated_worker_does_not_run_its_parents_handler(request, capfd):
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGTERM, earlier))
    with pytest.raises(VerifiError, match="A worker process died"):
        request.getfixturevalue("run")("terminate")
    assert "Traceback" not in capfd.readouterr().err
