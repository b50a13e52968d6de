"""Turns a table's cells into numbers, dates, categories and classes, for training and prediction alike."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import datetime
from decimal import Decimal
from functools import cache
from typing import Literal, TypeVar, get_args

import numpy as np
from numpy.typing import NDArray

from ...core.config import DataConfig
from ...core.errors import DataError
from ...core.layout import Column, Schema
from ...core.seeds import derive_bytes
from ..schemas import name_key
from .sheet import Sheet

# These mean "missing" only among numbers. Elsewhere "None" is a category like any other.
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "\\n", "none", "?", "-", "."})
# Among words, "None" and "-" are answers.
_MISSING_WORDS = MISSING - {"none", "-", "."}


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping} '\u2019\xa0\u202f][0-9]{{3}})+)"
    return re.compile(rf"[-+\u2212]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_SPACING = dict.fromkeys(map(ord, " '\u2019\xa0\u202f")) | {0x2212: "-"}
_TO_PYTHON = {".": _SPACING | {ord(","): None}, ",": _SPACING | {ord("."): None, ord(","): "."}}
# Percentages, prices and the like would otherwise turn a whole column into categories unnoticed.
_DRESSED = re.compile(r"[-+(='$€£¥\s\"]*\d[\d.,\uff0e\s]*[-)%$€£¥\s\"]*")
_WHOLE = re.compile(r"(-?[0-9]+)[.,]0{1,2}|(-?[0-9]+)\.0{4,}|(-?[0-9])\.0+e\+00")
_WITH_EXPONENT = re.compile(r"-?[0-9]\.[0-9]{1,30}[eE]\+?(0?[0-9]|1[0-4])")
_CODE = re.compile(r"[A-Z][A-Z0-9 ./_-]*[0-9][A-Z]*|[0-9]{4,}[A-Z]{1,2}")


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def number_in(cell: str, mark: str) -> float | None:
    """NaN if it is missing, and None if it is no plain number under this decimal mark."""
    # Adding zero makes -0.0 the same as 0.0.
    if _PATTERNS[mark].fullmatch(cell) and abs(value := float(cell.translate(_TO_PYTHON[mark]))) < 1e100:
        return value + 0.0
    return math.nan if cell.lower() in MISSING else None


def sure_marks(cells: Iterable[str]) -> list[str]:
    """The decimal mark of the first number that can be read in only one way, if there is one."""
    marked = (cell for cell in cells if "." in cell or "," in cell)
    readings = ([mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)] for cell in marked)
    return next((marks for marks in readings if len(marks) == 1), [])


def plain(cell: str) -> str:
    """Some programs save the class 1 as 1.0."""
    whole = _WHOLE.fullmatch(cell)
    return whole[1] or whole[2] or whole[3] if whole else cell


def class_labels(cells: list[str], known: Collection[str] = ()) -> list[str]:
    """Each cell's class, or nothing where it is missing. A class that is `known` is taken as it stands."""
    spellings, listed = set(cells), {name_key(name) for name in known}
    present = {cell for cell in spellings if cell.lower() not in MISSING}
    missing = MISSING if present and all(map(is_number, present)) else _MISSING_WORDS
    are_codes = present and all(re.fullmatch("[A-Z]{2}", cell) for cell in present)
    # North America, Namibia or sodium.
    if are_codes or ("Na" in spellings and missing is not MISSING):
        listed.add("na")
    classes = {cell: "" if cell.lower() in missing else plain(cell) for cell in spellings}
    for cell in spellings:
        if name_key(cell) in listed:
            classes[cell] = cell
        elif _WITH_EXPONENT.fullmatch(cell) and (value := Decimal(cell)) == int(value):
            classes[cell] = str(int(value))
    return [classes[cell] for cell in cells]


def has_fractions(values: Iterable[str]) -> bool:
    return any(is_number(value) and not value.lstrip("-+").isdigit() for value in values)


