"""Finds the model's columns in a table to predict on, which need not be saved as the training table was."""

import re
from functools import partial
from pathlib import Path

from ...core.config import DataConfig
from ...core.errors import DataError
from ...core.layout import Schema
from ..schemas import name_key
from ..source import flag_for
from .cells import is_number
from .formats import read_sheets
from .sheet import Grid, Sheet, extent_of, margin_of, numbered_names, sheet_of


def new_sheets(path: Path, schema: Schema, data: DataConfig) -> list[Sheet]:
    return list(read_sheets(path, data, read=partial(_sheet_of, schema=schema, data=data)).values())


def _sheet_of(grid: Grid, schema: Schema, data: DataConfig) -> Sheet:
    rows, inputs = [row for _, row in grid.head], {name_key(column.name) for column in schema.columns}
    names = None if grid.starts_with_header else _training_names(schema, data)
    has_header = names is None or any(_is_header(row, set(map(name_key, names)), inputs) for row in rows)
    if len(schema.columns) == 1 and len(rows) > has_header and all(len(row) == 1 for row in rows):
        return _lone_column(grid, None if has_header else schema.columns[0].name)
    if names is None or not rows:
        return sheet_of(grid, data.header)
    return sheet_of(grid, has_header or _names_by_place(grid.path, rows, names, inputs, schema.label))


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


def _names_by_place(
    path: str, rows: list[list[str]], names: tuple[str, ...], inputs: set[str], label_name: str | None
) -> tuple[str, ...]:
    """The label and the ignored columns may be missing, if that leaves no doubt where the others are."""
    label = {name_key(label_name or "")}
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
        raise DataError(
            f"{path!r} has no header and {extent - margin} filled columns, and the training table had "
            f"{len(names)}. So it is not clear which is which.",
            f"Give it a header, or name its columns, {how}",
        )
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
