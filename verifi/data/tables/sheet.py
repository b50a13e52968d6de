"""A table's cells as text, by column, whatever format they were saved in."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ...core.errors import DataError
from ...core.progress import report_progress
from ..samples import Skipped
from ..schemas import name_key

MAX_COLUMNS = 10_000
MAX_CELLS = 60_000_000
SAMPLED_LINES = 100

ROW_NAMES = ""
"""The key of a first column that has no name. Its cells are kept, but it is not among the names."""

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


class Grid(NamedTuple):
    """Holds the rows of a file that are not empty, before any is known to be the header."""

    path: str
    rows: Iterator[Row]
    lines: int
    """About how many there are, or 0."""
    separator: str | None = None
    """None for a workbook or Parquet, where numbers are stored as such, and rows may end early."""
    starts_with_header: bool = False


class NotATableError(DataError):
    """Reports that a file has no rows of several cells."""


class NoHeaderError(DataError):
    """Reports that a table's first row is a sample."""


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

    def skip(self, line: int, why: str) -> None:
        self.skipped.append(Skipped(f"{self.path}:{line}", why))

    def place_of(self, key: str, cell: str) -> str:
        line = self.lines[self.cells(key).index(cell)]
        return f"In line {line} of {self.path!r}, {cell[:60]!r} under {self.names[key]!r}"


def too_wide(path: str, width: int) -> DataError:
    return DataError(f"{path!r} has {width:,} columns, and the limit is {MAX_COLUMNS:,}.", "Use fewer.")


def too_many_cells(path: str) -> DataError:
    return DataError(f"{path!r} passes the limit of {MAX_CELLS:,} cells.", "Use a part of it.")


def too_large_unpacked(path: str, limit: int) -> DataError:
    return DataError(f"{path!r} unpacks past the limit of {limit:,} bytes.", "Use a part of it.")


HeaderSetting = bool | tuple[str, ...] | None

_CELLS_PER_CHUNK = 200_000
_NUMBER = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?")
_WITHOUT_HEADER = "--set data.header=false"


