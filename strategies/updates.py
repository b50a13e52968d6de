"""Checked updates, between the Flower messages that strategies take and the vectors that they work on."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from flwr.app import ConfigRecord, Message, MetricRecord, RecordDict

from ..protocol.layout import Vector
from ..protocol.wire import from_arrays, to_arrays
from ..transport.flower import allow_messages


class Contribution(NamedTuple):
    """One client's update in one round."""

    name: str
    vector: Vector
    weight: float = 1
    samples: int = 1

    def as_reply(self) -> Message:
        """In the form that Flower's own strategies read."""
        allow_messages()
        content = RecordDict(
            {
                "arrays": to_arrays(self.vector),
                "metrics": MetricRecord({"num-examples": self.weight}),
                "sender": ConfigRecord({"name": self.name, "samples": self.samples}),
            }
        )
        return Message(content, dst_node_id=0, message_type="train")


class Contributions(Sequence[Contribution]):
    """Reads each reply only when asked for it, so that spooled replies stay on disk."""

    def __init__(self, replies: Iterable[Message]) -> None:
        self.replies = replies if isinstance(replies, Sequence) else list(replies)

    def __len__(self) -> int:
        return len(self.replies)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Contributions(self.replies[index])
        content: Any = self.replies[index].content
        sender = content["sender"]
        return Contribution(
            sender["name"],
            from_arrays(content["arrays"]),
            content["metrics"]["num-examples"],
            sender["samples"],
        )
