"""The strategy's two parts in a round of training: it sends the model, and aggregates the replies."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from flwr.app import Message

from ..core.coordinator.actions import Send
from ..core.errors import UsageError
from ..core.layout import Vector, rough_norm
from ..server.state import ServerState
from .aggregation import AppRule
from .app import App
from .exchange import TrainingExchange
from .folder import app_arrays, app_round_of, put_app_round
from .nodes import AppAdmission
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
        admission: AppAdmission,
        rule: AppRule,
        snapshot: Snapshot,
        ignored_initial: Vector | None,
    ) -> None:
        """`ignored_initial` is the app's initial model, if the folder has a trained one."""
        self._state, self._app, self._admission = state, app, admission
        self._rule, self._snapshot, self._ignored_initial = rule, snapshot, ignored_initial
        self.app_round: int | None = None
        """The app's number for the coming round. None for an extra round."""
        self.exchange: TrainingExchange | None = None
        """From `configure` to `aggregate`."""
        if state.ever_joined():
            restart_optimisers(app.strategy, app_arrays(state, state.store.vector("model")))

    def configure(self, number: int, model: Vector, cohort: Sequence[str]) -> dict[str, Vector] | None:
        """Has the strategy sample among the `cohort`, which is every member that may train."""
        state, position, layout = self._state, self._state.position(), self._state.layout()
        assert layout
        nodes = self._admission.visible(number, cohort, waits_for_offline=self.app_round is not None)
        if cohort and not nodes.names():
            self._admission.count_as_absent(cohort)
            return None
        if not position.replaying:
            put_app_round(state, number, self.app_round or app_round_of(state, position.latest) or 1)
        arrays = app_arrays(state, model)
        if position.generation and number == 1:
            self._snapshot.restore()
            restart_optimisers(self._app.strategy, arrays)
            self._rule.may_remember, self._ignored_initial = (), None
        exchange = TrainingExchange(arrays, layout, self._admission.heard_from)
        messages = self._app.configure_train(app_round_of(state, number), arrays, nodes) if cohort else ()
        exchange.address(nodes.by_name(messages), self._rule.stands_for_the_model)
        self._refuse_initial(exchange.models.values(), exchange.given)
        self.exchange = exchange
        return exchange.models

    def messages_for(self, send: Send) -> list[Message]:
        assert self.exchange
        return self.exchange.carry(send, self._app.weighted_by)

    def aggregate(self, replies: Iterable[Message]) -> Outcome:
        exchange, self.exchange, position = self.exchange, None, self._state.position()
        assert exchange
        passed = exchange.for_the_strategy(replies)
        if exchange.faults and not (exchange.has_update or position.latest):
            raise UsageError(f"The first round has no update. {exchange.faults[0]}")
        app_round = app_round_of(self._state, position.round + 1)
        arrays, metrics = self._app.aggregate_train(app_round, passed) if exchange.messages else (None, None)
        aggregate = None if arrays is None else exchange.aggregate_of(arrays)
        if aggregate:
            self._refuse_initial([aggregate.model], exchange.given)
            self._ignored_initial = None
        self._rule.take(aggregate)
        return Outcome(aggregate is not None, metrics)

    def is_lost_in_replay(self, outcome: Outcome) -> bool:
        """Whether a round that once trained has now done nothing. Such a replay would end untrained."""
        state, position = self._state, self._state.position()
        if outcome.has_model or not (position.replaying and state.current_members()):
            return False
        return any(each.step_length for each in state.recent_rounds(position.round + 1, 1))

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
