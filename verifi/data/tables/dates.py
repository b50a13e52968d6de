"""Spells every date of a column as ISO 8601 does, so that one date is one category."""

import re
from collections.abc import Collection, Iterable
from datetime import datetime
from functools import cached_property
from typing import Literal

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
