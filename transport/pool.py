"""A `Grid` over a pool of worker processes, any of which can play any client."""

import multiprocessing
import os
import signal
import threading
import traceback
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Self

from flwr.app import Message
from threadpoolctl import threadpool_limits

from ..protocol.errors import VerifiError
from .flower import MailboxGrid, allow_messages, deserialize, serialize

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
        self._inline = make_handler(0) if workers == 1 else None
        self._idle: list[Connection] = []
        self._busy: dict[Connection, int] = {}
        self._processes: list[BaseProcess] = []
        context = multiprocessing.get_context("fork") if fork else multiprocessing.get_context("spawn")
        for number in range(0 if self._inline else workers):
            ours, theirs = context.Pipe()
            process = context.Process(target=_work, args=(theirs, make_handler, number), daemon=True)
            process.start()
            theirs.close()
            self._idle.append(ours)
            self._processes.append(process)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._processes:
            process.kill()
            process.join()
        for connection in (*self._idle, *self._busy):
            connection.close()

    def get_node_ids(self) -> Iterable[int]:
        return self._node_ids

    def send(self, message: Message) -> None:
        self._queue.append(message)
        self._hand_out()

    def wait(self, seconds: float) -> None:
        if self._inline and self._queue:
            message = self._queue.popleft()
            reply = self._inline(deserialize(serialize(message)))
            self.receive(message.metadata.dst_node_id, deserialize(serialize(reply)))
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
            with suppress(BrokenPipeError):  # `_take_reply` will report it.
                connection.send_bytes(serialize(message))

    def _take_reply(self, connection: Connection) -> None:
        try:
            outcome: bytes | Exception = connection.recv()
        except (EOFError, ConnectionError) as error:
            raise VerifiError(
                "A worker process died, perhaps for lack of memory.", "Try fewer --workers."
            ) from error
        if isinstance(outcome, Exception):
            raise outcome
        node_id = self._busy.pop(connection)
        self._idle.append(connection)
        self._hand_out()
        self.receive(node_id, deserialize(outcome))


def _work(connection: Connection, make_handler: Callable[[int], Handler], number: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    allow_messages()
    # A forked process hangs if it uses the OpenMP threads that its parent started.
    threadpool_limits(1)
    try:
        handle = make_handler(number)
        while True:
            connection.send(serialize(handle(deserialize(connection.recv_bytes()))))
    except (EOFError, ConnectionError):
        return
    except VerifiError as error:
        connection.send(error)
    except Exception:
        connection.send(RuntimeError(f"A simulated client failed:\n{traceback.format_exc()}"))


def _die_with_parent() -> None:
    """Forked workers inherit each other's pipes, so a killed parent does not close them all."""
    parent = multiprocessing.parent_process()
    assert parent
    while os.getppid() == parent.pid and parent.is_alive():
        parent.join(0.5)
    os._exit(1)
