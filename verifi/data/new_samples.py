"""Reads samples to predict on, as a federation's were read. They need no labels, and none is cached."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core.config import DataConfig
from ..core.description import DESCRIPTION_FILE, ModelDescription
from ..core.errors import DataError, UsageError
from ..core.layout import Schema
from ..core.progress import report_progress
from . import SOURCES
from .account import log_warnings
from .audio import AudioDecoder
from .cache import decode_file
from .features import Features, Scale, input_width, outside_their_scales, scales_by_place
from .file_types import refusal_of_files
from .folders import is_folder, walk
from .image_files import KINDS
from .images import ImageDecoder, Normalisation
from .layouts.choice import list_folder
from .samples import Skipped
from .schemas import name_key, some
from .source import Decoder, FileReader, UnreadableError
from .tables.cells import MISSING, as_a_settled_column
from .tables.files import may_be_a_table
from .tables.labels import require_columns
from .tables.new_sheets import new_sheets
from .tables.rows import inputs_of, labels_of, number_reader
from .tables.sheet import Sheet

_BATCH_VALUES = 200_000
_OTHER_TYPE = "files of its type are not read here"
_ARRAYS = "Save the inputs, as the model takes them, with `numpy.save`. Or use `verifi.load_model`."


class Batch(NamedTuple):
    """Holds some inputs for the model, with where each came from, and its label if it has one."""

    sources: Sequence[str]
    inputs: Tensor
    labels: Sequence[str | float | None]


Found = Iterator[Batch | Skipped]


def new_samples(path: Path, description: ModelDescription, data: DataConfig) -> Found:
    if description.kind in ("tensors", "task") or data.source not in SOURCES.built_in:
        return _in_each_file(
            path, lambda file: file.suffix == ".npy", lambda file: _arrays(file, description)
        )
    if description.kind == "table":
        return _in_each_file(path, may_be_a_table, lambda file: _table(file, description, data))
    return _media(path, description, data)


def _in_each_file(path: Path, takes: Callable[[Path], bool], read: Callable[[Path], Found]) -> Found:
    """A file that was named is refused for what would have it skipped in a folder."""
    if not is_folder(path):
        yield from read(path)
        return
    for file in sorted(walk(path)):
        try:
            yield from read(file) if takes(file) else [Skipped(str(file), _OTHER_TYPE)]
        except DataError as error:
            yield Skipped(str(file), str(error))


def _batch_size(shape: Sequence[int]) -> int:
    return max(8, _BATCH_VALUES // max(1, math.prod(shape)))


def _table(path: Path, description: ModelDescription, data: DataConfig) -> Found:
    for rows in new_rows(path, description, data):
        yield from rows.sheet.skipped
        log_warnings(rows.sheet.warnings)
        for part in torch.tensor(rows.filled).split(_batch_size(description.shape)) if rows.filled else ():
            sources = [f"{rows.sheet.path}:{rows.sheet.lines[row]}" for row in part.tolist()]
            yield Batch(sources, rows.features(part), [rows.labels[row] for row in part.tolist()])


def _arrays(path: Path, description: ModelDescription) -> Found:
    # Of a task's inputs nothing is known, so their first axis is taken for the samples.
    is_task = description.kind == "task"
    try:
        inputs: NDArray[Any] = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, SyntaxError) as error:
        unknown = "VeriFi does not know how this model's samples were made from files"
        fix = _ARRAYS + (" Or give the task a method `predict_file`." if is_task else "")
        raise DataError(f"{unknown}, and {str(path)!r} is no NumPy array.", fix) from error
    inputs = inputs[None] if inputs.shape == description.shape and not is_task else inputs
    if (
        inputs.dtype.kind not in "biuf"
        or not inputs.ndim
        or not (is_task or inputs.shape[1:] == description.shape)
    ):
        wanted = "numbers" if is_task else f"numbers of shape {description.shape}"
        raise DataError(
            f"{str(path)!r} holds {inputs.dtype} of shape {inputs.shape}, and a sample is {wanted}.", _ARRAYS
        )
    size, kind = _batch_size(inputs.shape[1:]), np.float32 if inputs.dtype.kind == "f" else np.int64
    for start in range(0, len(inputs), size):
        part = torch.from_numpy(np.array(inputs[start : start + size], kind))
        yield Batch([f"{path}:{start + at + 1}" for at in range(len(part))], part, [None] * len(part))


def _media(path: Path, description: ModelDescription, data: DataConfig) -> Found:
    decoder: Decoder = (
        AudioDecoder.of(data) if description.kind == "audio" else _image_decoder(description, data)
    )
    if decoder.shape != description.shape:
        raise _damaged(
            f"files become inputs of shape {decoder.shape}, and the model takes {description.shape}"
        )
    files = sorted(walk(path))
    chosen = [file for file in files if file == path or decoder.takes(file)]
    if not chosen:
        raise refusal_of_files(str(path), decoder.kind, (file.name for file in files))
    yield from (Skipped(str(file), _OTHER_TYPE) for file in sorted(set(files) - set(chosen)))
    decoder, labels = _calibrated(decoder, chosen), _labels_of(path, decoder, description, data)
    size = _batch_size(decoder.shape)
    for start in range(0, len(chosen), size):
        decoded = {}
        for file in chosen[start : start + size]:
            try:
                decoded[str(file)] = decode_file(file, decoder)
            except UnreadableError as error:
                yield Skipped(str(file), str(error))
        if len(chosen) > size:
            report_progress("Predicting on file", min(start + size, len(chosen)), len(chosen))
        if decoded:
            inputs = decoder.inputs(np.stack(list(decoded.values())))
            yield Batch(list(decoded), inputs, [labels.get(source) for source in decoded])


def _image_decoder(description: ModelDescription, data: DataConfig) -> ImageDecoder:
    """By the model's inputs, since a benchmark has its own size and normalisation."""
    shape, ends = description.shape, description.value_range
    if len(shape) != 3 or ends is None or ends[0] >= ends[1]:
        raise _damaged("it lacks the images' shape or their range of values")
    trained = {
        kind: description.pixel_ranges[kind.name] for kind in KINDS if kind.name in description.pixel_ranges
    }
    ranges = ImageDecoder.of(data).ranges or trained
    return ImageDecoder(shape[-1], shape[0] == 1, ranges, Normalisation.onto(*ends))


