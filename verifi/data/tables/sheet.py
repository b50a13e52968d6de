"""A table's cells as text, by column, whatever format they were saved in, and the finding of its header."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from ...core.errors import DataError
from ...core.progress import report_progress
from ..naming import is_only_label
from ..samples import Skipped
from ..schemas import name_key, some
from ..source import MAX_CELLS, MAX_COLUMNS, check_limit

SAMPLED_LINES = 100

ROW_NAMES = ""
"""The key of a first column that has no name. Its cells are kept, but it is not among the names."""

Row = tuple[int, list[str]]
"""A line's number, and its cells."""

_CELLS_PER_CHUNK = 200_000
_is_number = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?").fullmatch


class NotATableError(DataError):
    """Reports that a file has no rows of several cells."""


class NoHeaderError(DataError):
    """Reports that a table's first row is a sample."""


@dataclass
class Grid:
    """Holds the rows of a file that are not empty, before any is known to be the header."""

    path: str
    unread: Iterator[Row]
    lines: int = 0
    """About how many there are, if that is known."""
    separator: str | None = None
    """None for a workbook or Parquet, where numbers are stored as such, and rows may end early."""
    starts_with_header: bool = False

    @cached_property
    def head(self) -> list[Row]:
        return list(itertools.islice(self.unread, SAMPLED_LINES))

    def rows(self, start: int = 0) -> Iterator[Row]:
        return itertools.chain(self.head[start:], self.unread)


@dataclass
class Sheet:
    """Holds the cells of a table as text, by column."""

    path: str
    separator: str | None
    names: dict[str, str] = field(default_factory=dict)
    """Each column's name under its key, from left to right."""
    lines: list[int] = field(default_factory=list)
    """Where in the file each row is."""
    skipped: list[Skipped] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # A string for every cell would take ten times the memory, so runs of cells are joined.
    chunks: dict[str, list[str]] = field(default_factory=dict)

    def cells(self, key: str) -> list[str]:
        return [cell.strip() for chunk in self.chunks[key] for cell in chunk.split("\0")]

    def add(self, name: str, cells: list[str]) -> None:
        self.names[name_key(name)], self.chunks[name_key(name)] = name, ["\0".join(cells)]

    def skip(self, line: int, why: str) -> None:
        self.skipped.append(Skipped(f"{self.path}:{line}", why))

    def warn(self, what: str) -> None:
        self.warnings.append(f"{self.path!r} {what}")

    def require(self, names: Iterable[str], fix: str) -> None:
        if missing := some(name for name in names if name_key(name) not in self.names):
            raise DataError(f"{self.path!r} has no column {missing}, only {some(self.names.values())}.", fix)

    def named_as_labels(self, keys: Iterable[str]) -> list[str]:
        """Beside x, y is a coordinate."""
        keys = [key for key in keys if key != "y" or "x" not in self.names]
        return [key for key in keys if is_only_label(self.names[key])]

    def place_of(self, key: str, cell: str) -> str:
        line = self.lines[self.cells(key).index(cell)]
        return f"In line {line} of {self.path!r}, {cell[:60]!r} under {self.names[key]!r}"


