"""Opens a table by what it is, whatever its suffix says: text with any separator, a workbook or Parquet."""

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
from .sheet import SAMPLED_LINES, Grid, Row, Sheet, check_size, sheet_of


def read_sheet(path: Path, data: DataConfig) -> Sheet:
    return read_sheets(path, data, may_be_split=False)[""]


def read_sheets(
    path: Path, data: DataConfig, *, may_be_split: bool = True, read: Callable[[Grid], Sheet] | None = None
) -> dict[str, Sheet]:
    """One table under no name, or those sheets of a workbook that are named as splits."""
    with grids_of(path, data) as grids:
        chosen = _chosen(path, grids, data.sheet, may_be_split)
        sheets = {name: read(grid) if read else sheet_of(grid, data.header) for name, grid in chosen.items()}
    unused = [grid.path for grid in grids.values() if grid not in chosen.values()]
    next(iter(sheets.values())).skipped[:0] = [Skipped(each, "this sheet is not read") for each in unused]
    return sheets


def _chosen(path: Path, grids: dict[str, Grid], wanted: str | None, may_be_split: bool) -> dict[str, Grid]:
    if len(grids) == 1:
        return {"": next(iter(grids.values()))}
    # Empty sheets are no tables, nor are those that hold only notes.
    tables = {
        name: grid
        for name, grid in grids.items()
        if sum(len(list(filter(None, row))) > 1 for _, row in grid.head) > 1
    }
    if wanted and grids:
        fault = f"has no table on a sheet named {wanted!r}"
        if named := [name for name in tables if name_key(name) == name_key(wanted)]:
            return {"": tables[named[0]]}
    else:
        fault = "has a table on several sheets" if tables else "has no table"
        if len(tables) == 1:
            return {"": tables.popitem()[1]}
        if may_be_split and (splits := splits_among(tables)):
            return {name: tables[name] for name in splits}
    fix = "Put a header and a row for each sample on a visible sheet."
    if tables:
        fix = f"Choose among {some(tables)}, as in {flag_for('sheet', next(iter(tables)))}"
    raise DataError(f"{str(path)!r} {fault}.", fix)


@contextmanager
def grids_of(path: Path, data: DataConfig) -> Iterator[dict[str, Grid]]:
    start, kind = start_of(path), unread_type(path.name)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise refusal_of_type(str(path), "Excel 97 (.xls), or a workbook with a password")
    if start.startswith(b"PAR1"):
        from .parquet import rows_of

        yield {"": Grid(str(path), rows_of(str(path), data.ignore), starts_with_header=True)}
    # Many programs export text under the name of a workbook.
    elif kind and path.suffix.lower() != ".xls":
        raise refusal_of_type(str(path), kind)
    elif start.startswith(b"PK\x03\x04"):
        from .workbook import sheets_of

        with path.open("rb") as file, sheets_of(file, str(path)) as grids:
            yield grids
    elif start.lstrip(b"\xef\xbb\xbf").translate(None, b" \t\r\n").startswith((b'[{"', b'{"')):
        raise refusal_of_type(str(path), "JSON")
    else:
        yield {"": _delimited(path, encoding_of(path, data.encoding))}


def _delimited(path: Path, encoding: str) -> Grid:
    head = list(itertools.islice(filter(str.strip, lines_of(path, encoding)), SAMPLED_LINES))
    separator, width = _separator(head)
    check_size(str(path), columns=width)
    count = cells = 0
    # Too large a table is refused before the slow work starts.
    with path.open(encoding=encoding, errors="replace") as file:
        while piece := file.read(2**22):
            count += piece.count("\n")
            cells += len(piece.split()) if separator == " " else piece.count(separator)
            check_size(str(path), cells=count + cells)
    return Grid(str(path), _rows(path, lines_of(path, encoding), separator), count, separator)


def _unaligned(line: str) -> str:
    """NumPy also starts its header with a sign for a comment."""
    return line.replace("\t", " ").strip().removeprefix("# ") + "\n"


def _separator(lines: list[str]) -> tuple[str, int]:
    """The one under which most lines have one width, and that width. Spaces must do so for nearly all."""

    def evenness(separator: str, lines: list[str] = lines) -> tuple[int, int]:
        try:
            widths = Counter(map(len, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
        except csv.Error:
            widths = Counter(line.count(separator) + 1 for line in lines)
        return max(((count, width) for width, count in widths.items() if width > 1), default=(0, 0))

    scores = {each: evenness(each) for each in "\t;|,"}
    separator = max(scores, key=lambda each: scores[each])
    # Without a header, decimal commas split every line as evenly as the separator, and into more cells.
    for rival in "\t;|":
        if separator == "," and scores[rival][0] >= scores[","][0]:
            cells = [cell.strip() for line in lines for cell in line.split(rival) if "," in cell]
            separator = rival if cells and all(map(is_number, cells)) else ","
    count, width = scores[separator]
    spaced, spaced_width = evenness(" ", list(map(_unaligned, lines)))
    return (" ", spaced_width) if 2 * count < len(lines) and spaced > 0.9 * len(lines) else (separator, width)


def _rows(path: Path, lines: Iterator[str], separator: str) -> Iterator[Row]:
    lines = map(_unaligned, lines) if separator == " " else lines
    reader, start = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True), 1
    try:
        for row in reader:
            if "".join(row).strip():
                yield start, row
            start = reader.line_num + 1
    except csv.Error as error:
        cause = f"Line {start} of {str(path)!r} cannot be split into cells: {error}."
        raise DataError(cause, "Check its quotation marks.") from error
