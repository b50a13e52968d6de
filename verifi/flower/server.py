"""One run of a wrapped app. It follows the coordinator's loop, though the app's loop is the one that calls.

`configure_train` follows it until one of the app's rounds is to be sent, and returns that round's messages.
`aggregate_train` gives the round their replies, and lets it finish. Whatever else a case needs, such as a
replay or rounds after the app's last, is played in between, on the grid.
"""

import logging
import math
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import reduce
from itertools import takewhile
from statistics import median_low
from typing import Any

from flwr.app import ArrayRecord, Message
from flwr.serverapp import Grid

from ..core.coordinator import actions
from ..core.coordinator.stalls import is_stalled, waiting_warning
from ..core.errors import StateError, UsageError
from ..core.layout import Vector
from ..core.lifecycle import Position
from ..core.record import few_of
from ..core.summary import UNREPAIRED
from ..server.driver import ServerDriver, ServerOptions
from ..storage.folder import lock_folder
from ..strategies.chain import MethodChain
from .aggregation import AppRule
from .evaluation import Evaluation
from .folder import app_arrays, keep_first_model, planned
from .memory import Memory
from .nodes import Nodes
from .result import AddedRound
from .setup import Setup
from .training import Training
from .treatment import SECURE_AGGREGATION

log = logging.getLogger(__name__)


