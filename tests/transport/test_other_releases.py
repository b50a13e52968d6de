"""A peer of protocol 1 is told to upgrade, and does not try again."""

from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from flwr.app import Message

from verifi.core.errors import ProtocolError, RefusedError
from verifi.core.messages import Noted
from verifi.transport.address import Address
from verifi.transport.enrolment import enrol
from verifi.transport.wire import allow_messages, pack, unpack

OLD_SERVICE = "verifi.v1.Federation"


def test_an_older_client_is_refused_with_the_status_at_which_it_stops(bench, caplog):
    invitation = bench.invite("bob")
    calls = [
        bench.raw_channel(bench.enrol("ada").identity).stream_stream(f"/{OLD_SERVICE}/Exchange")(iter([])),
        bench.raw_channel(invitation.identity).unary_unary(f"/{OLD_SERVICE}/Enrol").future(b"request"),
    ]
    for call in calls:
        assert call.code() is grpc.StatusCode.PERMISSION_DENIED
        assert "client's VeriFi is older" in call.details() and "Upgrade VeriFi" in call.details()
    assert caplog.text.count("client's VeriFi is older") == 2
    assert bench.grid.get_node_ids() == []
    assert enrol(invitation, bench.folder / "bob").name == "bob"


def test_a_client_stops_at_an_older_server(bench):
    methods = {"Exchange": grpc.stream_stream_rpc_method_handler(lambda frames, _: frames)}
    older = grpc.server(ThreadPoolExecutor(1), [grpc.method_handlers_generic_handler(OLD_SERVICE, methods)])
    address = Address("127.0.0.1", older.add_insecure_port("127.0.0.1:0"))
    older.start()
    bench.stack.callback(older.stop, None)
    error = bench.refusal(bench.link("ada", credentials=None, address=address))
    assert isinstance(error, RefusedError)
    assert "an older VeriFi" in error.cause and "upgrade VeriFi" in error.fix


def test_over_flowers_own_runtimes_the_message_says_it():
    allow_messages()
    content = pack(Noted())
    content["verifi"]["version"] = 1
    with pytest.raises(ProtocolError, match=r"protocol 1, and the other protocol 3\. Upgrade VeriFi"):
        unpack(Message(content, 2, "query"), Noted)
