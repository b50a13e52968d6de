"""Turns the cells of a table into numbers, codes of categories and labels."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.config import DataConfig
from ...core.errors import DataError
from ...core.layout import Column, Schema
from ..features import category_code
from ..names import words_of
from ..samples import Skipped
from ..schemas import name_key, some
from ..source import flag_for
from .cells import MISSING, DateReader, NumberReader, as_a_settled_column, holds_dates, kind_of, sample_of
from .labels import NAME_LABEL, class_labels, plain, require_columns
from .sheet import Sheet

_LARGEST_LABEL = 1e15
_FINEST_SPREAD = 1e-5
_FEW_ROWS = 20
_IDENTIFIERS = frozenset({"id", "index", "key", "mrn", "no", "nr", "number"})


class Rows(NamedTuple):
    """Holds a table's rows that have a label."""

    numbers: NDArray[np.float64]
    codes: NDArray[np.uint64]
    labels: list[str]
    targets: NDArray[np.float64]
    """The labels as numbers, in a regression."""


def labels_of(sheet: Sheet, label: str, data: DataConfig, schema: Schema | None) -> list[str]:
    """Empty for a row that has none."""
    cells = sheet.cells(name_key(label))
    if data.regression:
        return ["" if cell.lower() in MISSING else cell for cell in cells]
    return class_labels(cells, schema.classes if schema else data.classes or ())


def rows_of(
    sheet: Sheet, label: str, columns: tuple[Column, ...], data: DataConfig, schema: Schema | None
) -> Rows:
    names = [label, *(column.name for column in columns)]
    require_columns(sheet, names, "Every table of a federation needs the same columns.")
    for key in sorted(sheet.names.keys() - {name_key(name) for name in (*names, *data.ignore)}):
        sheet.skipped.append(Skipped(sheet.path, f"the federation has no column {sheet.names[key]!r}"))
    labels, dropped = labels_of(sheet, label, data, schema), Counter[str]()
    for line, name, cell in zip(sheet.lines, labels, sheet.cells(name_key(label)), strict=True):
        if not name:
            sheet.skip(line, f"it has no label, only {cell!r}" if cell else "it has no label")
            dropped.update([cell] if cell else [])
    rows = [row for row, name in enumerate(labels) if name]
    if 5 * dropped.total() > len(labels) and not data.regression:
        sheet.warnings.append(
            f"{dropped.total():,} rows are skipped, since {some(dropped)} means a missing label. "
            "If it is a class, list all classes in data.classes."
        )
    if not rows:
        raise DataError(f"The label column {label!r} of {sheet.path!r} is empty.", NAME_LABEL)

    numbers, codes = inputs_of(sheet, rows, columns, data, schema)
    _warn_of_identifiers(sheet, columns, numbers, codes, data)
    targets = (
        _targets_of(sheet, label, rows, number_reader(sheet, columns, data))
        if data.regression
        else np.empty(0)
    )
    return Rows(numbers, codes, [labels[row] for row in rows], targets)


def inputs_of(
    sheet: Sheet, rows: list[int], columns: tuple[Column, ...], data: DataConfig, schema: Schema | None
) -> tuple[NDArray[np.float64], NDArray[np.uint64]]:
    """The numbers and the categories' codes of these rows."""
    numeric, worded = _keys_of(columns)
    reader, numbers = number_reader(sheet, columns, data), np.empty((len(rows), len(numeric)))
    for place, key in enumerate(numeric):
        numbers[:, place] = reader.read(key, rows)
    undeclared = [key for key in worded if key not in map(name_key, data.categories)]
    dated = [key for key in undeclared if holds_dates(sample_of(sheet.cells(key)))]
    # A federation that the first release began has learned each date as it was spelled.
    dated = [] if schema and schema.scales is None else dated
    dates, codes = DateReader(sheet, dated, data.dates), np.empty((len(rows), len(worded)), np.uint64)
    for place, key in enumerate(worded):
        codes[:, place] = _codes_of(sheet, key, dates.respelled(key) if key in dated else {})[rows]
    return numbers, codes


def number_reader(sheet: Sheet, columns: tuple[Column, ...], data: DataConfig) -> NumberReader:
    return NumberReader(sheet, _keys_of(columns)[0], data.decimal)


def _keys_of(columns: tuple[Column, ...]) -> tuple[list[str], list[str]]:
    """Those of the numbers, and those of the categories."""
    numeric = [name_key(column.name) for column in columns if column.kind != "category"]
    return numeric, [name_key(column.name) for column in columns if column.kind == "category"]


def _targets_of(sheet: Sheet, label: str, rows: list[int], reader: NumberReader) -> NDArray[np.float64]:
    if kind_of(cells := sheet.cells(name_key(label))) != "number":
        raise DataError(
            f"The label {label!r} of {sheet.path!r} holds {some(sorted(set(cells)), 3)}, and not numbers.",
            "Name a column of numbers in data.label, or set data.regression=false.",
        )
    with as_a_settled_column():
        targets = reader.read(name_key(label), rows)
    if np.abs(targets).max() > _LARGEST_LABEL:
        raise DataError(
            f"The label {label!r} of {sheet.path!r} exceeds {_LARGEST_LABEL:g}.", "Use larger units."
        )
    if 0 < targets.std() < _FINEST_SPREAD * abs(targets.mean()):
        raise DataError(
            f"The label {label!r} of {sheet.path!r} varies too little for its size, to be held in float32.",
            f"Subtract a constant from it, such as {targets.mean():.7g}.",
        )
    return targets


def _codes_of(sheet: Sheet, key: str, respelled: dict[str, str]) -> NDArray[np.uint64]:
    cells = sheet.cells(key)
    codes = {cell: category_code(key, name_key(respelled.get(cell) or plain(cell))) for cell in set(cells)}
    return np.array([codes[cell] for cell in cells], np.uint64)


def _numbers_its_rows(name: str, values: NDArray[np.float64]) -> bool:
    """Whole numbers that hardly repeat, and that count up or are named as an identifier."""
    if len(values) < _FEW_ROWS or (values % 1).any() or (count := len(np.unique(values))) < 0.9 * len(values):
        return False
    is_named = not _IDENTIFIERS.isdisjoint(words_of(name))
    return bool(is_named or np.ptp(values) == count - 1 or (np.diff(values) > 0).all())


def _warn_of_identifiers(
    sheet: Sheet,
    columns: tuple[Column, ...],
    numbers: NDArray[np.float64],
    codes: NDArray[np.uint64],
    data: DataConfig,
) -> None:
    numeric, worded = _keys_of(columns)
    keys = [
        key
        for key, values in zip(numeric, numbers.T, strict=True)
        if _numbers_its_rows(sheet.names[key], values)
    ]
    most = max(_FEW_ROWS, 0.9 * len(codes))
    keys += [key for key, values in zip(worded, codes.T, strict=True) if len(np.unique(values)) > most]
    for name in map(sheet.names.__getitem__, keys):
        sheet.warnings.append(
            f"Nearly every row has its own {name!r}, so the model can only memorise it. "
            f"To leave it out: {flag_for('ignore', ','.join([*data.ignore, name]))}"
        )
