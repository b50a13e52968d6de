"""Users' own tables: chooses the label and the columns, doubts what looks wrong, and makes samples."""

import itertools
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ...core.config import DataConfig
from ...core.errors import DataError
from ...core.layout import Column, Schema
from ..features import Features, coarse_scale, input_width, numeric_names, scales_by_place
from ..folders import MEDIA_SUFFIXES, TABLE_TYPES
from ..naming import HELD_OUT, is_label, is_split_alone, words_of
from ..samples import OUTSIDE, DatasetSplits, Samples, Skipped
from ..schemas import choose_classes, class_numbers, compare_splits, name_key, some
from ..source import Source, existing_path, flag_for, sample_rows
from .cells import MISSING, ColumnReader, are_mostly_numbers, class_labels, has_fractions, is_number, kind_of
from .files import read_table, table_files
from .sheet import Sheet

_ADVICE = f"Use a table ({TABLE_TYPES}), or a folder that holds a training and a test table."
_NAME_LABEL = "Name the column to predict in data.label."
_REGRESSION = "To predict a number: --set data.regression=true"
_LARGEST_LABEL = 1e15
_FINEST_SPREAD = 1e-5
_FEW_ROWS = 20
_IDENTIFIERS = frozenset({"id", "index", "key", "mrn", "no", "nr", "number"})


def _read(data: DataConfig, seed: int, schema: Schema | None) -> DatasetSplits:
    sheets, label, skipped = _labelled_sheets(data, schema)
    first = next(iter(sheets.values()))
    columns = schema.columns if schema and schema.columns else _columns_of(first, label, data)
    parts = [_labelled_rows(sheet, label, columns, data, schema) for sheet in sheets.values()]
    values, codes, labels = map(np.concatenate, zip(*parts, strict=True))
    train_count = len(parts[0][0]) if "train" in sheets else 0
    test_count = len(labels) - train_count
    warnings = [each for sheet in sheets.values() for each in sheet.warnings]
    configured = {name_key(name): scale for name, scale in data.scales.items()}
    classes, label_scale = tuple[str, ...](), None
    if data.regression:
        targets = torch.from_numpy(labels).float()
        label_scale = configured.get(name_key(label)) or coarse_scale(labels) or (0, 1)
    else:
        known = schema.classes if schema else data.classes or ()
        warnings += compare_splits(set(labels[:train_count]), set(labels[train_count:]), known)
        classes = choose_classes(labels, data, schema)
        targets = torch.tensor(class_numbers(labels.tolist(), classes))

    names = numeric_names(columns)
    scalable = set(map(name_key, [*names, label] if data.regression else names))
    if unknown := [name for name in data.scales if name_key(name) not in scalable]:
        raise DataError(f"data.scales names {some(unknown)}, which is no column of numbers.", "Correct it.")
    offered = {
        name: scale
        for name, column in zip(names, values[: train_count or None].T, strict=True)
        if not schema and name_key(name) not in configured and (scale := coarse_scale(column))
    }
    own = Schema(
        kind="table",
        shape=(input_width(columns),),
        classes=classes,
        label=label,
        columns=columns,
        label_scale=label_scale,
        scales=schema.scales if schema else offered,
    )
    train = torch.from_numpy(sample_rows(train_count, data.limit, seed, "train"))
    test = torch.from_numpy(sample_rows(test_count, data.test_limit, seed, "test")) + train_count
    features = Features(values, codes, scales_by_place(own, configured), own_rows=train)
    uses = ", and ".join(f"{Path(sheet.path).name} to {part} on" for part, sheet in sheets.items())
    return DatasetSplits(
        own,
        Samples(features, train, targets[train]),
        Samples(features, test, targets[test]) if len(test) else None,
        skipped=(*skipped, *(each for sheet in sheets.values() for each in sheet.skipped)),
        layout=uses if "test" in sheets else "one table",
        warnings=tuple(dict.fromkeys(warnings + features.warnings(names))),
    )


def _labelled_sheets(data: DataConfig, schema: Schema | None) -> tuple[dict[str, Sheet], str, list[Skipped]]:
    """The training table and the first labelled held-out one, the label's name, and what is left out."""
    found, skipped = table_files(existing_path(data.path, _ADVICE), data)
    sheets = {"train": read_table(found.pop("train"), data)} if "train" in found else {}
    label = None
    for split in HELD_OUT:
        if split in found and "test" not in sheets:
            held_out = read_table(found.pop(split), data)
            first = sheets.get("train", held_out)
            label = label or _label_of(first, first.names.keys() - held_out.names.keys(), data, schema)
            if name_key(label) in held_out.names and any(labels_of(held_out, label, data, schema)):
                sheets["test"] = held_out
            else:
                skipped.append(Skipped(held_out.path, f"it has no labels under {label!r}"))
    skipped += [Skipped(str(each.path), OUTSIDE) for each in found.values()]
    if not sheets:
        raise DataError(f"No table at {data.path!r} has labels.", _ADVICE)
    return sheets, label or _label_of(sheets["train"], (), data, schema), skipped


