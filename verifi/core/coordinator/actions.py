"""What the coordinator asks its driver to do. The driver finishes each action before it takes the next."""

from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from ..layout import Vector
from ..messages import AnyServerTask, Reply

ReplyHandler = Callable[[Reply, Vector | None], None]
"""Takes a reply with its vector, or rejects it by raising `ProtocolError`."""


class Presence(Protocol):
    """Tells the coordinator who can be reached. A restart forgets all of it."""

    absent: set[str]
    """Who missed a deadline and has not been heard from since. Nobody samples them or waits for them."""

    @property
    def connected(self) -> Set[str]: ...

    def too_slow(self) -> set[str]:
        """Who answers polls, but keeps missing the deadline for its updates."""

    def awaits_late_update(self, name: str) -> bool:
        """Whether an update of this client may yet reach a SuperLink, and lie there until it is pulled."""


@dataclass
class Send:
    """Has the driver deliver tasks by name, and wait for the replies until the round's deadline."""

    purpose: str
    tasks: Mapping[str, tuple[AnyServerTask, Vector | None]]
    on_reply: ReplyHandler = lambda reply, vector: None
    unless_offline: bool = False
    """End the wait early if nobody who is awaited is even connected."""
    unanswered: set[str] = field(default_factory=set)
    """The driver fills this in. A rejection, by either side, is an answer. An error is not."""
    _received: set[str] = field(default_factory=set)

    def receive(self, reply: Reply, vector: Vector | None) -> None:
        """Take a reply to one of these tasks. A task may be sent twice, and only one reply counts."""
        if reply.status.name not in self._received:
            self._received.add(reply.status.name)
            self.on_reply(reply, vector)


class HandOver(NamedTuple):
    """Has the driver suspend the loop, while an app carries a round's messages by itself."""


class Listen(NamedTuple):
    """Begins each turn of the loop: has the driver take the replies and notices that have come."""


class Measure(NamedTuple):
    """Has the driver measure the model's accuracy, if that is due."""

    force: bool = False


class Refuse(NamedTuple):
    """Has the driver send a connected client away."""

    name: str
    why: str


class Revoke(NamedTuple):
    """Has the driver let go of a client that has left, and withdraw its credentials."""

    name: str


class Publish(NamedTuple):
    """Has the driver write the model, the summary and the receipts anew, and perhaps the report."""

    report: bool = False


class Played(NamedTuple):
    """Tells the driver that a round has been stored."""


class Wait(NamedTuple):
    """Tells the driver why no round can be played just now."""

    reason: str
    is_stuck: bool
    """Nothing has changed since the last try."""
    lacks_members: bool
    """It would not help if every member came back."""


class AwaitMembers(NamedTuple):
    """Tells the driver that too few have joined for training to start."""


class Held(NamedTuple):
    """Tells the driver that unlearning would begin now, and that it was asked to wait."""


class Idle(NamedTuple):
    """Tells the driver that training is over and no case is open."""


class Exit(NamedTuple):
    """Tells the driver that nothing is owed to anyone, so that it may stop."""


_Work = Send | Listen | Measure | Refuse | Revoke | Publish
Action = _Work | HandOver | Played | Wait | AwaitMembers | Held | Idle | Exit
