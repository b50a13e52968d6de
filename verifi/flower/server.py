"""Follows the coordinator's loop from inside a strategy, whose caller owns the app's rounds.

`open_round` follows the loop until one of those rounds is to be sent, and hands its messages to the caller.
`close_round` gives the round their replies, and lets it finish. Whatever else a case needs, such as a replay
or rounds after the app's last, is played in between, on the grid.
"""

import logging
import math
import time
from collections.abc import Iterable, Iterator
from itertools import takewhile
from pathlib import Path
from weakref import WeakKeyDictionary

from flwr.app import Message, MessageType
from flwr.serverapp import Grid

from ..core.config import Config
from ..core.coordinator import actions
from ..core.layout import Vector
from ..core.record import few_of
from ..server.driver import ServerDriver, ServerOptions
from ..strategies.chain import MethodChain
from .aggregation import AppRule
from .app import App
from .evaluation import AppEvaluation
from .nodes import Nodes
from .plan import Plan
from .snapshot import Snapshot
from .training import Outcome, StrategyRounds

log = logging.getLogger(__name__)

# An app that trains in phases has a server for each, and a reply that is late for one comes in the next.
_late_on: WeakKeyDictionary[Grid, dict[str, str | None]] = WeakKeyDictionary()


class AppServer:
    """Runs the federation of someone's own app, on a folder whose lock the caller holds."""

    def __init__(self, app: App, config: Config, folder: Path, plan: Plan) -> None:
        self._app, self._plan, self._rule = app, plan, AppRule(config.federation.aggregation)
        options = ServerOptions(strategy=self._rule, exit_when_done=True, takes_lock=False)
        self.driver = ServerDriver(config, folder, options)
        self._loop: Iterator[actions.Action] = iter(())
        self._gives_up_at = math.inf

    def connect(self, grid: Grid, snapshot: Snapshot, ignored_initial: Vector | None) -> None:
        """Once the driver has opened the folder, and that has a first model."""
        driver, app, rule = self.driver, self._app, self._rule
        driver.connect(grid)
        state, config, dispatcher = driver.state, driver.config, driver.dispatcher
        dispatcher.late = _late_on.setdefault(grid, {})
        # A mod never sees a type of message for which the app has no function.
        dispatcher.message_type = MessageType.TRAIN
        self._nodes = nodes = Nodes(state, dispatcher, config)
        self.rounds = rounds = StrategyRounds(
            state, app, nodes, driver.activity, rule, snapshot, ignored_initial
        )
        self.evaluation = AppEvaluation(config, app, nodes)
        methods = MethodChain(driver.method, state, config, dispatcher.send, guard=rule)
        rule.loop, driver.evaluator = methods.loop, self.evaluation.evaluator
        is_open_ended = self._plan.last is None
        driver.begin(
            methods,
            nodes.admission,
            sample=rounds.sample,
            collect=rounds.collect,
            is_open_ended=is_open_ended,
        )
        nodes.coordinator, dispatcher.on_status = driver.coordinator, nodes.heard_from

    def open_round(self, app_round: int) -> list[Message]:
        """The strategy's messages for one of the app's rounds. There are none if an earlier run played it."""
        # A loop of the app's own may skip the aggregation of a round that nobody answered.
        self.rounds.give_up_on_others([])
        return self.rounds.messages if not self._plan.is_played(app_round) and self._follow(app_round) else []

    def close_round(self, app_round: int, replies: Iterable[Message]) -> Outcome:
        driver, outcome = self.driver, Outcome()
        if self.rounds.exchange:
            self.rounds.replies, absent = replies, set(driver.dispatcher.absent)
            # The caller evaluates the model, and goes on to its next round even if this one has failed.
            for action in takewhile(lambda action: not isinstance(action, actions.Listen), self._loop):
                if isinstance(action, actions.Publish):
                    driver.perform(action)
            driver.dispatcher.absent, outcome = absent, self.rounds.outcome
        if self._plan.may_be_last(app_round):
            self.end_cases()
        driver.publish(report=False) if self._plan.last is None else driver.publish_now_and_then()
        return outcome

    def end_cases(self) -> bool:
        """Play every open case to its end. False if one cannot go on."""
        return self._follow(None)

    def take_last_notices(self) -> None:
        """A node outlives the run, and gets no farewell."""
        while self.end_cases() and not self.driver.wind_down():
            pass

    def _follow(self, app_round: int | None) -> bool:
        """Until this round of the app's is to be sent or, with None, all is done. False if it is stuck."""
        driver, nodes, state = self.driver, self._nodes, self.driver.state
        self.rounds.app_round = app_round
        driver.coordinator.last_planned_round = state.position().latest + 1 if app_round else 0
        self._loop = driver.coordinator.loop()
        for action in self._loop:
            match action:
                case actions.HandOver() | actions.Idle():
                    if not app_round:
                        driver.activity.stops_waiting()
                    return True
                case actions.Listen():
                    nodes.admit_newcomers()
                case actions.AwaitMembers():
                    if not app_round:
                        return True
                    nodes.require_room_for(driver.first_members)
                    driver.perform(action)
                case actions.Wait(reason, _, lacks_members):
                    nodes.poll(driver.dispatcher.absent)
                    driver.announce(reason)
                    driver.dispatcher.receive(wait=0 if lacks_members else 0.5)
                    # The app's own round waits for members as long as Flower would.
                    if (
                        lacks_members
                        if app_round and not state.position().replaying
                        else self._gives_up(action)
                    ):
                        return False
                case _:
                    if isinstance(action, actions.Played):
                        self._gives_up_at = math.inf
                    driver.perform(action)
        raise AssertionError("The loop never ends.")

    def _gives_up(self, obstacle: actions.Wait) -> bool:
        """Once nothing has moved for a whole deadline."""
        self._gives_up_at = min(self._gives_up_at, time.monotonic() + self.driver.dispatcher.timeout)
        if not obstacle.lacks_members and time.monotonic() < self._gives_up_at:
            return False
        leavers = [case.name for case in self.driver.state.cases() if case.is_open]
        holds = f" The model still holds {few_of(leavers)}." if leavers else ""
        self.driver.activity.stops_waiting()
        log.warning("%s%s A later run on the same folder goes on from here.", obstacle.reason, holds)
        return True
