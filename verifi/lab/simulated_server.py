"""The real server and its grid, made repeatable: all clients are there, and none acts unannounced."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Self

from flwr.app import Message

from ..core.config import Config
from ..core.coordinator.actions import Measure, Wait
from ..core.errors import ConfigError, VerifiError
from ..core.lifecycle import Event, ready_for
from ..core.seeds import derive_bytes
from ..server.driver import ServerDriver, ServerOptions
from ..server.settings import adopt
from ..server.state import ServerState
from ..strategies.chain import histories_for
from ..transport.flower import MailboxGrid, for_a_pipe, join, split
from ..transport.pool import WorkerPool


@dataclass(frozen=True, kw_only=True)
class SimulationOptions(ServerOptions):
    """Adds to a server's options those that only a simulation has."""

    exit_when_done: bool = True
    clock: Callable[[], float] = lambda: 0
    """By default time stands still, so that a slow machine gives the same result as a fast one."""
    writes_report: bool = True
    pause_after: int | None = None
    """Return once this round has been played."""
    pause_before_unlearning: bool = False
    also_keep: tuple[str, ...] = ()
    """Keep the histories of these methods too, so that copies of the folder can go on with any of them."""
    after_round: Callable[[ServerState], bool | None] = lambda state: None
    """Gets a look at the state after each round. True has that round's model measured, even if not due."""


class SimulatedServer(ServerDriver):
    """Runs a simulation's server. It can pause, and it fails where a real one would wait for people."""

    durable = False
    options: SimulationOptions

    def __init__(self, config: Config, folder: Path, options: SimulationOptions, clients: int) -> None:
        super().__init__(config, folder, options)
        self.clock, self.expected_clients, self.poll_seconds = options.clock, clients, None

    def new_secret(self) -> bytes:
        return derive_bytes(self.config.seed, "server secret")

    def adopt_settings(self) -> None:
        histories = histories_for(self.config, self.method, self.options.also_keep)
        # A simulation's verdicts are read as the outcome of its settings.
        adopt(self.state, self.config, histories, fixes_unlearning=bool(self.state.cases(settled_too=True)))

    def loop(self) -> None:
        holds = self.coordinator.holds_unlearning = self.options.pause_before_unlearning
        self.dispatcher.drain()
        while not self.is_done:
            self.measure()
            if self.state.position().latest == self.options.pause_after:
                break
            self.attend_to_cases()
            if holds and ready_for(Event.BEGIN_UNLEARNING, self.coordinator.situation()):
                break
            self.train()
        if not self.is_done:
            self.publish(report=False)

    def train(self) -> None:
        before = self.state.position()
        super().train()
        if self.state.position() != before and self.options.after_round(self.state):
            self.perform([Measure(force=True)])

    def wait(self, obstacle: Wait) -> None:
        if obstacle.lacks_members:
            if self.state.has_open_case():
                raise ConfigError(obstacle.reason, "Simulate more clients, or fewer leavers.")
            self.state.warn(f"Training ended early. {obstacle.reason}")
            self.coordinator.last_planned_round = 0
        elif obstacle.is_stuck:
            self.publish(report=False)
            raise VerifiError(obstacle.reason, "The warnings above say what went wrong at the clients.")
        else:
            super().wait(obstacle)

    def publish(self, *, report: bool) -> None:
        super().publish(report=report and self.options.writes_report)

    def wind_down(self) -> None:
        self.dispatcher.send(self.coordinator.poll_announced())
        self.is_done = not self.state.is_busy()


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
        make_function = partial(_on_parts, make_handler)
        self._inline = make_handler(0) if workers == 1 else None
        self._pool = WorkerPool(make_function, 0 if self._inline else workers, fork=fork)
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
                self.receive(node_id, join(reply))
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
            self._busy[self._pool.submit(for_a_pipe(message))] = message.metadata.dst_node_id


def _on_parts(make_handler: _MakeHandler, number: int) -> Callable[[list[bytes]], list[bytes]]:
    handle = make_handler(number)
    return lambda parts: for_a_pipe(handle(join(parts)))