def _mostly(cells: list[str], test: Callable[[str], object]) -> bool:
    """Judged by up to a thousand of the cells that are not missing."""
    present = [cell for cell in cells if cell.lower() not in MISSING]
    sample = present[:: len(present) // 1000 + 1]
    return 2 * len(list(filter(test, sample))) > len(sample)


def kind_of(cells: list[str]) -> Literal["number", "category", "empty"]:
    """A column that is mostly numbers counts as numbers, so that a stray word in it is reported."""
    if cells[0].lower() in MISSING and len({cell.lower() for cell in cells}) == 1:
        return "empty"
    return "number" if are_mostly_numbers(cells) and not _has_codes(cells) else "category"


def are_mostly_numbers(cells: list[str]) -> bool:
    return _mostly(cells, lambda cell: is_number(cell) or (_DRESSED.fullmatch(cell) and not _orders(cell)))


def _has_codes(cells: list[str]) -> bool:
    """Tickets and diagnoses are often numbers, with some such as `PC 17599` or `V57.1` among them."""
    words = {cell for cell in set(cells) if cell.lower() not in (cell, *MISSING) and not is_number(cell)}
    codes = set(filter(_CODE.fullmatch, words))
    # A rare few are more likely an instrument's errors.
    are_common = len(codes) >= 10 or 20 * sum(cell in codes for cell in cells) >= len(cells)
    return len(codes) > 1 and 2 * len(codes) > len(words) and are_common


Order = Literal["day-first", "month-first"]
_MONTHS = "january february march april may june july august september october november december"
_TIME = (
    r"(?:,?[ t]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?"
    r" ?(?P<half>[ap]m)?(?P<zone>z|[-+]\d\d:?\d\d)?)?"
)
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d)"
# A general parser would also take "3 May" or "10:30" for a date, and so change which cells are one category.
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
_Form = TypeVar("_Form")


def _orders(cell: str) -> list[Order]:
    """Those in which the cell is a date."""
    return [order for order in get_args(Order) if iso_date(cell, order)]


def sure_orders(cells: Iterable[str]) -> dict[Order, str]:
    """Each order in which some date can alone be read, with such a date."""
    found: dict[Order, str] = {}
    for cell in cells:
        if not cell[:4].isdigit() and len(orders := _orders(cell)) == 1:
            found.setdefault(orders[0], cell)
    return found


def iso_date(cell: str, order: Order) -> str | None:
    """As ISO 8601 spells it. Midnight is left out, since a workbook gives it to every date."""
    text = " ".join(cell.lower().split()) if len(cell) < 60 else ""
    if not (match := next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)):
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
    named = (number for number, name in enumerate(_MONTHS.split(), 1) if name.startswith(month))
    clock = hour, int(parts["minute"] or 0), int(parts["second"] or 0), int(f"{parts['fraction']:0<6.6}")
    try:
        moment = datetime(year, int(month) if month.isdigit() else next(named, 0), int(day), *clock)
    except ValueError:
        return None
    if zone := parts["zone"].replace("z", "+0000").replace(":", ""):
        return f"{moment}{zone[:3]}:{zone[3:]}"
    return str(moment).removesuffix(" 00:00:00")


