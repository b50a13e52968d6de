"""The task that VeriFi brings: a module, labelled samples, a loss, and the settings under `training`."""

from collections.abc import Callable
from dataclasses import dataclass

from ..core.config import TrainingConfig
from ..core.layout import Arrays
from ..data.samples import Samples
from .learner import Learner
from .task import Task
from .task_runner import TaskRunner


@dataclass
class BuiltInTask(Task):
    """Trains a learner on one member's samples. The members in a process share the learner."""

    learner: Learner
    settings: TrainingConfig
    training_set: Samples | None
    test_set: Samples | None
    fraction: float = 1
    """Of a round's steps."""
    between_batches: Callable[[], None] | None = None
    """Called during an evaluation."""

    def get_arrays(self) -> Arrays:
        return self.learner.state.arrays()

    def set_arrays(self, arrays: Arrays) -> None:
        self.learner.state.reset_unsaved()
        self.learner.state.write(arrays)

    def train(self, round_number: int) -> int:
        assert self.training_set is not None
        self.learner.train(self.training_set, self.settings.in_round(round_number), self.fraction)
        return len(self.training_set)

    def evaluate(self) -> tuple[int, dict[str, float]] | None:
        if not self.test_set:
            return None
        return len(self.test_set), self.learner.evaluate(self.test_set, self.between_batches)

    def runner(self) -> TaskRunner:
        return TaskRunner(self, self.learner.layout, rounds_weights=self.learner.is_half_precision)

    def _may_evaluate(self, between_batches: Callable[[], None]) -> bool:
        self.between_batches = between_batches
        return bool(self.test_set)

    def _irregular_norms(self) -> set[str]:
        return self.learner.state.norms_with_other_momentum()
