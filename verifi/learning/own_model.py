"""Takes a program's own model, loss and optimiser into the built-in task."""

import copy
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import nn

from ..core.config import Config
from ..core.errors import ConfigError
from ..core.layout import Schema
from .descent import MakeOptimizer
from .learner import Learner
from .objective import Loss, Objective
from .task_runner import refuse_weight_decay
from .user_code import in_one_line, located


def module_of(model: nn.Module | Callable[[], nn.Module], schema: Schema) -> nn.Module:
    module = _copy_of(model) if isinstance(model, nn.Module) else model()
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


def learner_for(
    module: nn.Module,
    device: torch.device | str,
    config: Config,
    schema: Schema,
    loss: Loss | None,
    optimizer: MakeOptimizer | None,
) -> Learner:
    learner = Learner(module, device)
    own_loss = copy.deepcopy(loss).to(device) if isinstance(loss, nn.Module) else loss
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
    return learner


def _copy_of(module: nn.Module) -> nn.Module:
    try:
        return copy.deepcopy(module)
    except Exception as error:
        raise ConfigError(
            f"The model cannot be copied ({in_one_line(error)}).",
            "Pass a function that makes the model instead. The old `weight_norm` needs that, for one.",
        ) from error
