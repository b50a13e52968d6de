"""The task that VeriFi brings: a module, labelled samples, a loss, and the settings under `training`."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import nn

from ..core.config import Config, TrainingConfig
from ..core.errors import ConfigError
from ..core.layout import Arrays, Schema
from ..data.samples import Samples
from .descent import MakeOptimizer
from .learner import Learner
from .objective import Loss, Objective
from .task import refuse_weight_decay
from .task_runner import TaskRunner
from .torch_task import TorchTask
from .user_code import in_one_line, located

TrainWith = Callable[[Learner, Samples, TrainingConfig, float], None]
_MOST_SCORED = 2000


@dataclass
class BuiltInTask(TorchTask):
    """Trains a learner on one member's samples. The members in a process share the learner."""

    learner: Learner
    settings: TrainingConfig
    training_set: Samples | None
    test_set: Samples | None
    train_with: TrainWith | None = None
    fraction: float = 1
    """Of a round's steps."""
    scores_training_set: bool = False

    def __post_init__(self) -> None:
        self.module, self.device = self.learner.module, self.learner.device
        self._module_state = self.learner.state

    def get_arrays(self) -> Arrays:
        return self.learner.arrays()

    def set_arrays(self, arrays: Arrays) -> None:
        self.learner.unsaved.reset()
        self.learner.unsaved.reattach()
        super().set_arrays(arrays)

    def train(self, round_number: int) -> int:
        assert self.training_set is not None
        settings = self.settings.in_round(round_number)
        (self.train_with or Learner.train)(self.learner, self.training_set, settings, self.fraction)
        return len(self.training_set)

    def evaluate(self) -> tuple[int, dict[str, float]] | None:
        samples = self.test_set
        if self.scores_training_set and self.training_set:
            samples = self.training_set.subset(torch.randperm(len(self.training_set))[:_MOST_SCORED])
        return (len(samples), self.learner.evaluate(samples)) if samples else None

    def runner(self) -> TaskRunner:
        return TaskRunner(self, self.settings.threads, self.learner, has_test_set=bool(self.test_set))


def module_of(model: nn.Module | Callable[[], nn.Module], schema: Schema) -> nn.Module:
    if not isinstance(model, nn.Module):
        module = model()
    else:
        try:
            module = copy.deepcopy(model)
        except Exception as error:
            raise ConfigError(
                f"The model cannot be copied ({in_one_line(error)}).",
                "Pass a function that makes the model instead. The old `weight_norm` needs that, for one.",
            ) from error
    if not isinstance(module, nn.Module):
        raise ConfigError(
            f"The function given as the model returns a {type(module).__name__}.",
            "Have it return a torch.nn.Module.",
        )
    # A lazy layer takes its shape from its first batch. Inputs may be values or token numbers.
    for kind in (torch.float32, torch.int64):
        if any(map(nn.parameter.is_lazy, (*module.parameters(), *module.buffers()))):
            with suppress(Exception), torch.no_grad():
                module.eval()(torch.zeros(2, *schema.shape, dtype=kind))
    return module


def set_objective(
    learner: Learner, config: Config, schema: Schema, loss: Loss | None, optimizer: MakeOptimizer | None
) -> None:
    own_loss = copy.deepcopy(loss).to(learner.device) if isinstance(loss, nn.Module) else loss
    learner.objective = Objective(own_loss, schema.label_scale[1] if schema.label_scale else None)
    if learner.is_half_precision:
        refuse_weight_decay(config, "a model in half precision")
    if optimizer:
        refuse_weight_decay(config, "an optimiser of your own")

        def scheduled(learning_rate: float) -> torch.optim.Optimizer:
            with located("optimizer=", optimizer):
                made = optimizer(list(learner.parameters))
                for group in made.param_groups:
                    if learning_rate != config.training.learning_rate:
                        group["lr"] *= learning_rate / config.training.learning_rate
            return made

        learner.own_optimizer = scheduled