def sheet_of(grid: Grid, setting: HeaderSetting) -> Sheet:
    sheet = Sheet(grid.path, grid.separator)
    head = list(itertools.islice(grid.rows, SAMPLED_LINES))
    header, start = (head[0][1], 1) if grid.starts_with_header else _header(sheet, head, setting)
    places = _name_columns(sheet, header)
    body = _body(sheet, header, itertools.chain(head[start:], grid.rows))
    unnamed = set(range(extent_of(header))) - set(places.values())
    filled = set()
    while chunk := list(itertools.islice(body, _CELLS_PER_CHUNK // len(header) + 1)):
        if len(sheet.lines) * extent_of(header) > MAX_CELLS:
            raise too_many_cells(sheet.path)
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


def extent_of(row: list[str]) -> int:
    """The number of cells up to the last that holds something."""
    return next((place + 1 for place in reversed(range(len(row))) if row[place].strip()), 0)


def margin_of(rows: list[list[str]]) -> int:
    """A workbook's table need not start in its first column."""
    return min((next(at for at, cell in enumerate(row) if cell.strip()) for row in rows), default=0)


def _filled(row: list[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _is_mostly_filled(row: list[str]) -> bool:
    """pandas leaves the name of its row numbers empty."""
    return 2 * len(_filled(row)) > len(row) or len(_filled(row[1:])) == len(row) - 1


def _header(sheet: Sheet, head: list[Row], setting: HeaderSetting) -> tuple[list[str], int]:
    """The columns' names, and where in `head` the samples start. A title is short, or mostly empty."""
    rows = [row for _, row in head]
    extents = Counter(extent for row in rows if (extent := extent_of(row)) > 1)
    margin = margin_of(rows)
    usual = max(extents, key=lambda extent: (extents[extent], extent), default=margin + 2)
    full = (
        at for at, row in enumerate(rows) if extent_of(row) >= usual and _is_mostly_filled(row[margin:usual])
    )
    if (position := next(full, None)) is None:
        raise NotATableError(
            f"{sheet.path!r} has no header that names all of its columns.",
            "Start it with a row of at least two names, separated by commas, semicolons or tabs.",
        )
    header, start = rows[position], position + 1
    if setting not in (None, True):
        position = start = next(at for at, row in enumerate(rows) if len(_filled(row)) > 1)
        header = [""] * margin + _given_names(sheet, setting or (), max(extents) - margin)
    elif _is_a_sample(header, rows[start:]) and _has_row_names(head, position):
        header, start, position = ["", *rows[position - 1]], position, position - 1
    elif setting is None:
        _require_header(sheet, header, rows[start:])
    for line, _ in head[:position]:
        sheet.skip(line, "it is above the header")
    return header, start


def _given_names(sheet: Sheet, names: tuple[str, ...] | bool, width: int) -> list[str]:
    if not (names and isinstance(names, tuple)):
        return [f"column{number}" for number in range(1, width + 1)]
    if len(names) != width:
        raise DataError(
            f"data.header names {len(names)} columns, and {sheet.path!r} has {width}.", "Name each of them."
        )
    return list(names)


def _require_header(sheet: Sheet, first: list[str], others: list[list[str]]) -> None:
    shown = ", ".join(_filled(first)[:4])[:60]
    if _is_a_sample(first, others):
        raise NoHeaderError(
            f"{sheet.path!r} has no header: its first row, {shown!r}, looks like a sample.",
            f"To read it so: {_WITHOUT_HEADER}\nIf that row does name the columns, set data.header to true.",
        )
    numbers, names = _over_numbers(first, others)
    if not names and (numbers or _recurring(first, others)):
        sheet.warnings.append(
            f"The first row of {sheet.path!r}, {shown!r}, is taken as its header. "
            f"If it is a sample: {_WITHOUT_HEADER}"
        )


def _is_a_sample(first: list[str], others: list[list[str]]) -> bool:
    filled, recurring = _filled(first), _recurring(first, others)
    numbers = [float(name.replace(",", ".")) for name in filled if _NUMBER.fullmatch(name)]
    # Columns may be named 0, 1, 2, or by years.
    counting = len(numbers) > 1 and all(after - before == 1 for before, after in itertools.pairwise(numbers))
    if (len(numbers) >= len(filled) / 2 and not counting) or len(recurring) > extent_of(first) / 2:
        return True
    over_numbers, names = _over_numbers(first, others)
    return bool(over_numbers and not names and any(not _NUMBER.fullmatch(cell) for cell in recurring))


def _recurring(first: list[str], others: list[list[str]]) -> list[str]:
    """The cells that come again in their own columns."""
    below = [row for row in others if row != first]
    return [
        cell.strip()
        for at, cell in enumerate(first)
        if cell.strip() and any(row[at : at + 1] == [cell] for row in below)
    ]


def _over_numbers(first: list[str], others: list[list[str]]) -> tuple[int, int]:
    """How many columns of numbers start with a number, and how many with a name."""
    starts = [
        cell.strip()
        for at, cell in enumerate(first)
        if 2 * sum(bool(_NUMBER.fullmatch("".join(row[at : at + 1]).strip())) for row in others[:20])
        > len(others[:20])
    ]
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in starts)
    return numbers, sum(cell not in ("", "?", "NA") for cell in starts) - numbers


def _has_row_names(head: list[Row], position: int) -> bool:
    """R starts each row with a name or a number of its own, for which its header has no cell."""
    if not position or head[position - 1][0] + 1 != head[position][0]:
        return False
    header, rows = head[position - 1][1], [row for _, row in head[position:]]
    if len(_filled(header)) < max(2, len(header)) or any(len(row) != len(header) + 1 for row in rows):
        return False
    starts = [row[0].strip() for row in rows]
    are_names = len(set(starts)) == len(starts) and all(
        cell.isdecimal() or not _NUMBER.fullmatch(cell) for cell in starts
    )
    return are_names and not _is_a_sample(["", *header], rows)


def is_unnamed(name: str) -> bool:
    """pandas saves its row numbers under no name, and reads them back as `Unnamed: 0`."""
    return bool(re.fullmatch(r"|unnamed: [0-9]+|__index_level_[0-9]+__", name_key(name)))


def _name_columns(sheet: Sheet, header: list[str]) -> dict[str, int]:
    if extent_of(header) > MAX_COLUMNS:
        raise too_wide(sheet.path, extent_of(header))
    places: dict[str, int] = {}
    for place, name in enumerate(header):
        key = name_key(name)
        if is_unnamed(name):
            continue
        if key in places:
            raise DataError(f"{sheet.path!r} has two columns named {name.strip()!r}.", "Rename one.")
        places[key] = place
        sheet.names[key] = " ".join(name.split())
    return places


def _body(sheet: Sheet, header: list[str], rows: Iterator[Row]) -> Iterator[list[str]]:
    width = extent_of(header)
    for line, row in rows:
        if row == header:
            sheet.skip(line, "it repeats the header")
        elif len(row) == 1 if sheet.separator else len(_filled(row)) == 1 and len(row) < width:
            sheet.skip(line, "it is a note, not a row")
        elif sheet.separator and (len(row) < width or extent_of(row) > width):
            raise DataError(
                f"Line {line} of {sheet.path!r} has {len(row)} cells, but the header has {width}.",
                f"Complete the row, or put quotation marks around cells that hold {sheet.separator!r}.",
            )
        else:
            if not sheet.separator and len(row) > width:
                sheet.skip(line, "its cells to the right of the table have no column")
            sheet.lines.append(line)
            yield row[:width] + [""] * (width - len(row))
