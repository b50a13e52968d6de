"""Says what a run trains: what the configuration names, a program's own model and data, or its own task.

PyTorch is imported only where it is used, since a task of one's own may need none.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from ..core.config import Config
from ..core.description import LocalModelInfo
from ..core.errors import UsageError
from ..core.layout import Schema
from ..core.seeds import repeatable
from ..data import load_server_view, load_splits
from ..data.samples import DatasetSplits, Samples
from .shared_base import SharedBase
from .task import MakeTask, Task
from .user_code import NamedTask

if TYPE_CHECKING:
    import torch
    from torch.utils.data import Dataset

    from .built_in_task import Model, TrainWith
    from .descent import MakeOptimizer
    from .learner import Learner
    from .objective import Loss

_OF_THE_BUILT_IN_TASK = ("model", "train", "test", "classes", "loss", "optimizer")
_FUNCTIONS = {
    "task": "the partition that returns a task, or the task's class",
    "loss": "the outputs and the targets",
    "optimizer": "the trainable parameters",
}


def function_of(task: MakeTask | str | None) -> MakeTask | None:
    """A name is looked up at once, so that a wrong one is refused before anything is written."""
    if not isinstance(task, str):
        return task
    named = NamedTask.parse(task)
    named.load()
    return named


@dataclass(frozen=True, kw_only=True)
class TaskSpec:
    """Says which task a run uses. Without one, whatever else is None comes from the configuration."""

    task: MakeTask | None = None
    model: "Model | None" = None
    """A module, whose weights are the first model, or a function that makes one under the run's seed."""
    train: "Dataset[Any] | None" = None
    test: "Dataset[Any] | None" = None
    classes: Sequence[str] | None = None
    loss: "Loss | None" = None
    optimizer: "MakeOptimizer | None" = None
    train_with: "TrainWith | None" = None
    """Stands in for `Learner.train` in a round of the built-in task."""
    _loaded: dict[str, DatasetSplits] = field(default_factory=dict, repr=False, compare=False)
    shared_base: SharedBase = field(default_factory=SharedBase, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.task is not None and (given := self.given()):
            raise UsageError(f"A task brings its own {given[0]}=.", f"Pass either task= or {given[0]}=.")
        if isinstance(self.loss, type):
            raise UsageError(f"loss= is the class {self.loss.__name__}.", f"Pass {self.loss.__name__}().")
        for name, takes in _FUNCTIONS.items():
            if isinstance(value := getattr(self, name), Task) or not (value is None or callable(value)):
                kind = type(value).__name__
                raise UsageError(f"{name}= is of type {kind}.", f"Pass a function of {takes}.")

    def given(self) -> list[str]:
        """The parts of the built-in task that a program has replaced."""
        return [name for name in _OF_THE_BUILT_IN_TASK if getattr(self, name) is not None]

    def unloaded(self) -> "TaskSpec":
        """Without what has been read, to be sent to a process that is not forked."""
        return replace(self, _loaded={}, shared_base=SharedBase())

    def forget_data(self) -> None:
        self._loaded.clear()

    def new_learner(self, config: Config, schema: Schema, device: "torch.device | str" = "cpu") -> "Learner":
        from .built_in_task import module_of, set_objective
        from .learner import Learner
        from .models import build_model

        module = build_model(schema, config.model) if self.model is None else module_of(self.model, schema)
        set_objective(learner := Learner(module, device), config, schema, self.loss, self.optimizer)
        learner.feed.smallest_batch = min(learner.feed.smallest_batch, config.training.batch_size)
        return learner

    def model_info(self, samples: Samples | None) -> LocalModelInfo:
        from ..data.images import pixel_ranges_of

        return LocalModelInfo(has_own_module=self.model is not None, pixel_ranges=pixel_ranges_of(samples))

    def splits(self, config: Config, schema: Schema | None) -> DatasetSplits:
        """Read once for each process, and shared with the workers that it forks."""
        key = f"{config.seed} {config.data.model_dump_json()}"
        known = self._loaded.get(key)
        if known is None or schema not in (None, known.schema):
            if self.train is None:
                known = load_splits(config.data, config.seed, schema, earlier=known)
            else:
                with repeatable(config.seed):
                    known = self._own_splits(self.train, schema)
            self._loaded[key] = known
        return known

    def partitions(self, config: Config, schema: Schema | None) -> list[DatasetSplits]:
        """Each client's part of a data set that they all share."""
        from ..data.splits import split

        return split(self.splits(config, schema), config.data, config.seed, config.federation.clients)

    def server_view(self, config: Config, agreed: Schema | None) -> tuple[Schema | None, Samples | None]:
        """The schema and the test set, as far as a server can know them."""
        if self.task:
            return agreed, None
        if self.train is None and self.test is not None:
            splits = self._own_splits(self.test, agreed)
        elif self._loaded or self.train is not None:
            splits = self.splits(config, agreed)
        else:
            schema, test = load_server_view(config.data, config.seed, agreed)
            return agreed or schema, test
        return splits.schema, splits.test

    def _own_splits(self, train: "Dataset[Any]", schema: Schema | None) -> DatasetSplits:
        from .own_dataset import splits_of

        return splits_of(train, self.test, self.classes, schema, any_targets=self.loss is not None)
