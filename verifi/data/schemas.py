"""How members agree on classes and columns, however each of them spells the names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

from ..core.config import DataConfig
from ..core.errors import ConfigError, DataError
from ..core.layout import Schema

MAX_CLASSES = 100_000


def name_key(name: str) -> str:
    """What two spellings of one name share: case, Unicode form and padding do not count."""
    return " ".join(unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold()).split())


def some(names: Iterable[str], most: int = 8) -> str:
    """A few names for a message, quoted so that no control character reaches a terminal."""
    listed = list(names)
    shown = ", ".join(repr(name[:60]) for name in listed[:most])
    return shown if len(listed) <= most else f"{shown} and {len(listed) - most:,} more"


def distinct(names: Iterable[str]) -> tuple[str, ...]:
    """One spelling of each name, in an order that does not depend on the order given."""
    normal = sorted({unicodedata.normalize("NFC", name).strip() for name in names})
    spellings = {name_key(name): name for name in normal}
    return tuple(spellings[key] for key in sorted(spellings, key=_natural_order))


def are_among(names: Iterable[str], known: Collection[str]) -> bool:
    return bool(known) and set(map(name_key, names)) <= set(map(name_key, known))


def _natural_order(key: str) -> list[tuple[int, str]]:
    # Puts "2" before "10".
    parts = re.split(r"([0-9]+)", key)
    return [(len(part) if index % 2 else 0, part) for index, part in enumerate(parts)]


def choose_classes(found: Iterable[str], data: DataConfig, schema: Schema | None) -> tuple[str, ...]:
    """The federation's classes, or else the configured ones, or else those found."""
    if schema is not None:
        return schema.classes
    if data.classes and len(distinct(data.classes)) < len(data.classes):
        raise ConfigError("data.classes names a class twice.", "Case and Unicode form do not count.")
    if len(classes := data.classes or distinct(found)) > MAX_CLASSES:
        cause = f"The data has {len(classes):,} classes, and the limit is {MAX_CLASSES:,}."
        raise DataError(cause, "Check what is being used as the label.")
    return classes


def class_numbers(names: Sequence[str], classes: Sequence[str]) -> list[int]:
    """Each name's place in the class list."""
    places = {name_key(name): place for place, name in enumerate(classes)}
    numbers = {name: places.get(name_key(name), -1) for name in set(names)}
    if unknown := sorted(name for name, number in numbers.items() if number < 0):
        cause = f"The class {some(unknown)} is not among the federation's classes ({some(classes)})."
        raise DataError(cause, "Rename or remove its samples, or have the operator list it in data.classes.")
    return [numbers[name] for name in names]


def compare_splits(train: Iterable[str], test: Iterable[str], known: Collection[str]) -> list[str]:
    """Warns of classes that only the test set has, and refuses it if it has no others."""
    trained, tested = {name_key(name) for name in train}, {name_key(name): name for name in test}
    strangers = sorted(name for key, name in tested.items() if key not in trained)
    if not (trained and strangers):
        return []
    if len(strangers) == len(tested) and not are_among(tested, known):
        theirs, ours = some(strangers, 4), some(sorted(trained), 4)
        cause = f"The test set's classes ({theirs}) are none of the training set's ({ours})."
        raise DataError(cause, "Spell them alike in both, or name the training set alone.")
    return [f"Only the test set has the class {some(strangers)}. Check its spelling."]


def sharing_no_class(members: Mapping[str, Schema]) -> list[str]:
    """The members that have classes, none of which any other has."""
    classes = {name: set(map(name_key, schema.classes)) for name, schema in members.items()}
    holders = Counter(key for keys in classes.values() for key in keys)
    apart = [name for name, keys in classes.items() if {holders[key] for key in keys} == {1}]
    return apart if len(members) > 1 else []


def check_fits(own: Schema, agreed: Schema) -> None:
    """Refuse samples that the federation's model cannot take."""
    if (own.kind, own.shape) != (agreed.kind, agreed.shape):
        ours, theirs = (f"{each.kind} of shape {each.shape}" for each in (own, agreed))
        raise DataError(f"This data is {ours}, but the federation uses {theirs}.", "Use data of that kind.")
