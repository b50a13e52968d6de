"""What `verifi predict` gives, and how a task of the user's own is asked for it."""

import math
from collections.abc import Sequence
from pathlib import Path

from pydantic import Field, JsonValue

from ..core.errors import DataError, TaskError
from ..core.record import Record
from ..data.folders import walk
from .task import Task
from .user_code import located


class Prediction(Record):
    """Gives the model's answer for one sample."""

    source: str
    """Its file and, if that holds several samples, a table's line or the sample's number from 1."""
    prediction: JsonValue
    """A class, a number or a list of numbers."""
    probability: float | None = None
    """Only for a class."""


class SkippedInput(Record):
    """Names a file or row that has no prediction, and says why."""

    path: str
    why: str


class Predictions(Record):
    """Holds a model's answers, in the order of the rows or of the sorted paths."""

    predictions: tuple[Prediction, ...]
    skipped: tuple[SkippedInput, ...]
    metrics: dict[str, float] = Field(default_factory=dict, exclude=True)
    """On the samples that came with a label."""
    labelled: int = Field(0, exclude=True)


Outcome = Prediction | SkippedInput


def gathered(outcomes: Sequence[Outcome], path: Path) -> Predictions:
    predictions = tuple(each for each in outcomes if isinstance(each, Prediction))
    skipped = tuple(each for each in outcomes if isinstance(each, SkippedInput))
    if not predictions:
        why = "".join(f" {each.path!r} was skipped: {each.why.rstrip('.')}." for each in skipped[:1])
        raise DataError(f"Found nothing to predict on in {str(path)!r}.{why}", "Check the path.")
    return Predictions(predictions=predictions, skipped=skipped)


def predict_by_task(task: Task, root: Path) -> Predictions:
    """In a folder, a file on which the task fails is skipped."""
    outcomes: list[Outcome] = []
    for path in sorted(walk(root)):
        try:
            outcomes += _answers_for(task, path)
        except TaskError as error:
            if path == root:
                raise
            outcomes.append(SkippedInput(path=str(path), why=" ".join(error.cause.split())))
    return gathered(outcomes, root)


def _answers_for(task: Task, path: Path) -> list[Prediction]:
    name = f"{type(task).__name__}.predict_file"
    with located(name, task.predict_file):
        answers = task.predict_file(path)
        if isinstance(answers, str) or not hasattr(answers, "__iter__") or getattr(answers, "ndim", 1) == 0:
            fix = "Return a list, with an item for each sample."
            raise TaskError(f"{name} returns {answers!r:.60}.", fix)
        values = [_plain(each) for each in answers]
    if not all(map(is_finite, values)):
        raise TaskError(f"{name} returns a NaN or an infinity.", "Look for such values in the data.")
    sources = [str(path)] if len(values) == 1 else [f"{path}:{at}" for at in range(1, len(values) + 1)]
    return [Prediction(source=source, prediction=each) for source, each in zip(sources, values, strict=True)]


def _plain(value: object) -> JsonValue:
    """Arrays and tensors of any framework have `tolist`."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value if isinstance(value, str | int | float) else str(value)


def is_finite(value: JsonValue) -> bool:
    if isinstance(value, list):
        return all(map(is_finite, value))
    return not isinstance(value, float) or math.isfinite(value)
