"""Spells every date of a column as ISO 8601 does, so that one date is one category."""

import math
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ...core.errors import DataError
from .sheet import Sheet

Order = Literal["day-first", "month-first"]
ORDERS: tuple[Order, ...] = ("day-first", "month-first")

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_TIME = (
    r"(?:,?[ t]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?"
    r" ?(?P<half>[ap]m)?(?P<zone>z|[-+]\d\d:?\d\d)?)?"
)
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d)"
_SPELLINGS = [
    re.compile(rf"(?:[a-z]{{3,9}}, )?{date}{_TIME}", re.ASCII)
    for date in (
        r"(?P<year>\d{4})(?P<sign>[-/.])(?P<month>\d\d?)(?P=sign)(?P<day>\d\d?)",
        r"(?P<first>\d\d?)(?P<sign>[-/.]) ?(?P<next>\d\d?)(?P=sign) ?(?P<year>\d{4})",
        # With single digits and dots, this would be a version.
        r"(?P<first>\d\d|\d(?=/))(?P<sign>[-/.])(?P<next>\d\d|\d(?=/))(?P=sign)(?P<year>\d\d)",
        rf"{_DAY}[-./ ]* ?(?P<month>[a-z]{{3,9}})[-.,/ ]*{_YEAR}",
        rf"(?P<month>[a-z]{{3,9}})[-./ ]+{_DAY}[-,/ ]+{_YEAR}",
    )
]
_LAST_TWO_DIGIT_YEAR = 2068


def is_date(cell: str) -> bool:
    return any(_iso(cell, order) for order in ORDERS)


def holds_dates(cells: Collection[str]) -> bool:
    """Of cells that are not missing."""
    return 2 * sum(map(is_date, cells)) > len(cells)


class DateReader:
    """Respells a table's dates.

    Whether the day comes first is shown by a column's own dates, by `data.dates`, or by the other columns.
    """

    def __init__(self, sheet: Sheet, keys: list[str], order: Order | None) -> None:
        self._sheet = sheet
        self._keys = keys
        self._order = order

    def respelled(self, key: str) -> dict[str, str]:
        """Each spelling in the column that is a date, with the date."""
        spellings = dict.fromkeys(self._sheet.cells(key))
        orders = _sure_orders(spellings)
        if len(orders) > 1:
            first, other = orders.values()
            raise DataError(
                f"{self._sheet.place_of(key, first)} has its day and month in another order than {other!r}.",
                "Spell them alike, best as 2024-03-31. If they are codes, use data.categories.",
            )
        order = next(iter(orders), None) or self._order or self._order_of_others
        for cell in () if order else spellings:
            # Nobody who writes dots puts the month first.
            if "." not in cell[:3] and _iso(cell, "day-first") != _iso(cell, "month-first"):
                raise DataError(
                    f"{self._sheet.place_of(key, cell)} could start with its day or its month.",
                    "Choose --set data.dates=day-first or --set data.dates=month-first",
                )
        if not orders and any("." in cell[:3] for cell in spellings):
            order = "day-first"
        return {cell: date for cell in spellings if (date := _iso(cell, order or "day-first"))}

    @cached_property
    def _order_of_others(self) -> Order | None:
        orders = {order for key in self._keys for order in _sure_orders(set(self._sheet.cells(key)))}
        return orders.pop() if len(orders) == 1 else None


def _sure_orders(cells: Iterable[str]) -> dict[Order, str]:
    """Each order in which some date can alone be read, with such a date."""
    found: dict[Order, str] = {}
    for cell in cells:
        if not cell[:4].isdigit() and len(orders := [each for each in ORDERS if _iso(cell, each)]) == 1:
            found.setdefault(orders[0], cell)
    return found


def _iso(cell: str, order: Order) -> str | None:
    """Midnight is left out, since a workbook gives it to every date."""
    text = " ".join(cell.lower().split()) if len(cell) < 60 else ""
    match = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
    if match is None:
        return None
    parts = match.groupdict("")
    day, month = parts.get("day") or parts["first"], parts.get("month") or parts["next"]
    if "first" in parts and order == "month-first":
        day, month = month, day
    year, hour = int(parts["year"]), int(parts["hour"] or 0)
    if len(parts["year"]) == 2:
        year += 2000 if 2000 + year <= _LAST_TWO_DIGIT_YEAR else 1900
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    named = (number for number, name in enumerate(_MONTHS, 1) if name.startswith(month))
    clock = (
        hour,
        int(parts["minute"] or 0),
        int(parts["second"] or 0),
        int(parts["fraction"].ljust(6, "0")[:6]),
    )
    try:
        moment = datetime(year, int(month) if month.isdigit() else next(named, 0), int(day), *clock)
    except ValueError:
        return None
    if zone := parts["zone"].replace("z", "+0000").replace(":", ""):
        return f"{moment}{zone[:3]}:{zone[3:]}"
    return str(moment).removesuffix(" 00:00:00")


