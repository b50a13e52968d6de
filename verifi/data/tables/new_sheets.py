"""Finds the model's columns in a table to predict on, which need not be saved as the training table was."""

import itertools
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
from .sheet import SAMPLED_LINES, Grid, Sheet, extent_of, margin_of, sheet_of


def new_sheets(path: Path, schema: Schema, data: DataConfig) -> list[Sheet]:
    return list(read_sheets(path, data, read=partial(_sheet_of, schema=schema, data=data)).values())


def _sheet_of(grid: Grid, schema: Schema, data: DataConfig) -> Sheet:
    head = list(itertools.islice(grid.rows, SAMPLED_LINES))
    grid, rows = grid._replace(rows=itertools.chain(head, grid.rows)), [row for _, row in head]
    names = None if grid.starts_with_header else _training_names(schema, data)
    has_header = names is None or any(_is_header(row, names, schema) for row in rows)
    if len(schema.columns) == 1 and len(rows) > has_header and all(len(row) == 1 for row in rows):
        return _lone_column(grid, None if has_header else schema.columns[0].name)
    if names is None or not rows:
        return sheet_of(grid, data.header)
    return sheet_of(grid, has_header or _names_by_place(grid.path, rows, names, schema, data))


def _training_names(schema: Schema, data: DataConfig) -> tuple[str, ...] | None:
    """From left to right, if the training table had no header."""
    if data.header is not False:
        return data.header if isinstance(data.header, tuple) else None
    known = (*(column.name for column in schema.columns), schema.label or "", *data.ignore)
    places = [
        int(found[1]) for name in known if (found := re.fullmatch("column([0-9]{1,5})", name_key(name)))
    ]
    return tuple(f"column{place}" for place in range(1, max(places) + 1)) if places else None


def _is_header(row: list[str], names: tuple[str, ...], schema: Schema) -> bool:
    """One name is not enough, nor are names beside a number, since a value may be called as its column is."""
    cells, known = {name_key(cell) for cell in row if cell.strip()}, set(map(name_key, names))
    is_named = _inputs(schema) <= cells or 2 * len(cells & known) > len(cells)
    return is_named and not any(map(is_number, cells - known))


def _inputs(schema: Schema) -> set[str]:
    return {name_key(column.name) for column in schema.columns}


def _names_by_place(
    path: str, rows: list[list[str]], names: tuple[str, ...], schema: Schema, data: DataConfig
) -> tuple[str, ...]:
    """The label and the ignored columns may be missing, if that leaves no doubt where the others are."""
    label, inputs = {name_key(schema.label or "")}, _inputs(schema)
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
    name = name or next(grid.rows)[1][0].strip()
    sheet, cells = Sheet(grid.path, grid.separator, {name_key(name): name}), []
    for line, row in grid.rows:
        if extent_of(row) > 1:
            raise DataError(
                f"Line {line} of {grid.path!r} has {len(row)} cells, and those above it have one.",
                "Correct the row.",
            )
        sheet.lines.append(line)
        cells.append(row[0])
    sheet.chunks[name_key(name)] = ["\0".join(cells)]
    return sheet
