"""Puts the app's strategy in the place of an aggregation rule, and checks that its step is a sum."""

import logging
from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..core.coordinator.methods import Loop
from ..core.evidence.step import model_digest
from ..core.layout import Layout, Vector, norm, rough_norm
from ..core.record import few_of
from ..core.store import Selection
from ..strategies.method import Method
from ..strategies.registry import METHODS
from ..strategies.rule import ClientUpdate, FedAvg, Rule
from ..strategies.trimmed_mean import trimmed_mean
from .envelope import checksum_of
from .folder import training_losses
from .treatment import Treatment

log = logging.getLogger(__name__)

_NO_SUM = "The app's strategy sent a model of its own."
SAVED_BY_APP = "Whatever the app and its strategy have kept by themselves, such as checkpoints and metrics."
SAVED_FOR_APP = (
    "The strategy's numbers and last mean, and each round's configuration, which the member may have moved."
)


class StrategyResult(NamedTuple):
    """Holds what the app's strategy made of a round."""

    model: Vector
    halved: Container[str]
    """The tensors that it gave in half precision."""
    sent: Vector | None
    """The model as every node got it. None if the strategy sent any other."""
    weightless: Container[str]
    """The members that trained on no samples."""


class AppRule(Rule):
    """Takes the step of the app's strategy or, where that is the weighted mean to rounding, the mean itself.

    So the ledger adds up to the model, however little a strategy bends the mean. It is also the methods'
    `Guard`, and has the model retrained wherever unwinding would not be exact.
    """

    exact_shares = True
    loop: Loop

    def __init__(self, name: str, treatment: Treatment) -> None:
        super().__init__()
        self.name, self._treatment, self.provable = name, treatment, treatment.proven_as is not None
        self.may_remember: tuple[str, ...] = ()
        """The leavers that were unwound since the strategy last started over."""
        self.last_mean: int | None = None
        """The checksum of the last model of the strategy's that was the mean."""
        self.result: StrategyResult | None = None
        """Of the round that is to be stored. None if the strategy left the model as it was."""
        self._confirmed: tuple[StrategyResult, set[str]] | None = None
        """A result that was the mean of these members. Some may yet be left out, if they do not attest."""

    @property
    def trim(self) -> float | None:
        return self._treatment.trim

    def objection_to(self, method: Method) -> str | None:
        if not method.needs_ledger:
            return None
        if uncounted := self.loop.buffers.uncounted_norms():
            return f"it cannot take a client out of the buffer {few_of(uncounted)}"
        where = self.loop.state.other_arrays()
        return where and f"it cannot take a client out of the arrays {where}"

    def note_other_arrays(self, where: str) -> None:
        """They have no ledger and no tracer, and may bring a leaver back into the others' updates."""
        state, job = self.loop.state, self.loop.job
        if state.other_arrays():
            return
        if self.may_remember or (job and METHODS[job.method].needs_ledger):
            self.loop.chain.note_flaw(f"The arrays {where} may hold a member that was unwound.")
        state.other_arrays.put(where)
        log.warning("The app has arrays %s. So a leaver is retrained out of the model (rt).", where)

    def note_sent(self, model: Vector, given: Vector, sent: Iterable[Vector]) -> None:
        """Nodes must hear that a model has no proof before they are sent it, or they would refuse it."""
        chain = self.loop.chain
        if any(each is not given for each in sent):
            self._note("it sent a model of its own") if self.provable else chain.note_flaw(_NO_SUM)
        elif not (
            np.array_equal(given, model) or model_digest(given, self.loop.layout) == chain.tally.halved
        ):
            chain.note_flaw("The types of the app's arrays do not hold the model exactly.")

    def forget(self, leavers: Sequence[str]) -> list[str]:
        cases = (each for each in self.loop.state.cases() if each.name in leavers)
        self.may_remember += tuple(each.name for each in cases if METHODS[each.attempt.method].needs_ledger)
        losses = training_losses(self.loop.state)
        losses.put({name: each for name, each in losses().items() if name not in leavers})
        return [SAVED_BY_APP, SAVED_FOR_APP]

    def stands_for_the_model(self, sent: Vector) -> bool:
        """Whether the strategy means the federation's model, or must not send another.

        One that keeps its last mean lacks only the rounding, and whatever was unwound since.
        """
        if checksum_of(sent) == self.last_mean:
            return True
        if self.may_remember:
            self._overrule("it sent a model of its own")
        return bool(self.may_remember)

    def used(self, updates: Sequence[ClientUpdate]) -> Sequence[ClientUpdate]:
        if not (result := self.result):
            return ()
        if self._confirmed and self._confirmed[0] is result:
            return Selection(updates, self._confirmed[1].__contains__)
        if self._treatment.proven_as == "choice" and result.sent is not None:
            step = result.model - result.sent
            return [min(updates, key=lambda each: rough_norm(each.vector - step))]
        return Selection(updates, lambda name: self.trim is not None or name not in result.weightless)

    def combine(self, updates: Sequence[ClientUpdate]) -> Vector:
        used, aggregate, layout = self.used(updates), self.result, self.loop.layout
        mean = np.zeros(layout.size, np.float32)
        if used:
            mean = (
                FedAvg().step(used) if self.trim is None else trimmed_mean(used, self.trim).astype(np.float32)
            )
        if aggregate is None or (self._confirmed and self._confirmed[0] is aggregate):
            return mean
        if self.provable:
            difference = _difference(aggregate, mean, used, layout)
            if difference is None or self.may_remember:
                self._confirmed = aggregate, {each.name for each in used}
                if difference:
                    self._overrule(difference)
                else:
                    self.last_mean = checksum_of(aggregate.model)
                return mean
            self._note(difference)
        step = aggregate.model - self.loop.model()
        for (layer, values), (_, averaged) in zip(layout.views(step), layout.views(mean), strict=True):
            # Flower's legacy mean turns counters into zeros.
            if layer.role == "integer":
                values[...] = averaged
        return step

    def _overrule(self, difference: str) -> None:
        warning = (
            f"The strategy strayed from the weighted mean ({difference}), and may remember a model that "
            f"holds {few_of(self.may_remember)}. So the mean takes its place."
        )
        if warning not in self.loop.state.warnings():
            self.loop.state.warn(warning)

    def _note(self, difference: str) -> None:
        state, number = self.loop.state, self.loop.round + 1
        what = {"choice": "one", "trimmed": "the trimmed mean"}.get(
            self._treatment.proven_as or "", "the weighted mean"
        )
        flaw = f"In round {number} the strategy's step was not {what} of the updates: {difference}."
        if not state.store.has("app/no-sum"):
            state.store.put_record("app/no-sum", True)
            state.warn(
                f"{flaw} From now on a leaver is retrained out of the model (rt), and may get no proof."
            )
        self.loop.chain.note_flaw(flaw)


def _difference(
    aggregate: StrategyResult, mean: Vector, used: Sequence[ClientUpdate], layout: Layout
) -> str | None:
    """Beyond the most that rounding can do to a sum of so many models."""
    if aggregate.sent is None:
        return "it sent a model of its own"
    largest = max((rough_norm(each.vector[: layout.weights]) for each in used), default=0)
    found, sent, means = map(layout.named, (aggregate.model, aggregate.sent, mean))
    for layer in layout.layers:
        if layer.role != "integer":
            name = layer.name
            epsilon = float(np.finfo(np.float16 if name in aggregate.halved else np.float32).eps)
            scale = norm(sent[name]) + norm(means[name]) + largest
            if not norm(found[name] - sent[name] - means[name]) <= (len(used) + 2) * epsilon * scale:
                return f"{name!r} differs"
    return None
