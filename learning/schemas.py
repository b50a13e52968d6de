"""How members agree on classes and columns, however each of them spells the names."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from statistics import median_low

from ..core.config import DataConfig
from ..core.errors import ConfigError, DataError
from ..core.layout import Column, Schema
from .features import input_width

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
    spellings: dict[str, str] = {}
    for name in sorted({unicodedata.normalize("NFC", name).strip() for name in names}):
        spellings[name_key(name)] = name
    return tuple(spellings[key] for key in sorted(spellings, key=_natural_order))


def _natural_order(key: str) -> list[tuple[int, str]]:
    # Puts "2" before "10".
    parts = re.split(r"([0-9]+)", key)
    return [(len(part) if index % 2 else 0, part) for index, part in enumerate(parts)]


def choose_classes(found: Iterable[str], data: DataConfig, schema: Schema | None) -> tuple[str, ...]:
    """The federation's classes, or else the configured ones, or else those found."""
    if schema is not None:
        return schema.classes
    if data.classes and len(distinct(data.classes)) < len(data.classes):
        raise ConfigError(
            "data.classes names a class twice.", "Case and Unicode form do not tell classes apart."
        )
    classes = data.classes or distinct(found)
    if len(classes) > MAX_CLASSES:
        raise DataError(
            f"The data has {len(classes):,} classes, and the limit is {MAX_CLASSES:,}.",
            "Check what is being used as the label.",
        )
    return classes


def class_numbers(names: Sequence[str], classes: Sequence[str]) -> list[int]:
    """Each name's place in the class list."""
    places = {name_key(name): place for place, name in enumerate(classes)}
    numbers = {name: places.get(name_key(name), -1) for name in set(names)}
    if unknown := sorted(name for name, number in numbers.items() if number < 0):
        raise DataError(
            f"The class {some(unknown)} is not among the federation's classes ({some(classes)}).",
            "Rename or remove those samples, or have the operator list the class in data.classes.",
        )
    return [numbers[name] for name in names]


def check_fits(own: Schema, agreed: Schema) -> None:
    """Refuse samples that the federation's model cannot take."""
    if (own.kind, own.shape) != (agreed.kind, agreed.shape):
        raise DataError(
            f"This data is {own.kind} of shape {own.shape}, "
            f"but the federation uses {agreed.kind} of shape {agreed.shape}.",
            "Use data of the federation's kind.",
        )


def merge_schemas(schemas: Sequence[Schema], data: DataConfig) -> Schema:
    """The union that a server without data adopts from its first members, whatever their order."""
    if not schemas:
        raise DataError("No member has described its data.", "Wait for a client, or set data.path.")
    first, *others = ordered = sorted(schemas, key=Schema.model_dump_json)
    if all(schema.kind == "table" for schema in schemas):
        columns = _merged_columns(ordered)
        first = first.model_copy(update={"columns": columns, "shape": (input_width(columns),)})
        if scales := [schema.label_scale for schema in schemas if schema.label_scale]:
            first = first.model_copy(
                update={"label_scale": tuple(map(median_low, zip(*scales, strict=True)))}
            )
    else:
        for other in others:
            check_fits(other, first)
    found = [name for schema in schemas for name in schema.classes]
    classes = choose_classes(found, data, None)
    class_numbers(found, classes)
    return first.model_copy(update={"classes": classes})


def _merged_columns(schemas: Sequence[Schema]) -> tuple[Column, ...]:
    labels = distinct(schema.label or "" for schema in schemas)
    if len(labels) > 1:
        raise DataError(
            f"The members' tables end in different columns: {some(labels)}.",
            "Name the column of classes in data.label.",
        )
    tables = [{name_key(column.name): column for column in schema.columns} for schema in schemas]
    merged = []
    for key in sorted({key for table in tables for key in table}):
        versions = [table[key] for table in tables if key in table]
        name = versions[0].name
        if len(versions) < len(tables):
            raise DataError(
                f"Only some members' tables have the column {name!r}.",
                "Give every table the same columns, or list this one in data.ignore.",
            )
        kinds = {column.kind for column in versions if column.kind != "empty"}
        if len(kinds) > 1:
            raise DataError(
                f"The column {name!r} holds numbers in some members' tables, and words in others.",
                "Correct the tables, or list the column in data.categories.",
            )
        merged.append(Column(name=name, kind=kinds.pop() if kinds else "empty"))
    return tuple(merged)
