"""Runs the coordinator on a server's folder, and carries its actions to any Flower `Grid`."""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Set
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from ..core.config import Config
from ..core.coordinator import actions
from ..core.coordinator.coordinator import Coordinator
from ..core.errors import ConfigError, UsageError
from ..core.layout import Layout, Schema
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
from .migration import drop_earlier_proofs_books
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
    poll_seconds: float | None = 1
    """The least pause between two polls of a client. None if every notice is announced."""
    metrics: str | None = None
    """The HOST:PORT on which a gRPC server answers Prometheus."""
    tensorboard: str | Path | None = None
    """The folder in which a gRPC server writes its rounds for TensorBoard."""
    first_members: int | None = None
    """How many must join before training starts. By default `federation.clients`."""
    clock: Callable[[], float] = time.monotonic
    """What deadlines are measured by."""
    secret: bytes | None = None
    """For a new folder. By default it comes from the operating system."""
    durable: bool = True
    takes_lock: bool = True
    """False if the caller holds the folder's."""
    writes_report: bool = True
    also_keep: tuple[str, ...] = ()
    """Keep the histories of these methods too, so that copies of the folder can go on with any of them."""
    recovers: bool = True
    """False shows a method as it is: every round trains, and none is added to repair the model."""
    keeps_settings: bool = False
    """Once there has been a case, refuse other settings for unlearning."""


