"""Drives the coordinator from inside a strategy, whose caller owns the loop.

The coordinator's round is a generator. `open_round` runs it up to the point where it sends, and hands those
messages to the caller. `close_round` gives it the replies, and lets it finish. Whatever else a case needs,
such as a replay or rounds after the app's last, is played in between, on the grid.
"""

import logging
import math
import time
from collections.abc import Iterable, Iterator, Sequence, Set
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from flwr.app import Message, MessageType
from flwr.serverapp import Grid

from ..core import actions
from ..core.config import FLOWER_APP, Config
from ..core.coordinator import Coordinator
from ..core.errors import UsageError
from ..core.layout import Vector
from ..core.messages import Farewell, MemberStatus, Poll, Train
from ..core.record import few_of
from ..server.dispatcher import Dispatcher
from ..server.driver import ServerDriver, ServerOptions
from .aggregation import AppMethods, AppRule
from .app import App
from .arrays import read_arrays, vector_of
from .envelope import AppRequest
from .evaluation import AppEvaluator
from .exchange import TrainingExchange
from .folder import app_arrays, app_round_of, put_app_round
from .nodes import AppAdmission, VisibleNodes
from .treatment import StrategySnapshot

log = logging.getLogger(__name__)

_QUIET_ROUNDS = 3
"""A member that has had no message for so many rounds is polled."""


@dataclass
class _Round:
    """Holds a round between the strategy's two calls."""

    app_round: int
    exchange: TrainingExchange
    rest: Iterator[actions.Action] = field(default_factory=lambda: iter(()))


class _OpenEnded(Coordinator):
    """Serves a loop whose last round is not known, and so never says that training has finished."""

    def poll(self) -> Poll:
        return super().poll().model_copy(update={"finished": False})


