"""Users' own tables: a CSV or TSV file, or a folder with train.csv and test.csv."""

import logging
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ...core.config import DataConfig
from ...core.errors import DataError
from ...core.layout import Column, Schema
from ..features import Features, category_code, input_width
from ..samples import DatasetSplits, Samples, Skipped
from ..schemas import choose_classes, class_numbers, name_key, some
from .folders import children, is_folder
from .numbers import MISSING, NumberReader, is_number, kind_of
from .sheet import Sheet, read_sheet
from .source import Source, existing_path, sample_rows

log = logging.getLogger("verifi.data")

SUFFIXES = (".csv", ".tsv", ".tab", ".txt")

_ADVICE = "Use a CSV or TSV file with a header, or a folder that holds train.csv and test.csv."
_LARGEST_LABEL = 1e15
_FINEST_SPREAD = 1e-5
_PARTS: tuple[str, ...] = ("train", "test")
_NAME_LABEL = "Name the column to predict in data.label."
_REGRESSION = "To predict a number, set data.regression=true."
_WHOLE = re.compile(r"(-?[0-9]+)[.,]0{1,2}|(-?[0-9]+)\.0{4,}|(-?[0-9])\.0+e\+00")


class _Rows(NamedTuple):
    numbers: NDArray[np.float64]
    codes: NDArray[np.uint64]
    labels: list[str]
    targets: NDArray[np.float64]
    """The labels as numbers, in a regression."""


def _read(data: DataConfig, seed: int, schema: Schema | None) -> DatasetSplits:
    sheets = {part: read_sheet(path, data.encoding) for part, path in _files(data).items()}
    first = next(iter(sheets.values()))
    label = _label_of(first, data, schema)
    columns = schema.columns if schema and schema.columns else _columns_of(first, label, data)
    parts = {part: _rows_of(sheet, label, columns, data) for part, sheet in sheets.items()}
    labels = [name for rows in parts.values() for name in rows.labels]
    classes: tuple[str, ...] = ()
    label_scale = None
    if data.regression:
        targets = np.concatenate([rows.targets for rows in parts.values()])
        numbers, label_scale = torch.from_numpy(targets).float(), _label_scale(targets, label, data)
    else:
        classes = choose_classes(labels, data, schema)
        numbers = torch.tensor(class_numbers(labels, classes))

    train_count = len(parts["train"].labels) if "train" in parts else 0
    train = torch.from_numpy(sample_rows(train_count, data.limit, seed, "train"))
    test_count = len(labels) - train_count
    test = train_count + torch.from_numpy(sample_rows(test_count, data.test_limit, seed, "test"))
    features = Features(
        np.concatenate([rows.numbers for rows in parts.values()]),
        np.concatenate([rows.codes for rows in parts.values()]),
        _scales_of(columns, label, data),
        own_rows=train,
    )
    shape = (input_width(columns),)
    return DatasetSplits(
        Schema(
            kind="table", shape=shape, classes=classes, label=label, columns=columns, label_scale=label_scale
        ),
        Samples(features, train, numbers[train]),
        Samples(features, test, numbers[test]) if len(test) else None,
        skipped=tuple(each for sheet in sheets.values() for each in sheet.skipped),
    )


def _files(data: DataConfig) -> dict[str, Path]:
    root = existing_path(data.path, _ADVICE)
    if not is_folder(root):
        return {"train": root}
    tables = [path for path in children(root) if path.suffix.lower() in SUFFIXES]
    stems = {name_key(path.stem): path for path in tables}
    if named := {part: stems[part] for part in _PARTS if part in stems}:
        return named
    if len(tables) != 1:
        raise DataError(f"{str(root)!r} holds {len(tables)} tables, and none is named train.", _ADVICE)
    return {"train": tables[0]}


def _require(sheet: Sheet, names: Iterable[str], fix: str) -> None:
    if missing := [name for name in names if name_key(name) not in sheet.names]:
        present = some(sheet.names.values())
        raise DataError(f"{sheet.path!r} has no column {some(missing)}. Its columns are {present}.", fix)


def _plain(cell: str) -> str:
    """Some programs save the class 1 as 1.0."""
    whole = _WHOLE.fullmatch(cell)
    return whole[1] or whole[2] or whole[3] if whole else cell


def _label_of(sheet: Sheet, data: DataConfig, schema: Schema | None) -> str:
    if named := (schema and schema.label) or data.label:
        _require(sheet, [named], "It is the label: rename the column, or change data.label.")
        values = {_plain(cell) for cell in sheet.cells(name_key(named))} - {""}
        is_known = data.regression or data.classes or schema
        if not is_known and len(values) > 10 and all(map(is_number, values)) and _has_fractions(values):
            log.warning("Each of the %d numbers in %r counts as a class. %s", len(values), named, _REGRESSION)
        return sheet.names[name_key(named)]
    ignored = {name_key(name) for name in data.ignore}
    key = next((key for key in reversed(sheet.names) if key not in ignored), None)
    if key is None:
        raise DataError(f"{sheet.path!r} has no named column that is not ignored.", _NAME_LABEL)
    if data.regression:
        return sheet.names[key]
    cells = sheet.cells(key)
    values = {_plain(cell) for cell in cells}
    if _has_fractions(values) or len(values) > max(10, len(cells) / 2) or cells.count("") >= len(cells) / 2:
        raise DataError(
            f"The last column of {sheet.path!r}, {sheet.names[key]!r}, does not look like classes: "
            f"it holds {some(sorted(values), 3)}.",
            f"{_NAME_LABEL} {_REGRESSION}",
        )
    if len(values) == 1:
        log.warning(
            "The last column, %r, is taken as the label, but never varies. %s", sheet.names[key], _NAME_LABEL
        )
    return sheet.names[key]


