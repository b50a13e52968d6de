"""Finds the training and the test table, and opens each by what it is: text, a workbook or Parquet."""

import csv
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from ...core.config import DataConfig
from ...core.errors import ConfigError, DataError
from ...storage.text_file import unicode_encoding
from .. import naming
from ..account import log
from ..folders import is_folder, may_be_a_table, refusal_of_files, refusal_of_type, unread_type, walk
from ..naming import Split
from ..samples import Skipped
from ..schemas import name_key, some
from ..source import MAX_BYTES, MAX_CELLS, MAX_COLUMNS, check_limit, flag_for, refused_as
from .cells import is_number
from .sheet import ROW_NAMES, SAMPLED_LINES, Grid, Row, Sheet, is_unnamed, sheet_of

MAX_LINE = 2**20

_DELIMITED = (".csv", ".tsv", ".tab")
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# Bytes that Western text does not hold: rare signs, three accents in a row, or a UTF-8 sequence.
_NOT_WESTERN = re.compile(
    rb"[\x81-\x84\x86-\x90\x98\x9a\x9b\x9d-\x9f\xa4-\xa6\xa8\xac\xaf\xb6\xb8\xb9\xbe]"
    rb"|[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\xa3\xb3\xbf\xb1][a-z]{2}(?<=[a-z]...)"
)
_RESAVE = 'Save it as "CSV UTF-8", or set data.encoding to its code page.'


class TableFile(NamedTuple):
    """Names a table and, as with X_train.csv and y_train.csv, any file of its labels."""

    path: Path
    labels: Path | None = None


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
        if found.setdefault(naming.split_of(name) or "train", sheet) is not sheet:
            raise DataError(f"{str(path)!r} has several sheets for one split.", "Name one in data.sheet.")
    return found


def _by_split(root: Path, tables: list[Path]) -> dict[Split | None, list[Path]]:
    """The least deep ones. What may be prose or a template counts only if there is nothing else."""
    sure = [path for path in tables if not (naming.is_prose(path.stem) or naming.is_template(path.stem))]
    tables = sure or tables
    named = naming.splits_among([path.name for path in tables])

    def split(path: Path) -> Split | None:
        way = reversed(path.with_suffix("").parts[len(root.parts) :])
        return naming.split_of(path.suffix) or named.get(path.name) or naming.first_split(way)

    tables = [path for path in tables if path.suffix.lower() != ".txt" or split(path)] or tables
    depth, by_split = min((len(path.parts) for path in tables), default=0), defaultdict(list)
    for path in tables:
        if len(path.parts) == depth:
            by_split[split(path)].append(path)
    return dict(by_split)


def _one_of(root: Path, paths: list[Path]) -> TableFile:
    labels = [path for path in paths if naming.is_label(path.stem)]
    inputs = [path for path in paths if "x" in naming.words_of(path.stem)] or list(set(paths) - set(labels))
    if len(inputs) == len(labels) == 1 and inputs != labels:
        return TableFile(inputs[0], labels[0])
    ranks = [(naming.preference_of(path.stem), path.suffix.lower() not in _DELIMITED) for path in paths]
    if ranks.count(min(ranks)) > 1:
        cause = f"{str(root)!r} holds several tables, and any could be meant: {some(p.name for p in paths)}."
        raise DataError(cause, "Give the path of one, or name them train and test.")
    return TableFile(paths[ranks.index(min(ranks))])


