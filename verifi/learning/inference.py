"""Runs a module on the samples at a path, and scores it on those that have a label."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..core.config import DataConfig
from ..core.description import ModelDescription
from ..core.errors import TaskError
from ..data.new_samples import Batch, new_samples
from ..data.samples import Skipped
from ..data.schemas import name_key
from .objective import Objective, logits_in, tensor_in
from .prediction import NOT_FINITE, Prediction, Predictions, SkippedInput, is_finite
from .user_code import located

_METRICS_OF_NUMBERS = Objective(label_spread=1)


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
    with located(f"Given a batch of shape {tuple(inputs.shape)}, the model", module.forward), torch.no_grad():
        outputs = tensor_in(
            module(inputs.to(weight.device, weight.dtype if inputs.is_floating_point() else None))
        )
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
