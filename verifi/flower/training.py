"""The app's strategy as a round's sampler and collector."""

from collections.abc import Generator, Iterable
from functools import partial
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, RecordDict

from ..core.coordinator.actions import Action, HandOver
from ..core.coordinator.collector import Intake
from ..core.coordinator.round import Cohort, Draw
from ..core.errors import ConfigError, ProtocolError, UsageError
from ..core.layout import Vector, rough_norm
from ..core.messages import Noted, Reply, Train
from ..core.record import printable
from ..server.activity import Awaiting
from ..transport.wire import with_content
from .aggregation import AppRule, StrategyResult
from .arrays import model_in, read_arrays, vector_of
from .envelope import AppReply, checksum_of
from .exchange import Exchange
from .folder import app_arrays, app_round_of, put_app_round
from .nodes import Nodes, VisibleNodes
from .setup import Setup
from .snapshot import restart_optimisers

_LIST_IT_FIRST = "List verifi_mod first among the node's mods."


class Training:
    """Calls the app's strategy for the coordinator's rounds, be they the app's own or a case's."""

    def __init__(self, setup: Setup, nodes: Nodes, rule: AppRule, ignored_initial: Vector | None) -> None:
        """`ignored_initial` is the app's initial model, if the folder has a trained one."""
        self._setup, self._nodes, self._activity, self._rule = setup, nodes, nodes.driver.activity, rule
        self._state, self._layout = nodes.state, rule.loop.layout
        self._snapshot, self._ignored_initial = setup.snapshot, ignored_initial
        self._addressed: dict[str, Message] = {}
        self.app_round: int | None = None
        """The app's number for the next round that is no replay. None if that is an extra round."""
        self.exchange: Exchange | None = None
        """Until the round's replies are in."""
        self.replies: Iterable[Message] = ()
        """The app's own loop brings them, at a `HandOver`."""
        self.metrics: Any = None
        """The strategy's, of the last round. They pass through unread."""
        if self._state.ever_joined():
            restart_optimisers(setup.strategy, app_arrays(self._state, self._state.model()))

    def sample(self, draw: Draw) -> Cohort | None:
        """Has the strategy pick among all members that may train."""
        state, position, number = self._state, self._state.position(), draw.number
        cohort = [name for name in draw.members if name not in draw.absent]
        nodes = VisibleNodes(self._nodes, number, cohort, is_own_training=self.is_own_round())
        if cohort and not nodes.names():
            nodes.dispatcher.absent |= set(cohort)
            return None
        if not position.replaying:
            put_app_round(state, number, self.app_round or app_round_of(state, position.latest) or 1)
        arrays = app_arrays(state, draw.model)
        if position.generation and number == 1:
            self._snapshot.restore()
            restart_optimisers(self._setup.strategy, arrays)
            self._rule.may_remember, self._ignored_initial = (), None
        self._given = vector_of(read_arrays(arrays), self._layout)
        # The strategy gets a copy, since it may change the record.
        messages = self._ask(app_round_of(state, number), ArrayRecord(dict(arrays)), nodes) if cohort else {}
        distinct = {id(each.content): each for each in messages.values()}
        checked = {key: self._as_sent(each, arrays) for key, each in distinct.items()}
        models = {}
        for name, message in messages.items():
            content, models[name] = checked[id(message.content)]
            self._addressed[name] = with_content(message, content)
        self._rule.note_sent(draw.model, self._given, models.values())
        return Cohort(models, models)

    def collect(self, intake: Intake) -> Generator[Action, None, str | None]:
        setup, state, nodes, number = self._setup, self._state, self._nodes, self._state.position().round + 1
        tasks = {name: task for name, (task, _) in intake.tasks.items() if isinstance(task, Train)}
        self.exchange = exchange = Exchange(nodes, self._addressed, setup.weighted_by, tasks)
        self._addressed, self.replies = {}, ()
        if tasks:
            detail = "Flower does not tell which of them have answered."
            wait = Awaiting(purpose=f"round {number}", names=tuple(sorted(intake.tasks)), detail=detail)
            self._activity.waits(wait, at_once=True)
        if self.is_own_round():
            nodes.poll_quiet_members(intake.tasks.keys())
            yield HandOver()
        elif tasks:
            self.replies = nodes.dispatcher.grid.send_and_receive(exchange.messages, timeout=setup.timeout)
        self._activity.stops_waiting()
        self._aggregate(exchange, intake, app_round_of(state, number))
        # A replay in which a round that once trained does nothing would end untrained.
        is_lost = state.position().replaying and state.current_members() and not self._rule.result
        if is_lost and any(each.step_length for each in state.recent_rounds(number, 1)):
            return f"The strategy made no model of the {len(intake.tasks)} nodes in replayed round {number}."
        return None

    def is_own_round(self) -> bool:
        return self.app_round is not None and not self._state.position().replaying

    def _ask(self, app_round: int, arrays: ArrayRecord, nodes: VisibleNodes) -> dict[str, Message]:
        setup = self._setup
        # A strategy may halve the learning rate in some rounds, and must not do so whenever one is repeated.
        is_repeated, setup.last_trained = app_round == setup.last_trained > 1, app_round
        config = ConfigRecord(dict(setup.train_config)) if is_repeated else setup.train_config
        configure = partial(setup.hooks.configure_train, app_round, arrays, config)
        return nodes.ask(configure, setup.strategy, "min_train_nodes")

    def _as_sent(self, message: Message, given: ArrayRecord) -> tuple[RecordDict, Vector]:
        """Its content and its model. A model that only stands for the given one is replaced by that."""
        try:
            key, arrays = model_in(message)
            model = vector_of(read_arrays(arrays), self._layout)
        except ProtocolError as error:
            raise ConfigError(f"The strategy's message for training does not fit. {error}") from error
        if np.array_equal(model, self._given):
            return message.content, self._given
        if self._rule.stands_for_the_model(model):
            return RecordDict({**message.content, key: given}), self._given
        self._refuse_initial(model)
        return message.content, model

    def _aggregate(self, exchange: Exchange, intake: Intake, app_round: int) -> None:
        self._weightless: set[str] = set()
        passed = exchange.close(self.replies, partial(self._take, intake))
        self.exchange, self.replies, self._rule.result = None, (), None
        if exchange.faults and not (intake.senders or self._state.position().latest):
            raise UsageError(f"The first round has no update. {exchange.faults[0]}")
        hooks, layout = self._setup.hooks, self._layout
        result, self.metrics = hooks.aggregate_train(app_round, passed) if intake.tasks else (None, None)
        if result is None:
            return
        try:
            model = vector_of(arrays := read_arrays(result), layout)
        except ProtocolError as error:
            raise ConfigError(f"The model that the strategy returned does not fit. {error}") from error
        self._refuse_initial(model)
        self._ignored_initial = None
        halved = {layout.aliases.get(name, name) for name, values in arrays.items() if values.itemsize == 2}
        sent = self._given if all(each is self._given for _, each in intake.tasks.values()) else None
        self._rule.result = StrategyResult(model, halved, sent, self._weightless)

    def _take(self, intake: Intake, name: str, ours: AppReply | None, reply: Message) -> None:
        """Hands an update to the coordinator, which checks it before the strategy sees it."""
        if ours is None:
            raise ProtocolError("VeriFi's part of it is missing.", _LIST_IT_FIRST)
        if ours.status.has_case:
            intake.take(Reply(status=ours.status, answer=Noted()), None)
            return
        if ours.fault or ours.update is None:
            raise ProtocolError(printable(ours.fault or "It holds no update."))
        with np.errstate(over="ignore", invalid="ignore"):
            update = vector_of(read_arrays(model_in(reply)[1]), self._layout) - intake.tasks[name][1]
        if checksum_of(update) != ours.checksum:
            raise ProtocolError("Its arrays were changed after verifi_mod had recorded them.", _LIST_IT_FIRST)
        intake.take(Reply(status=ours.status, answer=ours.update), update)
        if not ours.has_weight:
            self._weightless.add(name)

    def _refuse_initial(self, model: Vector) -> None:
        """By the weights alone, since Flower's legacy mean turns counters into zeros."""
        if (initial := self._ignored_initial) is None:
            return
        near, far = (rough_norm((model - each)[: self._layout.weights]) for each in (initial, self._given))
        if 2 * near < far:
            raise UsageError(
                "The strategy went on from the app's initial model, which would undo the training so far.",
                "Have it take its copy of the model from the arrays that it is given in each round.",
            )