def _calibrated(decoder: Decoder, files: Sequence[Path]) -> Decoder:
    """Only if the description gives no scale, and some images have more than 8 bits."""

    def measure(paths: Sequence[str], reader: FileReader) -> NDArray[Any]:
        records = np.zeros((len(paths), *reader.shape), reader.dtype)
        for row, path in enumerate(paths):
            with suppress(UnreadableError):
                records[row] = decode_file(Path(path), reader)
        return records

    calibrated, warnings = decoder.calibrated([str(file) for file in files], measure)
    if calibrated != decoder:
        warnings.append(
            f"{DESCRIPTION_FILE} gives no scale for images of more than 8 bits, so these are scaled by "
            "their own values. To use that of the training data: --set data.pixel_range=BLACK,WHITE"
        )
    log_warnings(warnings)
    return calibrated


def _labels_of(
    path: Path, decoder: Decoder, description: ModelDescription, data: DataConfig
) -> dict[str, str]:
    """By file, if the folder is laid out as training data is, with the model's classes."""
    with suppress(DataError):
        listing = list_folder(path, decoder, data, description.classes)
        labels = {each.path: each.label for each in (*listing.train, *listing.test)}
        if set(map(name_key, set(labels.values()))) <= set(map(name_key, description.classes)):
            return labels
    return {}


def _damaged(why: str) -> UsageError:
    return UsageError(
        f"{DESCRIPTION_FILE} is damaged: {why}.", "Copy it again from the server's or a member's folder."
    )


