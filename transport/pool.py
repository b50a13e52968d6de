"""A `Grid` over a pool of worker processes, any of which can play any client."""

from collections import deque
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Self

from flwr.app import Message

from .flower import MailboxGrid, deserialize, serialize
from .processes import Job, give, take, worker_processes

Handler = Callable[[Message], Message]
"""Answers a message as the client whose node id it is addressed to."""


class PoolGrid(MailboxGrid):
    """With one worker there is no pool, and clients run in this process."""

    def __init__(
        self,
        node_ids: Iterable[int],
        make_handler: Callable[[int], Handler],
        workers: int,
        *,
        fork: bool,
    ) -> None:
        """`make_handler` is called once in each worker, with that worker's number."""
        super().__init__()
        self._node_ids = list(node_ids)
        self._queue: deque[Message] = deque()
        make_job = partial(_job, make_handler)
        self._inline = make_job(0) if workers == 1 else None
        self._ending = ExitStack()
        self._idle = self._ending.enter_context(
            worker_processes(make_job, 0 if self._inline else workers, fork=fork)
        )
        self._busy: dict[Connection, int] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._ending.close()

    def get_node_ids(self) -> Iterable[int]:
        return self._node_ids

    def send(self, message: Message) -> None:
        self._queue.append(message)
        self._hand_out()

    def wait(self, seconds: float) -> None:
        if self._inline and self._queue:
            message = self._queue.popleft()
            self.receive(message.metadata.dst_node_id, deserialize(self._inline(serialize(message))))
        elif self._busy:
            ready = wait(list(self._busy), seconds)
            for connection in [each for each in self._busy if each in ready]:
                self._take_reply(connection)
        else:
            super().wait(seconds)

    def _hand_out(self) -> None:
        while self._idle and self._queue:
            # A client's state is on disk, and two workers must not play the same client at once.
            message = next(
                (m for m in self._queue if m.metadata.dst_node_id not in self._busy.values()), None
            )
            if message is None:
                return
            self._queue.remove(message)
            connection = self._idle.pop()
            self._busy[connection] = message.metadata.dst_node_id
            give(connection, serialize(message))

    def _take_reply(self, connection: Connection) -> None:
        reply = take(connection)
        node_id = self._busy.pop(connection)
        self._idle.append(connection)
        self._hand_out()
        self.receive(node_id, deserialize(reply))


def _job(make_handler: Callable[[int], Handler], number: int) -> Job:
    handle = make_handler(number)
    return lambda message: serialize(handle(deserialize(message)))
