"""The part of the public API that uses a trained model."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard

from ._model_folder import trained_model_in
from .configuration.loading import Overrides, build_config, parse_overrides, spelled
from .core.config import READING_SETTINGS, Config, DataConfig
from .core.description import ModelDescription
from .core.errors import ConfigError, UsageError
from .learning.prediction import Prediction, Predictions, predict_by_task, require_some
from .learning.task import MakeTask, Task
from .learning.task_spec import TaskSpec, function_of
from .learning.trained_model import TrainedModel
from .learning.user_code import NamedModel

if TYPE_CHECKING:
    from torch import nn

    Model = nn.Module | Callable[[], nn.Module] | str

__all__ = ["Prediction", "Predictions", "load_model", "predict"]


def load_model(
    folder: str | Path,
    *,
    model: "Model | None" = None,
    task: MakeTask | str | None = None,
    device: str = "cpu",
) -> Any:
    """The trained module, in eval mode, from a server's folder, a member's, or any with its two files.

    No file holds code, so a module or a task of your own must be given again: itself, or its name as
    MODULE:FUNCTION. A task without a PyTorch `module` is returned whole, with the weights set.
    """
    loaded = _loaded(trained_model_in(Path(folder).expanduser()), model, task, device)
    module = getattr(loaded, "module", None) if isinstance(loaded, Task) else loaded
    return module.eval() if _is_module(module) else loaded


def predict(
    folder: str | Path,
    path: str | Path,
    *,
    model: "Model | None" = None,
    task: MakeTask | str | None = None,
    settings: Overrides = (),
    device: str = "auto",
) -> Predictions:
    """The model's answers for a file or a folder, as `verifi predict` gives them.

    `folder`, `model` and `task` are those of `load_model`. `settings` say how the files were saved.
    """
    # Only here, since the readers need PyTorch.
    from .data.folders import walk
    from .data.source import existing_path
    from .learning.inference import predict_by_module

    trained, path = trained_model_in(Path(folder).expanduser()), existing_path(str(path))
    data = _data_config(trained.description, settings)
    loaded = _loaded(trained, model, task, device)
    if isinstance(loaded, Task) and type(loaded).predict_file is not Task.predict_file:
        return require_some(predict_by_task(loaded, path, sorted(walk(path))), path)
    module = getattr(loaded, "module", None) if isinstance(loaded, Task) else loaded
    if not _is_module(module):
        raise UsageError(
            f"{type(loaded).__name__} has no method `predict_file`, and VeriFi cannot read its data.",
            "Add one that takes a file's path, and returns a list with a prediction for each sample in it.",
        )
    return require_some(predict_by_module(module, trained.description, data, path), path)


def _loaded(
    trained: TrainedModel, model: "Model | None", task: MakeTask | str | None, device: str
) -> "Task | nn.Module":
    code: Any = NamedModel.parse(model).load() if isinstance(model, str) else model
    spec = TaskSpec(task=function_of(task), model=code)
    return trained.task(spec.task, device) if spec.task else trained.learner(spec.model, device).module


def _is_module(value: object) -> "TypeGuard[nn.Module]":
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.nn.Module)


def _data_config(description: ModelDescription, overrides: Overrides) -> DataConfig:
    """What the model sees cannot be changed, but for scales that its description lacks."""
    lacks_scales = description.kind == "table" and description.scales is None
    allowed, settings = (*READING_SETTINGS, *["data.scales"] * lacks_scales), parse_overrides(overrides)
    for setting in settings:
        if not any(f"{spelled(setting.key)}.".startswith(f"{key}.") for key in allowed):
            raise ConfigError(
                f"{setting.origin}: {setting.key} is no setting for predicting.",
                f"These are: {', '.join(allowed)}.",
            )
    trained = description.data_config()
    data = build_config(settings, base=Config(data=trained)).data
    return data.model_copy(update={"scales": data.scales | trained.scales})
