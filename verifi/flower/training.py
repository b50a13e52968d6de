"""The app's strategy as a round's sampler and collector."""

from collections.abc import Generator, Iterable
from functools import partial
from typing import Any, NamedTuple

from flwr.app import Message

from ..core.coordinator.actions import Action, HandOver
from ..core.coordinator.collector import Intake
from ..core.coordinator.round import Cohort, Draw
from ..core.errors import UsageError
from ..core.layout import Vector, rough_norm
from ..core.messages import Train
from ..server.activity import Activity, Awaiting
from ..server.state import ServerState
from .aggregation import AppRule
from .app import App
from .envelope import AppRequest
from .exchange import Exchange, Training
from .folder import app_arrays, app_round_of, put_app_round
from .nodes import Nodes
from .snapshot import Snapshot, restart_optimisers


class Outcome(NamedTuple):
    """Says what the strategy made of a round."""

    has_model: bool = False
    metrics: Any = None


class StrategyRounds:
    """Calls the app's strategy for the coordinator's rounds, be they the app's own or a case's."""

    def __init__(
        self,
        state: ServerState,
        app: App,
        nodes: Nodes,
        activity: Activity,
        rule: AppRule,
        snapshot: Snapshot,
        ignored_initial: Vector | None,
    ) -> None:
        """`ignored_initial` is the app's initial model, if the folder has a trained one."""
        self._state, self._app, self._nodes, self._activity = state, app, nodes, activity
        self._rule, self._snapshot, self._ignored_initial = rule, snapshot, ignored_initial
        self.app_round: int | None = None
        """The app's number for the next round that is no replay. None if that is an extra round."""
        self.exchange: Exchange | None = None
        """From the sampling until the replies are in."""
        self.messages: list[Message] = []
        self.replies: Iterable[Message] = ()
        """The app's own loop carries these two, at a `HandOver`."""
        self.outcome = Outcome()
        if state.ever_joined():
            restart_optimisers(app.strategy, app_arrays(state, state.model()))

    def sample(self, draw: Draw) -> Cohort | None:
        """Has the strategy pick among all members that may train."""
        state, position, layout, number = (
            self._state,
            self._state.position(),
            self._state.layout(),
            draw.number,
        )
        assert layout
        cohort = [name for name in draw.members if name not in draw.absent]
        nodes = self._nodes.visible(number, cohort, waits_for_offline=self._is_own_round())
        if cohort and not nodes.names():
            self._nodes.dispatcher.absent |= set(cohort)
            return None
        if not position.replaying:
            put_app_round(state, number, self.app_round or app_round_of(state, position.latest) or 1)
        arrays = app_arrays(state, draw.model)
        if position.generation and number == 1:
            self._snapshot.restore()
            restart_optimisers(self._app.strategy, arrays)
            self._rule.may_remember, self._ignored_initial = (), None
        self._training = training = Training(arrays, layout)
        messages = self._app.configure_train(app_round_of(state, number), arrays, nodes) if cohort else ()
        addressed = training.address(nodes.by_name(messages), self._rule.stands_for_the_model)
        self._refuse_initial(training.models.values(), training.given)
        self.exchange = Exchange(addressed, self._nodes.heard_from)
        return Cohort(training.models, training.models)

    def collect(self, intake: Intake) -> Generator[Action, None, str | None]:
        exchange, state, number = self.exchange, self._state, self._state.position().round + 1
        assert exchange
        self.messages, self.replies = [], ()
        if tasks := [task for task, _ in intake.tasks.values() if isinstance(task, Train)]:
            # All members have the same task.
            self.messages = exchange.with_request(
                AppRequest(task=tasks[0], weighted_by=self._app.weighted_by)
            )
            detail = "Flower does not tell which of them have answered."
            wait = Awaiting(purpose=f"round {number}", names=tuple(sorted(intake.tasks)), detail=detail)
            self._activity.waits(wait, at_once=True)
        if self._is_own_round():
            self._nodes.poll_quiet_members(intake.tasks.keys())
            yield HandOver()
        elif self.messages:
            self.replies = self._nodes.dispatcher.grid.send_and_receive(
                self.messages, timeout=self._app.timeout
            )
        self._activity.stops_waiting()
        self._aggregate(exchange, intake, app_round_of(state, number))
        # A replay in which a round that once trained does nothing would end untrained.
        is_lost = state.position().replaying and state.current_members() and not self.outcome.has_model
        if is_lost and any(each.step_length for each in state.recent_rounds(number, 1)):
            return f"The strategy made no model of the {len(intake.tasks)} nodes in replayed round {number}."
        return None

    def give_up_on_others(self, replies: list[Message]) -> None:
        if self.exchange:
            self._nodes.dispatcher.drop_when_they_come(self.exchange.unanswered(replies))
        self.exchange, self.messages, self.replies = None, [], ()

    def _is_own_round(self) -> bool:
        return self.app_round is not None and not self._state.position().replaying

    def _aggregate(self, exchange: Exchange, intake: Intake, app_round: int) -> None:
        training = self._training
        del self._training
        self.give_up_on_others(replies := list(self.replies))
        passed = exchange.for_the_strategy(replies, partial(training.take, intake))
        if exchange.faults and not (intake.senders or self._state.position().latest):
            raise UsageError(f"The first round has no update. {exchange.faults[0]}")
        arrays, metrics = self._app.aggregate_train(app_round, passed) if exchange.messages else (None, None)
        self._rule.result = result = None if arrays is None else training.aggregate_of(arrays)
        if result:
            self._refuse_initial([result.model], training.given)
            self._ignored_initial = None
        self.outcome = Outcome(result is not None, metrics)

    def _refuse_initial(self, models: Iterable[Vector], given: Vector) -> None:
        initial = self._ignored_initial
        if initial is not None and any(
            2 * rough_norm(model - initial) < rough_norm(model - given)
            for model in models
            if model is not given
        ):
            raise UsageError(
                "The strategy went on from the app's initial model, which would undo the training so far.",
                "Have it take its copy of the model from the arrays that it is given in each round.",
            )
