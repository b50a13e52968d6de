"""The app's strategy as a round's sampler and collector."""

import hashlib
import logging
from collections.abc import Generator, Iterable, Set
from functools import partial
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Message, RecordDict

from ..core.coordinator.actions import Action, HandOver
from ..core.coordinator.collector import Intake
from ..core.coordinator.round import Cohort, Draw
from ..core.errors import ConfigError, ProtocolError, UsageError
from ..core.layout import Vector, rough_norm
from ..core.messages import Noted, Reply, Scored, Train
from ..core.record import printable
from ..core.scores import in_words
from ..server.activity import Awaiting
from ..transport.wire import array_records, with_content
from .aggregation import AppRule, StrategyResult
from .arrays import beside_the_model, model_in, read_arrays, sent_model, vector_of
from .envelope import AppReply, checksum_of
from .evaluation import RECENT_ROUNDS, numbers_in, scored_in
from .exchange import Exchange
from .folder import NODES_REMEMBER, app_arrays, app_round_of, put_app_round, training_losses
from .memory import Memory
from .nodes import Nodes, VisibleNodes
from .result import AddedRound
from .setup import Setup

log = logging.getLogger(__name__)

_IN_MESSAGES = "beside the model in its messages"
_LIST_IT_FIRST = "List verifi_mod first among the node's mods."


