"""Everything that we need of Flower's internals, and the base of our own grids."""

import itertools
import threading
import time
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from pickle import PickleBuffer
from typing import cast

from flwr.app import Array, ArrayRecord, Error, Message, RecordDict
from flwr.app.message.message import make_message
from flwr.common.constant import ErrorCode
from flwr.common.serde import message_from_proto, message_to_proto
from flwr.proto.message_pb2 import Message as ProtoMessage
from flwr.serverapp import Grid
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity
from google.protobuf.message import DecodeError

from ..core.errors import ProtocolError, VerifiError
from .wire import array_records

RUN_ID = 1
_SERVER_NODE_ID = 1


def allow_messages() -> None:
    """Outside Flower's own runtimes, a `Message` cannot be made until the process has an identity."""
    try:
        _ = TaskIdentity.run_id
    except RuntimeError:
        TaskIdentity.run_id, TaskIdentity.node_id, TaskIdentity.task_id = RUN_ID, _SERVER_NODE_ID, 1


def serialize(message: Message) -> bytes:
    return bytes(message_to_proto(message).SerializeToString())


def deserialize(payload: bytes) -> Message:
    try:
        return message_from_proto(ProtoMessage.FromString(payload))
    except (DecodeError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise ProtocolError(f"The bytes are not a Flower message: {str(error)[:200]}.") from error


def split(message: Message) -> list[bytes]:
    """The message without its arrays' bytes, then those bytes, uncopied: a cohort shares one model."""
    if not message.has_content():
        return [serialize(message)]
    without_bytes = RecordDict(dict(message.content))
    for name, record in array_records(message).items():
        without_bytes[name] = ArrayRecord(
            {key: Array(array.dtype, array.shape, array.stype, b"") for key, array in record.items()}
        )
    head = serialize(make_message(message.metadata, content=without_bytes))
    return [head, *(array.data for array in _arrays(message))]


def join(parts: Sequence[bytes]) -> Message:
    """The inverse of `split`."""
    message = deserialize(bytes(parts[0]))
    arrays = _arrays(message)
    if len(arrays) != len(parts) - 1 or message.has_content() == message.has_error():
        raise ProtocolError("The parts do not make up a Flower message.")
    for array, data in zip(arrays, parts[1:], strict=True):
        array.data = data
    return message


def for_a_pipe(message: Message) -> list[bytes]:
    """Its parts, which arrive at the other end as `join` takes them."""
    return [
        cast(bytes, PickleBuffer(part)) if isinstance(part, memoryview) else part for part in split(message)
    ]


def _arrays(message: Message) -> list[Array]:
    records = array_records(message)
    return [array for name in sorted(records) for array in records[name].values()]


def with_content(message: Message, content: RecordDict) -> Message:
    """The same message to whoever replies to it. The original may be shared, and stays as it is."""
    return make_message(message.metadata, content=content)


def error_reply(message: Message, reason: str) -> Message:
    return Message(Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, reason), reply_to=message)


def failure_reply(message: Message, error: Exception) -> Message:
    # Only the type: an exception's text may quote the client's data or paths.
    return error_reply(message, f"The client failed with {type(error).__name__}.")


class MailboxGrid(Grid):
    """Matches replies to messages for our grids. A subclass implements `send`, and calls `receive`."""

    def __init__(self) -> None:
        allow_messages()
        self._run = Run.create_empty(RUN_ID)
        self._message_ids = itertools.count(1)
        self._lock = threading.Lock()
        self._awaited: dict[str, int] = {}
        self._replies: dict[str, Message] = {}
        self._news = threading.Event()
        self._failure: VerifiError | None = None

    @abstractmethod
    def send(self, message: Message) -> None:
        """Start a message on its way, without blocking. One for a node that is gone is dropped."""

    def name_of(self, node_id: int) -> str | None:
        """The name that the transport has authenticated for a node, if it does that."""
        return None

    def receive(self, node_id: int, reply: Message) -> bool:
        """Keep a reply if this node owes it. False means stale, repeated or somebody else's."""
        message_id = reply.metadata.reply_to_message_id
        with self._lock:
            if self._awaited.get(message_id) != node_id:
                return False
            del self._awaited[message_id]
            # The sender wrote this field, and could have named another node.
            reply.metadata.__dict__["_src_node_id"] = node_id
            self._replies[message_id] = reply
        self.wake()
        return True

    def fail(self, error: VerifiError) -> None:
        """From another thread: whoever next pulls messages gets this error."""
        self._failure = error
        self.wake()

    def is_awaited(self, message_id: str) -> bool:
        return message_id in self._awaited

    def abandon(self, message_ids: Iterable[str]) -> None:
        """Stop waiting for these replies."""
        with self._lock:
            for message_id in message_ids:
                self._awaited.pop(message_id, None)
                self._replies.pop(message_id, None)

    def wake(self) -> None:
        """End a `wait`, because a reply has arrived or a node has come or gone."""
        self._news.set()

    def wait(self, seconds: float) -> None:
        self._news.wait(seconds)
        self._news.clear()

    def set_run(self, run: Run) -> None:
        self._run = run

    @property
    def run(self) -> Run:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        message_ids = []
        for message in messages:
            message_id = str(next(self._message_ids))
            message.metadata.__dict__["_message_id"] = message_id
            with self._lock:
                self._awaited[message_id] = message.metadata.dst_node_id
            self.send(message)
            message_ids.append(message_id)
        return message_ids

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        if self._failure:
            raise self._failure
        with self._lock:
            return [self._replies.pop(each) for each in message_ids if each in self._replies]

    def send_and_receive(self, messages: Iterable[Message], *, timeout: float | None = None) -> list[Message]:
        message_ids = self.push_messages(messages)
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        replies = self.pull_messages(message_ids)
        while len(replies) < len(message_ids) and time.monotonic() < deadline:
            self.wait(0.1)
            replies += self.pull_messages(message_ids)
        self.abandon(message_ids)
        return replies
