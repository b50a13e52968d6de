"""Loads a trained module, runs it on the samples at a path, and scores it on those that have a label."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..core.config import DataConfig
from ..core.description import ModelDescription
from ..core.errors import DataError, TaskError, UsageError
from ..core.seeds import first_model_seed
from ..data.new_samples import Batch, new_samples
from ..data.repeatability import repeatable
from ..data.samples import Skipped
from ..data.schemas import name_key
from .built_in_task import module_of
from .devices import pick_device
from .learner import Learner
from .models import build_model
from .objective import Objective, logits_in, tensor_in
from .prediction import NOT_FINITE, Prediction, Predictions, SkippedInput, is_finite
from .user_code import located
from .weights_file import read_trained

_METRICS_OF_NUMBERS = Objective(label_spread=1)
_NAME_MODULE = "--model MODULE:FUNCTION, or pass model="


def load_module(
    description: ModelDescription,
    weights: Path,
    model: nn.Module | Callable[[], nn.Module] | None,
    device: str,
) -> nn.Module:
    with repeatable(first_model_seed(description.seed)):
        if model is None:
            module = _described_module(description, weights)
        else:
            with located("Making the model", model):
                module = module_of(model, description)
    learner = Learner(module, pick_device(device))
    try:
        learner.load(
            read_trained(weights, description.base_sha256, learner.layout, list(module.state_dict()))
        )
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
    predictions, skipped, pairs = [], [], []
    module.eval()
    for batch in new_samples(path, description, data):
        if isinstance(batch, Skipped):
            skipped.append(SkippedInput(path=batch.path, why=batch.why))
            continue
        answers = _answers(_outputs(module, batch.inputs), batch, description.classes)
        for source, label, answer in zip(batch.sources, batch.labels, answers, strict=True):
            if answer is None:
                skipped.append(SkippedInput(path=source, why=NOT_FINITE))
            else:
                predictions.append(answer)
                pairs += [] if label is None else [(answer.prediction, label)]
    return Predictions(
        predictions=tuple(predictions), skipped=tuple(skipped), metrics=_metrics(pairs), labelled=len(pairs)
    )


def _outputs(module: nn.Module, inputs: Tensor) -> Tensor:
    weight = next(each for each in module.parameters() if each.requires_grad)
    precision = weight.dtype if inputs.is_floating_point() else None
    with located(f"Given a batch of shape {tuple(inputs.shape)}, the model", module.forward), torch.no_grad():
        outputs = tensor_in(module(inputs.to(weight.device, precision)))
    if not (isinstance(outputs, Tensor) and outputs.ndim and len(outputs) == len(inputs)):
        # A model that squeezes its output drops the batch's axis from a lone sample's.
        if isinstance(outputs, Tensor) and len(inputs) == 1:
            return outputs[None].float().cpu()
        raise TaskError(
            f"The model returns a {type(outputs).__name__}, without a row for each sample.",
            "Use `verifi.load_model` in a program of your own.",
        )
    return outputs.float().cpu()


def _answers(outputs: Tensor, batch: Batch, classes: Sequence[str]) -> Iterator[Prediction | None]:
    """None where the output is not finite."""
    logits = logits_in(outputs)
    # Under a loss of the user's own, whole labels may have been numbers to predict.
    if classes and logits.shape[1:] == (len(classes),):
        chances, places = logits.softmax(1).amax(1).tolist(), logits.argmax(1).tolist()
        for source, chance, place in zip(batch.sources, chances, places, strict=True):
            is_known = math.isfinite(chance)
            yield (
                Prediction(source=source, prediction=classes[place], probability=chance) if is_known else None
            )
        return
    values = outputs.reshape(len(outputs)) if outputs[0].numel() == 1 else outputs
    for source, value in zip(batch.sources, values.tolist(), strict=True):
        yield Prediction(source=source, prediction=value) if is_finite(value) else None


def _metrics(pairs: list[tuple[Any, str | float]]) -> dict[str, float]:
    if pairs and all(isinstance(each, str) for pair in pairs for each in pair):
        return {"accuracy": sum(name_key(said) == name_key(str(label)) for said, label in pairs) / len(pairs)}
    if pairs and all(isinstance(each, float) for pair in pairs for each in pair):
        return _METRICS_OF_NUMBERS.metrics(*torch.tensor(pairs).T)
    return {}
