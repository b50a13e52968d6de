"""Settles between class folders and a table that names the same files."""

from ...core.config import DataConfig
from ...core.errors import DataError
from ..names import HELD_OUT, names_a_part, split_of
from ..schemas import name_key, some
from ..source import flag_for
from .by_tables import LabelTables
from .tree import Places, Tree, labels_in, usual_depth


def compare_with_tables(tree: Tree, places: Places, tables: LabelTables, data: DataConfig) -> list[str]:
    """The folders stand if the tables agree with them, or are about something else. Returns any warnings."""
    if not tables.found:
        return []
    labels, name = labels_in(places), "/".join(next(iter(tables.found)))
    are_parts = all(map(names_a_part, labels))
    repeats_them = any(table.holding(labels, data) for table in tables.found.values())
    has_labels = any(table.named_as_labels(data) for table in tables.found.values())
    warnings = _unused(tables, places, name, repeats_them=repeats_them)
    if not (are_parts or tables.look_like_labels) or (repeats_them and not has_labels):
        return warnings
    by_folders = f"For the folders' ({some(labels, 3)}): --set data.class_depth={usual_depth(places)}"
    try:
        said = tables.read(())
    except DataError as error:
        if are_parts:
            raise DataError(error.cause, f"{error.fix}\n{by_folders}") from error
        return warnings
    pairs = {
        (name_key(places[file].label), name_key(place.label))
        for file, place in said.places.items()
        if file in places
    }
    is_renaming = len(pairs) == len(dict(pairs)) == len({label for _, label in pairs})
    if all(folder == label for folder, label in pairs) or (is_renaming and not (are_parts or repeats_them)):
        return _unused(tables, places, name, repeats_them=True)
    file, column = next(iter(said.columns.items()))
    is_one_column = name_key(column) in tables.found[file].sheet.names
    setting = flag_for("label", column) if is_one_column else flag_for("label_table", "/".join(file))
    raise DataError(
        f"The folders of {str(tree.root)!r} and the table {file[-1]!r} give the files different classes.",
        f"For the table's ({some(labels_in(said.places), 3)}): {setting}\n{by_folders}",
    )


def _unused(tables: LabelTables, places: Places, name: str, *, repeats_them: bool) -> list[str]:
    advice = "To use it, name its label column in data.label."
    if not repeats_them:
        return [f"{name!r} names these files, but their folders give the classes. {advice}"]
    has_no_test_set = all(place.split == "train" for place in places.values())
    for file, table in tables.found.items() if has_no_test_set else ():
        if table.splits() or split_of(file[-1]) in HELD_OUT:
            return [f"{'/'.join(file)!r} sets files aside for testing, and the folders do not. {advice}"]
    return []
