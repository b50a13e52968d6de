"""Chooses a table's label column, turns its cells into classes, and doubts what looks wrong."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from decimal import Decimal

from ...core.config import DataConfig
from ...core.errors import DataError
from ...core.layout import Schema
from ..names import is_split_alone, names_labels, names_only_labels
from ..schemas import are_among, name_key, some
from ..source import flag_for
from .cells import MISSING, is_number, plain
from .sheet import Sheet

NAME_LABEL = "Name the column to predict in data.label."

_REGRESSION = "To predict a number: --set data.regression=true"
# Among words, "None" and "-" are answers.
_MISSING_WORDS = MISSING - {"none", "-", "."}
_WITH_EXPONENT = re.compile(r"-?[0-9]\.[0-9]{1,30}[eE]\+?(0?[0-9]|1[0-4])")


def labels_of(sheet: Sheet, label: str, data: DataConfig, schema: Schema | None) -> list[str]:
    """Empty for a row that has none."""
    cells = sheet.cells(name_key(label))
    if data.regression:
        return ["" if cell.lower() in MISSING else cell for cell in cells]
    return class_labels(cells, schema.classes if schema else data.classes or ())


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


def compare_splits(train: Iterable[str], test: Iterable[str], known: Collection[str]) -> list[str]:
    """Warns of classes that only the test set has, and refuses it if it has no others."""
    trained, tested = {name_key(name) for name in train}, {name_key(name): name for name in test}
    strangers = sorted(name for key, name in tested.items() if key not in trained)
    if not (trained and strangers):
        return []
    if len(strangers) == len(tested) and not are_among(tested, known):
        raise DataError(
            f"The test set's classes ({some(strangers, 4)}) are none of the training set's "
            f"({some(sorted(trained), 4)}).",
            "Spell them alike in both, or name the training set alone.",
        )
    return [f"Only the test set has the class {some(strangers)}. Check its spelling."]


def require_columns(sheet: Sheet, names: Iterable[str], fix: str) -> None:
    if missing := [name for name in names if name_key(name) not in sheet.names]:
        present = some(sheet.names.values())
        raise DataError(f"{sheet.path!r} has no column {some(missing)}. Its columns are {present}.", fix)


def label_of(sheet: Sheet, withheld: Collection[str], data: DataConfig, schema: Schema | None) -> str:
    """The named column, or the only one that is `withheld` from a test table, or else the last."""
    keys = [key for key in sheet.names if key not in map(name_key, data.ignore)]
    if named := (schema and schema.label) or data.label:
        require_columns(sheet, [named], "It is the label: rename the column, or change data.label.")
        key = name_key(named)
    elif len(lacking := [key for key in keys if key in withheld]) == 1:
        key = lacking[0]
    elif not keys:
        raise DataError(f"{sheet.path!r} has no named column that is not ignored.", NAME_LABEL)
    else:
        _doubt_the_last(sheet, keys, data)
        key = keys[-1]
    if not (schema or data.regression or data.classes or key in map(name_key, data.categories)):
        _require_classes(sheet, key)
    return sheet.names[key]


def keys_named_as_labels(sheet: Sheet, keys: Iterable[str]) -> list[str]:
    """Beside x, y is a coordinate."""
    return [
        key for key in keys if names_only_labels(sheet.names[key]) and (key != "y" or "x" not in sheet.names)
    ]


def _doubt_the_last(sheet: Sheet, keys: list[str], data: DataConfig) -> None:
    name, counts = sheet.names[keys[-1]], Counter(filter(None, class_labels(sheet.cells(keys[-1]))))
    rivals = [] if names_labels(name) else [sheet.names[key] for key in keys_named_as_labels(sheet, keys)]
    rivals.sort(key=lambda rival: name_key(rival) not in ("label", "target"))
    advice = f"To predict {rivals[0]!r}: {flag_for('label', rivals[0])}" if rivals else NAME_LABEL
    subject = f"The last column of {sheet.path!r}, {name!r},"
    if len(counts) > 1 and all(map(is_split_alone, counts)):
        raise DataError(f"{subject} names splits, and not classes.", advice)
    is_doubtful = len(counts) > max(10, len(sheet.lines) / 2) or 2 * counts.total() <= len(sheet.lines)
    if not data.regression and (is_doubtful or has_fractions(counts)):
        held = some(sorted(counts), 3) or "nothing"
        raise DataError(f"{subject} does not look like classes: it holds {held}.", f"{advice}\n{_REGRESSION}")
    if rivals and name_key(rivals[0]) in ("label", "target"):
        raise DataError(
            f"The label of {sheet.path!r} could be {rivals[0]!r}, or its last column, {name!r}.",
            f"{advice}\nTo predict the last: {flag_for('label', name)}",
        )
    if rivals or len(counts) == 1:
        doubt = ", but never varies" if len(counts) == 1 else ""
        sheet.warnings.append(f"The last column, {name!r}, is taken as the label{doubt}. {advice}")


def _require_classes(sheet: Sheet, key: str) -> None:
    """Measurements are fractions, or many whole numbers that are rare and do not count up as classes do."""
    name, counts = sheet.names[key], Counter(filter(None, class_labels(sheet.cells(key))))
    if len(counts) <= 10 or not all(map(is_number, counts)):
        return
    are_rare = len(counts) > 20 and 5 * sum(count <= 2 for count in counts.values()) > len(counts)
    numbers = [] if has_fractions(counts) else sorted(map(float, counts))
    if not numbers or (are_rare and not (numbers[0] in (0, 1) and numbers[-1] <= 1.1 * len(numbers))):
        raise DataError(
            f"The label {name!r} of {sheet.path!r} holds {len(counts):,} different numbers, which look like "
            "measurements and not classes.",
            f"{_REGRESSION}\nIf each is a class: {flag_for('categories', name)}",
        )
    if 10 * min(counts.values()) < max(counts.values()):
        sheet.warnings.append(
            f"Each of the {len(counts):,} numbers in {name!r} counts as a class. {_REGRESSION}"
        )
