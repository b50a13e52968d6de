"""How a server without data makes one schema of those that its first members describe."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import median_low

from ..core.config import DataConfig
from ..core.errors import DataError
from ..core.layout import Column, Schema
from .features import input_width, numeric_names, pooled
from .schemas import check_fits, choose_classes, class_numbers, distinct, name_key, some


def merge_schemas(schemas: Sequence[Schema], data: DataConfig) -> Schema:
    """The union that a server without data adopts from its first members, whatever their order."""
    if not schemas:
        raise DataError("No member has described its data.", "Wait for a client, or set data.path.")
    first, *others = ordered = sorted(schemas, key=Schema.model_dump_json)
    if all(schema.kind == "table" for schema in schemas):
        columns, offers = _merged_columns(ordered), defaultdict(list)
        for name, scale in (offer for schema in ordered for offer in (schema.scales or {}).items()):
            offers[name_key(name)].append(scale)
        scales = {name: pooled(each) for name in numeric_names(columns) if (each := offers[name_key(name)])}
        of_label = [schema.label_scale for schema in schemas if schema.label_scale]
        label_scale = tuple(map(median_low, zip(*of_label, strict=True))) or None
        inputs = {"columns": columns, "shape": (input_width(columns),), "scales": scales}
        first = first.model_copy(update=inputs | {"label_scale": label_scale})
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
        cause = f"The members' tables end in different columns: {some(labels)}."
        raise DataError(cause, "Name the column of classes in data.label.")
    tables = [{name_key(column.name): column for column in schema.columns} for schema in schemas]
    merged = []
    for key in sorted({key for table in tables for key in table}):
        versions = [table[key] for table in tables if key in table]
        name = versions[0].name
        if len(versions) < len(tables):
            cause = f"Only some members' tables have the column {name!r}."
            raise DataError(cause, "Give every table the same columns, or list this one in data.ignore.")
        if len(kinds := {column.kind for column in versions} - {"empty"}) > 1:
            cause = f"The column {name!r} holds numbers in some members' tables, and words in others."
            raise DataError(cause, "Correct the tables, or list the column in data.categories.")
        merged.append(Column(name=name, kind=kinds.pop() if kinds else "empty"))
    return tuple(merged)