class NewRows(NamedTuple):
    """Holds every row of a sheet as the model's input, with its label if it has one."""

    sheet: Sheet
    features: Features
    labels: list[str | None] | list[float | None]
    filled: list[int]
    """The rows that hold anything to predict from."""


def new_rows(path: Path, schema: Schema, data: DataConfig) -> Iterator[NewRows]:
    names = [column.name for column in schema.columns if column.kind != "category"]
    scales = _scales(names, schema, data)
    for sheet in new_sheets(path, schema, data):
        require_columns(sheet, (column.name for column in schema.columns), "The model was trained with it.")
        rows = list(range(len(sheet.lines)))
        with as_a_settled_column():
            numbers, codes = inputs_of(sheet, rows, schema.columns, data, schema)
        sheet.warnings += outside_their_scales(names, numbers, scales)
        filled = _filled_rows(sheet, schema)
        if gaps := [
            name for name, values in zip(names, numbers[filled].T, strict=True) if np.isnan(values).any()
        ]:
            sheet.warnings.append(
                f"{sheet.path!r} lacks numbers under {some(gaps)}. Each counts as its column's centre."
            )
        features = Features(numbers, codes, scales, own_rows=torch.empty(0, dtype=torch.int64))
        yield NewRows(sheet, features, _labels(sheet, schema, data), filled)


def _filled_rows(sheet: Sheet, schema: Schema) -> list[int]:
    is_filled = np.zeros(len(sheet.lines), bool)
    for column in schema.columns:
        # Among categories, "None" is an answer.
        missing = {"", "-"} if column.kind == "category" else MISSING
        is_filled |= [cell.lower() not in missing for cell in sheet.cells(name_key(column.name))]
    for row in np.flatnonzero(~is_filled):
        sheet.skip(sheet.lines[row], "it has no value in any of the model's columns")
    return [int(row) for row in np.flatnonzero(is_filled)]


def _scales(names: list[str], schema: Schema, data: DataConfig) -> dict[int, Scale]:
    """Never the new rows' own, which would make a row's prediction depend on its neighbours."""
    if schema.shape != (input_width(schema.columns),):
        raise UsageError(
            "The model's description is damaged: its columns do not make its inputs.", "Copy it again."
        )
    scales = scales_by_place(names, schema, data.scales)
    if lacking := [name for place, name in enumerate(names) if place not in scales]:
        raise UsageError(
            f"The model lacks the scale of {some(lacking)}. An earlier release began its federation, in "
            "which each member scaled its columns by its own rows.",
            "Give each column's mean and standard deviation in the training data, as in "
            "--set 'data.scales={age: [54, 9]}'.",
        )
    return scales


def _labels(sheet: Sheet, schema: Schema, data: DataConfig) -> list[str | None] | list[float | None]:
    """A column of placeholders under the label's name is no reason to refuse the table."""
    if schema.label and name_key(schema.label) in sheet.names:
        if schema.classes:
            return _classes(sheet, labels_of(sheet, schema.label, data, schema), schema)
        with suppress(DataError):
            rows = list(range(len(sheet.lines)))
            targets = number_reader(sheet, schema.columns, data).read(name_key(schema.label), rows)
            return [None if math.isnan(value) else value for value in targets.tolist()]
    unlabelled: list[str | None] = [None] * len(sheet.lines)
    return unlabelled


def _classes(sheet: Sheet, labels: list[str], schema: Schema) -> list[str | None]:
    known = set(map(name_key, schema.classes))
    if strangers := {name for name in set(labels) if name and name_key(name) not in known}:
        sheet.warnings.append(
            f"{sum(name in strangers for name in labels):,} rows of {sheet.path!r} are not scored, since "
            f"the model has no class {some(sorted(strangers))}."
        )
    return [name if name and name not in strangers else None for name in labels]
