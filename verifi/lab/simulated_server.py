"""The real server and its grid, made repeatable: all clients are there, and none acts unannounced."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait

from flwr.app import Message

from ..core.coordinator import actions
from ..core.errors import ConfigError, VerifiError
from ..server.driver import ServerDriver, ServerOptions
from ..server.state import ServerState
from ..transport.grpc_grid import MailboxGrid
from ..transport.pool import WorkerPool
from ..transport.wire import join, split

Handler = Callable[[Message], Message]
"""Answers as any node."""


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
    on_task: Callable[[Message], None] = lambda message: None
    on_reply: Callable[[int, Message, float], None] = lambda node_id, reply, seconds: None
    """Also gets the processor time that the client took, if there is one worker."""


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
                coordinator.recovery.last_planned_round = 0
            case actions.Wait(reason, is_stuck=True):
                server.publish(report=False)
                raise VerifiError(reason, "The warnings above say what went wrong at the clients.")
            case _:
                server.perform(action)
                if isinstance(action, actions.Played) and options.after_round(state):
                    server.perform(actions.Measure(force=True))
    server.publish(report=False)


class PoolGrid(MailboxGrid):
    """Runs simulated clients on a pool of workers or, without one, in this process."""

    def __init__(self, nodes: list[int], clients: WorkerPool | Handler, options: SimulationOptions) -> None:
        super().__init__()
        self._node_ids, self._clients, self._options = nodes, clients, options
        self._queue: list[Message] = []
        self._busy: dict[Connection, int] = {}

    def get_node_ids(self) -> Iterable[int]:
        return self._node_ids

    def send(self, message: Message) -> None:
        self._options.on_task(message)
        self._queue.append(message)
        self._hand_out()

    def wait(self, seconds: float) -> None:
        if isinstance(self._clients, WorkerPool) and self._busy:
            ready = wait(list(self._busy), seconds)
            for worker in [each for each in self._busy if each in ready]:
                reply, node_id = self._clients.result(worker), self._busy.pop(worker)
                self._hand_out()
                self._deliver(node_id, reply, 0)
        elif callable(self._clients) and self._queue:
            message, began = self._queue.pop(0), time.process_time()
            reply = join(split(self._clients(join(split(message)))))
            self._deliver(message.metadata.dst_node_id, reply, time.process_time() - began)
        else:
            super().wait(seconds)

    def _deliver(self, node_id: int, reply: Message, seconds: float) -> None:
        self._options.on_reply(node_id, reply, seconds)
        self.receive(node_id, reply)

    def _hand_out(self) -> None:
        while isinstance(self._clients, WorkerPool) and self._clients.has_idle_worker():
            # A client's state is on disk, and two workers must not run the same client at once.
            free = (each for each in self._queue if each.metadata.dst_node_id not in self._busy.values())
            if (message := next(free, None)) is None:
                return
            self._queue.remove(message)
            self._busy[self._clients.submit(message)] = message.metadata.dst_node_id
