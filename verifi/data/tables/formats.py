"""Opens a table by what it is, whatever its suffix says: text, a workbook or Parquet."""

import csv
import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ...core.config import DataConfig
from ...core.errors import DataError
from ..file_types import encoding_of, lines_of, refusal_of_type, start_of, unread_type
from ..names import splits_among
from ..samples import Skipped
from ..schemas import name_key, some
from ..source import flag_for
from .cells import is_number
from .parquet import read_parquet
from .sheet import MAX_CELLS, MAX_COLUMNS, SAMPLED_LINES, Grid, Row, Sheet, sheet_of, too_many_cells, too_wide
from .workbook import sheets_of

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


def read_sheet(path: Path, data: DataConfig) -> Sheet:
    return read_sheets(path, data, may_be_split=False)[""]


def read_sheets(
    path: Path, data: DataConfig, *, may_be_split: bool = True, read: Callable[[Grid], Sheet] | None = None
) -> dict[str, Sheet]:
    """One table under no name, or those sheets of a workbook that are named as splits."""
    with grids_of(path, data) as grids:
        tables = _tables_among(grids) if len(grids) > 1 else grids
        splits = {name: tables[name] for name in splits_among(tables) if may_be_split}
        if data.sheet and len(grids) > 1:
            chosen = {"": _named(path, tables, data.sheet)}
        elif len(tables) == 1:
            chosen = {"": next(iter(tables.values()))}
        elif not (chosen := splits):
            raise _which_sheet(path, tables, "has a table on several sheets" if tables else "has no table")
        sheets = {name: read(grid) if read else sheet_of(grid, data.header) for name, grid in chosen.items()}
    used = {grid.path for grid in chosen.values()}
    unused = [
        Skipped(grid.path, "this sheet is not read") for grid in grids.values() if grid.path not in used
    ]
    next(iter(sheets.values())).skipped[:0] = unused
    return sheets


@contextmanager
def grids_of(path: Path, data: DataConfig) -> Iterator[dict[str, Grid]]:
    start, kind = start_of(path), unread_type(path.name)
    if start.startswith(_OLD_WORKBOOK):
        raise refusal_of_type(str(path), "Excel 97 (.xls), or a workbook with a password")
    if start.startswith(b"PAR1"):
        yield {"": read_parquet(path, data.ignore)}
    # Many programs export text under the name of a workbook.
    elif kind and path.suffix.lower() != ".xls":
        raise refusal_of_type(str(path), kind)
    elif start.startswith(b"PK\x03\x04"):
        with sheets_of(path) as grids:
            yield grids
    elif start.lstrip(b"\xef\xbb\xbf").translate(None, b" \t\r\n").startswith((b'[{"', b'{"')):
        raise refusal_of_type(str(path), "JSON")
    else:
        yield {"": read_delimited(path, data.encoding)}


def _tables_among(grids: dict[str, Grid]) -> dict[str, Grid]:
    """Without empty sheets, and those that hold only notes."""
    tables = {}
    for name, grid in grids.items():
        head = list(itertools.islice(grid.rows, SAMPLED_LINES))
        if sum(len(list(filter(None, row))) > 1 for _, row in head) > 1:
            tables[name] = grid._replace(rows=itertools.chain(head, grid.rows))
    return tables


def _named(path: Path, tables: dict[str, Grid], wanted: str) -> Grid:
    for name, grid in tables.items():
        if name_key(name) == name_key(wanted):
            return grid
    raise _which_sheet(path, tables, f"has no table on a sheet named {wanted!r}")


def _which_sheet(path: Path, tables: dict[str, Grid], what: str) -> DataError:
    if not tables:
        return DataError(
            f"{str(path)!r} {what}.", "Put a header and a row for each sample on a visible sheet."
        )
    return DataError(
        f"{str(path)!r} {what}.",
        f"Choose among {some(tables)}, as in {flag_for('sheet', next(iter(tables)))}",
    )


_SEPARATORS = "\t;|,"


def read_delimited(path: Path, code_page: str | None) -> Grid:
    encoding = encoding_of(path, code_page)
    separator = _separator(path, encoding)
    total = _count_lines(path, encoding, separator)
    lines = lines_of(path, encoding)
    return Grid(
        str(path),
        _rows(path, map(_unaligned, lines) if separator == " " else lines, separator),
        total,
        separator,
    )


def _unaligned(line: str) -> str:
    """NumPy also starts its header with a sign for a comment."""
    return line.replace("\t", " ").strip().removeprefix("# ") + "\n"


def _separator(path: Path, encoding: str) -> str:
    """The one under which most lines have the same number of cells. Spaces must do so for nearly all."""
    lines = list(itertools.islice(filter(str.strip, lines_of(path, encoding)), SAMPLED_LINES))

    def evenness(separator: str, lines: list[str] = lines) -> tuple[int, int]:
        try:
            widths = Counter(map(len, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
        except csv.Error:
            widths = Counter(line.count(separator) + 1 for line in lines)
        return max(((count, width) for width, count in widths.items() if width > 1), default=(0, 0))

    scores = {each: evenness(each) for each in _SEPARATORS}
    separator = max(scores, key=lambda each: scores[each])
    if separator == ",":
        # Without a header, decimal commas split every line as evenly as the separator, and into more cells.
        rivals = [each for each in scores if each != "," and scores[each][0] >= scores[","][0]]
        separator = next((each for each in rivals if _has_decimal_commas(lines, each)), ",")
    count, width = scores[separator]
    if 2 * count < len(lines) and (spaced := evenness(" ", list(map(_unaligned, lines))))[0] > 0.9 * len(
        lines
    ):
        separator, width = " ", spaced[1]
    if width > MAX_COLUMNS:
        raise too_wide(str(path), width)
    return separator


def _has_decimal_commas(lines: list[str], separator: str) -> bool:
    cells = [cell.strip() for line in lines for cell in line.split(separator) if "," in cell]
    return bool(cells) and all(map(is_number, cells))


def _count_lines(path: Path, encoding: str, separator: str) -> int:
    """Also refuses too large a table, before the slow work starts."""
    lines = cells = 0
    with path.open(encoding=encoding, errors="replace") as file:
        while piece := file.read(2**22):
            lines += piece.count("\n")
            cells += len(piece.split()) if separator == " " else piece.count(separator)
            if lines + cells > MAX_CELLS:
                raise too_many_cells(str(path))
    return lines


def _rows(path: Path, lines: Iterator[str], separator: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    start = 1
    try:
        for row in reader:
            if "".join(row).strip():
                yield start, row
            start = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"Line {start} of {str(path)!r} cannot be split into cells: {error}.",
            "Check its quotation marks.",
        ) from error