def _columns_of(sheet: Sheet, label: str, data: DataConfig) -> tuple[Column, ...]:
    """In the order of their names, so that the order in the file does not matter."""
    sheet.require(data.categories, "Correct data.categories.")
    for name in data.ignore:
        if name_key(name) not in sheet.names:
            sheet.warn(f"has no column {name!r}, which data.ignore names.")
    if not (keys := sorted(sheet.names.keys() - set(map(name_key, (label, *data.ignore))))):
        raise DataError(f"{sheet.path!r} has no column to learn from, besides its label.", _ADVICE)
    if len(keys) == 1 and all(cell.lower().endswith(MEDIA_SUFFIXES) for cell in sheet.cells(keys[0])):
        fix = "Name the folder that holds both this table and the files."
        raise DataError(f"{sheet.path!r} holds only the names of files, and their labels.", fix)
    columns, declared = [], set(map(name_key, data.categories))
    for key in keys:
        name, cells = sheet.names[key], sheet.cells(key)
        columns.append(Column(name=name, kind="category" if key in declared else kind_of(cells)))
        if columns[-1].kind == "category" and key not in declared and are_mostly_numbers(cells):
            sheet.warnings.append(f"{name!r} has codes among its numbers, so each value is a category.")
    if empty := [column.name for column in columns if column.kind == "empty"]:
        advice = "" if sheet.separator else " If it holds formulas, open the workbook and save it again."
        sheet.warn(f"has nothing under {some(empty)}.{advice}")
    return tuple(columns)


def _labelled_rows(
    sheet: Sheet, label: str, columns: tuple[Column, ...], data: DataConfig, schema: Schema | None
) -> tuple[NDArray[np.float64], NDArray[np.uint64], NDArray[Any]]:
    """The numbers and codes of the rows that have a label, and their classes or targets."""
    names = [label, *(column.name for column in columns)]
    sheet.require(names, "Every table of a federation needs the same columns.")
    for key in sorted(sheet.names.keys() - {name_key(name) for name in (*names, *data.ignore)}):
        sheet.skipped.append(Skipped(sheet.path, f"the federation has no column {sheet.names[key]!r}"))
    cells, labels = sheet.cells(name_key(label)), labels_of(sheet, label, data, schema)
    unlabelled = {sheet.lines[row]: cells[row] for row, name in enumerate(labels) if not name}
    for line, cell in unlabelled.items():
        sheet.skip(line, f"it has no label, only {cell!r}" if cell else "it has no label")
    dropped = Counter(filter(None, unlabelled.values()))
    if 5 * dropped.total() > len(labels) and not data.regression:
        advice = "If that is a class, list all classes in data.classes."
        sheet.warn(f"loses {dropped.total():,} rows, since {some(dropped)} means a missing label. {advice}")
    if not (rows := [row for row, name in enumerate(labels) if name]):
        raise DataError(f"The label column {label!r} of {sheet.path!r} is empty.", _NAME_LABEL)
    reader = ColumnReader(sheet, columns, data, schema)
    numbers, codes = reader.inputs(rows, is_settled=False)
    own = [_numbers_its_rows(sheet.names[key], numbers[:, at]) for at, key in enumerate(reader.numeric)]
    own += [len(np.unique(values)) > max(_FEW_ROWS, 0.9 * len(rows)) for values in codes.T]
    for key in itertools.compress(reader.numeric + reader.worded, own):
        cause = f"Nearly every row has its own {sheet.names[key]!r}, so the model can only memorise it."
        setting = flag_for("ignore", ",".join([*data.ignore, sheet.names[key]]))
        sheet.warnings.append(f"{cause} To leave it out: {setting}")
    targets = _targets(sheet, label, rows, reader) if data.regression else np.array(labels, object)[rows]
    return numbers, codes, targets


def _targets(sheet: Sheet, label: str, rows: list[int], reader: ColumnReader) -> NDArray[np.float64]:
    subject = f"The label {label!r} of {sheet.path!r}"
    if kind_of(cells := sheet.cells(name_key(label))) != "number":
        fix = "Name a column of numbers in data.label, or set data.regression=false."
        raise DataError(f"{subject} holds {some(sorted(set(cells)), 3)}, and not numbers.", fix)
    targets = reader.numbers(name_key(label), rows, is_settled=True)
    if np.abs(targets).max() > _LARGEST_LABEL:
        raise DataError(f"{subject} exceeds {_LARGEST_LABEL:g}.", "Use larger units.")
    if 0 < targets.std() < _FINEST_SPREAD * abs(targets.mean()):
        fix = f"Subtract a constant from it, such as {targets.mean():.7g}."
        raise DataError(f"{subject} varies too little for its size, to be held in float32.", fix)
    return targets


