"""One slow, hung, greedy or flooding client must cost the others nothing."""

import queue
import struct
import threading
import tracemalloc

import grpc
import numpy as np
import pytest
from flwr.app import Message

from verifi.core.errors import RefusedError
from verifi.transport.connecting import ADMITTED, EXCHANGE
from verifi.transport.grpc_grid import STREAMS_PER_NAME
from verifi.transport.wire import CHUNK_BYTES, frames


def raw_stream(bench, identity):
    """A stream that sends the frames put into a queue, and reads only when told to."""
    outbox = queue.SimpleQueue()
    stream = bench.raw_channel(identity).stream_stream(EXCHANGE)(iter(outbox.get, None))
    bench.stack.callback(outbox.put, None)
    bench.stack.callback(stream.cancel)
    stream.initial_metadata()
    return stream, outbox


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_reply_above_the_limit_is_refused_without_being_held(bench):
    content = bench.task(2, np.zeros(16 << 20)).content
    node, clients = bench.join("ada", lambda message: Message(content, reply_to=message))
    message_ids = []

    def provoke():
        message_ids.extend(bench.grid.push_messages([bench.task(node)]))
        clients.result()

    assert peak_bytes(provoke) < 16 * CHUNK_BYTES
    assert isinstance(clients.result()["ada"], RefusedError)
    assert "above the limit of 4,194,304" in str(clients.result()["ada"])
    assert bench.grid.traffic.refused_messages == 1
    assert bench.grid.pull_messages(message_ids) == []


@pytest.mark.parametrize(
    ("sent", "cause"),
    [
        ([b""], b"not the start of a message"),
        ([b"M\xff\xff\xff\xff"], b"not the start of a message"),
        ([struct.pack("!cIQ", b"M", 1, 3) + b"abc"], b"not a Flower message"),
        ([struct.pack("!cIQ", b"M", 1, 3) + b"more than declared"], b"do not match"),
        ([struct.pack("!cIQ", b"M", 1, 1000), b"a"], b"do not match"),
    ],
)
def test_garbage_ends_the_stream_with_its_cause(bench, caplog, sent, cause):
    stream, outbox = raw_stream(bench, bench.enrol("mallory").identity)
    for frame in sent:
        outbox.put(frame)
    assert cause in next(stream)
    assert bench.grid.get_node_ids() == []
    assert "Refused a message from mallory" in caplog.text


def test_a_flood_is_cut_off_and_cannot_answer_for_another(bench, caplog):
    release = threading.Event()
    node, _ = bench.join("ada", lambda message: release.wait(120) and bench.echo(message))
    task = bench.task(node)
    message_ids = bench.grid.push_messages([task])
    forged = list(frames(Message(bench.task(node, [666]).content, reply_to=task)))

    stream, outbox = raw_stream(bench, bench.enrol("mallory").identity)
    for frame in forged * 1000:
        outbox.put(frame)
    assert stream.code() is grpc.StatusCode.PERMISSION_DENIED
    assert caplog.text.count("Dropped a reply from mallory") == 11

    release.set()
    (reply,) = bench.until(lambda: bench.grid.pull_messages(message_ids))
    assert bench.values(reply).tolist() == [1, 2, 3]


def test_a_reply_cannot_claim_another_sender(bench):
    def forge(message):
        message.metadata.dst_node_id = 999
        return bench.echo(message)

    node, _ = bench.join("mallory", forge)
    assert bench.ask(node).metadata.src_node_id == node


def test_clients_that_never_read_hold_up_nobody_and_share_one_model(bench):
    names = [f"hung-{i}" for i in range(5)]
    for name in names:
        raw_stream(bench, bench.enrol(name).identity)
    hung = [bench.node_of(name) for name in names]
    node, _ = bench.join("ada")
    model = bench.task(2, np.zeros(12 << 20)).content

    def play_round():
        bench.grid.push_messages([Message(model, each, "train") for each in hung])
        assert bench.values(bench.ask(node)).tolist() == [1, 2, 3]

    assert peak_bytes(play_round) < 48 << 20


def test_a_slow_client_is_spared_what_was_abandoned(bench):
    started, release, seen = threading.Event(), threading.Event(), []

    def slow(message):
        started.set()
        release.wait(120)
        seen.append(bench.values(message)[0])
        return bench.echo(message)

    node, _ = bench.join("ada", slow)
    late = bench.grid.push_messages([bench.task(node, [1])])
    started.wait(120)
    # The second is too large for the buffers, so the third has to queue on the server.
    late += bench.grid.push_messages([bench.task(node, np.full(16 << 20, 2)), bench.task(node, [3])])
    bench.until(lambda: list(bench.grid.unsent) == late[2:])
    bench.grid.max_reply_bytes = 65 << 20
    bench.grid.abandon(late)
    release.set()
    assert bench.values(bench.ask(node, [4])) == [4]
    assert seen == [1, 2, 4]
    assert bench.grid.pull_messages(late) == []


def test_one_name_cannot_open_streams_without_end(bench):
    identity = bench.enrol("mallory").identity
    streams = [raw_stream(bench, identity)[0] for _ in range(STREAMS_PER_NAME + 1)]
    assert ADMITTED not in dict(streams[-1].initial_metadata())
    assert len(bench.grid.get_node_ids()) == STREAMS_PER_NAME
