"""Reads samples to predict on, as a federation's were read. They need no labels, and none is cached."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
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
from .cache import Decoder, UnreadableError, decode_file, uncached
from .features import Features, input_width, numeric_names, outside_their_scales, scales_by_place
from .file_types import refusal_of_files
from .folders import is_folder, walk
from .image_files import KINDS
from .images import ImageDecoder, Normalisation
from .layouts.choice import list_folder
from .samples import OTHER_TYPE, Skipped
from .schemas import are_among, name_key, some
from .tables.cells import MISSING
from .tables.files import may_be_a_table
from .tables.labels import labels_of, require_columns
from .tables.new_sheets import new_sheets
from .tables.rows import ColumnReader
from .tables.sheet import Sheet

_BATCH_VALUES = 200_000
_ARRAYS = "Save the inputs, as the model takes them, with `numpy.save`. Or use `verifi.load_model`."

Labels = Sequence[str | float | None]


class Batch(NamedTuple):
    """Holds some inputs for the model, with where each came from, and its label if it has one."""

    sources: Sequence[str]
    inputs: Tensor
    labels: Labels


Found = Iterator[Batch | Skipped]


def new_samples(path: Path, description: ModelDescription, data: DataConfig) -> Found:
    if description.kind in ("tensors", "task") or data.source not in SOURCES.built_in:
        return _in_each_file(path, lambda file: file.suffix == ".npy", partial(_arrays, description))
    if description.kind == "table":
        return _in_each_file(path, may_be_a_table, partial(_table, description, data))
    return _media(path, description, data)


def _in_each_file(path: Path, takes: Callable[[Path], bool], read: Callable[[Path], Found]) -> Found:
    """A file that was named is refused for what would have it skipped in a folder."""
    if not is_folder(path):
        yield from read(path)
        return
    for file in sorted(walk(path)):
        try:
            yield from read(file) if takes(file) else [Skipped(str(file), OTHER_TYPE)]
        except DataError as error:
            yield Skipped(str(file), str(error))


def _batch_size(shape: Sequence[int]) -> int:
    return max(8, _BATCH_VALUES // max(1, math.prod(shape)))


def _table(schema: Schema, data: DataConfig, path: Path) -> Found:
    """It needs the federation's columns, in any order, and may lack the label."""
    if schema.shape != (input_width(schema.columns),):
        cause = "The model's description is damaged: its columns do not make its inputs."
        raise UsageError(cause, "Copy it again.")
    # Never the new rows' own scales, which would make a row's prediction depend on its neighbours.
    names, scales = numeric_names(schema.columns), scales_by_place(schema, data.scales)
    if lacking := [name for place, name in enumerate(names) if place not in scales]:
        raise UsageError(
            f"The model lacks the scale of {some(lacking)}. An earlier release began its federation, in "
            "which each member scaled its columns by its own rows.",
            "Give each column's mean and standard deviation in the training data, as in "
            "--set 'data.scales={age: [54, 9]}'.",
        )
    for sheet in new_sheets(path, schema, data):
        require_columns(sheet, (column.name for column in schema.columns), "The model was trained with it.")
        reader = ColumnReader(sheet, schema.columns, data, schema)
        numbers, codes = reader.inputs(range(len(sheet.lines)), is_settled=True)
        sheet.warnings += outside_their_scales(names, numbers, scales)
        filled = _filled_rows(sheet, schema)
        if gaps := some(name for at, name in enumerate(names) if np.isnan(numbers[filled, at]).any()):
            warning = f"{sheet.path!r} lacks numbers under {gaps}. Each counts as its column's centre."
            sheet.warnings.append(warning)
        labels = _labels_in(sheet, reader, schema, data) or [None] * len(sheet.lines)
        yield from sheet.skipped
        log_warnings(sheet.warnings)
        features, size = Features(numbers, codes, scales, own_rows=torch.arange(0)), _batch_size(schema.shape)
        for rows in (filled[start : start + size] for start in range(0, len(filled), size)):
            sources = [f"{sheet.path}:{sheet.lines[row]}" for row in rows]
            yield Batch(sources, features(torch.tensor(rows)), [labels[row] for row in rows])


def _filled_rows(sheet: Sheet, schema: Schema) -> list[int]:
    """Those that hold anything to predict from."""
    is_filled = np.zeros(len(sheet.lines), bool)
    for column in schema.columns:
        # Among categories, "None" is an answer.
        missing = {"", "-"} if column.kind == "category" else MISSING
        is_filled |= [cell.lower() not in missing for cell in sheet.cells(name_key(column.name))]
    for row in np.flatnonzero(~is_filled):
        sheet.skip(sheet.lines[row], "it has no value in any of the model's columns")
    return [int(row) for row in np.flatnonzero(is_filled)]


