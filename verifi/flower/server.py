"""Drives the coordinator from inside a strategy, whose caller owns the loop.

The coordinator's round is a generator. `open_round` runs it up to the point where it sends, and hands those
messages to the caller. `close_round` gives it the replies, and lets it finish. Whatever else a case needs,
such as a replay or rounds after the app's last, is played in between, on the grid.
"""

import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from weakref import WeakKeyDictionary

from flwr.app import Message, MessageType
from flwr.serverapp import Grid

from ..core.config import FLOWER_APP, Config
from ..core.coordinator import actions
from ..core.coordinator.coordinator import Coordinator
from ..core.errors import UsageError
from ..core.layout import Vector
from ..core.messages import Farewell, Poll
from ..core.record import few_of
from ..server.activity import Awaiting
from ..server.driver import ServerDriver, ServerOptions
from .aggregation import AppMethods, AppRule
from .app import App
from .evaluation import AppEvaluator
from .folder import app_round_of
from .nodes import AppAdmission
from .plan import Plan
from .snapshot import Snapshot
from .training import Outcome, StrategyRounds

log = logging.getLogger(__name__)

# An app that trains in phases has a server for each, and a reply that is late for one comes in the next.
_late_on: WeakKeyDictionary[Grid, dict[str, str | None]] = WeakKeyDictionary()


class _OpenEnded(Coordinator):
    """Serves a loop whose last round is not known, and so never says that training has finished."""

    def poll(self) -> Poll:
        return super().poll().model_copy(update={"finished": False})


