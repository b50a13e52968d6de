"""The part of the public API that finds a trained model, and uses it."""

import logging
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..client.outputs import description_of
from ..client.state import ClientState, is_client_folder
from ..client.status import client_status
from ..configuration.loading import Overrides, build_config, parse_overrides, spelled
from ..core.config import READING_SETTINGS, Config, DataConfig
from ..core.description import DESCRIPTION_FILE, MODEL_FILE, ModelDescription, parse_description
from ..core.errors import ConfigError, UsageError, VerifiError
from ..core.installation import saying_what_to_install
from ..core.lifecycle import Phase
from ..core.summary import UNREPAIRED
from ..data.source import existing_path
from ..learning.prediction import Predictions, predict_by_task
from ..learning.task import MakeTask, Place, Task
from ..learning.task_runner import run_own_task
from ..learning.task_spec import TaskSpec, function_of
from ..learning.user_code import NamedTask
from ..learning.weights_file import read_trained
from ..server.state import ServerState
from ..storage.folder import database_of
from ..storage.text_file import read_text

if TYPE_CHECKING:
    from torch import nn

    from .arguments import Model

log = logging.getLogger("verifi.predict")

_LARGEST_DESCRIPTION = 32 << 20


@saying_what_to_install()
def load_model(
    folder: str | Path,
    *,
    model: "Model | str | None" = None,
    task: MakeTask | str | None = None,
    device: str = "cpu",
) -> Any:
    """The trained module, in eval mode, from a server's folder, a member's, or any with its two files.

    No file holds code, so a module or a task of your own must be given again: itself, or its name as
    MODULE:FUNCTION. A task without a PyTorch `module` is returned whole, with the weights set.
    """
    own_task, module = _loaded(*_trained_model_in(folder), model, task, device)
    return own_task if module is None else module.eval()


@saying_what_to_install()
def predict(
    folder: str | Path,
    path: str | Path,
    *,
    model: "Model | str | None" = None,
    task: MakeTask | str | None = None,
    settings: Overrides = (),
    device: str = "auto",
) -> Predictions:
    """The model's answers for a file or a folder, as `verifi predict` gives them.

    `folder`, `model` and `task` are those of `load_model`. `settings` say how the files were saved.
    """
    (description, weights), path = _trained_model_in(folder), existing_path(str(path))
    data = _data_config(description, settings)
    own_task, module = _loaded(description, weights, model, task, device)
    if own_task is not None and type(own_task).predict_file is not Task.predict_file:
        return predict_by_task(own_task, path)
    if module is None:
        raise UsageError(
            f"{type(own_task).__name__} has no method `predict_file`, and VeriFi cannot read its data.",
            "Add one that takes a file's path, and returns a list with a prediction for each sample in it.",
        )
    from ..learning.inference import predict_by_module

    return predict_by_module(module, description, data, path)


def _loaded(
    description: ModelDescription, weights: Path, model: Any, task: MakeTask | str | None, device: str
) -> "tuple[Task | None, nn.Module | None]":
    """PyTorch is imported only for a module, since a task of one's own may need none."""
    code: Any = NamedTask.parse(model, "model").load("model") if isinstance(model, str) else model
    spec = TaskSpec(task=function_of(task), model=code)
    if spec.task is None:
        from ..learning.inference import load_module

        return None, load_module(description, weights, spec.model, device)
    if description.kind != "task":
        raise UsageError(f"{weights} was not trained by a task of your own.", "Leave the task out.")
    runner = run_own_task(spec.task, None, Config(seed=description.seed), Place(device))
    runner.load_afresh(read_trained(weights, description.base_sha256, runner.layout))
    torch, module = sys.modules.get("torch"), getattr(runner.task, "module", None)
    return runner.task, module if torch and isinstance(module, torch.nn.Module) else None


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


def _trained_model_in(place: str | Path) -> tuple[ModelDescription, Path]:
    """With the weights' file. That may be named in place of its folder."""
    path = Path(place).expanduser()
    folder = path.parent if path.is_file() else path
    weights = path if path.suffix == ".safetensors" else folder / MODEL_FILE
    if path.is_file() and path != weights and path.name != DESCRIPTION_FILE:
        raise UsageError(f"{path} is no model's folder.", "Name that folder first, and then the data.")
    if not weights.is_file():
        raise UsageError(f"There is no {weights}.", _how_to_get_a_model(folder))
    if weights.name == MODEL_FILE and _is_unrepaired(folder):
        log.warning("The model in %s %s.", folder, UNREPAIRED)
    if (file := folder / DESCRIPTION_FILE).exists():
        return parse_description(read_text(file, _LARGEST_DESCRIPTION), str(file)), weights
    if description := _described_by_state(folder):
        return description, weights
    raise UsageError(
        f"{folder} lacks {DESCRIPTION_FILE}, with the model's architecture, classes and preprocessing.",
        "Copy it from the server's folder or a member's. If an earlier release wrote none there, name that "
        "folder itself, or start its server once.",
    )


def _is_unrepaired(folder: Path) -> bool:
    """The two files are enough to predict, so a database that cannot be read is no obstacle."""
    with suppress(VerifiError):
        if database_of(folder, "server").exists():
            with ServerState(folder) as server:
                return server.repair() is not None
        return is_client_folder(folder) and client_status(folder).model_unrepaired
    return False


def _described_by_state(folder: Path) -> ModelDescription | None:
    """Earlier releases wrote no description, and their databases have what it takes."""
    if database_of(folder, "server").exists():
        from ..server import outputs

        with ServerState(folder) as server:
            return outputs.description_of(server)
    member = folder.resolve().parent.parent if folder.resolve().parent.name == "withdrawals" else folder
    if is_client_folder(member):
        with ClientState(member) as client:
            return description_of(client)
    return None


def _how_to_get_a_model(folder: Path) -> str:
    if is_client_folder(folder):
        if client_status(folder).phase == Phase.LEFT:
            return "This member has left, and judged no model that it could keep. Use the server's folder."
        return (
            "A member gets the model once training has finished, if it is connected then or later, and is no "
            "node of a Flower app. Or use the server's folder."
        )
    if database_of(folder, "server").exists():
        return "The server writes it after its first round."
    return f"Name a server's folder, a member's, or any with {MODEL_FILE} and {DESCRIPTION_FILE}."
