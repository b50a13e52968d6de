"""Reads samples to predict on, as a federation's were read. They need no labels, and none is cached."""

import math
import re
from collections.abc import Iterator, Sequence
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
from .cache import Decoder, UnreadableError, decode_file
from .features import Features, input_width, numeric_names, scales_by_place
from .folders import is_folder, may_be_a_table, refusal_of_files, walk
from .images import KINDS, ImageDecoder, Normalisation
from .layouts.choice import list_folder
from .samples import OTHER_TYPE, Skipped
from .schemas import are_among, name_key, some
from .source import flag_for
from .tables.cells import MISSING, ColumnReader, is_number
from .tables.files import read_sheets
from .tables.reader import labels_of
from .tables.sheet import Grid, Sheet, extent_of, margin_of, numbered_names, sheet_of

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
    """A file that was named is refused for what would have it skipped in a folder."""
    are_arrays = description.kind in ("tensors", "task") or data.source not in SOURCES.built_in
    read = partial(_arrays, description) if are_arrays else partial(_table, description, data)
    if not are_arrays and description.kind != "table":
        yield from _media(path, description, data)
    elif not is_folder(path):
        yield from read(path)
    else:
        for file in sorted(walk(path)):
            is_taken = file.suffix == ".npy" if are_arrays else may_be_a_table(file)
            try:
                yield from read(file) if is_taken else [Skipped(str(file), OTHER_TYPE)]
            except DataError as error:
                yield Skipped(str(file), str(error))


