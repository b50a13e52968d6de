"""Reads the sheets of an Excel workbook as rows of text, with the values that Excel last computed."""

import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any
from xml.parsers import expat

import openpyxl

from ...core.errors import DataError
from ..source import MAX_BYTES, MAX_CELLS, check_limit, refused_as
from .sheet import Grid, Row, extent_of

MAX_UNPACKED_BYTES = 2**28
MAX_ROW_BYTES = 2**23
"""Of one row's XML, or of the styles. openpyxl holds those whole, at twenty times their size."""

_RESAVE = "Save it again as .xlsx."
_MOST_ROWS = 2**20
_NOT_PARSED = ("calcChain", "pivotCache")
_DROPPED_AT_DEPTH = {1: " si", 2: " row"}


@contextmanager
def sheets_of(file: IO[bytes], path: str) -> Iterator[dict[str, Grid]]:
    """The visible ones, by name."""
    with warnings.catch_warnings(action="ignore"):
        # openpyxl and its parsers raise errors of nearly any type.
        with refused_as(f"{path!r} is a damaged workbook or archive", _RESAVE, Exception):
            _check_archive(path, zipfile.ZipFile(file))
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        shown = {sheet.title: sheet for sheet in book.worksheets if sheet.sheet_state == "visible"}
        places = {name: f"{path}[{name}]" if len(shown) > 1 else path for name in shown}
        yield {name: Grid(places[name], _rows(path, sheet)) for name, sheet in shown.items()}


def _check_archive(path: str, archive: zipfile.ZipFile) -> None:
    """zipfile reads no more of a member than its stated size, so the sizes can be trusted."""
    if "xl/workbook.xml" not in archive.namelist():
        raise DataError(f"{path!r} is a zip archive, and no workbook.", "Unpack it first.")
    parts = [each for each in archive.infolist() if not each.filename.startswith("xl/media/")]
    check_limit(path, sum(each.file_size for each in parts), MAX_UNPACKED_BYTES, "unpacked bytes")
    for each in parts:
        is_parsed = not any(word in each.filename for word in _NOT_PARSED)
        if is_parsed and any(held > MAX_ROW_BYTES for held in _bytes_held(archive, each)):
            cause = f"One row or part of {path!r} unpacks past the limit of {MAX_ROW_BYTES:,} bytes."
            raise DataError(cause, "Save the table alone in a new workbook, or as CSV.")


def _bytes_held(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[int]:
    """As it reads on, openpyxl keeps all of the XML but the rows and shared texts that have ended."""
    parser = expat.ParserCreate(namespace_separator=" ")
    starts: list[int] = []
    read = dropped = last_tag = 0

    def start(*_: object) -> None:
        nonlocal last_tag
        # Counted from the tag before, so that rows leave no gap between them.
        starts.append(last_tag)
        last_tag = parser.CurrentByteIndex

    def end(tag: str) -> None:
        nonlocal last_tag, dropped
        began, last_tag = starts.pop(), parser.CurrentByteIndex
        if tag.endswith(_DROPPED_AT_DEPTH.get(len(starts), ())):
            dropped += last_tag - began

    def entity(*_: object) -> None:
        raise ValueError("it declares XML entities, which can unpack to any size")

    parser.StartElementHandler, parser.EndElementHandler, parser.EntityDeclHandler = start, end, entity
    # A part that is no XML is either not opened by openpyxl, or fails there at the same place.
    with archive.open(member) as part, suppress(expat.ExpatError):
        while piece := part.read(2**16):
            parser.Parse(piece)
            read += len(piece)
            yield read - dropped
            # Entities are declared before the first element, and a small part has no other way to grow.
            if starts and member.file_size <= MAX_ROW_BYTES:
                return


def _rows(path: str, sheet: Any) -> Iterator[Row]:
    # Some programs state a size that is wrong.
    sheet.reset_dimensions()
    cells = size = 0
    with refused_as(f"{path!r} is a damaged workbook or archive", _RESAVE, Exception):
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            check_limit(path, line, _MOST_ROWS, "rows")
            check_limit(path, cells := cells + len(values), MAX_CELLS, "cells")
            row = ["" if value is None else str(value) for value in values]
            del row[extent_of(row) :]
            # A long text is stored once, however many cells show it.
            size += sum(sys.getsizeof(cell) for cell in row if len(cell) > 16)
            check_limit(path, size, MAX_BYTES, "unpacked bytes")
            if row:
                yield line, row