class AppServer(ServerDriver):
    """Runs the federation of someone's own app. `app_rounds` is the number of its last round, if known."""

    def __init__(
        self, app: App, config: Config, folder: Path, app_rounds: int | None, *, is_sum: bool
    ) -> None:
        self._rule = AppRule(config.federation.aggregation, is_sum=is_sum)
        super().__init__(config, folder, ServerOptions(strategy=self._rule, poll_seconds=math.inf))
        self._app, self.app_rounds = app, app_rounds
        self._round: _Round | None = None
        self._coming_app_round: int | None = None
        self._heard_in: dict[str, int] = {}
        self._is_idle = False
        self._obstacle: actions.Wait | None = None

    def hold_folder(self, stack: ExitStack) -> None:
        """The `Run` does that, since nobody tells a strategy that its caller has finished."""

    def adopt_settings(self) -> None:
        state, stored = self.state, self.state.config()
        if stored and stored.data.source != FLOWER_APP:
            raise UsageError(f"{self.folder} holds a federation of `verifi server`.", "Use a new folder.")
        latest = state.position().latest
        self.played_before = app_round_of(state, latest)
        remaining = (self.app_rounds or 0) - self.played_before
        rounds = latest + remaining if remaining > 0 else (stored or self.config).federation.rounds
        federation = self.config.federation.model_copy(update={"rounds": rounds})
        self.config = self.config.model_copy(update={"federation": federation})
        super().adopt_settings()

    def connect(self, grid: Grid, snapshot: StrategySnapshot) -> None:
        """Once the folder has a first model."""
        state, config = self.state, self.config
        self._snapshot, self._revoke = snapshot, lambda name: None
        self.dispatcher = Dispatcher(grid, config.federation.round_timeout, self.options.stop, self.clock)
        # A mod never sees a type of message for which the app has no function.
        self.dispatcher.message_type = MessageType.TRAIN
        self.dispatcher.on_status = self._heard_from
        self._admission = self._nodes = AppAdmission(
            state, self.dispatcher, config, self.poll_seconds, has_task=True
        )
        methods = AppMethods(self.method, state, config, self.dispatcher.send, self.folder, self._configure)
        self.coordinator = (Coordinator if self.app_rounds else _OpenEnded)(
            methods.context, methods, self.dispatcher, exits_when_done=True
        )
        self._evaluator = self.evaluator = AppEvaluator(
            state, self.dispatcher, config, self._app, self._nodes, self.coordinator.poll
        )
        self._admission.open_doors(self.coordinator)
        if state.ever_joined():
            snapshot.go_on_from(app_arrays(state, state.store.vector("model")))

    def open_round(self, app_round: int) -> list[Message]:
        """The strategy's messages for one of the app's rounds. There are none if an earlier run played it."""
        self._round = None
        if app_round <= self.played_before:
            return []
        self._wait_for_first_members()
        while self._play_extra_rounds(until_idle=False):
            self._coming_app_round = app_round
            try:
                steps = self.coordinator.train()
                for action in steps:
                    if self._round and isinstance(action, actions.Send):
                        self._round.rest = steps
                        self._poll_quiet_members(self._round.exchange.messages.keys())
                        return self._messages_for(action)
                    self.perform([action])
            finally:
                self._coming_app_round = None
            if self._obstacle and self._obstacle.lacks_members:
                break
        return []

    def close_round(self, app_round: int, replies: Iterable[Message]) -> tuple[bool, Any]:
        """Whether the strategy made a model, and its metrics."""
        played, outcome = self._round, (False, None)
        if played:
            outcome = self._aggregate(played, replies)
            absent = set(self.dispatcher.absent)
            # The caller evaluates the model, and goes on to its next round even if this one has failed.
            self.perform(each for each in played.rest if isinstance(each, actions.Publish))
            self.dispatcher.absent = absent
        if app_round >= (self.app_rounds or self.played_before):
            self.settle()
        if time.monotonic() > self._write_again_at or not self.app_rounds:
            self.publish(report=False)
        return outcome

    def has_open_round(self) -> bool:
        return self._round is not None

    def settle(self) -> bool:
        """Play every open case to its end. False if one cannot go on."""
        return self._play_extra_rounds(until_idle=True)

    def finish(self) -> None:
        """After the app's last round: a last chance to leave."""
        self.is_done = False
        while not self.is_done and self.settle():
            self.wind_down()

    def perform(self, steps: Iterable[actions.Action]) -> None:
        for action in steps:
            if not isinstance(action, actions.Send):
                super().perform([action])
            elif played := self._round:
                messages, grid = self._messages_for(action), self.dispatcher.grid
                self._aggregate(
                    played, grid.send_and_receive(messages, timeout=self._app.timeout) if messages else ()
                )
            # A node outlives the run, and needs no farewell.
            elif not any(isinstance(task, Farewell) for task, _ in action.tasks.values()):
                self.dispatcher.send(action)

    def wait(self, obstacle: actions.Wait) -> None:
        self._obstacle = obstacle
        self._poll(self.dispatcher.absent)
        self.dispatcher.remind(obstacle.reason)
        self.dispatcher.receive(wait=0 if obstacle.lacks_members else 0.5)

    def idle(self) -> None:
        self._is_idle = True

    def _wait_for_first_members(self) -> None:
        while not self.state.position().latest and self.state.ever_joined() < self.expected_clients:
            self._nodes.admit_newcomers()
            if self.state.ever_joined() < self.expected_clients:
                self._nodes.require_room_for(self.expected_clients)
                self._wait_for_members(self.state.ever_joined())

    def _play_extra_rounds(self, *, until_idle: bool) -> bool:
        """Or else until any replay has caught up. False if that has waited in vain for a whole deadline."""
        self._is_idle, deadline = False, math.inf
        while not self._is_idle:
            self._nodes.admit_newcomers()
            self.perform(self.coordinator.attend_to_cases())
            before, self._obstacle = self.state.position(), None
            self.coordinator.last_planned_round = before.latest + (not until_idle)
            if not (until_idle or before.replaying):
                break
            self.perform(self.coordinator.train())
            if self.state.position() != before:
                deadline = math.inf
            elif self._obstacle:
                deadline = min(deadline, self.clock() + self.dispatcher.timeout)
                if self._obstacle.lacks_members or self.clock() > deadline:
                    self._warn_of_open_cases(self._obstacle)
                    return False
        return True

    def _warn_of_open_cases(self, obstacle: actions.Wait) -> None:
        leavers = [case.name for case in self.state.cases() if case.is_open]
        holds = f" The model still holds {few_of(leavers)}." if leavers else ""
        log.warning("%s%s A later run on the same folder goes on from here.", obstacle.reason, holds)

    def _configure(self, number: int, model: Vector, cohort: Sequence[str]) -> dict[str, Vector] | None:
        """Has the strategy sample among the `cohort`, which is every member that may train."""
        state, dispatcher = self.state, self.dispatcher
        if cohort and not dispatcher.connected & set(cohort):
            dispatcher.absent |= set(cohort)
            return None
        position, layout = state.position(), state.layout()
        assert layout
        if not position.replaying:
            put_app_round(state, number, self._coming_app_round or app_round_of(state, position.latest) or 1)
        app_round, arrays = app_round_of(state, number), app_arrays(state, model)
        given = vector_of(read_arrays(arrays), layout)
        if position.generation and number == 1:
            self._snapshot.restore(arrays)
        nodes = VisibleNodes(state, dispatcher, self._nodes, number, cohort)
        messages = self._app.configure_train(app_round, arrays, dispatcher.grid, nodes) if cohort else ()
        exchange = TrainingExchange(nodes.readdressed(messages), self._heard_from, given, layout)
        self._round = _Round(app_round, exchange)
        return exchange.models

    def _messages_for(self, send: actions.Send) -> list[Message]:
        assert self._round
        self._round.exchange.send = send
        for task, _ in send.tasks.values():
            assert isinstance(task, Train)
            return self._round.exchange.with_request(AppRequest(task=task, weighted_by=self._app.weighted_by))
        return []

    def _aggregate(self, played: _Round, replies: Iterable[Message]) -> tuple[bool, Any]:
        exchange, self._round = played.exchange, None
        passed = exchange.for_the_strategy(replies)
        if exchange.faults and not exchange.updated and not self.state.position().latest:
            raise UsageError(f"The first round has no update. {exchange.faults[0]}")
        arrays, metrics = (
            self._app.aggregate_train(played.app_round, passed) if exchange.messages else (None, None)
        )
        self._rule.take(None if arrays is None else exchange.aggregate_of(arrays))
        return arrays is not None, metrics

    def _heard_from(self, status: MemberStatus) -> None:
        self._heard_in[status.name] = self.state.position().latest
        self.coordinator.heard_from(status)

    def _poll_quiet_members(self, cohort: Set[str]) -> None:
        """No more than there are in the cohort, so that polls stay cheap beside training."""
        latest = self.state.position().latest
        since = {name: self._heard_in.setdefault(name, latest) for name in self.dispatcher.connected - cohort}
        quiet = sorted((when, name) for name, when in since.items() if when <= latest - _QUIET_ROUNDS)
        self._poll(name for _, name in quiet[: len(cohort)])

    def _poll(self, names: Iterable[str]) -> None:
        """Without waiting for the answers."""
        nodes, poll = self.dispatcher.nodes, self.coordinator.poll()
        for name in sorted(nodes.keys() & set(names)):
            if not self.dispatcher.awaits_reply_of(name):
                self.dispatcher.post(nodes[name], poll, None, lambda *_: None, name)
