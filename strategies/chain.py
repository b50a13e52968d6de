"""Puts the configured rule and methods together, and answers the coordinator for them."""

import logging
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Protocol

import numpy as np
from flwr.serverapp.strategy import Strategy

from ..configuration.plugins import WatchedOptions
from ..core import lifecycle
from ..core.case import Phase
from ..core.config import Config
from ..core.coordinator.actions import Send
from ..core.coordinator.buffers import needing_replay
from ..core.coordinator.methods import LAST_RESORT, Loop, Plan, Traits
from ..core.coordinator.proposal import Aggregate, Needs
from ..core.coordinator.state import CoordinatorState
from ..core.errors import ConfigError, UsageError
from ..core.layout import Vector
from ..core.lifecycle import Job
from ..core.record import few_of
from .flower_rules import as_rule
from .method import GiveWay, Method, Round
from .registry import METHODS, RULES
from .rule import ClientUpdate, Rule, TrainingStrategy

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
    for each, hook in product((method, rule), ("configure_train", "aggregate_train")):
        if getattr(type(each), hook) is not getattr(TrainingStrategy, hook):
            raise ConfigError(
                f"{each.name} overrides {hook}, which the round loop does not call.",
                "Override a rule's `combine`, or a method's `prepare`, `remember` and `correct`.",
            )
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


def _built(name: str, rule: Rule) -> Method:
    method = METHODS[name](rule)
    # A package may register a class under any name, and that name is the one that users know.
    method.name = name
    return method


def corrects_from_ledger(method: Method, config: Config) -> bool:
    return method.is_provable(config) and type(method).correct is not Method.correct


class Guard(Protocol):
    """Lets a runtime that knows more of the training than a method does have a say in a job."""

    def objection_to(self, method: Method) -> str | None:
        """Why a job that is about to begin must go to the last resort."""

    def forget(self, leavers: Sequence[str]) -> Sequence[str]:
        """Returns what else stays stored of each."""