def read_table(found: TableFile | Sheet, data: DataConfig) -> Sheet:
    """The last column of a file of labels is joined by a column before it that both have, or row by row."""
    if isinstance(found, Sheet):
        return found
    sheet, path = read_sheet(found.path, data), found.labels
    if path is None:
        return sheet
    with _grids_of(path, data) as grids:
        rows = [[cell.strip() for cell in row] for grid in grids.values() for _, row in grid.rows()]
    count = len(sheet.lines)
    header = rows.pop(0) if rows and _is_header(rows, count) else [""]
    name = header[-1] if any(map(str.isalpha, header[-1])) else "label"
    if name_key(name) in sheet.names:
        sheet.skipped.append(Skipped(str(path), f"the table has its own {name!r}"))
        return sheet
    fits = len(rows) == count and len(header) <= 2 and all(len(row) == len(header) for row in rows)
    key = ROW_NAMES if is_unnamed(header[0]) else name_key(header[0])
    if fits and len(header) == 2 and key in sheet.chunks:
        labels = {row[0]: row[1] for row in rows}
        fits = len(labels) == count and labels.keys() == set(sheet.cells(key))
        rows = [[labels.get(cell, "")] for cell in sheet.cells(key)]
    if not fits or (len(header) == 2 and key not in (ROW_NAMES, *sheet.names)):
        cause = f"{str(path)!r} does not give one label for each of the {count:,} rows of {sheet.path!r}."
        raise DataError(cause, "Put the labels in a column of that table, or give the table's path alone.")
    sheet.add(name, [row[-1] for row in rows])
    return sheet


def _is_header(rows: list[list[str]], count: int) -> bool:
    """A word that is no label, or the 0 that pandas writes for a column without a name."""
    first = rows[0][-1]
    if is_number(first):
        return first == "0" and len(rows) == count + 1
    is_no_label = all(row[-1] != first for row in rows[1:])
    return is_no_label and (len(rows) != count or naming.is_label(first) or count > 20)


def read_sheet(path: Path, data: DataConfig) -> Sheet:
    return read_sheets(path, data, may_be_split=False)[""]


def read_sheets(
    path: Path, data: DataConfig, *, may_be_split: bool = True, read: Callable[[Grid], Sheet] | None = None
) -> dict[str, Sheet]:
    """One table under no name, or those sheets of a workbook that are named as splits."""
    with _grids_of(path, data) as grids:
        chosen = _chosen(path, grids, data.sheet, may_be_split)
        sheets = {name: read(grid) if read else sheet_of(grid, data.header) for name, grid in chosen.items()}
    unused = [grid.path for grid in grids.values() if grid not in chosen.values()]
    next(iter(sheets.values())).skipped[:0] = [Skipped(each, "this sheet is not read") for each in unused]
    return sheets


def _chosen(path: Path, grids: dict[str, Grid], wanted: str | None, may_be_split: bool) -> dict[str, Grid]:
    if len(grids) == 1:
        return {"": next(iter(grids.values()))}
    # Empty sheets are no tables, nor are those that hold only notes.
    full_rows = {name: sum(sum(map(bool, row)) > 1 for _, row in grid.head) for name, grid in grids.items()}
    tables = {name: grid for name, grid in grids.items() if full_rows[name] > 1}
    if wanted and grids:
        fault = f"has no table on a sheet named {wanted!r}"
        if named := [name for name in tables if name_key(name) == name_key(wanted)]:
            return {"": tables[named[0]]}
    else:
        fault = "has a table on several sheets" if tables else "has no table"
        if len(tables) == 1:
            return {"": tables.popitem()[1]}
        if may_be_split and (splits := naming.splits_among(tables)):
            return {name: tables[name] for name in splits}
    fix = "Put a header and a row for each sample on a visible sheet."
    if tables:
        fix = f"Choose among {some(tables)}, as in {flag_for('sheet', next(iter(tables)))}"
    raise DataError(f"{str(path)!r} {fault}.", fix)


