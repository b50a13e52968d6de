"""Says what was understood of a user's data, and what in it is probably a mistake."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable

from ..core.layout import Schema
from .samples import DatasetSplits, Samples
from .schemas import name_key, some

log = logging.getLogger("verifi.data")

_SKIPS_SHOWN = 5
_CLASSES_SHOWN = 20


def class_counts(schema: Schema, parts: Iterable[Samples | None]) -> dict[str, int]:
    """Empty in a regression."""
    counts = dict.fromkeys(schema.classes, 0)
    for part in parts if counts else ():
        for name, count in zip(counts, part.labels.bincount().tolist() if part else (), strict=False):
            counts[name] += count
    return counts


def nearly_alike(names: Iterable[str]) -> list[list[str]]:
    """The groups of names that differ only by a separator, or by a final s or full stop."""
    alike = defaultdict(list)
    for name in names:
        alike[re.sub(r"(?<=[^\W\d])[ _-](?=\w)|s?\.?$", "", name_key(name))].append(name)
    return [group for group in alike.values() if len(group) > 1]


def warnings_of(splits: DatasetSplits) -> list[str]:
    """The reader's own, and those that any classes may deserve."""
    counts = class_counts(splits.schema, (splits.train, splits.test))
    present = [name for name, count in counts.items() if count]
    warnings = [*splits.warnings]
    warnings += [f"Some classes have nearly one name: {some(group)}." for group in nearly_alike(present)[:3]]
    if len(counts) == 1:
        warnings.append(f"Every sample has the class {some(counts)}. Check the path and the label.")
    elif len(present) > 10 and 2 * len(present) > sum(counts.values()):
        warnings.append(f"Most of the {len(present):,} classes have a single sample. Check the label.")
    elif (lone := [name for name in present if counts[name] == 1]) and max(counts.values()) >= 10:
        warnings.append(f"The class {some(lone)} has a single sample. It may be a note, a total or a typo.")
    return warnings


def table_in_words(schema: Schema) -> str:
    categories = sum(column.kind == "category" for column in schema.columns)
    others = f"Other columns: {len(schema.columns) - categories:,} of numbers, {categories:,} of categories."
    return f"The label column is {schema.label!r}{'' if schema.classes else ', as a number'}. {others}"


def log_account(splits: DatasetSplits, path: str | None, *, trains: bool) -> None:
    """A server `trains` nothing, and has read little but its test set."""
    if splits.layout:
        log.info("Read %r: %s.", path, splits.layout)
        if splits.schema.label:
            log.info("%s", table_in_words(splits.schema))
        elif splits.label_column:
            log.info("The label column is %r.", splits.label_column)
        if trains:
            log.info("Training set: %s.", _counted(splits.schema, splits.train))
        log.info("Test set: %s.", _counted(splits.schema, splits.test) if splits.test else "none")
        log_warnings(warnings_of(splits) if trains else splits.warnings)
    for each in splits.skipped[:_SKIPS_SHOWN]:
        log.warning("Skipped %r: %s.", each.path, each.why.rstrip("."))
    if len(splits.skipped) > _SKIPS_SHOWN:
        log.warning("Skipped %d more. `verifi data` lists them all.", len(splits.skipped) - _SKIPS_SHOWN)


def log_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        log.warning("%s", warning)


def _counted(schema: Schema, samples: Samples) -> str:
    counts = list(class_counts(schema, [samples]).items())
    shown = ", ".join(f"{name[:60]!r} {count:,}" for name, count in counts[:_CLASSES_SHOWN])
    more = f" and {len(counts) - _CLASSES_SHOWN:,} more classes" if len(counts) > _CLASSES_SHOWN else ""
    return f"{len(samples):,} samples" + (f" ({shown}{more})" if counts else "")
