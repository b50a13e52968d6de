"""What an unlearning method is. `Loop` has the few things that it may ask of the server.

A new method overrides some of the hooks of `Method`, and takes one line in `registry.py`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from flwr.serverapp.strategy import Strategy

from ..core.config import Config, UnlearningConfig
from ..core.coordinator.chain import Chain
from ..core.coordinator.methods import Loop as Loop
from ..core.errors import UsageError
from ..core.layout import Vector
from ..core.lifecycle import Job as Job
from ..core.store import Store
from .flower_rules import as_rule
from .rule import ClientUpdate, Rule, TrainingStrategy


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
    """Unlearns leavers. It wraps a rule or a stock Flower strategy.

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
    needs_ledger: ClassVar[bool] = False
    """Whether `loop.ledger` is kept for it even where there is no proof. It then has the rule's `shares`."""
    replays: ClassVar[bool] = False
    """Whether it plays old rounds again with ordinary training, which a study can cache."""
    subtracts_calibrations: ClassVar[bool] = False
    """Members then add no tracer to those."""
    unlearns: ClassVar[bool] = True
    only_negates = False
    chain_kind: ClassVar[type[Chain]] = Chain
    """Only a cheat has another."""

    # No subclass inherits these, nor `provable`.
    starts_over = False
    """Whether it only retrains from the first model."""
    runs_in_apps = False
    """Whether it works inside somebody's Flower app."""

    loop: Loop
    store: Store

    def __init__(self, inner: Strategy) -> None:
        self.rule: Rule = inner.rule if isinstance(inner, Method) else as_rule(inner)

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

    def undone(self, job: Job) -> float | None:
        """After `begin`: the fraction of the model's learning that the job takes out, if that is known."""
        return None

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

    def model_to_send(self, model: Vector) -> Vector | None:
        """Only a cheat sends another, or has the round begun again."""
        return model

    def step_after(self, played: Round, job: Job | None) -> Vector:
        """Remember a round and, in a job of this method's own, correct it."""
        self.remember(played)
        return self._checked_correction(job, played) if job and job.method == self.name else played.step

    def step_in(self, number: int, updates: Sequence[ClientUpdate]) -> Vector:
        step = self.rule.step_in(number, updates)
        step = np.zeros(self.loop.layout.size, np.float32) if step is None else step
        return self.step_after(Round(number, updates, step), self.loop.job)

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
