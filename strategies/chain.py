"""Puts the configured rule and methods together, and answers the coordinator for them."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message
from flwr.serverapp.strategy import Strategy

from ..configuration.plugins import WatchedOptions
from ..core.config import Config
from ..core.coordinator.actions import Send
from ..core.coordinator.bookkeeper import Needs
from ..core.coordinator.methods import LAST_RESORT, MethodContext
from ..core.coordinator.state import CoordinatorState
from ..core.errors import ConfigError, UsageError
from ..core.layout import Layout, Vector
from ..core.lifecycle import Job
from ..core.record import few_of
from ..transport.flower import MailboxGrid
from ..transport.wire import array_records, from_arrays, to_arrays, to_view
from .flower_rules import as_rule
from .method import GiveWay, Method
from .registry import METHODS, RULES
from .rule import Rule
from .updates import ClientUpdate, Replies, Spool

log = logging.getLogger(__name__)

_LONG_JOB_ROUNDS = 50


def chosen_strategy(config: Config, strategy: Strategy | None) -> tuple[Config, Method]:
    """The configured method around the configured rule, and a configuration that names the two."""
    if isinstance(strategy, type):
        raise ConfigError(
            f"The strategy is the class {strategy.__name__}.", "Pass an instance, such as MyMethod(FedAvg())."
        )
    if not isinstance(strategy, Method):
        strategy = as_rule(strategy) if strategy else configured_rule(config)
    rule = strategy.rule if isinstance(strategy, Method) else strategy
    for part in (strategy, rule):
        part.name = getattr(part, "name", type(part).__name__)
    rule.settings = config.federation.model_copy(update={"aggregation": rule.name})
    config = config.model_copy(update={"federation": rule.settings})
    method = strategy if isinstance(strategy, Method) else _built(config.method, strategy)
    if config.federation.per_round < rule.smallest_cohort:
        raise ConfigError(
            f"With these settings {rule.name} needs {rule.smallest_cohort} updates a round, "
            f"and federation.per_round is {config.federation.per_round}.",
            "Raise federation.per_round, or change federation.faulty or federation.trim.",
        )
    unlearning = config.unlearning.model_copy(update={"method": method.name})
    return config.model_copy(update={"unlearning": unlearning}), method


def configured_rule(config: Config) -> Rule:
    rule = RULES[config.federation.aggregation](config.federation)
    rule.name = config.federation.aggregation
    return rule


def histories_for(config: Config, method: Method, also_keep: Iterable[str] = ()) -> list[str]:
    """The methods that must see every round."""
    others = {*also_keep, *([config.default_method] if method.falls_back_to_default else [])} - {method.name}
    kept = [name for name in sorted(others) if METHODS[name].keeps_history]
    return [method.name, *kept] if method.keeps_history else kept


def _built(name: str, inner: Rule | Method) -> Method:
    method = METHODS[name](inner)
    # A package may register a class under any name, and that name is the one that users know.
    method.name = name
    return method


class MethodChain:
    """Implements `core.methods.Methods` with Flower strategies: each method in use wraps the one before."""

    samples_cohort = False

    def __init__(
        self,
        configured: Method,
        state: CoordinatorState,
        config: Config,
        send: Callable[[Send], None],
        spool_folder: Path,
    ) -> None:
        self._options = WatchedOptions(config.unlearning.options)
        unlearning = config.unlearning.model_copy(update={"options": self._options})
        self.smallest_cohort = configured.rule.smallest_cohort
        self.is_average = configured.rule.exact_shares
        self._state = state
        self._spool_folder = spool_folder
        self._chain = {configured.name: configured}
        for name in state.kept_histories():
            if name not in self._chain:
                self._chain[name] = _built(name, self._outermost)
        self.scales_updates = any(
            type(method).target_norms is not Method.target_norms for method in self._chain.values()
        )
        lasting = any(method.is_provable(config) and method.keeps_history for method in self._chain.values())
        watched = config.model_copy(update={"unlearning": unlearning})
        self.context = MethodContext(state, watched, send, Needs(configured.rule.provable, lasting))
        # What an earlier process read of the options is not known.
        self._began_here = False
        self._last_review: tuple[object, bool] | None = None
        for method in self._chain.values():
            method.attach(self.context)
        if job := self.context.job:
            self._method(job.method)

    def begin(self, job: Job) -> None:
        self._began_here |= job.method == self.context.config.method
        method = self._method(job.method)
        if method.retrains_for_buffers and (changed := self.context.buffers.needing_replay()):
            self.give_way(LAST_RESORT, f"it cannot take a client out of the buffer {few_of(changed)}")
        else:
            method.begin(job)

    def pauses_training(self, job: Job) -> bool:
        return self._method(job.method).skips_training(job)

    def target_norms(self, job: Job) -> Mapping[str, Sequence[float]]:
        return self._method(job.method).target_norms(job)

    def is_provable(self, method: str) -> bool:
        return self._method(method).is_provable(self.context.config)

    def is_done(self) -> bool:
        job = self.context.job
        assert job
        # A method may count its reviews, so it gets one for each round, however often the coordinator asks.
        moment = job, self.context.round, self._state.position().generation
        if self._last_review and self._last_review[0] == moment:
            return self._last_review[1]
        try:
            done = self._method(job.method).review(job)
        except GiveWay as handover:
            self.give_way(handover.method, handover.why)
            return self.is_done()
        if done is None:
            raise UsageError(f"{job.method}.review returned None.", "Return whether the job is done.")
        self._last_review = moment, done
        played, planned = self.context.round - job.began_after, self.context.config.federation.rounds
        if not done and played > 0 and played % max(planned, _LONG_JOB_ROUNDS) == 0:
            log.warning(
                "%s has taken %d rounds, and its `review` still says that it is not done.", job.method, played
            )
        return done

    def give_way(self, method: str, why: str) -> None:
        job = self.context.job
        assert job
        if METHODS[method].keeps_history and method not in self._state.kept_histories():
            method = LAST_RESORT
        log.warning("%s gives way to %s, because %s.", job.method, method, why)
        with self._state.transaction():
            self.context.note(f"{job.method} gave way to {method}, because {why}.")
            self.begin(self.context.assign_job(method))

    def forget(self, leavers: Sequence[str]) -> dict[str, list[str]]:
        methods = self._chain.values()
        for method in methods:
            method.forget(leavers)
        if self._began_here:
            self._options.warn_of_unread("unlearning", f"the method {self.context.config.method}")
        return {name: [text for method in methods for text in method.still_stored(name)] for name in leavers}

    def models_for(self, number: int, model: Vector, cohort: Sequence[str]) -> dict[str, Vector] | None:
        arrays = self._choose_encoding()(model)
        try:
            messages = self._outermost.configure_train(number, arrays, ConfigRecord(), _Cohort(len(cohort)))
        except GiveWay as handover:
            self.give_way(handover.method, handover.why)
            return None
        offers = {cohort[each.metadata.dst_node_id]: array_records(each)["arrays"] for each in messages}
        return {name: model if offer is arrays else from_arrays(offer) for name, offer in offers.items()}

    @contextmanager
    def aggregation(self, number: int) -> Iterator["_Aggregation"]:
        with Spool(self._spool_folder) as updates:
            yield _Aggregation(updates, self._outermost, number, self.context.layout)

    @property
    def _outermost(self) -> Method:
        """Each wrapper acts only in a job of its own."""
        return next(reversed(self._chain.values()))

    def _choose_encoding(self) -> Callable[[Vector], ArrayRecord]:
        """Other people's strategies get Flower's own arrays, at the price of a copy."""
        parts: list[Method | Rule] = [self._outermost]
        while isinstance(part := parts[-1], Method):
            parts.append(part.inner)
        are_ours = all(type(part).__module__.startswith(f"{__package__}.") for part in parts)
        for part in parts:
            part._encode = to_view if are_ours else to_arrays
        return parts[0]._encode

    def _method(self, name: str) -> Method:
        if name not in self._chain:
            method = _built(name, self._outermost)
            method.attach(self.context)
            self._chain[name] = method
        return self._chain[name]


class _Aggregation:
    def __init__(self, updates: Spool, strategy: Method, number: int, layout: Layout) -> None:
        self.names, self.clear = updates.names, updates.clear
        self._updates, self._strategy, self._number, self._size = updates, strategy, number, layout.size

    def add(self, name: str, vector: Vector, weight: float, samples: int) -> None:
        self._updates.add(ClientUpdate(name, vector, weight, samples))

    def step(self) -> Vector:
        arrays, _ = self._strategy.aggregate_train(self._number, Replies(self._updates))
        return np.zeros(self._size, np.float32) if arrays is None else from_arrays(arrays, self._size)

    def used(self) -> Sequence[ClientUpdate]:
        return self._strategy.rule.used(self._updates) if self._updates else ()

    def plain_step(self) -> Vector:
        return self._strategy.rule.step(self._updates) if self._updates else np.zeros(self._size, np.float32)


class _Cohort(MailboxGrid):
    """Shows a strategy one node for each place in the cohort, connected just now or not."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size = size

    def get_node_ids(self) -> Iterable[int]:
        return range(self._size)

    def send(self, message: Message) -> None:
        raise RuntimeError("A strategy returns its messages, and the round loop sends them.")
