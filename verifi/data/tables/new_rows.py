"""Reads a table to predict on. It needs the federation's columns, in any order, and may lack the label."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from ...core.config import DataConfig
from ...core.errors import DataError, UsageError
from ...core.layout import Schema
from ..features import Features, input_width
from ..scales import Scale, outside_their_scales, scales_by_place
from ..schemas import name_key, some
from .label_column import require_columns
from .new_sheets import new_sheets
from .numbers import MISSING, as_a_settled_column
from .rows import inputs_of, labels_of, number_reader
from .sheet import Sheet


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
