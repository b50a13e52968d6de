"""CSV that a spreadsheet opens without running any of it."""

import csv
import io
from collections.abc import Mapping, Sequence

from ..core.record import printable

Cell = str | int | float | None


def to_csv(rows: Sequence[Mapping[str, Cell]], columns: Sequence[str] = ()) -> bytes:
    """Without `columns`, they are whatever keys the rows have."""
    columns = columns or list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    # Quoted, so that a spreadsheet which splits at semicolons finds no formula inside a text.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(map(_harmless, columns))
    writer.writerows([_harmless(row.get(name)) for name in columns] for row in rows)
    return text.getvalue().encode(errors="backslashreplace")


def _harmless(cell: Cell) -> Cell:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return int(cell)
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