def sheet_of(grid: Grid, setting: bool | tuple[str, ...] | None) -> Sheet:
    sheet = Sheet(grid.path, grid.separator)
    header, start = (grid.head[0][1], 1) if grid.starts_with_header else _header(sheet, grid.head, setting)
    check_limit(sheet.path, extent_of(header), MAX_COLUMNS, "columns")
    places = {}
    for place, name in enumerate(header):
        if not is_unnamed(name):
            if (key := name_key(name)) in places:
                raise DataError(f"{sheet.path!r} has two columns named {name.strip()!r}.", "Rename one.")
            places[key], sheet.names[key] = place, " ".join(name.split())
    unnamed, filled = set(range(extent_of(header))) - set(places.values()), set()
    body = _body(sheet, header, grid.rows(start))
    while chunk := list(itertools.islice(body, _CELLS_PER_CHUNK // len(header) + 1)):
        check_limit(sheet.path, len(sheet.lines) * extent_of(header), MAX_CELLS, "cells")
        columns = list(zip(*chunk, strict=True))
        for key, place in (places | {ROW_NAMES: 0} if 0 in unnamed else places).items():
            sheet.chunks.setdefault(key, []).append("\0".join(columns[place]))
        filled |= {place for place in unnamed if "".join(columns[place]).strip()}
        if grid.lines * len(header) > 10 * _CELLS_PER_CHUNK:
            report_progress("Reading rows", min(sheet.lines[-1], grid.lines), grid.lines)
    if not sheet.lines:
        raise DataError(f"{sheet.path!r} has a header, but no rows.", "Add a row for each sample.")
    sheet.skipped += [Skipped(sheet.path, f"column {place + 1} has no name") for place in sorted(filled)]
    return sheet


def is_unnamed(name: str) -> bool:
    """pandas saves its row numbers under no name, and reads them back as `Unnamed: 0`."""
    return bool(re.fullmatch(r"|unnamed: [0-9]+|__index_level_[0-9]+__", name_key(name)))


def extent_of(row: list[str]) -> int:
    """The number of cells up to the last that holds something."""
    return next((place + 1 for place in reversed(range(len(row))) if row[place].strip()), 0)


def margin_of(rows: list[list[str]]) -> int:
    """A workbook's table need not start in its first column."""
    return min((next(at for at, cell in enumerate(row) if cell.strip()) for row in rows), default=0)


def _filled(row: list[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _header(sheet: Sheet, head: list[Row], setting: bool | tuple[str, ...] | None) -> tuple[list[str], int]:
    """The columns' names, and where in `head` the samples start. A title is short, or mostly empty."""
    rows = [row for _, row in head]
    extents, margin = Counter(extent for row in rows if (extent := extent_of(row)) > 1), margin_of(rows)
    usual = max(extents, key=lambda extent: (extents[extent], extent), default=margin + 2)

    def is_full(row: list[str]) -> bool:
        # pandas leaves the name of its row numbers empty.
        is_filled = 2 * len(_filled(row[margin:usual])) > usual - margin
        return extent_of(row) >= usual and (is_filled or all(map(str.strip, row[margin + 1 : usual])))

    if (position := next((at for at, row in enumerate(rows) if is_full(row)), None)) is None:
        fix = "Start it with a row of at least two names, separated by commas, semicolons or tabs."
        raise NotATableError(f"{sheet.path!r} has no header that names all of its columns.", fix)
    header, start = rows[position], position + 1
    is_sample, may_be_sample = _likeness_to_samples(header, rows[start:])
    shown, if_sample = ", ".join(_filled(header)[:4])[:60], "If it is a sample: --set data.header=false"
    if setting not in (None, True):
        position = start = next((at for at, row in enumerate(rows) if len(_filled(row)) > 1), position)
        width = max(extents) - margin
        names = setting if setting and isinstance(setting, tuple) else numbered_names(width)
        if len(names) != width:
            cause = f"data.header names {len(names)} columns, and {sheet.path!r} has {width}."
            raise DataError(cause, "Name each of them.")
        header = [""] * margin + list(names)
    elif is_sample and _has_row_names(head, position):
        header, start, position = ["", *rows[position - 1]], position, position - 1
    elif is_sample and setting is None:
        cause = f"{sheet.path!r} has no header: its first row, {shown!r}, looks like a sample."
        raise NoHeaderError(cause, f"{if_sample}\nIf it does name the columns, set data.header to true.")
    elif may_be_sample and setting is None:
        sheet.warn(f"starts with {shown!r}, which is taken as its header. {if_sample}")
    for line, _ in head[:position]:
        sheet.skip(line, "it is above the header")
    return header, start


def numbered_names(width: int) -> tuple[str, ...]:
    return tuple(f"column{number}" for number in range(1, width + 1))


def _likeness_to_samples(first: list[str], others: list[list[str]]) -> tuple[bool, bool]:
    """Whether the first row is a sample, and whether it may be one."""
    below, tried = [row for row in others if row != first], others[:20]
    # Its cells that come again in their own columns, and those that head a column of numbers.
    recurring = [cell for at, cell in enumerate(first) if [cell] in (row[at : at + 1] for row in below)]
    recurring = _filled(recurring)
    over_numbers = [
        cell.strip()
        for at, cell in enumerate(first)
        if 2 * sum(bool(_is_number("".join(row[at : at + 1]).strip())) for row in tried) > len(tried)
    ]
    names_numbers = any(cell not in ("", "?", "NA") and not _is_number(cell) for cell in over_numbers)
    continues_numbers = not names_numbers and any(map(_is_number, over_numbers))
    numbers = [float(name.replace(",", ".")) for name in _filled(first) if _is_number(name)]
    # Columns may be named 0, 1, 2, or by years.
    counting = len(numbers) > 1 and all(after - before == 1 for before, after in itertools.pairwise(numbers))
    is_sample = (
        (2 * len(numbers) >= len(_filled(first)) and not counting)
        or 2 * len(recurring) > extent_of(first)
        or (continues_numbers and not all(map(_is_number, recurring)))
    )
    return is_sample, continues_numbers or (bool(recurring) and not names_numbers)


def _has_row_names(head: list[Row], position: int) -> bool:
    """R starts each row with a name or a number of its own, for which its header has no cell."""
    if not position or head[position - 1][0] + 1 != head[position][0]:
        return False
    header, rows = head[position - 1][1], [row for _, row in head[position:]]
    if len(_filled(header)) < max(2, len(header)) or any(len(row) != len(header) + 1 for row in rows):
        return False
    starts = {row[0].strip() for row in rows}
    are_names = len(starts) == len(rows) and all(cell.isdecimal() or not _is_number(cell) for cell in starts)
    return are_names and not _likeness_to_samples(["", *header], rows)[0]


def _body(sheet: Sheet, header: list[str], rows: Iterator[Row]) -> Iterator[list[str]]:
    width = extent_of(header)
    for line, row in rows:
        if row == header:
            sheet.skip(line, "it repeats the header")
        elif len(row) == 1 if sheet.separator else len(_filled(row)) == 1 and len(row) < width:
            sheet.skip(line, "it is a note, not a row")
        elif sheet.separator and (len(row) < width or extent_of(row) > width):
            cause = f"Line {line} of {sheet.path!r} has {len(row)} cells, but the header has {width}."
            raise DataError(cause, f"Complete the row, or quote the cells that hold {sheet.separator!r}.")
        else:
            if not sheet.separator and len(row) > width:
                sheet.skip(line, "its cells to the right of the table have no column")
            sheet.lines.append(line)
            yield row[:width] + [""] * (width - len(row))