# These mean "missing" only among numbers. Elsewhere "None" is a category like any other.
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "\\n", "none", "?", "-", "."})
_CORRECT_THE_CELL = "Correct or empty the cell"


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping} '\u2019\xa0\u202f][0-9]{{3}})+)"
    return re.compile(rf"[-+\u2212]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_SPACING = dict.fromkeys(map(ord, " '\u2019\xa0\u202f")) | {0x2212: "-"}
_TO_PYTHON = {".": _SPACING | {ord(","): None}, ",": _SPACING | {ord("."): None, ord(","): "."}}
# Percentages, prices and the like would otherwise turn a whole column into categories unnoticed.
_DRESSED = re.compile(r"[-+(='$€£¥\s\"]*\d[\d.,\uff0e\s]*[-)%$€£¥\s\"]*")
_CODE = re.compile(r"[A-Z][A-Z0-9 ./_-]*[0-9][A-Z]*|[0-9]{4,}[A-Z]{1,2}")


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def sample_of(cells: list[str]) -> list[str]:
    """Up to a thousand of the cells that are not missing."""
    present = [cell for cell in cells if cell.lower() not in MISSING]
    return present[:: len(present) // 1000 + 1]


def kind_of(cells: list[str]) -> Literal["number", "category", "empty"]:
    """A column that is mostly numbers counts as numbers, so that a stray word in it is reported."""
    if not (sample := sample_of(cells)):
        return "empty" if len({cell.lower() for cell in cells}) == 1 else "category"
    return "number" if are_mostly_numbers(sample) and not _has_codes(cells) else "category"


def are_mostly_numbers(sample: list[str]) -> bool:
    numbers = sum(1 for cell in sample if is_number(cell) or (_DRESSED.fullmatch(cell) and not is_date(cell)))
    return numbers > len(sample) / 2


def _has_codes(cells: list[str]) -> bool:
    """Tickets and diagnoses are often numbers, with some such as `PC 17599` or `V57.1` among them."""
    words = {
        cell for cell in cells if cell != cell.lower() and cell.lower() not in MISSING and not is_number(cell)
    }
    codes = set(filter(_CODE.fullmatch, words))
    # A rare few are more likely an instrument's errors.
    are_common = len(codes) >= 10 or 20 * sum(cell in codes for cell in cells) >= len(cells)
    return len(codes) > 1 and 2 * len(codes) > len(words) and are_common


def _sure_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first number that can be read in only one way."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
    return None


@contextmanager
def as_a_settled_column() -> Iterator[None]:
    """For a label, or a trained model's input, which no setting can turn into categories or leave out."""
    try:
        yield
    except DataError as error:
        if error.fix.startswith(_CORRECT_THE_CELL):
            raise DataError(error.cause, f"{_CORRECT_THE_CELL}.") from None
        raise


class NumberReader:
    """Parses a table's columns of numbers.

    A column's decimal mark is shown by its own numbers, by `data.decimal`, or by the other columns.
    """

    def __init__(self, sheet: Sheet, keys: list[str], decimal: str | None) -> None:
        self._sheet = sheet
        self._keys = keys
        self._decimal = decimal

    def read(self, key: str, rows: list[int]) -> NDArray[np.float64]:
        """The column's numbers in these rows, with NaN where one is missing."""
        every_cell = self._sheet.cells(key)
        cells = [every_cell[row] for row in rows]
        spellings = dict.fromkeys(cells)
        is_typed = self._sheet.separator is None and not any("," in cell for cell in spellings)
        mark = "." if is_typed else _sure_mark(spellings) or self._decimal or self._mark_of_others
        if mark is None:
            # Spreadsheets that write semicolons also write 1.234 for a thousand and more.
            doubtful = ".," if self._sheet.separator == ";" else ","
            for cell in spellings:
                if any(sign in cell for sign in doubtful) and is_number(cell):
                    raise DataError(
                        f"{self._sheet.place_of(key, cell)} could have decimals or thousands.",
                        "Choose --set data.decimal=, or --set data.decimal=. as its decimal mark.",
                    )
        values = {cell: self._value(key, cell, mark or ".") for cell in spellings}
        return np.array([values[cell] for cell in cells])

    @cached_property
    def _mark_of_others(self) -> str | None:
        marks = {_sure_mark(dict.fromkeys(self._sheet.cells(key))) for key in self._keys} - {None}
        return marks.pop() if len(marks) == 1 else None

    def _value(self, key: str, cell: str, mark: str) -> float:
        # Adding zero makes -0.0 the same as 0.0.
        if _PATTERNS[mark].fullmatch(cell) and abs(value := float(cell.translate(_TO_PYTHON[mark]))) < 1e100:
            return value + 0.0
        if cell.lower() in MISSING:
            return math.nan
        raise DataError(
            f"{self._sheet.place_of(key, cell)} is not a plain number like the rest of its column.",
            f"{_CORRECT_THE_CELL}, or list the column in data.categories or data.ignore.",
        )
