"""A table's cells as text, by column, whatever format they were saved in."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ...core.errors import DataError
from ..samples import Skipped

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