def _batch_size(shape: Sequence[int]) -> int:
    return max(8, _BATCH_VALUES // max(1, math.prod(shape)))


def _table(schema: Schema, data: DataConfig, path: Path) -> Found:
    """It needs the federation's columns, in any order, and may lack the label."""
    if schema.shape != (input_width(schema.columns),):
        raise _damaged("its columns do not make the model's inputs")
    # Never the new rows' own scales, which would make a row's prediction depend on its neighbours.
    names, scales = numeric_names(schema.columns), scales_by_place(schema, data.scales)
    if lacking := [name for place, name in enumerate(names) if place not in scales]:
        cause = f"The model lacks the scale of {some(lacking)}, since each member scaled by its own rows."
        example = flag_for("scales", "{age: [54, 9]}")
        raise UsageError(cause, f"Give each column's mean and standard deviation in training: {example}")
    for sheet in read_sheets(path, data, read=partial(new_sheet, schema, data)).values():
        sheet.require((column.name for column in schema.columns), "The model was trained with it.")
        reader = ColumnReader(sheet, schema.columns, data, schema)
        numbers, codes = reader.inputs(list(range(len(sheet.lines))), is_settled=True)
        features, size = Features(numbers, codes, scales, own_rows=torch.arange(0)), _batch_size(schema.shape)
        sheet.warnings += features.warnings(names)
        filled = _filled_rows(sheet, schema)
        if gaps := some(name for at, name in enumerate(names) if np.isnan(numbers[filled, at]).any()):
            sheet.warn(f"lacks numbers under {gaps}. Each counts as its column's centre.")
        labels = _labels_in(sheet, reader, schema, data) or [None] * len(sheet.lines)
        yield from sheet.skipped
        log_warnings(sheet.warnings)
        for rows in (filled[start : start + size] for start in range(0, len(filled), size)):
            sources = [f"{sheet.path}:{sheet.lines[row]}" for row in rows]
            yield Batch(sources, features(torch.tensor(rows)), [labels[row] for row in rows])


def new_sheet(schema: Schema, data: DataConfig, grid: Grid) -> Sheet:
    """Finds the model's columns in a table that need not be saved as the training table was."""
    rows, inputs = [row for _, row in grid.head], {name_key(column.name) for column in schema.columns}
    names = None if grid.starts_with_header else _training_names(schema, data)
    has_header = names is None or any(_is_header(row, set(map(name_key, names)), inputs) for row in rows)
    if len(schema.columns) == 1 and len(rows) > has_header and all(len(row) == 1 for row in rows):
        return _lone_column(grid, None if has_header else schema.columns[0].name)
    if names is None or not rows:
        return sheet_of(grid, data.header)
    return sheet_of(grid, has_header or _names_by_place(grid, names, inputs, schema.label or ""))


def _training_names(schema: Schema, data: DataConfig) -> tuple[str, ...] | None:
    """From left to right, if the training table had no header."""
    if data.header is not False:
        return data.header if isinstance(data.header, tuple) else None
    known = (*(column.name for column in schema.columns), schema.label or "", *data.ignore)
    numbered = filter(None, (re.fullmatch("column([0-9]{1,5})", name_key(name)) for name in known))
    return numbered_names(max((int(each[1]) for each in numbered), default=0)) or None


def _is_header(row: list[str], known: set[str], inputs: set[str]) -> bool:
    """One name is not enough, nor are names beside a number, since a value may be called as its column is."""
    cells = {name_key(cell) for cell in row if cell.strip()}
    return (inputs <= cells or 2 * len(cells & known) > len(cells)) and not any(map(is_number, cells - known))


def _names_by_place(grid: Grid, names: tuple[str, ...], inputs: set[str], label_name: str) -> tuple[str, ...]:
    """The label and the ignored columns may be missing, if that leaves no doubt where the others are."""
    rows, label = [row for _, row in grid.head], {name_key(label_name)}
    unused = set(map(name_key, names)) - inputs - label
    margin, extent, width = margin_of(rows), max(map(extent_of, rows)), max(map(len, rows))
    # Empty cells at either end may be columns without values, or none of the table's.
    headers = [
        ("",) * start + kept
        for missing in (set(), label, unused, label | unused)
        for kept in [tuple(name for name in names if name_key(name) not in missing)]
        for start in (0, margin)
        if extent <= start + len(kept) <= width
    ]
    places = {tuple(at for at, name in enumerate(each) if name_key(name) in inputs) for each in headers}
    if len(places) != 1:
        example = flag_for("header", ",".join(name for name in names if name_key(name) not in label))
        how = f"as in {example}" if len(example) < 200 else "with --set data.header=NAME,NAME"
        widths = f"{extent - margin} filled columns, and the training table had {len(names)}"
        cause = f"{grid.path!r} has no header and {widths}. So it is not clear which is which."
        raise DataError(cause, f"Give it a header, or name its columns, {how}")
    return headers[0][margin:extent]


def _lone_column(grid: Grid, name: str | None) -> Sheet:
    """No training table has only one column. Without its label, that of a model with one input has."""
    sheet, cells = Sheet(grid.path, grid.separator), []
    for line, row in grid.rows(0 if name else 1):
        if extent_of(row) > 1:
            cause = f"Line {line} of {grid.path!r} has {len(row)} cells, and those above it have one."
            raise DataError(cause, "Correct the row.")
        sheet.lines.append(line)
        cells.append(row[0])
    sheet.add(name or grid.head[0][1][0].strip(), cells)
    return sheet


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
        count, lacking = sum(name in strangers for name in labels), some(sorted(strangers))
        sheet.warn(f"has {count:,} rows that are not scored, since the model has no class {lacking}.")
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
        cause = f"{str(path)!r} holds {inputs.dtype} of shape {inputs.shape}, and a sample is {wanted}."
        raise DataError(cause, _ARRAYS)
    size, kind = _batch_size(inputs.shape[1:]), np.float32 if inputs.dtype.kind == "f" else np.int64
    for start in range(0, len(inputs), size):
        part = torch.from_numpy(np.array(inputs[start : start + size], kind))
        yield Batch([f"{path}:{start + at + 1}" for at in range(len(part))], part, [None] * len(part))


def _media(path: Path, description: ModelDescription, data: DataConfig) -> Found:
    decoder = _decoder_of(description, data)
    if decoder.shape != (shape := description.shape):
        raise _damaged(f"files become inputs of shape {decoder.shape}, and the model takes {shape}")
    files = sorted(walk(path))
    if not (chosen := [file for file in files if file == path or decoder.takes(file)]):
        raise refusal_of_files(str(path), decoder.kind, (file.name for file in files))
    yield from (Skipped(str(file), OTHER_TYPE) for file in sorted(set(files) - set(chosen)))
    scaled, warnings = decoder.scaled_for([str(file) for file in chosen], None)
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
            inputs = decoder.inputs(torch.from_numpy(np.stack(list(decoded.values()))))
            yield Batch(list(decoded), inputs, [labels.get(source) for source in decoded])


def _decoder_of(description: ModelDescription, data: DataConfig) -> Decoder:
    """For images by the model's inputs, since a benchmark has its own size and normalisation."""
    if description.kind == "audio":
        return AudioDecoder.of(data)
    shape, ends, trained = description.shape, description.value_range, description.pixel_ranges
    if len(shape) != 3 or ends is None or ends[0] >= ends[1]:
        raise _damaged("it lacks the images' shape or their range of values")
    ranges = {kind: trained[kind.name] for kind in KINDS if kind.name in trained}
    scale = Normalisation(mean=-ends[0] / (ends[1] - ends[0]), deviation=1 / (ends[1] - ends[0]))
    return ImageDecoder(shape[-1], shape[0] == 1, ImageDecoder.of(data).ranges or ranges, scale)


def _damaged(why: str) -> UsageError:
    return UsageError(f"{DESCRIPTION_FILE} is damaged: {why}.", "Copy it again from the server or a member.")
