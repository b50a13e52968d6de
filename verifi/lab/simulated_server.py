"""The real server and its grid, made repeatable: all clients are there, and none acts unannounced."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Self

from flwr.app import Message

from ..core.coordinator import actions
from ..core.errors import ConfigError, VerifiError
from ..server.driver import ServerDriver, ServerOptions
from ..server.state import ServerState
from ..transport.grpc_grid import MailboxGrid
from ..transport.pool import WorkerPool
from ..transport.wire import join, split


@dataclass(frozen=True, kw_only=True)
class SimulationOptions(ServerOptions):
    """Adds to a server's options those that only a simulation has."""

    exit_when_done: bool = True
    clock: Callable[[], float] = lambda: 0
    """By default time stands still, so that a slow machine gives the same result as a fast one."""
    poll_seconds: float | None = None
    durable: bool = False
    keeps_settings: bool = True
    """Its verdicts are read as the outcome of its settings."""
    pause_after: int | None = None
    """Return once this round has been played."""
    pause_before_unlearning: bool = False
    after_round: Callable[[ServerState], bool | None] = lambda state: None
    """Gets a look at the state after each round. True has that round's model measured, even if not due."""


def simulate_on(options: SimulationOptions, server: ServerDriver) -> None:
    """Follow the loop as a simulation does. It can pause, and fails where a server waits for people."""
    state, coordinator = server.state, server.coordinator
    coordinator.holds_unlearning = options.pause_before_unlearning
    server.dispatcher.drain()
    for action in coordinator.loop():
        match action:
            case actions.Listen() if state.position().latest == options.pause_after:
                server.measure_between_rounds()
                break
            case actions.Held():
                break
            case actions.Idle() if server.idle():
                server.dispatcher.send(coordinator.poll_announced())
                if not state.is_busy():
                    return
            case actions.Wait(reason, lacks_members=True):
                if state.has_open_case():
                    raise ConfigError(reason, "Simulate more clients, or fewer leavers.")
                state.warn(f"Training ended early. {reason}")
                coordinator.last_planned_round = 0
            case actions.Wait(reason, is_stuck=True):
                server.publish(report=False)
                raise VerifiError(reason, "The warnings above say what went wrong at the clients.")
            case _:
                server.perform(action)
                if isinstance(action, actions.Played) and options.after_round(state):
                    server.perform(actions.Measure(force=True))
    server.publish(report=False)


_MakeHandler = Callable[[int], Callable[[Message], Message]]


class PoolGrid(MailboxGrid):
    """Runs simulated clients on a pool of workers or, with one worker, in this process."""

    def __init__(
        self, node_ids: Iterable[int], make_handler: _MakeHandler, workers: int, *, fork: bool
    ) -> None:
        """`make_handler` is called once in each worker, with its number. The result answers as any node."""
        super().__init__()
        self._node_ids = list(node_ids)
        self._queue: deque[Message] = deque()
        self._inline = make_handler(0) if workers == 1 else None
        self._pool = WorkerPool(make_handler, 0 if self._inline else workers, fork=fork)
        self._busy: dict[Connection, int] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.close()

    def get_node_ids(self) -> Iterable[int]:
        return self._node_ids

    def send(self, message: Message) -> None:
        self._queue.append(message)
        self._hand_out()

    def wait(self, seconds: float) -> None:
        if self._inline and self._queue:
            message = self._queue.popleft()
            self.receive(message.metadata.dst_node_id, join(split(self._inline(join(split(message))))))
        elif self._busy:
            ready = wait(list(self._busy), seconds)
            for worker in [each for each in self._busy if each in ready]:
                reply, node_id = self._pool.result(worker), self._busy.pop(worker)
                self._hand_out()
                self.receive(node_id, reply)
        else:
            super().wait(seconds)

    def _hand_out(self) -> None:
        while self._pool.has_idle_worker():
            # A client's state is on disk, and two workers must not run the same client at once.
            message = next(
                (m for m in self._queue if m.metadata.dst_node_id not in self._busy.values()), None
            )
            if message is None:
                return
            self._queue.remove(message)
            self._busy[self._pool.submit(message)] = message.metadata.dst_node_id
