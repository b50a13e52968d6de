"""The server on a grid that behaves as Flower's SuperLink does, with the real client app behind it."""

import json
import threading
import tomllib
from collections import Counter

import pytest
from flwr.app import Context, Error, Message, RecordDict
from flwr.common.constant import ErrorCode
from flwr.serverapp import Grid

import verifi
from support import ROOT, tiny
from verifi.client import flower_app
from verifi.learning.task_spec import TaskSpec, function_of
from verifi.server.driver import ServerDriver, ServerOptions
from verifi.transport.wire import allow_messages

pytestmark = pytest.mark.usefixtures("blank_reports", "seeded_secrets")

RUN_CONFIG = tomllib.loads((ROOT / "deploy/flower/pyproject.toml").read_text())["tool"]["flwr"]["app"][
    "config"
]
CONFIG = tiny(federation__clients=3, federation__per_round=3, federation__round_timeout=50_000)


def kind_of(message):
    return json.loads(message.content["verifi"]["json"])["task"]["kind"]


class SuperLink(Grid):
    """It keeps every reply until that is pulled. A day passes whenever nothing was sent."""

    set_run = run = create_message = send_and_receive = None

    def __init__(self, folder):
        allow_messages()
        self.folder = folder
        self.nodes = {node: {"state": str(folder / str(node)), "partition-id": node} for node in range(3)}
        self.sent, self.replies, self.hours, self.is_busy = [], {}, 0, True

    def get_node_ids(self):
        return list(self.nodes)

    def push_messages(self, messages):
        [message] = messages
        self.sent.append(message)
        self.is_busy = True
        assert len(self.sent) < 400, "the server sends for ever"
        message.metadata.__dict__["_message_id"] = key = str(len(self.sent))
        if reply := self.deliver(message):
            self.replies[key] = reply
        return [key]

    def deliver(self, message):
        node = message.metadata.dst_node_id
        if node not in self.nodes:
            return Message(Error(ErrorCode.NODE_UNAVAILABLE, "Node Unavailable"), reply_to=message)
        return flower_app.app(message, Context(1, node, self.nodes[node], RecordDict(), RUN_CONFIG))

    def pull_messages(self, message_ids):
        self.hours += 0 if self.is_busy or self.replies else 24
        self.is_busy = False
        return [self.replies.pop(key) for key in message_ids if key in self.replies]

    def serve(self, config=CONFIG, **options):
        class Impatient(threading.Event):
            def wait(self, seconds=None):
                return False

        options = ServerOptions(
            exit_when_done=True,
            poll_seconds=1e6,
            stop=Impatient(),
            clock=lambda: 3600 * self.hours,
            **options,
        )
        with ServerDriver(config, self.folder / "server", options) as server:
            server.run(self)
            self.bound = set(server.dispatcher.nodes)
        return verifi.Summary.model_validate_json((self.folder / "server" / "summary.json").read_text())

    def refusals(self):
        texts = [(each.metadata.dst_node_id, each.content["verifi"]["json"]) for each in self.sent]
        return Counter(node for node, text in texts if json.loads(text)["task"].get("refusal"))


@pytest.fixture(autouse=True)
def keep_logging_as_it_is(monkeypatch):
    monkeypatch.setattr(flower_app, "log_to_flower", lambda: None)


def test_a_removed_node_and_a_mistyped_one_are_each_refused_once(tmp_path):
    class Removes(SuperLink):
        def deliver(self, message):
            if kind_of(message) == "train" and not self.removed:
                self.removed = verifi.forget("client-1", tmp_path / "server")
            return super().deliver(message)

    link = Removes(tmp_path)
    link.removed = None
    link.nodes[7] = {"state": str(tmp_path / "7"), "name": "ada", "leave_at": 3}
    assert [case.phase for case in link.serve().cases] == ["left"]
    assert link.refusals() == {1: 1, 7: 1}


def test_nodes_name_their_own_task_and_one_without_is_refused(tmp_path):
    link, task = SuperLink(tmp_path), "numpy_tasks:Network"
    for node in link.nodes.values():
        node["task"] = task
    link.nodes[1]["leave-at"] = 6
    link.nodes[7] = {"state": str(tmp_path / "7"), "name": "ada"}
    [verdict] = link.serve(spec=TaskSpec(task=function_of(task))).leavers
    assert (verdict.proof.status, link.refusals()) == ("verified", {7: 1})


def test_a_node_that_crashes_on_being_greeted_or_welcomed_is_greeted_again(tmp_path):
    crashes = ["greet", "welcome"]

    class Crashes(SuperLink):
        def deliver(self, message):
            if message.metadata.dst_node_id == 1 and crashes and kind_of(message) == crashes[0]:
                return Message(Error(ErrorCode.CLIENT_APP_CRASHED, crashes.pop(0)), reply_to=message)
            return super().deliver(message)

    link = Crashes(tmp_path)
    assert (link.serve().members, crashes, link.refusals()) == (3, [], {})


def test_a_node_that_restarts_while_it_checks_is_still_erased(tmp_path):
    class Restarts(SuperLink):
        def deliver(self, message):
            if '"index":1' in message.content["verifi"]["json"] and 2 in self.nodes:
                self.nodes[9] = self.nodes.pop(2)
            return super().deliver(message)

    link = Restarts(tmp_path)
    link.nodes[2]["leave-at"] = 6
    [verdict] = link.serve().leavers
    assert verdict.verdict == "erased"


def test_a_late_update_is_declared_and_then_pulled_and_messages_live_as_long_as_the_deadline(tmp_path):
    class Late(SuperLink):
        held = None

        def deliver(self, message):
            if message.metadata.dst_node_id == 1 and '"round":3' in message.content["verifi"]["json"]:
                self.held = super().deliver(message)
                verifi.forget("client-1", tmp_path / "server")
                return None
            if self.held and (tmp_path / "server" / "receipts").exists():
                self.replies[self.held.metadata.reply_to_message_id], self.held = self.held, None
            return super().deliver(message)

    link = Late(tmp_path)
    link.serve()
    claim = verifi.read_receipt(tmp_path / "server" / "receipts" / "1-client-1.json").claim
    assert claim.contributed_rounds == (1, 2)
    assert any("SuperLink" in text for text in claim.still_stored)
    assert (link.held, link.replies) == (None, {})
    assert all(50_000 <= message.metadata.ttl < 51_000 for message in link.sent)


def test_a_removal_during_the_farewell_waits_for_the_next_start(tmp_path):
    class Removes(SuperLink):
        def deliver(self, message):
            if kind_of(message) == "farewell" and message.metadata.dst_node_id == 0:
                verifi.forget("client-1", tmp_path / "server")
            return super().deliver(message)

    assert not Removes(tmp_path).serve().cases
    assert [case.phase for case in SuperLink(tmp_path).serve().cases] == ["left"]


def test_a_node_that_has_left_is_let_go(tmp_path):
    link = SuperLink(tmp_path)
    link.nodes[2]["leave-at"] = 3
    assert link.serve().leavers and link.bound == {"client-0", "client-1"}
