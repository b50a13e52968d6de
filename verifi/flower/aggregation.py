"""Puts the app's strategy in the place of an aggregation rule, and checks that its step is a sum."""

from collections.abc import Callable, Container, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.config import Config
from ..core.coordinator.actions import Send
from ..core.coordinator.methods import LAST_RESORT, MethodContext
from ..core.coordinator.state import CoordinatorState
from ..core.layout import Layout, Vector, norm, rough_norm
from ..core.lifecycle import Job
from ..core.record import few_of
from ..strategies.chain import MethodChain
from ..strategies.fedavg import FedAvg
from ..strategies.method import Method
from ..strategies.rule import Rule
from ..strategies.updates import ClientUpdate
from .envelope import checksum_of

SAVED_BY_APP = "Whatever the app and its strategy have kept by themselves, such as checkpoints and metrics."

Configure = Callable[[int, Vector, Sequence[str]], dict[str, Vector] | None]


class Aggregate(NamedTuple):
    """Holds what the app's strategy made of a round."""

    model: Vector
    epsilon: dict[str, float]
    """The precision in which it gave each tensor."""
    sent: Vector | None
    """The model as every node got it. None if the strategy sent any other."""
    weightless: Container[str]
    """The members that trained on no samples."""


class AppRule(Rule):
    """Takes the step of the app's strategy or, where that is the weighted mean to rounding, the mean itself.

    So the ledger adds up to the model, however little a strategy bends the mean.
    """

    exact_shares = True
    context: MethodContext

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name, self.provable = name, name == FedAvg.name
        self.may_remember: tuple[str, ...] = ()
        """The leavers that were unwound since the strategy last started over."""
        self._last_mean: int | None = None
        self.take(None)

    def take(self, aggregate: Aggregate | None) -> None:
        """Before a round is stored. None means that the strategy left the model as it was."""
        self._aggregate = aggregate
        self._step: Vector | None = None

    def stands_for_the_model(self, sent: Vector) -> bool:
        """Whether the strategy means the federation's model, or must not send another.

        One that keeps its last mean lacks only the rounding, and whatever was unwound since.
        """
        if checksum_of(sent) == self._last_mean:
            return True
        if self.may_remember:
            self._overrule("it sent a model of its own")
        return bool(self.may_remember)

    def used(self, updates: Sequence[ClientUpdate]) -> Sequence[ClientUpdate]:
        aggregate = self._aggregate
        return [each for each in updates if each.name not in aggregate.weightless] if aggregate else ()

    def combine(self, updates: Sequence[ClientUpdate]) -> Vector:
        if self._step is None:
            self._step = self._step_of(self.used(updates))
        return self._step

    def _step_of(self, used: Sequence[ClientUpdate]) -> Vector:
        aggregate, layout = self._aggregate, self.context.layout
        mean = FedAvg().step(used) if used else np.zeros(layout.size, np.float32)
        if aggregate is None:
            return mean
        if self.provable:
            if (difference := _difference(aggregate, mean, used, layout)) is None:
                self._last_mean = checksum_of(aggregate.model)
                return mean
            if self.may_remember:
                self._overrule(difference)
                return mean
            self._note(difference)
        step = aggregate.model - self.context.model()
        for (layer, values), (_, averaged) in zip(layout.views(step), layout.views(mean), strict=True):
            # Flower's legacy mean turns counters into zeros.
            if layer.role == "integer":
                values[...] = averaged
        return step

    def _overrule(self, difference: str) -> None:
        warning = (
            f"The strategy strayed from the weighted mean ({difference}), and may remember a model that "
            f"holds {few_of(self.may_remember)}. So the mean takes its place for the rest of this run."
        )
        if warning not in self.context.state.warnings():
            self.context.state.warn(warning)

    def _note(self, difference: str) -> None:
        state, number = self.context.state, self.context.round + 1
        flaw = (
            f"In round {number} the strategy's step was not the weighted mean of the updates: {difference}."
        )
        if not state.store.has("app/no-sum"):
            state.store.put_record("app/no-sum", True)
            state.warn(
                f"{flaw} From now on a leaver is retrained out of the model (rt), and may get no proof."
            )
        self.context.books.note_flaw(flaw)


def _difference(
    aggregate: Aggregate, mean: Vector, used: Sequence[ClientUpdate], layout: Layout
) -> str | None:
    """Beyond the most that rounding can do to a sum of so many models."""
    if aggregate.sent is None:
        return "it sent a model of its own"
    largest = max((rough_norm(each.vector[: layout.weights]) for each in used), default=0)
    found, sent, means = map(layout.named, (aggregate.model, aggregate.sent, mean))
    for layer in layout.layers:
        if layer.role != "integer":
            name = layer.name
            scale = norm(sent[name]) + norm(means[name]) + largest
            allowed = (len(used) + 2) * aggregate.epsilon[name] * scale
            if not norm(found[name] - sent[name] - means[name]) <= allowed:
                return f"{name!r} differs"
    return None


class AppMethods(MethodChain):
    """Lets the app's strategy sample each cohort, and retrains wherever unwinding would not be exact."""

    samples_cohort = True

    def __init__(
        self,
        method: Method,
        state: CoordinatorState,
        config: Config,
        send: Callable[[Send], None],
        folder: Path,
        configure: Configure,
    ) -> None:
        super().__init__(method, state, config, send, folder)
        assert isinstance(method.rule, AppRule)
        method.rule.context, self._rule = self.context, method.rule
        self._configure = configure

    def models_for(self, number: int, model: Vector, cohort: Sequence[str]) -> dict[str, Vector] | None:
        self._choose_encoding()
        return self._configure(number, model, cohort)

    def begin(self, job: Job) -> None:
        if job.method == "unwind" and (uncounted := self.context.buffers.uncounted_norms()):
            self.give_way(LAST_RESORT, f"it cannot take a client out of the buffer {few_of(uncounted)}")
        elif not self._gives_way_for_a_flaw(job):
            if job.method != LAST_RESORT:
                # The app's momentum is not known.
                self.context.buffers.restart_statistics()
            super().begin(job)

    def is_done(self) -> bool:
        assert self.context.job
        self._gives_way_for_a_flaw(self.context.job)
        return super().is_done()

    def forget(self, leavers: Sequence[str]) -> dict[str, list[str]]:
        cases = self.context.state.cases()
        self._rule.may_remember += tuple(
            each.name for each in cases if each.name in leavers and each.method == "unwind"
        )
        return {name: [*kept, SAVED_BY_APP] for name, kept in super().forget(leavers).items()}

    def _gives_way_for_a_flaw(self, job: Job) -> bool:
        is_flawed = job.method == "unwind" and self.context.books.condition().flaw is not None
        if is_flawed:
            self.give_way(LAST_RESORT, "the ledger does not add up to the model")
        return is_flawed
