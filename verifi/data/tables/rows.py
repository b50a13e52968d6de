"""Turns the cells of a table into numbers and codes of categories, for training and prediction alike."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ...core.config import DataConfig
from ...core.errors import DataError
from ...core.layout import Column, Schema
from ..features import category_code
from ..schemas import name_key
from .cells import holds_dates, is_number, iso_date, number_in, plain, sure_marks, sure_orders
from .sheet import Sheet

_Form = TypeVar("_Form")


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
        self._dated = [] if as_spelled else [key for key in undeclared if holds_dates(sheet.cells(key))]
        self._mark_of_others = cache(lambda: self._agreed(self.numeric, sure_marks))
        self._order_of_others = cache(lambda: self._agreed(self._dated, sure_orders))

    def inputs(
        self, rows: Sequence[int], *, is_settled: bool
    ) -> tuple[NDArray[np.float64], NDArray[np.uint64]]:
        """The numbers and the categories' codes of these rows."""
        numbers = np.empty((len(rows), len(self.numeric)))
        codes = np.empty((len(rows), len(self.worded)), np.uint64)
        for place, key in enumerate(self.numeric):
            numbers[:, place] = self.numbers(key, rows, is_settled=is_settled)
        for place, key in enumerate(self.worded):
            cells, dates = self._sheet.cells(key), self._dates(key) if key in self._dated else {}
            known = {
                cell: category_code(key, name_key(dates.get(cell) or plain(cell))) for cell in set(cells)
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
                raise DataError(
                    f"{sheet.place_of(key, cell)} could have decimals or thousands.",
                    "Choose --set data.decimal=, or --set data.decimal=. as its decimal mark.",
                )
        values = {cell: number_in(cell, mark or ".") for cell in spellings}
        if strays := [cell for cell, value in values.items() if value is None]:
            way_out = "" if is_settled else ", or list the column in data.categories or data.ignore"
            raise DataError(
                f"{sheet.place_of(key, strays[0])} is not a plain number like the rest of its column.",
                f"Correct or empty the cell{way_out}.",
            )
        return np.array([values[cells[row]] for row in rows])

    def _dates(self, key: str) -> dict[str, str | None]:
        """Each spelling in the column with its date, so that one date is one category."""
        sheet, spellings = self._sheet, dict.fromkeys(self._sheet.cells(key))
        if len(own := sure_orders(spellings)) > 1:
            first, other = own.values()
            raise DataError(
                f"{sheet.place_of(key, first)} has its day and month in another order than {other!r}.",
                "Spell them alike, best as 2024-03-31. If they are codes, use data.categories.",
            )
        order = next(iter(own), None) or self._data.dates or self._order_of_others()
        # Nobody who writes dots puts the month first.
        undotted = [cell for cell in spellings if "." not in cell[:3]]
        for cell in () if order else undotted:
            if iso_date(cell, "day-first") != iso_date(cell, "month-first"):
                raise DataError(
                    f"{sheet.place_of(key, cell)} could start with its day or its month.",
                    "Choose --set data.dates=day-first or --set data.dates=month-first",
                )
        if not order or (not own and len(undotted) < len(spellings)):
            order = "day-first"
        return {cell: iso_date(cell, order) for cell in spellings}

    def _agreed(self, keys: list[str], shown_by: Callable[[Iterable[str]], Iterable[_Form]]) -> _Form | None:
        forms = {form for key in keys for form in shown_by(dict.fromkeys(self._sheet.cells(key)))}
        return forms.pop() if len(forms) == 1 else None
