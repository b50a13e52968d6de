"""Works out which of the files in a folder is the training table, and which the test table."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from ...core.config import DataConfig
from ...core.errors import DataError
from ..file_types import TABLE_SUFFIXES, TEXT_SUFFIXES, refusal_of_files
from ..folders import is_folder, walk
from ..names import (
    Split,
    first_split,
    names_a_template,
    names_labels,
    names_prose,
    preference_of,
    split_of,
    splits_among,
    words_of,
)
from ..samples import Skipped
from ..schemas import name_key, some
from .cells import is_number
from .formats import grids_of, read_sheet, read_sheets
from .sheet import ROW_NAMES, Sheet, is_unnamed


class TableFile(NamedTuple):
    """Names a table and, as with X_train.csv and y_train.csv, any file of its labels."""

    path: Path
    labels: Path | None = None


def read_table(found: TableFile | Sheet, data: DataConfig) -> Sheet:
    if isinstance(found, Sheet):
        return found
    sheet = read_sheet(found.path, data)
    if found.labels:
        _join(sheet, found.labels, data)
    return sheet


def table_files(root: Path, data: DataConfig) -> tuple[dict[Split, TableFile | Sheet], list[Skipped]]:
    """The tables that make up a data set, of which the held-out ones are read only if needed."""
    if not is_folder(root):
        return _in_one_file(root, data), []
    files = list(walk(root))
    by_split = _by_split(root, [path for path in files if may_be_a_table(path)])
    if not by_split:
        raise refusal_of_files(str(root), "table", (path.name for path in files))
    unnamed = by_split.pop(None, [])
    if "train" not in by_split and (not by_split or len(unnamed) == 1):
        by_split["train"] = unnamed
    found = {split: _one_of(root, paths) for split, paths in by_split.items() if split}
    unused = [path for path in files if not any(path in each for each in found.values())]
    skipped = [Skipped(str(path), "it is not the training or test table") for path in unused]
    if list(found) == ["train"] and found["train"].labels is None:
        return _in_one_file(found["train"].path, data), skipped
    return dict(found), skipped


def _in_one_file(path: Path, data: DataConfig) -> dict[Split, TableFile | Sheet]:
    found: dict[Split, TableFile | Sheet] = {}
    for name, sheet in read_sheets(path, data).items():
        if found.setdefault(split_of(name) or "train", sheet) is not sheet:
            raise DataError(f"{str(path)!r} has several sheets for one split.", "Name one in data.sheet.")
    return found


def may_be_a_table(path: Path) -> bool:
    return path.suffix.lower() in TABLE_SUFFIXES | TEXT_SUFFIXES and not path.name.startswith("~$")


def _by_split(root: Path, tables: list[Path]) -> dict[Split | None, list[Path]]:
    """The least deep ones. What may be prose or a template counts only if there is nothing else."""
    sure = [path for path in tables if not (names_prose(path.stem) or names_a_template(path.stem))]
    tables = sure or tables
    named = splits_among([path.name for path in tables])

    def split(path: Path) -> Split | None:
        way = reversed(path.with_suffix("").parts[len(root.parts) :])
        return split_of(path.suffix) or named.get(path.name) or first_split(way)

    tables = [path for path in tables if path.suffix.lower() != ".txt" or split(path)] or tables
    depth, by_split = min((len(path.parts) for path in tables), default=0), defaultdict(list)
    for path in tables:
        if len(path.parts) == depth:
            by_split[split(path)].append(path)
    return dict(by_split)


def _one_of(root: Path, paths: list[Path]) -> TableFile:
    labels = [path for path in paths if names_labels(path.stem)]
    inputs = [path for path in paths if "x" in words_of(path.stem)] or list(set(paths) - set(labels))
    if len(inputs) == len(labels) == 1 and inputs != labels:
        return TableFile(inputs[0], labels[0])
    ranks = [
        (preference_of(path.stem), path.suffix.lower() not in (".csv", ".tsv", ".tab")) for path in paths
    ]
    if ranks.count(min(ranks)) > 1:
        raise DataError(
            f"{str(root)!r} holds {len(paths)} tables, and any could be meant: "
            f"{some(path.name for path in paths)}.",
            "Give the path of one, or name them train and test.",
        )
    return TableFile(paths[ranks.index(min(ranks))])


def _join(sheet: Sheet, path: Path, data: DataConfig) -> None:
    """Adds the file's last column to the table: by a column before it that both have, or else row by row."""
    with grids_of(path, data) as grids:
        rows = [[cell.strip() for cell in row] for grid in grids.values() for _, row in grid.rows()]
    count = len(sheet.lines)
    header = rows.pop(0) if rows and _is_header(rows, count) else [""]
    name = header[-1] if any(map(str.isalpha, header[-1])) else "label"
    if name_key(name) in sheet.names:
        sheet.skipped.append(Skipped(str(path), f"the table has its own {name!r}"))
        return
    fits = len(rows) == count and len(header) <= 2 and all(len(row) == len(header) for row in rows)
    key = ROW_NAMES if is_unnamed(header[0]) else name_key(header[0])
    if fits and len(header) == 2 and key in sheet.chunks:
        labels = {row[0]: row[1] for row in rows}
        fits = len(labels) == count and labels.keys() == set(sheet.cells(key))
        rows = [[labels.get(cell, "")] for cell in sheet.cells(key)]
    if not fits or (len(header) == 2 and key not in (ROW_NAMES, *sheet.names)):
        raise DataError(
            f"{str(path)!r} does not give one label for each of the {count:,} rows of {sheet.path!r}.",
            "Put the labels in a column of that table, or give the path of the table alone.",
        )
    sheet.add(name, [row[-1] for row in rows])


def _is_header(rows: list[list[str]], count: int) -> bool:
    """A word that is no label, or the 0 that pandas writes for a column without a name."""
    first = rows[0][-1]
    if is_number(first):
        return first == "0" and len(rows) == count + 1
    is_no_label = all(row[-1] != first for row in rows[1:])
    return is_no_label and (len(rows) != count or names_labels(first) or count > 20)
