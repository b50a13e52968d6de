"""Loads a federation's weights into the architecture that their description names, or into a user's code."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ..core.config import Config
from ..core.description import ModelDescription
from ..core.errors import ConfigError, DataError, UsageError
from ..core.layout import Layout, Vector, other_base
from ..core.seeds import first_model_seed
from ..data.repeatability import repeatable
from .task import MakeTask, Task
from .task_runner import run_own_task
from .user_code import located
from .weights_file import read_weights

if TYPE_CHECKING:
    from torch import nn

    from .learner import Learner

_NAME_MODULE = "--model MODULE:FUNCTION, or pass model="


class TrainedModel(NamedTuple):
    """Holds a model's file with its description, from which it makes the module or the task."""

    description: ModelDescription
    weights: Path

    def task(self, make: MakeTask, device: str) -> Task:
        if self.description.kind != "task":
            raise UsageError(f"{self.weights} was not trained by a task of your own.", "Leave the task out.")
        runner = run_own_task(make, None, Config(seed=self.description.seed), (device, 0))
        runner.set_arrays(runner.layout.named(self._vector(runner.layout)))
        return runner.task

    def learner(self, model: "nn.Module | Callable[[], nn.Module] | None", device: str) -> "Learner":
        # Only here, since a task of one's own may need no PyTorch.
        from .built_in_task import module_of
        from .devices import pick_device
        from .learner import Learner

        with repeatable(first_model_seed(self.description.seed)):
            if model is None:
                module = self._built_in()
            else:
                with located("Making the model", model):
                    module = module_of(model, self.description)
        learner = Learner(module, pick_device(device))
        try:
            learner.load(self._vector(learner.layout, list(module.state_dict())))
        except DataError as error:
            if model is None:
                raise DataError(
                    error.cause, f"If it is a module of your own, give {_NAME_MODULE}."
                ) from error
            raise
        module.eval()
        return learner

    def _built_in(self) -> "nn.Module":
        import torch

        from .models import build_model

        description = self.description
        if description.kind == "task":
            raise UsageError(
                f"{self.weights} was trained by a task or a Flower app of your own, and holds no code.",
                f"Give --task MODULE:FUNCTION, or pass task=. For the module alone, give {_NAME_MODULE}.",
            )
        if description.architecture is None:
            raise UsageError(
                f"{self.weights} is of a module of your own, and holds no code.", f"Give {_NAME_MODULE}."
            )
        size = 0
        # Without memory, since a description may ask for any size. A plug-in may not be built that way.
        with suppress(NotImplementedError, RuntimeError), torch.random.fork_rng([]), torch.device("meta"):
            size = sum(
                each.numel() for each in build_model(description, description.architecture).parameters()
            )
        if size > self.weights.stat().st_size:
            raise DataError(
                f"{self.weights} is too small for the architecture in its description.",
                f"Copy both files from one folder. If it is a module of your own, give {_NAME_MODULE}.",
            )
        return build_model(description, description.architecture)

    def _vector(self, layout: Layout, order: list[str] | None = None) -> Vector:
        if why := other_base(layout.base, self.description.base_sha256):
            raise ConfigError(
                f"This is not the model that was trained: {why}.",
                "Name the task that the federation ran, and have it load the same base.",
            )
        return read_weights(self.weights, layout, order)