class Training:
    """Calls the app's strategy for the coordinator's rounds, be they the app's own or a case's."""

    def __init__(
        self, setup: Setup, nodes: Nodes, rule: AppRule, memory: Memory, ignored_initial: Vector | None
    ) -> None:
        """`ignored_initial` is the app's initial model, if the folder has a trained one."""
        self._setup, self._nodes, self._activity, self._rule = setup, nodes, nodes.driver.activity, rule
        self._state, self._layout = nodes.state, rule.loop.layout
        self._memory, self._ignored_initial = memory, ignored_initial
        self._addressed: dict[str, Message] = {}
        self._keys: dict[str, tuple[str, Set[str]]] = {}
        """For each of those, the key of the model and those of other arrays."""
        self._sampled: tuple[int, int] | None = None
        """The plan's number and the app's, of a round that is to train."""
        self.app_round: int | None = None
        """The app's number for the next round that is new to the plan. None if no such round is to come."""
        self.exchange: Exchange | None = None
        """Until the round's replies are in."""
        self.replies: Iterable[Message] = ()
        """The app's own loop brings them, at a `HandOver`."""
        self.metrics: Any = None
        """The strategy's, of the last round. They pass through unread."""
        self.added: list[AddedRound] = []

    def sample(self, draw: Draw) -> Cohort | None:
        """Has the strategy pick among all members that may train."""
        state, position, number = self._state, self._state.position(), draw.number
        cohort = [name for name in draw.members if name not in draw.absent]
        nodes = VisibleNodes(self._nodes, number, cohort, is_own_training=self.is_own_round())
        if cohort and not nodes.names():
            nodes.dispatcher.absent |= set(cohort)
            return None
        plan_round = draw.plan_round or position.plan_round or 1
        if self.app_round and self.is_own_round():
            put_app_round(state, plan_round, self.app_round)
        self._sampled = plan_round, app_round_of(state, plan_round)
        if position.generation and number == 1:
            self._memory.start_over()
            self._ignored_initial = None
        arrays = app_arrays(state, draw.model)
        self._given = vector_of(read_arrays(arrays), self._layout)
        # The strategy gets a copy, since it may change the record.
        messages = self._ask(*self._sampled, ArrayRecord(dict(arrays)), nodes) if cohort else {}
        distinct = {id(each.content): each for each in messages.values()}
        checked = {key: self._as_sent(each, arrays) for key, each in distinct.items()}
        models, self._addressed = {}, {}
        for name, message in messages.items():
            content, key, models[name] = checked[id(message.content)]
            self._addressed[name] = with_content(message, content)
            self._keys[name] = key, array_records(message).keys() - {key}
        if messages:
            others = (beside_the_model(content, key, self._layout) for content, key, _ in checked.values())
            self._note_sent({hashlib.sha256(data).hexdigest() for each in others for data in each}, number)
        self._rule.note_sent(draw.model, self._given, models.values())
        return Cohort(models, models)

    def collect(self, intake: Intake) -> Generator[Action, None, str | None]:
        setup, state, nodes, number = self._setup, self._state, self._nodes, self._state.position().round + 1
        tasks = {
            name: (task, self._keys[name][0])
            for name, (task, _) in intake.tasks.items()
            if isinstance(task, Train)
        }
        self.exchange = exchange = Exchange(nodes, self._addressed, setup.weighted_by, tasks)
        sampled, self._sampled, self._addressed, self.replies = self._sampled, None, {}, ()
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
        plan_round, app_round = sampled or (0, 0)
        self._aggregate(exchange, intake, app_round)
        self._keep_losses(plan_round)
        if tasks and not self.is_own_round():
            self.added.append(AddedRound(app_round, self.metrics))
            figures = in_words(numbers_in(self.metrics)) or "No metrics"
            text = "An added round repeats round %d, with %d of %d members. %s."
            log.info(text, app_round, len(intake.senders), len(state.current_members()), figures)
        # A replay in which a round that once trained does nothing would end untrained.
        is_lost = state.position().replaying and state.current_members() and not self._rule.result
        earlier = state.history() if is_lost else ()
        if any(each.step_length and (each.plan_round or each.round) == plan_round for each in earlier):
            return f"The strategy made no model of the {len(intake.tasks)} nodes in replayed round {number}."
        return None

    def is_own_round(self) -> bool:
        position = self._state.position()
        return (
            self.app_round is not None and not position.replaying and position.plan_round == position.reached
        )

    def _ask(
        self, plan_round: int, app_round: int, arrays: ArrayRecord, nodes: VisibleNodes
    ) -> dict[str, Message]:
        setup, is_repeated = self._setup, not (self.is_own_round() or self._state.position().replaying)
        config = self._memory.begin(plan_round, app_round, is_repeated=is_repeated)
        configure = partial(setup.hooks.configure_train, app_round, arrays, config)
        with self._memory.in_round():
            return nodes.ask(configure, setup.strategy, "min_train_nodes")

    def _as_sent(self, message: Message, given: ArrayRecord) -> tuple[RecordDict, str, Vector]:
        """Its content, and its model with the key. One that only stands for the given one is replaced."""
        try:
            usual = getattr(self._setup.strategy, "arrayrecord_key", "arrays")
            keys = [key for key, each in array_records(message).items() if each == given]
            key, arrays = model_in(message, keys[0] if keys and usual not in keys else usual)
            model = sent_model(arrays, self._layout)
        except ProtocolError as error:
            raise ConfigError(f"The strategy's message for training does not fit. {error}") from error
        if np.array_equal(model, self._given):
            return message.content, key, self._given
        if self._rule.stands_for_the_model(model):
            return RecordDict({**message.content, key: ArrayRecord({**arrays, **given})}), key, self._given
        self._refuse_initial(model)
        return message.content, key, model

    def _note_sent(self, others: set[str], number: int) -> None:
        """These digests are of the arrays beside the model. In a replay they must have started over too."""
        store, key = self._state.store, "app/first-arrays"
        if others:
            self._rule.note_other_arrays(_IN_MESSAGES)
        if not self._state.position().generation:
            if number == 1:
                store.put_record(key, sorted(others))
        elif others:
            first = set(store.record(key, list[str]) or ())
            if not (others <= first if number == 1 else first or self._memory.holds_arrays()):
                self._rule.loop.chain.note_flaw("The arrays beside the model may not have started over.")
            if number == 1 and not store.has(NODES_REMEMBER):
                log.warning("If nodes keep anything of earlier rounds in files, it does not start over too.")

    def _keep_losses(self, plan_round: int) -> None:
        """Those of a model that a job is still changing say nothing of the one that it ends with."""
        slot = training_losses(self._state)
        losses = {name: each for name, each in slot().items() if each[0] > plan_round - RECENT_ROUNDS}
        losses |= {name: (plan_round, scored) for name, scored in self._losses.items()}
        position = self._state.position()
        if (losses := {} if position.job and not position.replaying else losses) != slot():
            slot.put(losses)

    def _aggregate(self, exchange: Exchange, intake: Intake, app_round: int) -> None:
        self._weightless: set[str] = set()
        self._losses: dict[str, Scored] = {}
        passed = exchange.close(self.replies, partial(self._take, intake))
        self.exchange, self.replies, self._rule.result = None, (), None
        if exchange.faults and not (intake.senders or self._state.position().latest):
            raise UsageError(f"The first round has no update. {exchange.faults[0]}")
        hooks, layout = self._setup.hooks, self._layout
        with self._memory.in_round():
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
        key, arrays = model_in(reply, *self._keys[name])
        with np.errstate(over="ignore", invalid="ignore"):
            update = sent_model(arrays, self._layout) - intake.tasks[name][1]
        if checksum_of(update) != ours.checksum:
            raise ProtocolError("Its arrays were changed after verifi_mod had recorded them.", _LIST_IT_FIRST)
        intake.take(Reply(status=ours.status, answer=ours.update), update)
        if not ours.has_weight:
            self._weightless.add(name)
        if scored := scored_in(reply, self._setup.weighted_by):
            self._losses[name] = scored
        if ours.remembers and not self._state.store.has(NODES_REMEMBER):
            self._rule.note_other_arrays("in its nodes' context.state")
            self._state.store.put_record(NODES_REMEMBER, True)
        if beside_the_model(reply.content, key, self._layout):
            self._rule.note_other_arrays(_IN_MESSAGES)
            # The strategy takes them even if the update is then left out.
            self._state.add_participation(name, ours.update.round, contributed=True)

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