def _labels_in(sheet: Sheet, reader: ColumnReader, schema: Schema, data: DataConfig) -> Labels:
    """A column of placeholders under the label's name is no reason to refuse the table."""
    if not schema.label or name_key(schema.label) not in sheet.names:
        return []
    if not schema.classes:
        with suppress(DataError):
            targets = reader.numbers(name_key(schema.label), range(len(sheet.lines)), is_settled=True)
            return [None if math.isnan(value) else value for value in targets.tolist()]
        return []
    labels, known = labels_of(sheet, schema.label, data, schema), set(map(name_key, schema.classes))
    if strangers := {name for name in set(labels) if name and name_key(name) not in known}:
        sheet.warnings.append(
            f"{sum(name in strangers for name in labels):,} rows of {sheet.path!r} are not scored, since "
            f"the model has no class {some(sorted(strangers))}."
        )
    return [name if name and name not in strangers else None for name in labels]


def _arrays(description: ModelDescription, path: Path) -> Found:
    # Of a task's inputs nothing is known, so their first axis is taken for the samples.
    is_task = description.kind == "task"
    try:
        inputs: NDArray[Any] = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, SyntaxError) as error:
        unknown = "VeriFi does not know how this model's samples were made from files"
        fix = _ARRAYS + (" Or give the task a method `predict_file`." if is_task else "")
        raise DataError(f"{unknown}, and {str(path)!r} is no NumPy array.", fix) from error
    inputs = inputs[None] if inputs.shape == description.shape and not is_task else inputs
    has_shape = inputs.ndim and (is_task or inputs.shape[1:] == description.shape)
    if inputs.dtype.kind not in "biuf" or not has_shape:
        wanted = "numbers" if is_task else f"numbers of shape {description.shape}"
        raise DataError(
            f"{str(path)!r} holds {inputs.dtype} of shape {inputs.shape}, and a sample is {wanted}.", _ARRAYS
        )
    size, kind = _batch_size(inputs.shape[1:]), np.float32 if inputs.dtype.kind == "f" else np.int64
    for start in range(0, len(inputs), size):
        part = torch.from_numpy(np.array(inputs[start : start + size], kind))
        yield Batch([f"{path}:{start + at + 1}" for at in range(len(part))], part, [None] * len(part))


def _media(path: Path, description: ModelDescription, data: DataConfig) -> Found:
    decoder = _decoder_of(description, data)
    if decoder.shape != (shape := description.shape):
        raise _damaged(f"files become inputs of shape {decoder.shape}, and the model takes {shape}")
    files = sorted(walk(path))
    chosen = [file for file in files if file == path or decoder.takes(file)]
    if not chosen:
        raise refusal_of_files(str(path), decoder.kind, (file.name for file in files))
    yield from (Skipped(str(file), OTHER_TYPE) for file in sorted(set(files) - set(chosen)))
    scaled, warnings = decoder.scaled_for([str(file) for file in chosen], uncached)
    if scaled != decoder:
        warnings.append(
            f"{DESCRIPTION_FILE} gives no scale for images of more than 8 bits, so these are scaled by "
            "their own values. To use that of the training data: --set data.pixel_range=BLACK,WHITE"
        )
    log_warnings(warnings)
    labels, size = {}, _batch_size(shape)
    # Files have labels if their folder is laid out as training data is, with the model's classes.
    with suppress(DataError):
        listing = list_folder(path, decoder, data, description.classes)
        if are_among({each.label for each in listing.train + listing.test}, description.classes):
            labels = {each.path: each.label for each in listing.train + listing.test}
    for start in range(0, len(chosen), size):
        decoded = {}
        for file in chosen[start : start + size]:
            try:
                decoded[str(file)] = decode_file(file, scaled)
            except UnreadableError as error:
                yield Skipped(str(file), str(error))
        if len(chosen) > size:
            report_progress("Predicting on file", min(start + size, len(chosen)), len(chosen))
        if decoded:
            inputs = decoder.inputs(np.stack(list(decoded.values())))
            yield Batch(list(decoded), inputs, [labels.get(source) for source in decoded])


def _decoder_of(description: ModelDescription, data: DataConfig) -> Decoder:
    """For images by the model's inputs, since a benchmark has its own size and normalisation."""
    if description.kind == "audio":
        return AudioDecoder.of(data)
    shape, ends, trained = description.shape, description.value_range, description.pixel_ranges
    if len(shape) != 3 or ends is None or ends[0] >= ends[1]:
        raise _damaged("it lacks the images' shape or their range of values")
    ranges = ImageDecoder.of(data).ranges or {
        kind: trained[kind.name] for kind in KINDS if kind.name in trained
    }
    return ImageDecoder(shape[-1], shape[0] == 1, ranges, Normalisation.onto(*ends))


def _damaged(why: str) -> UsageError:
    return UsageError(
        f"{DESCRIPTION_FILE} is damaged: {why}.", "Copy it again from the server's or a member's folder."
    )
