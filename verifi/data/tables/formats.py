"""Opens a table by what it is, whatever its suffix says: text, a workbook or Parquet."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ...core.config import DataConfig
from ...core.errors import DataError
from ..file_types import refusal_of_type, unread_type
from ..names import splits_among
from ..samples import Skipped
from ..schemas import name_key, some
from ..source import flag_for
from ..text import start_of
from .delimited import read_delimited
from .header import sheet_of
from .parquet import read_parquet
from .sheet import SAMPLED_LINES, Grid, Sheet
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
