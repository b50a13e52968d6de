"""Runs any task on the vectors that the core works with."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ..core.config import Config
from ..core.errors import ConfigError
from ..core.layout import Layout, Vector
from ..core.messages import Scored
from ..core.scores import scores_of
from ..data.repeatability import repeatable
from .task import Task


class TaskRunner:
    """Loads a model into a task, and reads its update and its scores."""

    def __init__(self, task: Task, layout: Layout, *, rounds_weights: bool) -> None:
        """`rounds_weights` says that the task holds them in less than float32."""
        self.task = task
        self.layout = layout
        self.rounds_weights = rounds_weights
        self.is_as_made = True

    @contextmanager
    def turn(self, model: Vector, seed: int, threads: int) -> Iterator[Vector]:
        """Load a model and seed the generators. Gives the model as the task now holds it.

        An update that began anywhere else would undo what was rounded away, others' tracers included.
        """
        self.is_as_made = False
        with repeatable(seed, threads):
            self.task.set_arrays(self.layout.named(model))
            yield self.vector() if self.rounds_weights else model

    def vector(self) -> Vector:
        return self.layout.joined(self.task.get_arrays())

    def update_since(self, start: Vector) -> Vector:
        arrays, update = self.task.get_arrays(), np.empty_like(start)
        for (layer, change), (_, before) in zip(*map(self.layout.views, (update, start)), strict=True):
            np.subtract(arrays[layer.name], before, out=change)
        return update

    def evaluate(self) -> Scored | None:
        result = self.task.evaluate()
        return None if result is None else Scored(**dict(scores_of(result[1])), samples=result[0])

    def may_evaluate(self, between_batches: Callable[[], None]) -> bool:
        """False if the task is known to have no test set. Only the built-in one calls `between_batches`."""
        return self.task._may_evaluate(between_batches)

    def irregular_norms(self) -> set[str]:
        return self.task._irregular_norms()


def refuse_weight_decay(config: Config, trainer: str) -> None:
    """The proof allows for the configured decay. Without it, a member would attest a copy of the model."""
    if config.training.weight_decay:
        raise ConfigError(
            f"training.weight_decay is {config.training.weight_decay}, and {trainer} cannot apply it.",
            "Set it to 0 on the server. Your own optimiser may still decay the weights.",
        )
