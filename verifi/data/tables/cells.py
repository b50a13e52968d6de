"""Says what one cell holds, and what kind a column is: numbers under either decimal mark, or dates."""

import math
import re
from collections.abc import Iterable
from datetime import datetime
from typing import Literal

# These mean "missing" only among numbers. Elsewhere "None" is a category like any other.
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "\\n", "none", "?", "-", "."})


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping} '\u2019\xa0\u202f][0-9]{{3}})+)"
    return re.compile(rf"[-+\u2212]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_SPACING = dict.fromkeys(map(ord, " '\u2019\xa0\u202f")) | {0x2212: "-"}
_TO_PYTHON = {".": _SPACING | {ord(","): None}, ",": _SPACING | {ord("."): None, ord(","): "."}}
# Percentages, prices and the like would otherwise turn a whole column into categories unnoticed.
_DRESSED = re.compile(r"[-+(='$€£¥\s\"]*\d[\d.,\uff0e\s]*[-)%$€£¥\s\"]*")
_WHOLE = re.compile(r"(-?[0-9]+)[.,]0{1,2}|(-?[0-9]+)\.0{4,}|(-?[0-9])\.0+e\+00")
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


def _sample_of(cells: list[str]) -> list[str]:
    """Up to a thousand of the cells that are not missing."""
    present = [cell for cell in cells if cell.lower() not in MISSING]
    return present[:: len(present) // 1000 + 1]


def kind_of(cells: list[str]) -> Literal["number", "category", "empty"]:
    """A column that is mostly numbers counts as numbers, so that a stray word in it is reported."""
    if cells[0].lower() in MISSING and len({cell.lower() for cell in cells}) == 1:
        return "empty"
    return "number" if are_mostly_numbers(cells) and not _has_codes(cells) else "category"


def are_mostly_numbers(cells: list[str]) -> bool:
    sample = _sample_of(cells)
    numbers = sum(1 for cell in sample if is_number(cell) or (_DRESSED.fullmatch(cell) and not _orders(cell)))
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


Order = Literal["day-first", "month-first"]
_ORDERS: tuple[Order, ...] = ("day-first", "month-first")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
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


def _orders(cell: str) -> list[Order]:
    """Those in which the cell is a date."""
    return [order for order in _ORDERS if iso_date(cell, order)]


def holds_dates(cells: list[str]) -> bool:
    sample = _sample_of(cells)
    return 2 * sum(1 for cell in sample if _orders(cell)) > len(sample)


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
    named = (number for number, name in enumerate(_MONTHS, 1) if name.startswith(month))
    clock = hour, int(parts["minute"] or 0), int(parts["second"] or 0), int(f"{parts['fraction']:0<6.6}")
    try:
        moment = datetime(year, int(month) if month.isdigit() else next(named, 0), int(day), *clock)
    except ValueError:
        return None
    if zone := parts["zone"].replace("z", "+0000").replace(":", ""):
        return f"{moment}{zone[:3]}:{zone[3:]}"
    return str(moment).removesuffix(" 00:00:00")
