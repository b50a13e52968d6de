"""Runs the coordinator on a server's folder, and carries its actions to any Flower `Grid`."""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Set
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from ..core.config import Config
from ..core.coordinator import actions
from ..core.coordinator.coordinator import Coordinator
from ..core.errors import ConfigError, UsageError
from ..core.layout import Schema
from ..core.progress import report_progress
from ..learning.task_spec import TaskSpec
from ..storage.files import waits_ending_on
from ..storage.folder import database_of, lock_folder
from ..storage.own_files import require_own_folder
from ..strategies.chain import MethodChain, chosen_strategy, histories_for
from .activity import Activity, Awaiting
from .admission import Admission
from .dispatcher import Dispatcher, Stopped
from .evaluation import Evaluator
from .first_model import own_task_of, prepare_task
from .outputs import report_position, write_outputs
from .settings import GivenSettings, adopt, earlier_settings, remember
from .state import ServerState

log = logging.getLogger(__name__)

OUTPUT_SECONDS = 5
# Writing a large model's file takes a while, and must not take more than this part of the time.
_OUTPUT_FRACTION = 0.02


@dataclass(frozen=True, kw_only=True)
class ServerOptions:
    """Says how one server process runs, as opposed to what the federation has agreed on."""

    spec: TaskSpec = field(default_factory=TaskSpec)
    strategy: Strategy | None = None
    """A rule or a method to use in place of those that the configuration names."""
    device: str = "auto"
    """Where the model is measured on the server's own test set."""
    given: GivenSettings | None = None
    """What this start was given, to be remembered for the next."""
    exit_when_done: bool = False
    stop: threading.Event = field(default_factory=threading.Event)
    poll_seconds: float = 1
    """The least pause between two polls of a client."""
    metrics: str | None = None
    """The HOST:PORT on which a gRPC server answers Prometheus."""
    tensorboard: str | Path | None = None
    """The folder in which a gRPC server writes its rounds for TensorBoard."""


