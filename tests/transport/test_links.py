"""Well-behaved clients on a real gRPC grid."""

import mmap
import os
import signal
import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, RecordDict

from verifi.core.errors import DataError, NetworkError, StateError
from verifi.transport.address import Address
from verifi.transport.grpc_client import run_connections
from verifi.transport.grpc_grid import GrpcGrid


def test_a_model_of_resnet_18s_size_crosses_both_ways(bench):
    weights = np.random.default_rng(0).random(11_689_512, dtype=np.float32)
    node, _ = bench.join("ada")
    bench.grid.max_reply_bytes = weights.nbytes + 1024
    assert np.array_equal(bench.values(bench.ask(node, weights)), weights)


def test_a_large_reply_waits_on_disk_and_leaves_no_file(bench):
    weights = np.ones(5_000_000, np.float32)
    node, _ = bench.join("ada")
    bench.grid.max_reply_bytes = weights.nbytes + 1024
    files = set(bench.folder.iterdir())
    reply = bench.ask(node, weights)
    assert isinstance(reply.content["model"]["0"].data.obj, mmap.mmap)
    assert set(bench.folder.iterdir()) == files


def test_a_reply_that_cannot_be_spilled_stops_the_server_and_the_client_comes_back(bench):
    bench.grid = bench.stack.enter_context(
        GrpcGrid(Address("127.0.0.1", 0), bench.authority, spill_folder=bench.folder / "gone")
    )
    node, _ = bench.join("ada")
    with pytest.raises(StateError, match=r"Cannot write .*gone"):
        bench.ask(node, np.ones(500_000))
    bench.until(lambda: set(bench.grid.get_node_ids()) - {node})


def test_an_idle_connection_with_news_reconnects(bench):
    news = []
    bench.start(replace(bench.link("ada"), has_news=lambda: bool(news) and news.pop()))
    first = bench.node_of("ada")
    news.append(True)
    [second] = bench.until(lambda: set(bench.grid.get_node_ids()) - {first})
    assert bench.values(bench.ask(second)).tolist() == [1, 2, 3]


def test_every_kind_of_record_arrives_intact(bench):
    node, _ = bench.join("ada")
    blob = np.random.default_rng(0).bytes(2_500_000)
    content = {
        "z": ArrayRecord({"b": Array(np.arange(3)), "a": Array(np.eye(2))}),
        "a": ArrayRecord({"empty": Array("float32", (0,), "raw", b"")}),
        "config": ConfigRecord({"blob": blob}),
    }
    (reply,) = bench.grid.send_and_receive([Message(RecordDict(content), node, "query")], timeout=120)
    assert [each.tolist() for each in reply.content["z"].to_numpy_ndarrays()] == [[0, 1, 2], [[1, 0], [0, 1]]]
    assert reply.content["a"]["empty"].data == b""
    assert reply.content["config"]["blob"] == blob


def test_many_links_work_at_the_same_time(bench, monkeypatch):
    monkeypatch.setattr("verifi.transport.grpc_client._TURN_SECONDS", 0.005)
    everyone = threading.Barrier(100, timeout=120)

    def meet(message):
        everyone.wait()
        return bench.echo(message)

    grid = bench.serve(None)
    bench.start(*(bench.link(f"c{i}", meet, credentials=None, address=grid.address) for i in range(100)))
    bench.until(lambda: len(grid.get_node_ids()) == 100)
    replies = grid.send_and_receive([bench.task(node, [node]) for node in grid.get_node_ids()], timeout=120)
    assert {each.metadata.src_node_id: bench.values(each)[0] for each in replies} == {
        node: node for node in grid.get_node_ids()
    }
    assert grid.name_of(replies[0].metadata.src_node_id) is None


def test_clients_wait_for_a_server_and_come_back_after_its_restart(bench, caplog):
    address = bench.reserve_port()
    bench.start(*(bench.link(name, address=address) for name in ("ada", "bob")))
    bench.until(lambda: f"Waiting for the server at {address}: nothing listens there" in caplog.text)
    assert "has moved, start this client again with --server HOST:PORT" in caplog.text
    for _ in range(2):
        with GrpcGrid(address, bench.authority) as bench.grid:
            for name in ("ada", "bob"):
                assert bench.values(bench.ask(bench.node_of(name))).tolist() == [1, 2, 3]


def test_patience_runs_out(bench):
    address = bench.reserve_port()
    error = run_connections([bench.link("ada", address=address)], patience=0.2)["ada"]
    assert isinstance(error, NetworkError)
    assert f"Cannot reach the server at {address}" in str(error)
    assert "--server HOST:PORT" in error.fix


def test_a_port_in_use_is_named(bench):
    with pytest.raises(NetworkError, match="the port is in use"):
        bench.serve(None, bench.grid.address)


def test_a_finished_link_delivers_its_last_reply_and_keeps_its_name(bench):
    node, clients = bench.join("ada", finished=lambda: True)
    message_ids = bench.grid.push_messages([bench.task(node, np.ones(900_000))])
    assert clients.result() == {}
    assert bench.values(bench.grid.pull_messages(message_ids)[0]).sum() == 900_000
    bench.until(lambda: not bench.grid.get_node_ids())
    assert bench.grid.name_of(node) == "ada"


def test_an_expected_error_ends_one_link_and_a_bug_is_answered(bench):
    def no_data(message):
        raise DataError("No data.")

    def buggy(message):
        raise KeyError("a patient's name")

    clients = bench.start(bench.link("ada", no_data), bench.link("bob", buggy, finished=lambda: True))
    bench.grid.push_messages([bench.task(bench.node_of("ada"))])
    assert bench.ask(bench.node_of("bob")).error.reason == "The client failed with KeyError."
    assert {name: str(error) for name, error in clients.result().items()} == {"ada": "No data."}


def test_a_task_that_exits_ends_its_link_and_does_not_leave_it_silent(bench):
    node, clients = bench.join("ada", lambda _: sys.exit(3))
    bench.grid.push_messages([bench.task(node)])
    assert "ended by SystemExit(3)" in str(clients.result()["ada"])


BUSY_CLIENT = """
import sys
from verifi.core.progress import raise_if_cancelled
from verifi.transport.address import Address
from verifi.transport.grpc_client import ClientConnection, run_connections

if sys.argv[2] != "checks":
    sys.modules[run_connections.__module__]._CANCELLING_SECONDS = 0.1

def train(message):
    try:
        print("training", flush=True)
        while True:
            if sys.argv[2] == "checks":
                raise_if_cancelled()
    finally:
        print("unwound", flush=True)

try:
    run_connections([ClientConnection("ada", Address.parse(sys.argv[1]), None, train, lambda: False)])
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.mark.parametrize(("loop", "last_words"), [("checks", "unwound\n"), ("never checks", "")])
def test_ctrl_c_ends_a_long_call_without_noise_and_no_proxy_is_used_on_loopback(bench, loop, last_words):
    grid = bench.serve(None)
    process = subprocess.Popen(
        [sys.executable, "-c", BUSY_CLIENT, str(grid.address), loop],
        env=os.environ | {"grpc_proxy": f"http://{bench.reserve_port()}", "no_grpc_proxy": "none.invalid"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell makes background jobs ignore SIGINT, and children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    bench.stack.callback(process.kill)
    grid.push_messages([bench.task(bench.until(grid.get_node_ids)[0])])
    assert process.stdout.readline() == "training\n"
    process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=120) == (last_words, "")
    assert process.returncode == 130
