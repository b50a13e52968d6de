"""The command that uses a trained model: predict."""

import json
import logging
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..core.errors import UsageError
from ..core.record import printable
from .arguments import AsJson, DeviceOption, option
from .display import showing_progress

if TYPE_CHECKING:
    from ..learning.prediction import Prediction, Predictions

log = logging.getLogger("verifi.predict")


def predict(
    folder: Annotated[
        Path,
        typer.Argument(
            metavar="DIR", help="A server's or member's folder, or any with model.safetensors and model.json."
        ),
    ],
    path: Annotated[
        Path, typer.Argument(metavar="PATH", help="An image, an audio file, a table, or a folder of them.")
    ],
    out: Annotated[Path | None, option("FILE.csv", "Write the predictions here.")] = None,
    as_json: AsJson = False,
    model: Annotated[str | None, option("MODULE:FUNCTION", "Makes the module, if that is your own.")] = None,
    task: Annotated[str | None, option("MODULE:FUNCTION", "Makes the task, if that is your own.")] = None,
    overrides: Annotated[
        list[str] | None,
        option("KEY=VALUE", "How the files are read, as in data.sheet=new. Repeats.", "--set"),
    ] = None,
    device: DeviceOption = "auto",
) -> None:
    """Use a trained model on new data. If the samples have labels, it is scored on them too.

    Example: verifi predict alice photos/new --out predictions.csv
    """
    from ..api import prediction as api
    from ..reports.spreadsheet import to_csv
    from ..storage.own_files import PREDICTIONS

    if out:
        PREDICTIONS.check(out)
        if not out.parent.is_dir():
            raise UsageError(f"There is no folder {out.parent}.", "Make it, or choose another --out.")
    with showing_progress():
        found = api.predict(folder, path, model=model, task=task, settings=overrides or (), device=device)
        for each in () if as_json else found.skipped:
            log.warning("Skipped %r: %s.", each.path, each.why.rstrip("."))
    if out:
        rows = [each.model_dump() | {"prediction": _cell(each.prediction)} for each in found.predictions]
        PREDICTIONS.write(out, to_csv(rows), durable=True)
    if as_json:
        print(json.dumps(found.model_dump(), indent=1))
        return
    for prediction in () if out else found.predictions:
        print(_in_words(prediction))
    print(_summary(found, out), file=sys.stdout if out else sys.stderr)


def _cell(value: object) -> str | int | float:
    # As text, the class -1 would get the apostrophe that keeps a formula from running.
    if isinstance(value, str):
        return int(value) if re.fullmatch(r"-[1-9][0-9]{0,14}", value) else value
    return value if isinstance(value, int | float) else json.dumps(value)


def _in_words(each: "Prediction") -> str:
    answer = f"{each.prediction:.6g}" if isinstance(each.prediction, float) else str(each.prediction)
    chance = [] if each.probability is None else [f"{each.probability:.1%}"]
    return "\t".join([printable(each.source), printable(answer), *chance])


def _summary(found: "Predictions", out: Path | None) -> str:
    from ..core.scores import in_words

    count = len(found.predictions)
    text = f"{count:,} prediction{'s' * (count != 1)}{f' in {out}' if out else ''}"
    text += f", and {len(found.skipped):,} skipped." if found.skipped else "."
    if found.metrics:
        accuracy = found.metrics.get("accuracy")
        scores = in_words(found.metrics) if accuracy is None else f"{accuracy:.2%} accuracy"
        text += f" On the {found.labelled:,} with a label: {scores}."
    return printable(text)