class ServerDriver:
    """Runs one federation. It refuses impossible settings at once, and holds its folder inside `with`."""

    durable = True
    clock: Callable[[], float] = staticmethod(time.monotonic)
    """What deadlines are measured by."""

    def __init__(self, config: Config, folder: Path, options: ServerOptions) -> None:
        self.config, self.method = chosen_strategy(config, options.strategy)
        self.folder = folder
        self.options = options
        self.expected_clients = self.config.federation.clients
        self.poll_seconds: float | None = options.poll_seconds
        self.is_done = False
        self._write_again_at = 0.0
        self._reported = False
        self._invited: Callable[[], set[str]] = set
        self._on_rounds: Callable[[], None] = lambda: None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self.hold_folder(stack)
            if not database_of(self.folder, "server").exists():
                ServerState.create(self.folder, self.new_secret(), durable=self.durable)
            self.state = stack.enter_context(ServerState(self.folder, durable=self.durable))
            self.state.folder.recover()
            self._at_start = earlier_settings(self.state), self.state.position()
            self._fix_length_of_schedule()
            self.activity = Activity(self.state)
            with self.state.transaction():
                self.activity.forget_last_process()
                self.adopt_settings()
                remember(self.state, self.options.given or GivenSettings(config=self.config))
            self._opened = stack.pop_all()
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        earlier, position = self._at_start
        with self._opened:
            # Settings with which the server could not even start are not remembered.
            if isinstance(error, UsageError) and self.state.position() == position:
                remember(self.state, earlier)

    def hold_folder(self, stack: ExitStack) -> None:
        require_own_folder(self.folder, "server")
        stack.enter_context(lock_folder(self.folder))
        stack.enter_context(waits_ending_on(self.options.stop))

    def new_secret(self) -> bytes:
        return secrets.token_bytes(32)

    def adopt_settings(self) -> None:
        adopt(self.state, self.config, histories_for(self.config, self.method), fixes_unlearning=False)

    def run(
        self,
        grid: Grid,
        *,
        shares_data_path: bool = False,
        on_model_size: Callable[[int], None] = lambda size: None,
        revoke: Callable[[str], None] = lambda name: None,
        invited: Callable[[], set[str]] = set,
        on_rounds: Callable[[], None] = lambda: None,
    ) -> None:
        """`shares_data_path` tells clients where the data is, which only helps those on this machine.

        `on_rounds` is called whenever a round or its scores have been stored.
        """
        state, config, options = self.state, self.config, self.options
        self._revoke, self._invited, self._on_rounds = revoke, invited, on_rounds
        self.dispatcher = self.new_dispatcher(grid)
        public = config.with_paths(config.data.path if shares_data_path else None)
        has_task = own_task_of(state, options.spec) is not None
        self._admission = Admission(state, self.dispatcher, public, self.poll_seconds, has_task=has_task)
        try:
            runner = prepare_task(state, config, options.spec, options.device, self._schemas_of_first_members)
            self._refuse_unsuitable_method()
            on_model_size(4 * runner.layout.size)
            methods = MethodChain(self.method, state, config, self.dispatcher.send, self.folder)
            self.coordinator = Coordinator(
                methods.context,
                methods,
                self.dispatcher,
                exits_when_done=options.exit_when_done,
                invited=invited,
            )
            self.evaluator = Evaluator(state, self.dispatcher, config, runner)
            del runner  # The evaluator lets it go if it has no test set.
            # A notice rides on any reply, and reaches the coordinator here.
            self.dispatcher.on_status = self.coordinator.heard_from
            self._admission.open_doors(self.coordinator)
            self.loop()
        except Stopped:
            log.info("Stopped. The same command goes on from here.")
            write_outputs(state, report=False)
            on_rounds()

    def new_dispatcher(self, grid: Grid) -> Dispatcher:
        timeout = self.config.federation.round_timeout
        return Dispatcher(grid, timeout, self.options.stop, self.clock, self.activity)

    def loop(self) -> None:
        while not self.is_done:
            self.measure()
            self.attend_to_cases()
            self.train()

    def measure(self) -> None:
        # A member that returns to an unrepaired model trains first.
        if self.state.has_open_case() or not self.state.repair():
            self._measure_if_due(force=False)

    def attend_to_cases(self) -> None:
        self.dispatcher.receive()
        self.perform(self.coordinator.attend_to_cases())

    def train(self) -> None:
        if not self.state.position().latest and self.state.ever_joined() < self.expected_clients:
            self._wait_for_members(self.state.joined())
        else:
            self.perform(self.coordinator.train())

    def perform(self, steps: Iterable[actions.Action]) -> None:
        for action in steps:
            match action:
                case actions.Send():
                    self.dispatcher.send(action)
                case actions.Measure(force):
                    self._measure_if_due(force=force)
                case actions.Refuse(name, why) if name in self.dispatcher.nodes:
                    self.dispatcher.refuse(self.dispatcher.nodes[name], why)
                case actions.Revoke(name):
                    self.dispatcher.nodes.pop(name, None)
                    self._revoke(name)
                case actions.Publish(report):
                    self._reported &= report
                    self.publish(report=report)
                case actions.Played():
                    self._reported = False
                    self.activity.stops_waiting()
                    self._on_rounds()
                    report_position(self.state, self.config.federation.rounds)
                    if time.monotonic() > self._write_again_at:
                        self.publish(report=False)
                case actions.Wait():
                    self.wait(action)
                case actions.Idle():
                    self.activity.stops_waiting()
                    self.idle()
                case actions.Exit():
                    self.is_done = True

    def wait(self, obstacle: actions.Wait) -> None:
        self.announce(obstacle.reason + (" Invite more." if obstacle.lacks_members else ""))
        self.dispatcher.receive(wait=0.5)

    def announce(self, obstacle: str) -> None:
        """Tell the log and `verifi status` why the coming round cannot be played."""
        self.dispatcher.remind(obstacle)
        absent = tuple(sorted(self.dispatcher.absent.intersection(self.state.current_members())))
        purpose = f"round {self.state.position().round + 1}"
        self.activity.waits(Awaiting(purpose=purpose, names=absent, detail=obstacle))

    def publish(self, *, report: bool) -> None:
        began = time.monotonic()
        self._reported &= write_outputs(self.state, report=report)
        cost = 0 if report else time.monotonic() - began
        self._write_again_at = time.monotonic() + max(OUTPUT_SECONDS, cost / _OUTPUT_FRACTION)

    def wind_down(self) -> None:
        self.perform(self.coordinator.wind_down())

    def idle(self) -> None:
        """Training is over and no case is open."""
        if self._measure_if_due(force=True) or not self._reported:
            self._reported = True
            self.publish(report=True)
            if self._reported and not self.options.exit_when_done and not self.state.repair():
                log.info("Training has finished. The server stays up to take notices.")
        # A model file that could not be replaced may still hold a leaver.
        if self.options.exit_when_done and self._reported:
            self.wind_down()
        else:
            self.dispatcher.receive(wait=0.5)

    def _measure_if_due(self, *, force: bool) -> bool:
        if has_measured := self.evaluator.measure_if_due(force=force):
            self._on_rounds()
        return has_measured

    def _refuse_unsuitable_method(self) -> None:
        schema = self.state.schema()
        if self.method.needs_classifier and schema and not schema.classes:
            raise ConfigError(
                f"The method {self.method.name} needs a classifier that VeriFi trains itself.",
                "Set unlearning.method to another, such as unwind or rt.",
            )

    def _fix_length_of_schedule(self) -> None:
        """`federation.rounds` may change, and a replay must repeat the old learning rates."""
        training, stored = self.config.training, self.state.config()
        if training.schedule != "constant" and training.schedule_rounds is None:
            has_begun = stored and (self.state.ever_joined() or self.state.position().latest)
            rounds = (
                stored.training.schedule_rounds if stored and has_begun else self.config.federation.rounds
            )
            training = training.model_copy(update={"schedule_rounds": rounds})
            self.config = self.config.model_copy(update={"training": training})

    def _schemas_of_first_members(self) -> list[Schema]:
        while len(self._admission.schemas()) < self.expected_clients:
            self._wait_for_members(self._admission.schemas().keys())
        self.activity.stops_waiting()
        return [schema for _, schema in sorted(self._admission.schemas().items())]

    def _wait_for_members(self, joined: Set[str]) -> None:
        report_progress("Waiting for clients", len(joined), self.expected_clients)
        names = tuple(sorted(self._invited() - joined))
        count = f"Clients that have joined: {len(joined)} of {self.expected_clients}."
        self.activity.waits(Awaiting(purpose="the start of training", names=names, detail=count))
        self.dispatcher.receive(wait=0.5)
