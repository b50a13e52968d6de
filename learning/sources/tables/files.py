"""Works out which of the files in a folder is the training table, and which the test table."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from ....core.config import DataConfig
from ....core.errors import DataError
from ...samples import Skipped
from ...schemas import name_key, some
from ..file_types import TABLE_SUFFIXES, TEXT_SUFFIXES, refusal_of_files
from ..folders import is_folder, walk
from ..names import (
    Split,
    is_split_alone,
    names_a_template,
    names_labels,
    names_prose,
    preference_of,
    split_of,
)
from .formats import grids_of, read_sheet, read_sheets
from .sheet import Sheet


class TableFiles(NamedTuple):
    """Holds the tables that make up a data set, of which the held-out ones are read only if needed."""

    found: dict[Split, "TableFile | Sheet"]
    skipped: list[Skipped]


class TableFile(NamedTuple):
    """Names a table and, as with X_train.csv and y_train.csv, any file of its labels."""

    path: Path
    labels: Path | None = None

    def read(self, data: DataConfig) -> Sheet:
        sheet = read_sheet(self.path, data)
        if self.labels:
            _join(sheet, self.labels, data)
        return sheet


def table_files(root: Path, data: DataConfig) -> TableFiles:
    if not is_folder(root):
        return _in_one_file(root, data)
    files = list(walk(root))
    by_split = _by_split(root, [path for path in files if may_be_a_table(path)])
    if not by_split:
        raise refusal_of_files(str(root), "table", (path.name for path in files))
    unnamed = by_split.pop(None, [])
    if "train" not in by_split and (not by_split or len(unnamed) == 1):
        by_split["train"] = unnamed
    found = {split: _one_of(root, paths) for split, paths in by_split.items() if split}
    used = {path for each in found.values() for path in each}
    skipped = [
        Skipped(str(path), "it is not the training or test table") for path in files if path not in used
    ]
    if list(found) == ["train"] and found["train"].labels is None:
        lone = _in_one_file(found["train"].path, data)
        return TableFiles(lone.found, skipped + lone.skipped)
    return TableFiles(dict(found), skipped)


def _in_one_file(path: Path, data: DataConfig) -> TableFiles:
    found: dict[Split, TableFile | Sheet] = {}
    for name, sheet in read_sheets(path, data).items():
        if found.setdefault(split_of(name) or "train", sheet) is not sheet:
            raise DataError(f"{str(path)!r} has several sheets for one split.", "Name one in data.sheet.")
    return TableFiles(found, [])


def may_be_a_table(path: Path) -> bool:
    is_other = names_prose(path.stem) or names_a_template(path.stem) or path.name.startswith("~$")
    return path.suffix.lower() in TABLE_SUFFIXES | TEXT_SUFFIXES and not is_other


def _by_split(root: Path, tables: list[Path]) -> dict[Split | None, list[Path]]:
    """The least deep ones. A .txt may be prose, so it counts only if named as a split, or all there is."""

    def split(path: Path) -> Split | None:
        folders = reversed(path.parts[len(root.parts) : -1])
        return split_of(path.name) or next((split_of(name) for name in folders if is_split_alone(name)), None)

    tables = [path for path in tables if path.suffix.lower() != ".txt" or split(path)] or tables
    depth = min((len(path.parts) for path in tables), default=0)
    by_split = defaultdict(list)
    for path in tables:
        if len(path.parts) == depth:
            by_split[split(path)].append(path)
    return dict(by_split)


def _one_of(root: Path, paths: list[Path]) -> TableFile:
    labels = [path for path in paths if names_labels(path.stem)]
    if len(paths) == 2 and len(labels) == 1:
        return TableFile(next(path for path in paths if path not in labels), labels[0])
    best, *others = sorted(paths, key=_preference)
    if others and _preference(others[0]) == _preference(best):
        raise DataError(
            f"{str(root)!r} holds {len(paths)} tables, and any could be meant: "
            f"{some(path.name for path in paths)}.",
            "Give the path of one, or name them train and test.",
        )
    return TableFile(best)


def _preference(path: Path) -> tuple[int, bool]:
    return preference_of(path.stem), path.suffix.lower() not in TABLE_SUFFIXES


def _join(sheet: Sheet, path: Path, data: DataConfig) -> None:
    """Adds the file's last column to the table, row by row. Any column before it must be the same in both."""
    with grids_of(path, data) as grids:
        rows = [row for grid in grids.values() for _, row in grid.rows]
    count = len(sheet.lines)
    header = rows.pop(0) if len(rows) == count + 1 else ["label"]
    name = header[-1].strip() if any(map(str.isalpha, header[-1])) else "label"
    if name_key(name) in sheet.names:
        sheet.skipped.append(Skipped(str(path), f"the table has its own {name!r}"))
        return
    fits = len(rows) == count and len(header) <= 2 and all(len(row) == len(header) for row in rows)
    if fits and len(header) == 2 and (key := name_key(header[0])) in sheet.names:
        labels = {row[0].strip(): row[1] for row in rows}
        fits = len(labels) == count and labels.keys() == set(sheet.cells(key))
        rows = [[labels.get(cell, "")] for cell in sheet.cells(key)]
    elif len(header) == 2 and header[0].strip():
        fits = False
    if not fits:
        raise DataError(
            f"{str(path)!r} does not give one label for each of the {count:,} rows of {sheet.path!r}.",
            "Put the labels in a column of that table, or give the path of the table alone.",
        )
    sheet.names[name_key(name)], sheet.chunks[name_key(name)] = name, ["\0".join(row[-1] for row in rows)]