def _numbers_its_rows(name: str, values: NDArray[np.float64]) -> bool:
    """Whole numbers that hardly repeat, and that count up or are named as an identifier."""
    if len(values) < _FEW_ROWS or (values % 1).any() or (count := len(np.unique(values))) < 0.9 * len(values):
        return False
    is_named = not _IDENTIFIERS.isdisjoint(words_of(name))
    return bool(is_named or np.ptp(values) == count - 1 or (np.diff(values) > 0).all())


def labels_of(sheet: Sheet, label: str, data: DataConfig, schema: Schema | None) -> list[str]:
    """Empty for a row that has none."""
    cells = sheet.cells(name_key(label))
    if data.regression:
        return ["" if cell.lower() in MISSING else cell for cell in cells]
    return class_labels(cells, schema.classes if schema else data.classes or ())


def _label_of(sheet: Sheet, withheld: Collection[str], data: DataConfig, schema: Schema | None) -> str:
    """The named column, or the only one that is `withheld` from a test table, or else the last."""
    keys = [key for key in sheet.names if key not in map(name_key, data.ignore)]
    if named := (schema and schema.label) or data.label:
        sheet.require([named], "It is the label: rename the column, or change data.label.")
        key = name_key(named)
    elif len(lacking := [key for key in keys if key in withheld]) == 1:
        key = lacking[0]
    elif not keys:
        raise DataError(f"{sheet.path!r} has no named column that is not ignored.", _NAME_LABEL)
    else:
        _doubt_the_last(sheet, keys, data)
        key = keys[-1]
    if not (schema or data.regression or data.classes or key in map(name_key, data.categories)):
        _require_classes(sheet, key)
    return sheet.names[key]


def _doubt_the_last(sheet: Sheet, keys: list[str], data: DataConfig) -> None:
    name, counts = sheet.names[keys[-1]], Counter(filter(None, class_labels(sheet.cells(keys[-1]))))
    rivals = [] if is_label(name) else [sheet.names[key] for key in sheet.named_as_labels(keys)]
    rivals.sort(key=lambda rival: name_key(rival) not in ("label", "target"))
    advice = f"To predict {rivals[0]!r}: {flag_for('label', rivals[0])}" if rivals else _NAME_LABEL
    subject = f"The last column of {sheet.path!r}, {name!r},"
    if len(counts) > 1 and all(map(is_split_alone, counts)):
        raise DataError(f"{subject} names splits, and not classes.", advice)
    is_doubtful = len(counts) > max(10, len(sheet.lines) / 2) or 2 * counts.total() <= len(sheet.lines)
    if not data.regression and (is_doubtful or has_fractions(counts)):
        held = some(sorted(counts), 3) or "nothing"
        raise DataError(f"{subject} does not look like classes: it holds {held}.", f"{advice}\n{_REGRESSION}")
    if rivals and name_key(rivals[0]) in ("label", "target"):
        cause = f"The label of {sheet.path!r} could be {rivals[0]!r}, or its last column, {name!r}."
        raise DataError(cause, f"{advice}\nTo predict the last: {flag_for('label', name)}")
    if rivals or len(counts) == 1:
        doubt = ", but never varies" if len(counts) == 1 else ""
        sheet.warnings.append(f"The last column, {name!r}, is taken as the label{doubt}. {advice}")


def _require_classes(sheet: Sheet, key: str) -> None:
    """Measurements are fractions, or many whole numbers that are rare and do not count up as classes do."""
    name, counts = sheet.names[key], Counter(filter(None, class_labels(sheet.cells(key))))
    if len(counts) <= 10 or not all(map(is_number, counts)):
        return
    are_rare = len(counts) > 20 and 5 * sum(count <= 2 for count in counts.values()) > len(counts)
    numbers = [] if has_fractions(counts) else sorted(map(float, counts))
    if not numbers or (are_rare and not (numbers[0] in (0, 1) and numbers[-1] <= 1.1 * len(numbers))):
        cause = f"The label {name!r} of {sheet.path!r} looks like measurements and not classes."
        raise DataError(cause, f"{_REGRESSION}\nIf each number is a class: {flag_for('categories', name)}")
    if 10 * min(counts.values()) < max(counts.values()):
        sheet.warn(f"has {len(counts):,} numbers in {name!r}, and each counts as a class. {_REGRESSION}")


SOURCE = Source(_read)