def _has_fractions(values: Iterable[str]) -> bool:
    return any(is_number(value) and not value.lstrip("-").isdigit() for value in values)


def _label_scale(targets: NDArray[np.float64], label: str, data: DataConfig) -> tuple[float, float]:
    """The server sees both, so the spread is rounded to a power of two, and the centre to the spread."""
    for name, scale in data.scales.items():
        if name_key(name) == name_key(label):
            return scale
    spread = 2.0 ** round(math.log2(targets.std() or abs(targets[0]) or 1))
    return spread * round(targets.mean() / spread), spread


def _columns_of(sheet: Sheet, label: str, data: DataConfig) -> tuple[Column, ...]:
    """In the order of their names, so that the order in the file does not matter."""
    _require(sheet, data.categories, "Correct data.categories.")
    left_out = {name_key(name) for name in (label, *data.ignore)}
    categories = {name_key(name) for name in data.categories}
    for name in data.ignore:
        if name_key(name) not in sheet.names:
            log.warning("data.ignore names %r, which is no column of %r.", name, sheet.path)
    columns = tuple(
        Column(name=sheet.names[key], kind="category" if key in categories else kind_of(sheet.cells(key)))
        for key in sorted(sheet.names.keys() - left_out)
    )
    if not columns:
        raise DataError(f"{sheet.path!r} has no column to learn from, besides its label.", _ADVICE)
    return columns


def _scales_of(columns: tuple[Column, ...], label: str, data: DataConfig) -> dict[int, tuple[float, float]]:
    keys = [name_key(column.name) for column in columns if column.kind != "category"]
    scales = {
        name: each
        for name, each in data.scales.items()
        if not data.regression or name_key(name) != name_key(label)
    }
    if unknown := [name for name in scales if name_key(name) not in keys]:
        raise DataError(f"data.scales names {some(unknown)}, which is no column of numbers.", "Correct it.")
    return {keys.index(name_key(name)): scale for name, scale in scales.items()}


def _rows_of(sheet: Sheet, label: str, columns: tuple[Column, ...], data: DataConfig) -> _Rows:
    names = [label, *(column.name for column in columns)]
    _require(sheet, names, "Every table of a federation needs the same columns.")
    for key in sorted(sheet.names.keys() - {name_key(name) for name in (*names, *data.ignore)}):
        sheet.skipped.append(Skipped(sheet.path, f"the federation has no column {sheet.names[key]!r}"))
    labels = [_plain(cell) for cell in sheet.cells(name_key(label))]
    if data.regression:
        labels = ["" if name.lower() in MISSING else name for name in labels]
    for line, name in zip(sheet.lines, labels, strict=True):
        if not name:
            sheet.skip(line, "it has no label")
    rows = [row for row, name in enumerate(labels) if name]
    if not rows:
        raise DataError(f"The label column {label!r} of {sheet.path!r} is empty.", _NAME_LABEL)

    numeric = [name_key(column.name) for column in columns if column.kind != "category"]
    reader = NumberReader(sheet, numeric, data.decimal)
    numbers = np.empty((len(rows), len(numeric)))
    for place, key in enumerate(numeric):
        numbers[:, place] = reader.read(key, rows)
    worded = [name_key(column.name) for column in columns if column.kind == "category"]
    codes = np.empty((len(rows), len(worded)), np.uint64)
    for place, key in enumerate(worded):
        codes[:, place] = _codes_of(sheet, key, rows)
    targets = _targets_of(sheet, label, rows, reader) if data.regression else np.empty(0)
    return _Rows(numbers, codes, [labels[row] for row in rows], targets)


def _targets_of(sheet: Sheet, label: str, rows: list[int], reader: NumberReader) -> NDArray[np.float64]:
    if kind_of(cells := sheet.cells(name_key(label))) != "number":
        raise DataError(
            f"The label {label!r} of {sheet.path!r} holds {some(sorted(set(cells)), 3)}, and not numbers.",
            "Name a column of numbers in data.label, or set data.regression=false.",
        )
    try:
        targets = reader.read(name_key(label), rows)
    except DataError as error:
        raise DataError(error.cause, error.fix.partition(", or list")[0].rstrip(".") + ".") from None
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


def _codes_of(sheet: Sheet, key: str, rows: list[int]) -> NDArray[np.uint64]:
    cells = sheet.cells(key)
    codes = {cell: category_code(key, name_key(_plain(cell))) for cell in set(cells)}
    if len(codes) > max(20, 0.9 * len(cells)):
        log.warning(
            "Nearly every row has its own %r, so the model can only memorise it. List it in data.ignore.",
            sheet.names[key],
        )
    return np.array([codes[cells[row]] for row in rows], np.uint64)


SOURCE = Source(_read)
