"""Loads a trained module, runs it on the samples at a path, and scores it on those that have a label."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..core.config import DataConfig
from ..core.description import ModelDescription
from ..core.errors import DataError, TaskError, UsageError
from ..core.seeds import first_model_seed, repeatable
from ..data.new_samples import new_samples
from ..data.samples import Skipped
from ..data.schemas import name_key
from .built_in_task import Model, module_of
from .devices import pick_device
from .learner import Learner
from .models import build_model
from .objective import Objective, logits_in, tensor_in
from .prediction import Outcome, Prediction, Predictions, SkippedInput, gathered, is_finite
from .user_code import located
from .weights_file import read_trained

_OF_NUMBERS = Objective(label_spread=1)
# A reader sizes its batches by the inputs, and a narrow table's may be far smaller than the model's layers.
_MOST_AT_ONCE = 256
_NAME_MODULE = "--model MODULE:FUNCTION, or pass model="


def load_module(description: ModelDescription, weights: Path, model: Model | None, device: str) -> nn.Module:
    with repeatable(first_model_seed(description.seed)):
        if model is None:
            module = _described_module(description, weights)
        else:
            with located("Making the model", model):
                module = module_of(model, description)
    learner, order = Learner(module, pick_device(device)), list(module.state_dict())
    try:
        learner.load(read_trained(weights, description.base_sha256, learner.layout, order))
    except DataError as error:
        if model is None:
            raise DataError(error.cause, f"If it is a module of your own, give {_NAME_MODULE}.") from error
        raise
    return module


def _described_module(description: ModelDescription, weights: Path) -> nn.Module:
    if description.kind == "task":
        raise UsageError(
            f"{weights} was trained by a task or a Flower app of your own, and holds no code.",
            f"Give --task MODULE:FUNCTION, or pass task=. For the module alone, give {_NAME_MODULE}.",
        )
    if description.architecture is None:
        raise UsageError(f"{weights} is of a module of your own, and holds no code.", f"Give {_NAME_MODULE}.")
    size = 0
    # Without memory, since a description may ask for any size. A plug-in may not be built that way.
    with suppress(NotImplementedError, RuntimeError), torch.random.fork_rng([]), torch.device("meta"):
        size = sum(each.numel() for each in build_model(description, description.architecture).parameters())
    if size > weights.stat().st_size:
        raise DataError(
            f"{weights} is too small for the architecture in its description.",
            f"Copy both files from one folder. If it is a module of your own, give {_NAME_MODULE}.",
        )
    return build_model(description, description.architecture)


def predict_by_module(
    module: nn.Module, description: ModelDescription, data: DataConfig, path: Path
) -> Predictions:
    outcomes: list[Outcome] = []
    pairs = []
    for batch in new_samples(path, description, data):
        if isinstance(batch, Skipped):
            outcomes.append(SkippedInput(path=batch.path, why=batch.why))
            continue
        parts = (_outputs(module.eval(), inputs) for inputs in batch.inputs.split(_MOST_AT_ONCE))
        answers = [answer for outputs in parts for answer in _answers(outputs, description.classes)]
        for source, label, (value, chance) in zip(batch.sources, batch.labels, answers, strict=True):
            if is_finite([value, chance]):
                outcomes.append(Prediction(source=source, prediction=value, probability=chance))
                pairs += [] if label is None else [(value, label)]
            else:
                outcomes.append(SkippedInput(path=source, why="the model's output for it is not finite"))
    return gathered(outcomes, path).model_copy(update={"metrics": _metrics(pairs), "labelled": len(pairs)})


def _outputs(module: nn.Module, inputs: Tensor) -> Tensor:
    weight = next(each for each in module.parameters() if each.requires_grad)
    precision = weight.dtype if inputs.is_floating_point() else None
    with located(f"Given a batch of shape {tuple(inputs.shape)}, the model", module.forward), torch.no_grad():
        outputs = tensor_in(module(inputs.to(weight.device, precision)))
    if isinstance(outputs, Tensor):
        if outputs.shape[:1] == inputs.shape[:1]:
            return outputs.float().cpu()
        # A model that squeezes its output drops the batch's axis from a lone sample's.
        if len(inputs) == 1:
            return outputs[None].float().cpu()
    cause = f"The model returns a {type(outputs).__name__}, without a row for each sample."
    raise TaskError(cause, "Use `verifi.load_model` in a program of your own.")


def _answers(outputs: Tensor, classes: Sequence[str]) -> list[tuple[Any, float | None]]:
    """Each sample's class with its probability, or else its numbers."""
    logits = logits_in(outputs)
    # Under a loss of the user's own, whole labels may have been numbers to predict.
    if classes and logits.shape[1:] == (len(classes),):
        chances, places = logits.softmax(1).amax(1).tolist(), logits.argmax(1).tolist()
        return [(classes[place], chance) for place, chance in zip(places, chances, strict=True)]
    return [(value, None) for value in (outputs.flatten() if outputs[0].numel() == 1 else outputs).tolist()]


def _metrics(pairs: list[tuple[Any, str | float]]) -> dict[str, float]:
    if pairs and all(isinstance(each, str) for pair in pairs for each in pair):
        return {"accuracy": sum(name_key(said) == name_key(str(label)) for said, label in pairs) / len(pairs)}
    if pairs and all(isinstance(each, float) for pair in pairs for each in pair):
        said, labels = torch.tensor(pairs, dtype=torch.float64).T
        return _OF_NUMBERS.metrics(list(map(float, _OF_NUMBERS.errors(said, labels, None))), labels)
    return {}