class ColumnReader:
    """Reads a table's columns as the federation has them.

    A column's decimal mark, or its order of day and month, is shown by its own cells, or else by a setting,
    or else by the other columns.
    """

    def __init__(
        self, sheet: Sheet, columns: Sequence[Column], data: DataConfig, schema: Schema | None
    ) -> None:
        self._sheet, self._data = sheet, data
        self.numeric = [name_key(column.name) for column in columns if column.kind != "category"]
        self.worded = [name_key(column.name) for column in columns if column.kind == "category"]
        undeclared = [key for key in self.worded if key not in map(name_key, data.categories)]
        # A federation that the first release began has learned each date as it was spelled.
        as_spelled = schema and schema.scales is None
        self._dated = [] if as_spelled else [key for key in undeclared if _mostly(sheet.cells(key), _orders)]
        self._mark_of_others = cache(lambda: self._agreed(self.numeric, sure_marks))
        self._order_of_others = cache(lambda: self._agreed(self._dated, sure_orders))

    def inputs(self, rows: list[int], *, is_settled: bool) -> tuple[NDArray[np.float64], NDArray[np.uint64]]:
        """The numbers and the categories' codes of these rows."""
        numbers = np.empty((len(rows), len(self.numeric)))
        codes = np.empty((len(rows), len(self.worded)), np.uint64)
        for place, key in enumerate(self.numeric):
            numbers[:, place] = self.numbers(key, rows, is_settled=is_settled)
        for place, key in enumerate(self.worded):
            cells, dates = self._sheet.cells(key), self._dates(key) if key in self._dated else {}
            names = {cell: name_key(dates.get(cell) or plain(cell)) for cell in set(cells)}
            known = {
                cell: int.from_bytes(derive_bytes(key, name)[:8], "little") for cell, name in names.items()
            }
            codes[:, place] = np.array([known[cells[row]] for row in rows], np.uint64)
        return numbers, codes

    def numbers(self, key: str, rows: Sequence[int], *, is_settled: bool) -> NDArray[np.float64]:
        """With NaN where one is missing. A label or a trained input `is_settled`: no setting can drop it."""
        sheet, cells = self._sheet, self._sheet.cells(key)
        spellings = dict.fromkeys(cells[row] for row in rows)
        is_typed = sheet.separator is None and not any("," in cell for cell in spellings)
        own = ["."] if is_typed else sure_marks(spellings)
        mark = own[0] if own else self._data.decimal or self._mark_of_others()
        # Spreadsheets that write semicolons also write 1.234 for a thousand and more.
        for cell in () if mark else spellings:
            if ("," in cell or ("." in cell and sheet.separator == ";")) and is_number(cell):
                fix = "Choose --set data.decimal=, or --set data.decimal=. as its decimal mark."
                raise DataError(f"{sheet.place_of(key, cell)} could have decimals or thousands.", fix)
        values = {cell: number_in(cell, mark or ".") for cell in spellings}
        if strays := [cell for cell, value in values.items() if value is None]:
            way_out = "" if is_settled else ", or list the column in data.categories or data.ignore"
            cause = f"{sheet.place_of(key, strays[0])} is not a plain number like the rest of its column."
            raise DataError(cause, f"Correct or empty the cell{way_out}.")
        return np.array([values[cells[row]] for row in rows])

    def _dates(self, key: str) -> dict[str, str | None]:
        """Each spelling in the column with its date, so that one date is one category."""
        sheet, spellings = self._sheet, dict.fromkeys(self._sheet.cells(key))
        if len(own := sure_orders(spellings)) > 1:
            first, other = own.values()
            cause = f"{sheet.place_of(key, first)} has its day and month in another order than {other!r}."
            raise DataError(cause, "Spell them alike, best as 2024-03-31. For codes, use data.categories.")
        order = next(iter(own), None) or self._data.dates or self._order_of_others()
        # Nobody who writes dots puts the month first.
        undotted = [cell for cell in spellings if "." not in cell[:3]]
        for cell in () if order else undotted:
            if iso_date(cell, "day-first") != iso_date(cell, "month-first"):
                fix = "Choose --set data.dates=day-first or --set data.dates=month-first"
                raise DataError(f"{sheet.place_of(key, cell)} could start with its day or its month.", fix)
        if not order or (not own and len(undotted) < len(spellings)):
            order = "day-first"
        return {cell: iso_date(cell, order) for cell in spellings}

    def _agreed(self, keys: list[str], shown_by: Callable[[Iterable[str]], Iterable[_Form]]) -> _Form | None:
        forms = {form for key in keys for form in shown_by(dict.fromkeys(self._sheet.cells(key)))}
        return forms.pop() if len(forms) == 1 else None
