"""Splits a CSV or TSV file into rows of cells, by whichever separator it has."""

import csv
import itertools
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from ...core.errors import DataError
from ..text import encoding_of, lines_of
from .numbers import is_number
from .sheet import MAX_CELLS, MAX_COLUMNS, SAMPLED_LINES, Grid, Row, too_many_cells, too_wide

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
