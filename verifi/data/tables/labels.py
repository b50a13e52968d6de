"""Turns the cells of a label column into classes, and checks that they are classes."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from decimal import Decimal

from ...core.errors import DataError
from ..schemas import name_key, some
from .numbers import MISSING, is_number

# Among words, "None" and "-" are answers.
_MISSING_WORDS = MISSING - {"none", "-", "."}
_WHOLE = re.compile(r"(-?[0-9]+)[.,]0{1,2}|(-?[0-9]+)\.0{4,}|(-?[0-9])\.0+e\+00")
_WITH_EXPONENT = re.compile(r"-?[0-9]\.[0-9]{1,30}[eE]\+?(0?[0-9]|1[0-4])")


def plain(cell: str) -> str:
    """Some programs save the class 1 as 1.0."""
    whole = _WHOLE.fullmatch(cell)
    return whole[1] or whole[2] or whole[3] if whole else cell


def class_labels(cells: list[str], known: Collection[str]) -> list[str]:
    """Each cell's class, or nothing where it is missing. A class that is `known` is taken as it stands."""
    spellings, listed = set(cells), {name_key(name) for name in known}
    present = {cell for cell in spellings if cell.lower() not in MISSING}
    missing = MISSING if present and all(map(is_number, present)) else _MISSING_WORDS
    if present and all(re.fullmatch("[A-Z]{2}", cell) for cell in present):
        # North America, or Namibia.
        listed.add("na")
    # Sodium.
    listed |= {"na"} if "Na" in spellings and missing is not MISSING else set()
    classes = {
        cell: cell if name_key(cell) in listed else "" if cell.lower() in missing else _whole(cell)
        for cell in spellings
    }
    return [classes[cell] for cell in cells]


def _whole(cell: str) -> str:
    if _WITH_EXPONENT.fullmatch(cell) and (value := Decimal(cell)) == int(value):
        return str(int(value))
    return plain(cell)


def has_fractions(values: Iterable[str]) -> bool:
    return any(is_number(value) and not value.lstrip("-+").isdigit() for value in values)


def are_measurements(counts: Counter[str]) -> bool:
    """Many fractions, or many whole numbers that are rare and do not count up as classes' numbers do."""
    if len(counts) <= 10 or not all(map(is_number, counts)):
        return False
    if has_fractions(counts):
        return True
    numbers = [float(value) for value in counts]
    are_numbered = min(numbers) in (0, 1) and max(numbers) <= 1.1 * len(numbers)
    return (
        len(counts) > 20
        and not are_numbered
        and 5 * sum(count <= 2 for count in counts.values()) > len(counts)
    )


def compare_splits(train: Iterable[str], test: Iterable[str], known: Collection[str]) -> list[str]:
    """Warns of classes that only the test set has, and refuses it if it has no others."""
    trained, tested = {name_key(name) for name in train}, {name_key(name): name for name in test}
    strangers = sorted(name for key, name in tested.items() if key not in trained)
    if not (trained and strangers):
        return []
    if len(strangers) == len(tested) and not tested.keys() <= {name_key(name) for name in known}:
        raise DataError(
            f"The test set's classes ({some(strangers, 4)}) are none of the training set's "
            f"({some(sorted(trained), 4)}).",
            "Spell them alike in both, or name the training set alone.",
        )
    return [f"Only the test set has the class {some(strangers)}. Check its spelling."]