class MethodChain:
    """Is the coordinator's `Methods`: the rule, then the configured method, then the others in use."""

    def __init__(
        self,
        configured: Method,
        state: CoordinatorState,
        config: Config,
        send: Callable[[Send], None],
        guard: Guard | None = None,
    ) -> None:
        self._options = WatchedOptions(config.unlearning.options)
        unlearning = config.unlearning.model_copy(update={"options": self._options})
        self._rule = rule = configured.rule
        self.smallest_cohort, self.is_average = rule.smallest_cohort, rule.exact_shares
        self._state, self._guard, self._configured = state, guard, configured
        others = (name for name in state.kept_histories() if name != configured.name)
        self._chain = {configured.name: configured} | {name: _built(name, rule) for name in others}
        self.scales_updates = any(
            type(method).target_norms is not Method.target_norms for method in self._chain.values()
        )
        needs = Needs(rule.provable, rule.trim if rule.provable else None, shares=rule.shares)
        takes_back = any(
            each.keeps_history and corrects_from_ledger(each, config) for each in self._chain.values()
        )
        insists = any(each.needs_ledger for each in self._chain.values())
        needs = needs._replace(keeps_ledger=insists or (takes_back and needs.is_sum))
        watched = config.model_copy(update={"unlearning": unlearning})
        # What an earlier process read of the options is not known.
        self._began_here = False
        self._last_review: tuple[object, bool] | None = None
        with state.transaction():
            self.loop = Loop(state, watched, send, needs, configured.chain_kind)
            self.loop.asks_untraced = configured.subtracts_calibrations
            for method in self._chain.values():
                method.attach(self.loop)
            if job := self.loop.job:
                self._method(job.method)
            if self.loop.chain.begins_late:
                self._begin_cases_again()

    def begin(self, name: str) -> None:
        state, method = self._state, self._method(name)
        cases = state.cases_in(Phase.UNLEARNING)
        state.apply(lifecycle.Assigned(method=method.name), *cases)
        job = Job(method=method.name, leavers=tuple(case.name for case in cases), began_after=self.loop.round)
        with state.editing_position() as position:
            position.job = job
        self._began_here |= method is self._configured
        if self._guard and (why := self._guard.objection_to(method)):
            self.give_way(LAST_RESORT, why)
            return
        if method.retrains_for_buffers and (changed := needing_replay(state, self.loop.layout)):
            self.give_way(LAST_RESORT, f"it cannot take a client out of the buffer {few_of(changed)}")
        else:
            method.begin(job)

    def traits(self, method: str) -> Traits:
        found = self._method(method)
        is_last_resort = found is self._chain.get(LAST_RESORT)
        is_provable = found.is_provable(self.loop.config)
        takes_back = corrects_from_ledger(found, self.loop.config)
        retrains = is_provable and found.replays
        return Traits(
            is_provable, takes_back, is_last_resort, found.starts_over, found.only_negates, retrains
        )

    def undone(self) -> float | None:
        job = self.loop.job
        return self._method(job.method).undone(job) if job else None

    def is_done(self) -> bool:
        job = self.loop.job
        assert job
        if why := self._lack_of_proof(job, is_done=False):
            self.give_way(LAST_RESORT, why)
            return self.is_done()
        # A method may count its reviews, so it gets one for each round, however often the coordinator asks.
        moment = job, self.loop.round, self._state.position().generation
        if self._last_review and self._last_review[0] == moment:
            return self._last_review[1]
        try:
            done = self._method(job.method).review(job)
        except GiveWay as handover:
            self.give_way(handover.method, handover.why)
            return self.is_done()
        if done is None:
            raise UsageError(f"{job.method}.review returned None.", "Return whether the job is done.")
        if done and (why := self._lack_of_proof(job, is_done=True)):
            self.give_way(LAST_RESORT, why)
            return self.is_done()
        self._last_review = moment, done
        played, planned = self.loop.round - job.began_after, self.loop.config.federation.rounds
        if not done and played > 0 and played % max(planned, _LONG_JOB_ROUNDS) == 0:
            log.warning(
                "%s has taken %d rounds, and its `review` still says that it is not done.", job.method, played
            )
        return done

    def give_way(self, method: str, why: str) -> None:
        job = self.loop.job
        assert job
        if METHODS[method].keeps_history and method not in self._state.kept_histories():
            method = LAST_RESORT
        log.warning("%s gives way to %s, because %s.", job.method, method, why)
        with self._state.transaction():
            self.loop.note(f"{job.method} gave way to {method}, because {why}.")
            self.begin(method)

    def forget(self, leavers: Sequence[str]) -> dict[str, list[str]]:
        methods = self._chain.values()
        for method in methods:
            method.forget(leavers)
        if self._began_here:
            self._options.warn_of_unread("unlearning", f"the method {self.loop.config.method}")
        besides = self._guard.forget(leavers) if self._guard else ()
        return {
            name: [*(text for each in methods for text in each.still_stored(name)), *besides]
            for name in leavers
        }

    def may_restart_statistics(self) -> bool:
        job = self.loop.job
        return (
            not job or self.traits(job.method).is_provable or not self._method(job.method).skips_training(job)
        )

    def plan(self, model: Vector) -> Plan | None:
        if (sent := self._configured.model_to_send(model)) is None:
            return None
        if not (job := self._state.position().job):
            return Plan(sent)
        method = self._method(job.method)
        try:
            method.prepare(job)
        except GiveWay as handover:
            self.give_way(handover.method, handover.why)
            return None
        return Plan(sent, job, not method.skips_training(job), method.target_norms(job))

    def aggregate(self, updates: Sequence[ClientUpdate], *, is_proven: bool) -> Aggregate:
        if is_proven and self._rule.is_exact:
            return Aggregate(None, updates)
        size = self.loop.layout.size
        step, used = self._rule.aggregate(updates) if updates else (np.zeros(size, np.float32), ())
        if (shape := np.shape(np.asarray(step))) != (size,):
            cause = f"The step of {self._rule.name} has the shape {shape}, not ({size},)."
            raise UsageError(cause, "Have `combine` return a vector like the updates'.")
        return Aggregate(np.asarray(step, np.float32), used)

    def correct(self, number: int, updates: Sequence[ClientUpdate], step: Vector) -> Vector:
        job = self._state.position().job
        for method in self._chain.values():
            # A hook that changed it in place would change what the others see.
            (step := step.view()).flags.writeable = False
            step = method.step_after(Round(number, updates, step), job)
        return step

    def promises_proof(self, name: str) -> bool:
        traits, needs = self.traits(name), self.loop.needs
        return traits.is_provable and (needs.is_sum or (needs.is_provable and not traits.takes_back))

    def _begin_cases_again(self) -> None:
        """What an earlier release has unlearned so far has no links, and so could never be proven."""
        cases = self._state.cases_in(Phase.UNLEARNING, Phase.CHECKING)
        self._state.apply(
            lifecycle.BegunAgain(), *(c for c in cases if self.promises_proof(c.attempt.method))
        )
        if not self._state.cases_in(Phase.UNLEARNING):
            with self._state.editing_position() as position:
                position.job = None

    def _lack_of_proof(self, job: Job, *, is_done: bool) -> str | None:
        """Why a method that promises a proof cannot give one, where retraining can."""
        is_promised = self.promises_proof(job.method) and self._method(job.method).provable
        if not is_promised or self.traits(job.method).is_last_resort:
            return None
        if flaw := self.loop.chain.flaw:
            return f"the model has no proof ({flaw.removesuffix('.')})"
        tally, cases = self.loop.chain.tally, self._state.cases_in(Phase.UNLEARNING) if is_done else ()
        held = [case.name for case in cases if set(tally.held(case.key, case.segment)) - {"statistics"}]
        return f"the model still holds {few_of(held)}" if held else None

    def _method(self, name: str) -> Method:
        if name not in self._chain:
            method = _built(name, self._rule)
            method.attach(self.loop)
            self._chain[name] = method
        return self._chain[name]
