"""Users' own tables: one file, or a folder with a training and a test table."""

from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from ...core.config import DataConfig
from ...core.errors import DataError
from ...core.layout import Column, Schema
from ..audio import AudioDecoder
from ..features import Features, coarse_scale, input_width, outside_their_scales, scales_by_place
from ..file_types import TABLE_TYPES
from ..images import ImageDecoder
from ..names import HELD_OUT
from ..samples import DatasetSplits, Samples, Skipped
from ..schemas import choose_classes, class_numbers, name_key, some
from ..source import Source, existing_path, sample_rows
from .cells import are_mostly_numbers, kind_of, sample_of
from .files import TableFile, table_files
from .labels import compare_splits, label_of, require_columns
from .rows import labels_of, rows_of
from .sheet import Sheet

_ADVICE = f"Use a table ({TABLE_TYPES}), or a folder that holds a training and a test table."


def _read(data: DataConfig, seed: int, schema: Schema | None) -> DatasetSplits:
    sheets, label, skipped = _labelled_sheets(data, schema)
    first = next(iter(sheets.values()))
    columns = schema.columns if schema and schema.columns else _columns_of(first, label, data)
    parts = {part: rows_of(sheet, label, columns, data, schema) for part, sheet in sheets.items()}
    labels = [name for rows in parts.values() for name in rows.labels]
    train_count = len(parts["train"].labels) if "train" in parts else 0
    warnings = [each for sheet in sheets.values() for each in sheet.warnings]
    classes: tuple[str, ...] = ()
    label_scale = None
    if data.regression:
        targets = np.concatenate([rows.targets for rows in parts.values()])
        given = {name_key(name): scale for name, scale in data.scales.items()}.get(name_key(label))
        numbers, label_scale = torch.from_numpy(targets).float(), given or coarse_scale(targets) or (0, 1)
    else:
        known = schema.classes if schema else data.classes or ()
        warnings += compare_splits(set(labels[:train_count]), set(labels[train_count:]), known)
        classes = choose_classes(labels, data, schema)
        numbers = torch.tensor(class_numbers(labels, classes))

    train = torch.from_numpy(sample_rows(train_count, data.limit, seed, "train"))
    test_count = len(labels) - train_count
    test = train_count + torch.from_numpy(sample_rows(test_count, data.test_limit, seed, "test"))
    values = np.concatenate([rows.numbers for rows in parts.values()])
    names = [column.name for column in columns if column.kind != "category"]
    configured = _configured_scales(names, label, data)
    own = Schema(
        kind="table",
        shape=(input_width(columns),),
        classes=classes,
        label=label,
        columns=columns,
        label_scale=label_scale,
        scales=schema.scales if schema else _own_scales(names, values[: train_count or None], configured),
    )
    scales = scales_by_place(names, own, configured)
    warnings += outside_their_scales(names, values, scales)
    features = Features(
        values, np.concatenate([rows.codes for rows in parts.values()]), scales, own_rows=train
    )
    return DatasetSplits(
        own,
        Samples(features, train, numbers[train]),
        Samples(features, test, numbers[test]) if len(test) else None,
        skipped=(*skipped, *(each for sheet in sheets.values() for each in sheet.skipped)),
        layout=_layout(sheets),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _labelled_sheets(data: DataConfig, schema: Schema | None) -> tuple[dict[str, Sheet], str, list[Skipped]]:
    """The training table and the first labelled held-out one, the label's name, and what is left out."""
    found, skipped = table_files(existing_path(data.path, _ADVICE), data)

    def read(source: TableFile | Sheet) -> Sheet:
        return source if isinstance(source, Sheet) else source.read(data)

    sheets = {"train": read(found.pop("train"))} if "train" in found else {}
    label = None
    for split in HELD_OUT:
        if split in found and "test" not in sheets:
            held_out = read(found.pop(split))
            first = sheets.get("train", held_out)
            label = label or label_of(first, first.names.keys() - held_out.names.keys(), data, schema)
            if name_key(label) in held_out.names and any(labels_of(held_out, label, data, schema)):
                sheets["test"] = held_out
            else:
                skipped.append(Skipped(held_out.path, f"it has no labels under {label!r}"))
    skipped += [
        Skipped(str(each.path), "it is outside the training and test sets") for each in found.values()
    ]
    if not sheets:
        raise DataError(f"No table at {data.path!r} has labels.", _ADVICE)
    return sheets, label or label_of(sheets["train"], (), data, schema), skipped


def _layout(sheets: dict[str, Sheet]) -> str:
    if list(sheets) == ["train"]:
        return "one table"
    uses = {"train": "to train on", "test": "to test on"}
    return ", and ".join(f"{Path(sheet.path).name} {uses[part]}" for part, sheet in sheets.items())


def _columns_of(sheet: Sheet, label: str, data: DataConfig) -> tuple[Column, ...]:
    """In the order of their names, so that the order in the file does not matter."""
    require_columns(sheet, data.categories, "Correct data.categories.")
    left_out = {name_key(name) for name in (label, *data.ignore)}
    categories = {name_key(name) for name in data.categories}
    for name in data.ignore:
        if name_key(name) not in sheet.names:
            sheet.warnings.append(f"data.ignore names {name!r}, which is no column of {sheet.path!r}.")
    keys = sorted(sheet.names.keys() - left_out)
    if not keys:
        raise DataError(f"{sheet.path!r} has no column to learn from, besides its label.", _ADVICE)
    media = tuple(ImageDecoder.suffixes | AudioDecoder.suffixes)
    if len(keys) == 1 and all(cell.lower().endswith(media) for cell in sheet.cells(keys[0])):
        raise DataError(
            f"{sheet.path!r} holds only the names of files, and their labels.",
            "Name the folder that holds both this table and the files.",
        )
    columns = tuple(
        Column(name=sheet.names[key], kind="category" if key in categories else kind_of(sheet.cells(key)))
        for key in keys
    )
    for key, column in zip(keys, columns, strict=True):
        if (
            column.kind == "category"
            and key not in categories
            and are_mostly_numbers(sample_of(sheet.cells(key)))
        ):
            sheet.warnings.append(
                f"{column.name!r} has codes among its numbers, so each value is a category."
            )
    if empty := [column.name for column in columns if column.kind == "empty"]:
        advice = "" if sheet.separator else " If it holds formulas, open the workbook and save it again."
        sheet.warnings.append(f"{sheet.path!r} has nothing under {some(empty)}.{advice}")
    return columns


def _configured_scales(names: list[str], label: str, data: DataConfig) -> dict[str, tuple[float, float]]:
    keys = {name_key(name) for name in (*names, *([label] if data.regression else []))}
    if unknown := [name for name in data.scales if name_key(name) not in keys]:
        raise DataError(f"data.scales names {some(unknown)}, which is no column of numbers.", "Correct it.")
    return {name_key(name): scale for name, scale in data.scales.items()}


def _own_scales(
    names: list[str], values: NDArray[np.float64], configured: dict[str, tuple[float, float]]
) -> dict[str, tuple[float, float]]:
    wanted = {
        name: column for name, column in zip(names, values.T, strict=True) if name_key(name) not in configured
    }
    return {name: scale for name, column in wanted.items() if (scale := coarse_scale(column))}


SOURCE = Source(_read)