class AppServer(ServerDriver):
    """Runs the federation of someone's own app."""

    evaluator: AppEvaluator
    _admission: AppAdmission

    def __init__(
        self, app: App, config: Config, folder: Path, last_round: int | None, *, resumes: bool
    ) -> None:
        """Unless it `resumes`, the app's rounds are new ones, whatever earlier runs have played."""
        self._rule = AppRule(config.federation.aggregation)
        super().__init__(config, folder, ServerOptions(strategy=self._rule))
        self._app, self._resumes, self.plan = app, resumes, Plan(last_round)
        self._rest_of_round: Iterator[actions.Action] = iter(())
        self._is_idle = False
        self._obstacle: actions.Wait | None = None
        self._gives_up_at = math.inf

    def hold_folder(self, stack: ExitStack) -> None:
        """The `Run` does that, since nobody tells a strategy that its caller has finished."""

    def adopt_settings(self) -> None:
        stored, latest = self.state.config(), self.state.position().latest
        if stored and stored.data.source != FLOWER_APP:
            raise UsageError(f"{self.folder} holds a federation of `verifi server`.", "Use a new folder.")
        self.plan = Plan(self.plan.last, app_round_of(self.state, latest) if self._resumes else 0)
        rounds = (
            latest + self.plan.remaining if self.plan.remaining else (stored or self.config).federation.rounds
        )
        federation = self.config.federation.model_copy(update={"rounds": rounds})
        defaults = self.plan.case_length()
        if stored and self.state.is_busy():
            defaults = stored.unlearning.model_dump(include={"slices", "checking_rounds"})
        given = self.config.unlearning
        unlearning = given.model_copy(
            update={key: defaults[key] for key in defaults.keys() - given.model_fields_set}
        )
        self.config = self.config.model_copy(update={"federation": federation, "unlearning": unlearning})
        super().adopt_settings()

    def connect(self, grid: Grid, snapshot: Snapshot, initial: Vector | None) -> None:
        """Once the folder has a first model."""
        state, config, app = self.state, self.config, self._app
        self._revoke = lambda name: None
        self.dispatcher = dispatcher = self.new_dispatcher(grid)
        dispatcher.late = _late_on.setdefault(grid, {})
        # A mod never sees a type of message for which the app has no function.
        dispatcher.message_type = MessageType.TRAIN
        self._admission = AppAdmission(state, dispatcher, config)
        ignored = initial if state.position().round and self._resumes else None
        self.rounds = StrategyRounds(state, app, self._admission, self._rule, snapshot, ignored)
        methods = AppMethods(self.method, state, config, dispatcher.send, self.folder, self.rounds.configure)
        kind = _OpenEnded if self.plan.last is None else Coordinator
        self.coordinator = kind(methods.context, methods, dispatcher, exits_when_done=True)
        self.evaluator = AppEvaluator(state, dispatcher, config, app, self._admission, self.coordinator.poll)
        self._admission.open_doors(self.coordinator)

    def open_round(self, app_round: int) -> list[Message]:
        """The strategy's messages for one of the app's rounds. There are none if an earlier run played it."""
        # A loop of the app's own may skip the aggregation of a round that nobody answered.
        self._give_up_on_others([])
        self.rounds.exchange = None
        if self.plan.is_played(app_round):
            return []
        self._wait_for_first_members()
        while self._play_until(lambda: not self.state.position().replaying, planned=1):
            self.rounds.app_round, self._obstacle = app_round, None
            try:
                self._rest_of_round = self.coordinator.train()
                for action in self._rest_of_round:
                    if isinstance(action, actions.Send) and self.rounds.exchange:
                        self._admission.poll_quiet_members(action.tasks.keys())
                        return self._messages_for(action)
                    self.perform([action])
            finally:
                self.rounds.app_round = None
            if self._obstacle and self._obstacle.lacks_members:
                break
        return []

    def close_round(self, app_round: int, replies: Iterable[Message]) -> Outcome:
        outcome = Outcome()
        if self.rounds.exchange:
            self.activity.stops_waiting()
            outcome, absent = self._aggregate(replies), set(self.dispatcher.absent)
            # The caller evaluates the model, and goes on to its next round even if this one has failed.
            self.perform(each for each in self._rest_of_round if isinstance(each, actions.Publish))
            self.dispatcher.absent = absent
        if self.plan.may_be_last(app_round):
            self.end_cases()
        if self.plan.last is None or time.monotonic() > self._write_again_at:
            self.publish(report=False)
        return outcome

    def end_cases(self) -> bool:
        """Play every open case to its end. False if one cannot go on."""
        self._is_idle = False
        return self._play_until(lambda: self._is_idle, planned=0)

    def take_last_notices(self) -> None:
        self.is_done = False
        while not self.is_done and self.end_cases():
            self.wind_down()

    def perform(self, steps: Iterable[actions.Action]) -> None:
        for action in steps:
            if not isinstance(action, actions.Send):
                super().perform([action])
            elif self.rounds.exchange:
                if not self._play_extra_round(action):
                    return
            # A node outlives the run, and needs no farewell.
            elif not any(isinstance(task, Farewell) for task, _ in action.tasks.values()):
                self.dispatcher.send(action)

    def wait(self, obstacle: actions.Wait) -> None:
        self._obstacle = obstacle
        self._admission.poll(self.dispatcher.absent)
        self.announce(obstacle.reason)
        self.dispatcher.receive(wait=0 if obstacle.lacks_members else 0.5)

    def idle(self) -> None:
        self._is_idle = True

    def _wait_for_first_members(self) -> None:
        while not self.state.position().latest and self.state.ever_joined() < self.expected_clients:
            self._admission.admit_newcomers()
            if self.state.ever_joined() < self.expected_clients:
                self._admission.require_room_for(self.expected_clients)
                self._wait_for_members(self.state.joined())

    def _play_until(self, is_done: Callable[[], bool], *, planned: int) -> bool:
        """`planned` rounds of the app's follow. False if nothing has moved for a whole deadline."""
        while True:
            self._admission.admit_newcomers()
            self.perform(self.coordinator.attend_to_cases())
            before, self._obstacle = self.state.position(), None
            self.coordinator.last_planned_round = before.latest + planned
            if not is_done():
                self.perform(self.coordinator.train())
            if self.state.position() != before:
                self._gives_up_at = math.inf
            elif self._obstacle and self._gives_up(self._obstacle):
                return False
            elif is_done():
                return True

    def _gives_up(self, obstacle: actions.Wait) -> bool:
        self._gives_up_at = min(self._gives_up_at, self.clock() + self.dispatcher.timeout)
        if not obstacle.lacks_members and self.clock() < self._gives_up_at:
            return False
        leavers = [case.name for case in self.state.cases() if case.is_open]
        holds = f" The model still holds {few_of(leavers)}." if leavers else ""
        self.activity.stops_waiting()
        log.warning("%s%s A later run on the same folder goes on from here.", obstacle.reason, holds)
        return True

    def _messages_for(self, send: actions.Send) -> list[Message]:
        """Flower hands over all their replies at once, and until then none of this code runs."""
        if names := tuple(sorted(send.tasks)):
            detail = "Flower does not tell which of them have answered."
            self.activity.waits(Awaiting(purpose=send.purpose, names=names, detail=detail), at_once=True)
        return self.rounds.messages_for(send)

    def _aggregate(self, replies: Iterable[Message]) -> Outcome:
        self._give_up_on_others(replies := list(replies))
        return self.rounds.aggregate(replies)

    def _give_up_on_others(self, replies: list[Message]) -> None:
        if self.rounds.exchange:
            self.dispatcher.drop_when_they_come(self.rounds.exchange.unanswered(replies))

    def _play_extra_round(self, send: actions.Send) -> bool:
        """False if it must not be stored."""
        messages = self._messages_for(send)
        replies = (
            self.dispatcher.grid.send_and_receive(messages, timeout=self._app.timeout) if messages else ()
        )
        self.activity.stops_waiting()
        if self.rounds.is_lost_in_replay(self._aggregate(replies)):
            number = self.state.position().round + 1
            reason = f"The strategy made no model of the {len(messages)} nodes in replayed round {number}."
            self.wait(actions.Wait(reason, is_stuck=True, lacks_members=False))
            return False
        return True
