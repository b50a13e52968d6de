"""The step from Flower's `Context` to the two apps, without any of Flower's runtimes."""

import logging
import tomllib
from pathlib import Path

import pytest
from flwr.app import Context, Message, RecordDict

from verifi.client import flower_app as client
from verifi.client.state import ClientState
from verifi.core.config import Config
from verifi.core.errors import UsageError
from verifi.core.evidence.signing import SigningKey
from verifi.core.messages import Greet, Reply, TaskMessage
from verifi.server import flower_app as server
from verifi.transport.wire import allow_messages, pack, unpack

APP = tomllib.loads((Path(__file__).parents[2] / "deploy/flower/pyproject.toml").read_text())
DEFAULTS = APP["tool"]["flwr"]["app"]["config"]


@pytest.fixture(autouse=True)
def keep_logging_as_it_is(monkeypatch):
    """Both apps leave a logger alone that already has a handler."""
    monkeypatch.setattr(logging.getLogger("verifi"), "handlers", [logging.NullHandler()])


def greet(node_config, run_config=None):
    allow_messages()
    task = Greet(nonce="0" * 32, server_key=SigningKey(bytes(32)).public, config=Config(), wants_schema=False)
    message = Message(pack(TaskMessage(task=task), None), 5, task.category)
    return client.app(message, Context(1, 5, node_config, RecordDict(), DEFAULTS | (run_config or {})))


def test_a_supernode_keeps_its_key_and_its_owners_settings_on_disk(tmp_path):
    node = {"state": str(tmp_path), "name": "ada", "tracer": False}
    first, _ = unpack(greet(node | {"leave-at": 9}), Reply)
    again, _ = unpack(greet(node, {"simulation-leave": "ada@1"}), Reply)
    assert first.answer.public_key == again.answer.public_key
    assert (again.status.name, again.status.ask_at) == ("ada", 9)
    with ClientState(tmp_path) as state:
        assert not state.settings().tracer


def test_the_run_says_which_simulated_nodes_leave(tmp_path):
    run = {"state": str(tmp_path), "simulation-leave": "client-0@4 client-2@7"}
    replies = [unpack(greet({"partition-id": i, "num-partitions": 3}, run), Reply)[0] for i in range(3)]
    assert [each.status.ask_at for each in replies] == [4, None, 7]
    assert sorted(path.name for path in (tmp_path / "clients").iterdir()) == [f"client-{i}" for i in range(3)]


@pytest.mark.parametrize(
    ("node", "cause"),
    [
        ({"state": "here", "name": "ada"}, "absolute path"),
        ({}, "has no name"),
        ({"name": "../ada"}, "cannot be a client's name"),
        ({"name": "ada", "leave_at": 3}, "leave_at"),
        ({"name": "ada", "leave-at": 0}, "greater than or equal to 1"),
    ],
)
def test_a_bad_node_config_is_answered_with_its_cause(tmp_path, node, cause):
    assert cause in greet({"state": str(tmp_path)} | node).error.reason


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        ({"state": ""}, "absolute path"),
        ({"set": "seed='1"}, "unclosed"),
        ({"poll-seconds": 0}, "poll-seconds"),
    ],
)
def test_a_bad_run_config_is_refused(tmp_path, run, cause):
    with pytest.raises(UsageError, match=cause):
        server.app(None, Context(1, 0, {}, RecordDict(), DEFAULTS | {"state": str(tmp_path)} | run))