class Run:
    """Holds the server's folder from a wrapper's first call to its last, and hands the app its models.

    Where the last call is not known, it holds the folder only during each call.
    """

    def __init__(
        self, setup: Setup, grid: Grid, initial: ArrayRecord | None, last: int | None, before: "Run | None"
    ) -> None:
        """Without `initial` arrays, the folder must have a first model."""
        self._setup, self._rule = setup, AppRule(setup.config.federation.aggregation, setup.treatment)
        self.last = last = setup.last_round if last is None else last
        """The app's last round. None in a loop of the user's own."""
        self._latest = None if initial is None else _checksum(initial)
        self._known = {self._latest}
        self._lock, self._opened, self.is_closed = ExitStack(), ExitStack(), False
        self._left_at: Position | None = None
        self._loop: Iterator[actions.Action] = iter(())
        self._gives_up_at, self._highest = math.inf, 0
        # An app that trains in phases starts each with the last one's result, and counts its rounds anew.
        resumes = not before or before._latest != self._latest
        if before:
            before.close()
        with self._turn(), ExitStack() as opened:
            self._lock.enter_context(lock_folder(setup.folder))
            config, self._played = planned(setup.config, setup.folder, last, resumes=resumes)
            self.only_takes_notices = last is not None and last <= self._played
            options = ServerOptions(strategy=self._rule, exit_when_done=True, takes_lock=False)
            self._driver = opened.enter_context(ServerDriver(config, setup.folder, options))
            self._state = state = self._driver.state
            self.has_stored_model = state.layout() is not None
            first = None if initial is None else keep_first_model(state, initial, *setup.patterns)
            setup.announce(self._played, self.only_takes_notices, state.other_arrays())
            self._connect(grid, first if state.position().round and resumes else None, resumes=resumes)
            self._opened = opened.pop_all()

    def hand_over(self) -> ArrayRecord:
        """The published model, which the app may then bring to its next round."""
        arrays = app_arrays(self._state, self._state.published())
        self._latest = _checksum(arrays)
        self._known.add(self._latest)
        return arrays

    def hand_over_if_changed(self) -> ArrayRecord | None:
        before, arrays = self._latest, self.hand_over()
        return None if self._latest == before else arrays

    def configure_train(self, app_round: int, arrays: ArrayRecord) -> list[Message]:
        with self._turn():
            if _checksum(arrays) not in self._known:
                raise UsageError(
                    f"The model of round {app_round} is not the one that VeriFi returned.",
                    "Make Unlearning the outermost strategy, and change the model only inside it.",
                )
            training, self._highest = self._training, max(self._highest, app_round)
            # A loop of the app's own may skip the aggregation of a round that nobody answered.
            if training.exchange:
                training.exchange.close([])
            training.exchange = None
            if app_round > self._played:
                self._follow(app_round)
            return training.exchange.messages if training.exchange else []

    def aggregate_train(self, app_round: int, replies: Iterable[Message]) -> tuple[ArrayRecord | None, Any]:
        driver, last, has_model, metrics = self._driver, self.last, False, None
        with self._turn():
            if self._is_skipped(app_round):
                return self.hand_over_if_changed() if app_round == 1 else None, None
            if self._training.exchange:
                self._training.replies, absent = replies, set(driver.dispatcher.absent)
                # The caller evaluates the model, and goes on to its next round even if this one has failed.
                for action in takewhile(lambda action: not isinstance(action, actions.Listen), self._loop):
                    if isinstance(action, actions.Publish | actions.Send):
                        driver.perform(action)
                driver.dispatcher.absent = absent
                has_model, metrics = self._rule.result is not None, self._training.metrics
                self._memory.save()
            if last is None or app_round >= last:
                self._follow(None)
            driver.publish(report=False) if last is None else driver.publish_now_and_then()
            return self.hand_over() if has_model else self.hand_over_if_changed(), metrics

    def configure_evaluate(self, app_round: int, arrays: ArrayRecord) -> list[Message]:
        with self._turn():
            return [] if self._is_skipped(app_round) else self._evaluation.configure(app_round, arrays)

    def aggregate_evaluate(self, app_round: int, replies: Iterable[Message]) -> Any:
        if self._is_skipped(app_round):
            return None
        with self._turn():
            evaluation = self._evaluation.aggregate(app_round, replies)
            self._memory.save()
            return self._noted(evaluation, on_server=False)

    def evaluate(self, app_round: int, arrays: ArrayRecord) -> Any:
        """On the server, if the app does that."""
        if self._is_skipped(app_round) or not self._setup.evaluate_fn:
            return None
        with self._turn():
            if self._training.exchange:
                cause, fix = SECURE_AGGREGATION
                raise UsageError(f"Round {app_round} never reached aggregate_fit. {cause}", fix)
            evaluation = self._setup.evaluate_fn(app_round, arrays)
            return self._noted(evaluation, on_server=True) if app_round else evaluation

    def evaluate_again(self, arrays: ArrayRecord) -> tuple[int, Any, Any]:
        """The app's last round, and this model's figures from the nodes and from the server."""
        last, grid = self._highest, self._driver.dispatcher.grid
        replies = grid.send_and_receive(self.configure_evaluate(last, arrays), timeout=self._setup.timeout)
        return last, self.aggregate_evaluate(last, replies), self.evaluate(last, arrays)

    def end_cases(self) -> None:
        with self._turn():
            self._follow(None)

    def take_last_notices(self) -> None:
        """Poll every member once more, and end every case. A node outlives the run, and gets no farewell."""
        with self._turn():
            while self._follow(None) and not self._driver.wind_down():
                pass

    def finish(self) -> tuple[dict[int, AddedRound], bool]:
        """Write the outputs, and close. Gives the added rounds, and whether the model is unrepaired."""
        with self._turn():
            self._memory.save()
            self._driver.publish(report=True)
            state, first = self._state, max(self.last or 0, self._highest) + 1
            if is_unrepaired := state.repair() is not None:
                why = waiting_warning(state) if is_stalled(state) else f"The model {UNREPAIRED}."
                log.warning("%s Run the app again on the same folders.", why)
            if self._highest and not any(each.updates for each in state.history()):
                log.warning("The model is untrained: in no round did a node that the strategy chose answer.")
        self.close()
        return dict(enumerate(self._training.added, first)), is_unrepaired

    def close(self) -> None:
        self.is_closed = True
        self._opened.close()
        self._lock.close()

    @contextmanager
    def _turn(self) -> Iterator[None]:
        try:
            if self._left_at:
                self._lock.enter_context(lock_folder(self._setup.folder))
                if self._left_at != self._state.position():
                    raise StateError(f"Another run has used {self._setup.folder}.", "Run one at a time.")
            yield
        except BaseException:
            self.close()
            raise
        if self.last is None:
            self._left_at = self._state.position()
            self._lock.close()

    def _connect(self, grid: Grid, ignored_initial: Vector | None, *, resumes: bool) -> None:
        driver, setup, rule = self._driver, self._setup, self._rule
        self._nodes = nodes = Nodes(driver, grid)
        methods = MethodChain(driver.method, driver.state, driver.config, driver.dispatcher.send, guard=rule)
        rule.loop = methods.loop
        self._memory = Memory(setup, driver.state, rule, resumes=resumes)
        self._training = training = Training(setup, nodes, rule, self._memory, ignored_initial)
        self._evaluation = Evaluation(setup, nodes)
        driver.evaluator = self._evaluation.evaluator
        parts = {
            "sample": training.sample,
            "collect": training.collect,
            "score": self._evaluation.score_members,
        }
        driver.begin(methods, nodes.admission, is_open_ended=self.last is None, **parts)
        driver.dispatcher.on_status = nodes.heard_from

    def _is_skipped(self, app_round: int) -> bool:
        """Whether the stored model is a later round's, so that there is nothing to evaluate either."""
        return app_round < self._played and app_round != self.last

    def _noted(self, evaluation: Any, *, on_server: bool) -> Any:
        self._evaluation.note(evaluation, on_server=on_server)
        if evaluation and self.last is None:
            self._driver.publish(report=False)
        return evaluation

    def _follow(self, app_round: int | None) -> bool:
        """Until this round of the app's is to be sent or, with None, all is done. False if it is stuck."""
        driver, nodes, state = self._driver, self._nodes, self._state
        self._training.app_round = app_round
        driver.coordinator.recovery.last_planned_round = state.position().reached + 1 if app_round else 0
        self._loop = driver.coordinator.loop()
        for action in self._loop:
            match action:
                case actions.HandOver():
                    break
                case actions.Idle():
                    driver.activity.stops_waiting()
                    break
                case actions.Listen():
                    nodes.admit_newcomers()
                    driver.coordinator.recovery.per_round = self._cohort_wanted()
                case actions.AwaitMembers() if not app_round:
                    return not state.is_busy()
                case actions.AwaitMembers():
                    nodes.require_room_for(driver.first_members)
                    driver.perform(action)
                case actions.Wait(reason, _, lacks_members):
                    nodes.poll(driver.dispatcher.absent)
                    driver.announce(reason)
                    driver.dispatcher.receive(wait=0 if lacks_members else 0.5)
                    # The app's own round waits for members as long as Flower would.
                    if lacks_members if self._training.is_own_round() else self._gives_up(action):
                        return False
                case _:
                    if isinstance(action, actions.Played):
                        self._gives_up_at = math.inf
                        self._memory.save()
                    driver.perform(action)
        return True

    def _cohort_wanted(self) -> int:
        """How many must be there for a repair to count: the app's usual part of the members that stay."""
        state, dispatcher = self._state, self._driver.dispatcher
        if not state.repair():
            return 1
        members, rounds = set(state.current_members()), state.history()
        usual = median_low([each.updates for each in rounds if each.updates and not each.generation] or [1])
        wanted = usual * len(members) // max(1, state.ever_joined())
        # With enough of them, the strategy's own choice is a whole cohort.
        return wanted if len((members & dispatcher.connected) - dispatcher.absent) < wanted else 1

    def _gives_up(self, obstacle: actions.Wait) -> bool:
        """Once nothing has moved for a whole deadline."""
        self._gives_up_at = min(self._gives_up_at, time.monotonic() + self._driver.dispatcher.timeout)
        if not obstacle.lacks_members and time.monotonic() < self._gives_up_at:
            return False
        leavers = [case.name for case in self._state.cases() if case.is_open]
        holds = f" The model still holds {few_of(leavers)}." if leavers else ""
        self._driver.activity.stops_waiting()
        log.warning("%s%s A later run on the same folder goes on from here.", obstacle.reason, holds)
        return True


def _checksum(arrays: ArrayRecord) -> int:
    return reduce(lambda checksum, array: zlib.crc32(array.data, checksum), arrays.values(), 0)
