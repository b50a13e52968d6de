"""Has moved to `wire` and `grpc_grid`."""

from pickle import PickleBuffer
from typing import Any

from flwr.app import Message
from flwr.common.serde import message_from_proto, message_to_proto
from flwr.proto.message_pb2 import Message as ProtoMessage

from .grpc_grid import MailboxGrid
from .wire import allow_messages, error_reply, failure_reply, join, split, with_content

__all__ = [
    "MailboxGrid",
    "allow_messages",
    "error_reply",
    "failure_reply",
    "for_a_pipe",
    "join",
    "split",
    "with_content",
]


def serialize(message: Message) -> bytes:
    return bytes(message_to_proto(message).SerializeToString())


def deserialize(payload: bytes) -> Message:
    return message_from_proto(ProtoMessage.FromString(payload))


def for_a_pipe(message: Message) -> list[Any]:
    return [PickleBuffer(part) if isinstance(part, memoryview) else part for part in split(message)]