@contextmanager
def _grids_of(path: Path, data: DataConfig) -> Iterator[dict[str, Grid]]:
    start, kind = _start_of(path), unread_type(path.name)
    if start.startswith(_OLD_OFFICE):
        raise refusal_of_type(str(path), "Excel 97 (.xls), or a workbook with a password")
    if start.startswith(b"PAR1"):
        from .parquet import rows_of

        yield {"": Grid(str(path), rows_of(str(path), data.ignore), starts_with_header=True)}
    # Many programs export text under the name of a workbook.
    elif kind and path.suffix.lower() != ".xls":
        raise refusal_of_type(str(path), kind)
    elif start.startswith(_ZIP):
        from .workbook import sheets_of

        with path.open("rb") as file, sheets_of(file, str(path)) as grids:
            yield grids
    elif start.lstrip(b"\xef\xbb\xbf").translate(None, b" \t\r\n").startswith((b'[{"', b'{"')):
        raise refusal_of_type(str(path), "JSON")
    else:
        yield {"": _delimited(path, _encoding_of(path, data.encoding))}


def _delimited(path: Path, encoding: str) -> Grid:
    head = list(itertools.islice(filter(str.strip, lines_of(path, encoding)), SAMPLED_LINES))
    separator, width = _separator(head)
    check_limit(path, width, MAX_COLUMNS, "columns")
    count = cells = 0
    # Too large a table is refused before the slow work starts.
    with path.open(encoding=encoding, errors="replace") as file:
        while piece := file.read(2**22):
            count += piece.count("\n")
            cells += len(piece.split()) if separator == " " else piece.count(separator)
            check_limit(path, count + cells, MAX_CELLS, "cells")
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


def _start_of(path: Path, size: int = 64) -> bytes:
    """The first bytes of a file that is within the limit."""
    with refused_as(f"Cannot read {str(path)!r}", "Check its permissions.", OSError):
        if not path.is_file():
            raise DataError(f"There is no file at {str(path)!r}.", "Check the path.")
        check_limit(path, length := path.stat().st_size, MAX_BYTES, "bytes")
        with path.open("rb") as file:
            return file.read(min(size, length))


def _encoding_of(path: Path, code_page: str | None = None) -> str:
    """Unicode is recognised. Anything else is in `code_page`, or must look like Western text."""
    content = _start_of(path, MAX_BYTES)
    if content.startswith((_ZIP, _OLD_OFFICE, b"\x1f\x8b")):
        raise DataError(f"{str(path)!r} is a workbook or archive, not text.", "Save or unpack it as CSV.")
    if (encoding := unicode_encoding(content)) != "utf-8":
        return encoding
    with suppress(UnicodeDecodeError):
        if "\0" not in content.decode(encoding):
            return encoding
    if code_page:
        with suppress(LookupError, ValueError):
            "a".encode(code_page)
            return code_page
        raise ConfigError(f"data.encoding: {code_page!r} is no encoding.", "Use a name such as cp1250.")
    if b"\0" in content:
        fix = "Save it as CSV, Excel or Parquet. If it is UTF-16, say so, as in data.encoding=utf-16-le."
        raise DataError(f"{str(path)!r} is not text.", fix)
    if odd_bytes := _NOT_WESTERN.search(content):
        line = content.count(b"\n", 0, odd_bytes.start()) + 1
        raise DataError(f"{str(path)!r} is not UTF-8, and line {line} does not reveal its encoding.", _RESAVE)
    log.warning("%r is not UTF-8, and is read as Windows-1252. If that is wrong: %s", str(path), _RESAVE)
    return "cp1252"


def lines_of(path: Path, encoding: str | None = None) -> Iterator[str]:
    """Each line, ending in a plain newline."""
    encoding = encoding or _encoding_of(path)
    cause = f"Cannot read {str(path)!r} as {encoding.removesuffix('-sig')}"
    with refused_as(cause, _RESAVE, UnicodeError, OSError), path.open(encoding=encoding) as file:
        for number, line in enumerate(iter(lambda: file.readline(MAX_LINE + 1), ""), 1):
            check_limit(f"{path}:{number}", len(line), MAX_LINE, "characters in a line")
            if "\0" in line:
                raise DataError(f"Line {number} of {str(path)!r} is not text.", _RESAVE)
            # Joined files have a byte-order mark at each seam, and DOS ended files with Ctrl-Z.
            yield line.lstrip("\ufeff").rstrip("\x1a")