class ServerDriver:
    """Runs one federation. It refuses impossible settings at once, and holds its folder inside `with`.

    `run` is the whole of a server. A runtime that differs takes the coordinator's loop, handles some of its
    actions itself, and gives the rest to `perform`.
    """

    def __init__(self, config: Config, folder: Path, options: ServerOptions) -> None:
        self.config, self.method = chosen_strategy(config, options.strategy)
        self.folder, self.options = folder, options
        self.first_members = options.first_members or self.config.federation.clients
        self._write_again_at = 0.0
        self._reported = False
        self._revoke: Callable[[str], None] = lambda name: None
        self._invited: Callable[[], set[str]] = set
        self._on_rounds: Callable[[], None] = lambda: None

    def __enter__(self) -> Self:
        folder, options = self.folder, self.options
        with ExitStack() as stack:
            if options.takes_lock:
                require_own_folder(folder, "server")
                stack.enter_context(lock_folder(folder))
                stack.enter_context(waits_ending_on(options.stop))
            if not database_of(folder, "server").exists():
                ServerState.create(folder, options.secret or secrets.token_bytes(32), durable=options.durable)
            self.state = stack.enter_context(ServerState(folder, durable=options.durable))
            self.state.folder.recover()
            self._at_start = earlier_settings(self.state), self.state.position()
            self._fix_length_of_schedule()
            self.activity = Activity(self.state)
            with self.state.transaction():
                self.activity.forget_last_process()
                drop_earlier_proofs_books(self.state)
                is_fixed = options.keeps_settings and bool(self.state.cases(settled_too=True))
                histories = histories_for(self.config, self.method, options.also_keep)
                adopt(self.state, self.config, histories, fixes_unlearning=is_fixed)
                remember(self.state, self.options.given or GivenSettings(config=self.config))
            self._opened = stack.pop_all()
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        earlier, position = self._at_start
        with self._opened:
            # Settings with which the server could not even start are not remembered.
            if isinstance(error, UsageError) and self.state.position() == position:
                remember(self.state, earlier)

    def run(
        self,
        grid: Grid,
        *,
        shares_data_path: bool = False,
        on_model_size: Callable[[int], None] = lambda size: None,
        revoke: Callable[[str], None] = lambda name: None,
        invited: Callable[[], set[str]] = set,
        on_rounds: Callable[[], None] = lambda: None,
        follow: Callable[["ServerDriver"], None] | None = None,
    ) -> None:
        """`shares_data_path` tells clients where the data is, which only helps those on this machine.

        `on_rounds` is called whenever a round or its scores have been stored. `follow` takes the loop.
        """
        state, config, options = self.state, self.config, self.options
        self._revoke, self._invited, self._on_rounds = revoke, invited, on_rounds
        self.connect(grid)
        public = config.with_paths(config.data.path if shares_data_path else None)
        has_task = own_task_of(state, options.spec) is not None
        self._admission = Admission(state, self.dispatcher, public, options.poll_seconds, has_task=has_task)
        try:
            score = prepare_task(state, config, options.spec, options.device, self._schemas_of_first_members)
            self._refuse_unsuitable_method()
            on_model_size(4 * state.store.required("layout", Layout).size)
            self.begin(MethodChain(self.method, state, config, self.dispatcher.send), self._admission)
            self.evaluator = Evaluator(state, self.dispatcher, config, score)
            del score  # The evaluator lets it go if it has no test set.
            (follow or ServerDriver._serve)(self)
        except Stopped:
            log.info("Stopped. The same command goes on from here.")
            write_outputs(state, report=False)
            on_rounds()

    def connect(self, grid: Grid) -> None:
        timeout, options = self.config.federation.round_timeout, self.options
        self.dispatcher = Dispatcher(grid, timeout, options.stop, options.clock, self.activity)

    def begin(self, methods: MethodChain, admission: Admission, **parts: Any) -> None:
        """Once the folder has a first model. `parts` are the runtime's own arguments of the coordinator."""
        self.coordinator = Coordinator(
            methods.loop,
            methods,
            self.dispatcher,
            first_members=self.first_members,
            exits_when_done=self.options.exit_when_done,
            invited=self._invited,
            **(parts if self.options.recovers else parts | {"score": None}),
        )
        # A notice rides on any reply, and reaches the coordinator here.
        self.dispatcher.on_status = self.coordinator.heard_from
        admission.open_doors(self.coordinator)

    def perform(self, action: actions.Action) -> None:
        match action:
            case actions.Send():
                self.dispatcher.send(action)
            case actions.Listen():
                self.measure_between_rounds()
                self.dispatcher.receive()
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
                self.publish_now_and_then()
            case actions.Wait(reason, _, lacks_members):
                self.announce(reason + (" Invite more." if lacks_members else ""))
                self.dispatcher.receive(wait=0.5)
            case actions.AwaitMembers():
                self._wait_for_members(self.state.joined())

    def measure_between_rounds(self) -> None:
        # A member that returns to an unrepaired model trains first.
        if self.state.has_open_case() or not self.state.repair():
            self._measure_if_due(force=False)

    def wind_down(self) -> bool:
        """Give everyone a last chance to leave. True if nobody took it."""
        for action in self.coordinator.wind_down():
            if isinstance(action, actions.Exit):
                return True
            self.perform(action)
        return False

    def announce(self, obstacle: str) -> None:
        """Tell the log and `verifi status` why the coming round cannot be played."""
        self.dispatcher.remind(obstacle)
        absent = tuple(sorted(self.dispatcher.absent.intersection(self.state.current_members())))
        purpose = f"round {self.state.position().round + 1}"
        self.activity.waits(Awaiting(purpose=purpose, names=absent, detail=obstacle))

    def publish(self, *, report: bool) -> None:
        began = time.monotonic()
        self._reported &= write_outputs(self.state, report=report and self.options.writes_report)
        cost = 0 if report else time.monotonic() - began
        self._write_again_at = time.monotonic() + max(OUTPUT_SECONDS, cost / _OUTPUT_FRACTION)

    def publish_now_and_then(self) -> None:
        if time.monotonic() > self._write_again_at:
            self.publish(report=False)

    def idle(self) -> bool:
        """Training is over and no case is open. True if the server is to exit."""
        self.activity.stops_waiting()
        if self._measure_if_due(force=True) or not self._reported:
            self._reported = True
            self.publish(report=True)
            if self._reported and not self.options.exit_when_done and not self.state.repair():
                log.info("Training has finished. The server stays up to take notices.")
        # A model file that could not be replaced may still hold a leaver.
        if not (may_exit := self.options.exit_when_done and self._reported):
            self.dispatcher.receive(wait=0.5)
        return may_exit

    def _serve(self) -> None:
        for action in self.coordinator.loop():
            if not isinstance(action, actions.Idle):
                self.perform(action)
            elif self.idle() and self.wind_down():
                self.dispatcher.send(self.coordinator.farewell())
                return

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
        while len(self._admission.schemas()) < self.first_members:
            self._wait_for_members(self._admission.schemas().keys())
        self.activity.stops_waiting()
        return [schema for _, schema in sorted(self._admission.schemas().items())]

    def _wait_for_members(self, joined: Set[str]) -> None:
        report_progress("Waiting for clients", len(joined), self.first_members, is_wait=True)
        names = tuple(sorted(self._invited() - joined))
        count = f"Clients that have joined: {len(joined)} of {self.first_members}."
        self.activity.waits(Awaiting(purpose="the start of training", names=names, detail=count))
        self.dispatcher.receive(wait=0.5)
