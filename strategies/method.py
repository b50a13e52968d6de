"""What an unlearning method is, and the few things that it may ask of the round loop.

A new method overrides some of the hooks of `Method`, and takes one line in `registry.py`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, Protocol

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from ..core.config import Config, UnlearningConfig
from ..core.coordinator.ledger import Ledger
from ..core.errors import UsageError
from ..core.layout import Layout, Vector
from ..core.lifecycle import Job as Job
from ..core.store import Store
from ..transport.wire import from_arrays
from .flower_rules import as_rule
from .rule import Rule, TrainingStrategy
from .updates import ClientUpdate, Replies, updates_in


class Loop(Protocol):
    """Offers a method what it may ask of the round loop."""

    config: Config
    layout: Layout

    @property
    def round(self) -> int:
        """The last round played. A rewind lowers it."""

    @property
    def job(self) -> Job | None: ...

    @property
    def enabled_at(self) -> int | None:
        """The round after which unlearning was enabled, once that has happened."""

    @property
    def cohort_size(self) -> int:
        """The number of clients in a round, the leavers included."""

    @property
    def ledger(self) -> Ledger | None:
        """Each member's contribution, if a proof needs that. The loop books a round after its hooks."""

    def model(self) -> Vector:
        """The model after `round`."""

    def rounds_of(self, name: str) -> list[int]:
        """The rounds whose models rest on an update of this client."""

    def marking_rounds_of(self, name: str) -> list[int]:
        """Those of them in which it was marking."""

    def first_sampled(self, name: str) -> int | None:
        """The first round for which it was sampled, whether or not it answered."""

    def is_damaged(self) -> bool:
        """Whether accuracy, or else the loss, has got worse by more than is tolerated since the job began."""

    def has_recovered(self) -> bool:
        """Whether accuracy, or else the loss, is back where it was before the job. False if not known."""

    def checkable_scale(self, wanted: float, leavers: Vector, others: Vector) -> float:
        """This factor for `ledger.scale`, raised until the job's leavers could still check the result.

        Give the sums of their contributions and of the others'. It is 1 if the ledger does not
        account for the model.
        """

    def store(self, owner: str) -> Store:
        """Keep this. What a hook stores is committed together with the round's model."""

    def rewind(self, to_round: int, model: Vector | None = None) -> None:
        """Go back to a round and its model, or to round 0 and the first, and replay without any leaver."""

    def ask(
        self,
        names: Iterable[str],
        task: Literal["update", "mask", "ascent", "calibration"],
        model: Vector | None = None,
    ) -> Mapping[str, Vector]:
        """Give clients a task on this model, or the current one. Only from `prepare`.

        The job's leavers send an "update", a "mask" or an "ascent", and the other members a "calibration".
        The log says who did not answer.
        """

    def note(self, text: str) -> None:
        """Add a sentence to the leavers' receipts."""


@dataclass(frozen=True)
class Round:
    """Gives a method one round's updates, and the step that the rule made of them."""

    number: int
    updates: Sequence[ClientUpdate]
    step: Vector
    """What would be added to the model if the method did nothing."""


class GiveWay(Exception):
    """Hands the job to another method, when `prepare` or `review` raises it."""

    def __init__(self, method: str, why: str) -> None:
        super().__init__(method, why)
        self.method = method
        self.why = why


class Method(TrainingStrategy):
    """Unlearns leavers. It wraps a rule, another method or a stock Flower strategy.

    The server may be killed between any two hooks, so whatever must last goes in `self.store`.

    Set `provable` if the method leaves the first model plus the other members' contributions, and nothing
    else. It must then rewind to round 0, or set `keeps_history` and take the leavers out of `loop.ledger`.
    """

    keeps_history: ClassVar[bool] = False
    """Whether it must have seen every round, and so cannot be picked afterwards."""
    falls_back_to_default: ClassVar[bool] = False
    """Whether the default method's history must be kept for it to give way to."""
    pauses_training: ClassVar[bool] = False
    """Whether the cohort sits out the rounds of a job."""
    needs_classifier: ClassVar[bool] = False
    """Whether a federation without classes, such as one with a task of its own, is refused."""
    retrains_for_buffers: ClassVar[bool] = False
    """Whether it gives way to `rt` if training has changed buffers other than BatchNorm's statistics."""

    loop: Loop
    store: Store

    def __init__(self, inner: Strategy) -> None:
        self.inner = inner if isinstance(inner, Method) else as_rule(inner)
        self.rule: Rule = self.inner.rule if isinstance(self.inner, Method) else self.inner

    def attach(self, loop: Loop) -> None:
        self.loop = loop
        self.store = loop.store(self.name)

    @property
    def settings(self) -> UnlearningConfig:
        return self.loop.config.unlearning

    def is_provable(self, config: Config) -> bool:
        """For a method that is `provable` under some settings only."""
        return self.provable

    def remember(self, played: Round) -> None:
        """Keep what later jobs need of a round. Called for every round, replayed ones too."""

    def begin(self, job: Job) -> None:
        """A job starts."""

    def prepare(self, job: Job) -> None:
        """Before each round of a job: the place to ask clients for something. It must store nothing."""

    def skips_training(self, job: Job) -> bool:
        """Whether the cohort sits out the coming round of a job."""
        return self.pauses_training

    def target_norms(self, job: Job) -> Mapping[str, Sequence[float]]:
        """Who trains only briefly in the coming round, and scales its trainable tensors to which norms."""
        return {}

    def correct(self, job: Job, played: Round) -> Vector:
        """The step for a round of a job."""
        return played.step

    def review(self, job: Job) -> bool:
        """After `begin` and after each round: is the job done? It ends once any replay has caught up.

        By default it is done at once, or after one round if there is a `correct` to apply.
        """
        return type(self).correct is Method.correct or self.loop.round > job.began_after

    def forget(self, leavers: Sequence[str]) -> None:
        """Some method has unlearned these. Delete everything that could bring them back."""

    def still_stored(self, leaver: str) -> list[str]:
        """What `forget` will have to keep of a leaver, in words for its receipt."""
        return []

    def in_leavers_seat(self, update: Vector) -> Vector:
        """What an update adds to the model from one place in an averaged cohort. Buffers are left alone."""
        return self.loop.layout.without_buffers(self.rule.scaled(update / self.loop.cohort_size))

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        if job := self._own_job():
            self.prepare(job)
            if self.skips_training(job):
                return []
        return self.inner.configure_train(server_round, arrays, config, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        updates = updates_in(replies)
        arrays, metrics = self.inner.aggregate_train(server_round, Replies(updates))
        step = np.zeros(self.loop.layout.size, np.float32) if arrays is None else from_arrays(arrays)
        played = Round(server_round, updates, step)
        self.remember(played)
        if job := self._own_job():
            arrays = self._encode(self._checked_correction(job, played))
        return arrays, metrics

    def _checked_correction(self, job: Job, played: Round) -> Vector:
        try:
            step = self.correct(job, played)
        except GiveWay:
            raise UsageError(f"{self.name}.correct gave way.", "Only `prepare` and `review` may.") from None
        if np.shape(step) != played.step.shape:
            found = "None" if step is None else f"the shape {np.shape(step)}"
            raise UsageError(
                f"{self.name}.correct returned {found}.",
                f"Return a vector like played.step: {played.step.shape}.",
            )
        return np.asarray(step, np.float32)

    def _own_job(self) -> Job | None:
        job = self.loop.job
        return job if job and job.method == self.name else None
