"""Chooses how a user's folder of images or audio is read: by its folders, by a table, or not at all."""

import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from ....core.config import DataConfig
from ....core.errors import DataError
from ...schemas import distinct, name_key, some
from ..file_types import refusal_of_files
from ..folders import Listing, is_folder
from ..names import names_labels, names_no_class, split_of
from ..source import Decoder, flag_for
from ..tables.labels import compare_splits
from .annotations import masks_in, refusal_of_task, refuse_boxes
from .by_folders import TwoReadingsError, check_names, places_at_depth, places_by_rule
from .by_tables import LabelTables
from .tree import Parts, Places, Tree

_MOST_READINGS = 3


def list_folder(root: Path, decoder: Decoder, data: DataConfig, known: Collection[str]) -> Listing:
    """The `known` classes, which are the federation's, settle what the folder alone leaves open."""
    if not is_folder(root):
        raise DataError(f"{str(root)!r} is a single file.", f"Name the folder that holds the {decoder.kind}.")
    tree = Tree.of(root, decoder.takes)
    if not tree.samples:
        raise refusal_of_files(str(root), decoder.kind, (file[-1] for file in tree.others))
    if data.class_depth:
        listing = _at_chosen_depth(tree, decoder, data.class_depth)
    else:
        listing = _worked_out(tree, decoder, data, known)
    train, test = ({entry.label for entry in part} for part in (listing.train, listing.test))
    listing.warnings += compare_splits(train, test, known)
    return listing


def may_have_labels(root: Path, decoder: Decoder) -> bool:
    """Whether the samples lie in several folders, or a table names them."""
    tree = Tree.of(root, decoder.takes)
    has_folders = len({file[:-1] for file in tree.samples}) > 1
    return has_folders or bool(LabelTables(tree, decoder.suffixes, DataConfig()).found)


def _at_chosen_depth(tree: Tree, decoder: Decoder, depth: int) -> Listing:
    masks = set(masks_in(tree) if decoder.kind == "images" else ())
    places = {file: place for file, place in places_at_depth(tree, depth).items() if file not in masks}
    if not places:
        raise DataError(
            f"data.class_depth is {depth}, and no {decoder.kind} lie that deep in {str(tree.root)!r}.",
            "Lower it, or leave it out.",
        )
    return _by_folders(tree, places, {}, "it is a mask, or in no class's folder" if masks else None)


def _worked_out(tree: Tree, decoder: Decoder, data: DataConfig, known: Collection[str]) -> Listing:
    places, tables = _class_folders(tree, known), LabelTables(tree, decoder.suffixes, data)
    labels = _labels(places or {})
    if tables.are_chosen:
        return _by_tables(tree, tables, known, decoder)
    if places and _are_among(labels, known):
        return _by_folders(tree, places, tables.notes)
    _refuse_other_tasks(tree, decoder, has_classes=len(labels) > 1)
    if len(labels) < 2 or _are_numbered_parts(labels):
        for file, error in tables.errors.items():
            if not tables.found and (names_labels(file[-1]) or split_of(file[-1])):
                raise error
    if tables.found and (known or len(labels) < 2) and (places is not None or tables.look_like_labels):
        return _by_tables(tree, tables, known, decoder)
    if places is None:
        raise _which_depth(tree, "can be read in more than one way")
    if not places:
        raise _without_labels(tree, decoder)
    warnings = _compare_with_tables(tree, places, tables, data) if tables.found else []
    listing = _by_folders(tree, places, tables.notes)
    listing.warnings += warnings
    return listing


def _class_folders(tree: Tree, known: Collection[str]) -> Places | None:
    """None if there are two readings."""
    try:
        places = places_by_rule(tree)
    except TwoReadingsError:
        places = None
    if known and not (places and _are_among(_labels(places), known)):
        for depth in _depths(tree):
            if _are_among(_labels(other := places_at_depth(tree, depth)), known) and _holds_most(other, tree):
                return other
    return places


def _depths(tree: Tree) -> range:
    return range(1, max(map(len, tree.samples)))


def _holds_most(places: Places, tree: Tree) -> bool:
    return 2 * len(places) >= len(tree.samples)


def _labels(places: Places) -> tuple[str, ...]:
    return distinct({place.label for place in places.values()})


def _are_among(labels: Collection[str], known: Collection[str]) -> bool:
    return bool(known) and set(map(name_key, labels)) <= set(map(name_key, known))


def _are_numbered_parts(labels: Collection[str]) -> bool:
    """As `part_1` and `part_2`, or `fold1` and `fold2`, and unlike `0` and `1`."""
    rests = {re.sub(r"[0-9]+", "", name_key(label)) for label in labels}
    return len(rests) == 1 and bool(rests.pop())


def _refuse_other_tasks(tree: Tree, decoder: Decoder, *, has_classes: bool) -> None:
    if decoder.kind == "images":
        refuse_boxes(tree, has_classes=has_classes)
        if masks := masks_in(tree):
            fix = "If folders give the classes, data.class_depth says which, and the masks are then skipped."
            raise refusal_of_task(tree.root, "segmentation", f"{'/'.join(masks[0])!r} is a mask", fix)


def _compare_with_tables(tree: Tree, places: Places, tables: LabelTables, data: DataConfig) -> list[str]:
    """Class folders stand if the table agrees with them, or is about something else. Returns warnings."""
    labels, (file, table) = _labels(places), next(iter(tables.found.items()))
    are_parts, name = _are_numbered_parts(labels), "/".join(file)
    columns = [set(table.sheet.cells(key)) for key in table.candidates(data)]
    repeats_them = any(_are_among(cells, labels) for cells in columns)
    unused = [f"{name!r} names these files, but their folders give the classes. To use it, set data.label."]
    if not (are_parts or tables.look_like_labels):
        return [] if repeats_them else unused
    notes = dict(tables.notes)
    try:
        said = tables.read(())
    except DataError:
        if are_parts:
            raise
        return [] if repeats_them else unused
    finally:
        tables.notes = notes
    pairs = {
        (name_key(places[file].label), name_key(place.label))
        for file, place in said.places.items()
        if file in places
    }
    is_renaming = len(pairs) == len(dict(pairs)) == len({label for _, label in pairs})
    if all(folder == label for folder, label in pairs) or (is_renaming and not (are_parts or repeats_them)):
        return []
    column = next(iter(said.columns.values()))
    chosen = (
        flag_for("label", column) if name_key(column) in table.sheet.names else flag_for("label_table", name)
    )
    raise DataError(
        f"The folders of {str(tree.root)!r} and the table {name!r} give the files different classes.",
        f"For the table's ({some(_labels(said.places), 3)}): {chosen}\n"
        f"For the folders' ({some(labels, 3)}): --set data.class_depth={_usual_depth(places)}",
    )


def _usual_depth(places: Places) -> int:
    return Counter(file.index(place.label) + 1 for file, place in places.items()).most_common(1)[0][0]


def _by_folders(
    tree: Tree, places: Places, notes: dict[Parts, str | None], why_not: str | None = None
) -> Listing:
    check_names(tree, places)
    listing = tree.listing(places, why_not or "it has no label: it is in no class's folder", notes)
    shown = [_pattern(tree, part[0].path, part[0].label) for part in (listing.train, listing.test) if part]
    listing.layout = f"a folder for each class, as {' and '.join(shown)}"
    return listing


def _pattern(tree: Tree, path: str, label: str) -> str:
    """The way to a class's folder, and to the split in it if there is one."""
    folders = Path(path).parts[len(tree.root.parts) : -1]
    at = folders.index(label) if not names_no_class(label) else len(folders) - 1 - folders[::-1].index(label)
    inner = [name for name in folders[at + 1 : at + 2] if split_of(name)]
    return "/".join([*folders[:at], "CLASS", *inner, ""])


def _by_tables(tree: Tree, tables: LabelTables, known: Collection[str], decoder: Decoder) -> Listing:
    said = tables.read(known)
    if not said.places:
        raise _without_labels(tree, decoder)
    listing = tree.listing(said.places, "it has no label in any table", tables.notes)
    listing.skipped = [*said.skipped, *listing.skipped]
    listing.layout = f"labels in {' and '.join('/'.join(file) for file in said.columns)}"
    listing.label_column = next(iter(said.columns.values()))
    return listing


def _readings(tree: Tree) -> list[str]:
    readings = []
    for depth in _depths(tree):
        labels = _labels(places := places_at_depth(tree, depth))
        if places and (len(labels) > 1 or not names_no_class(labels[0])):
            readings.append(
                (len(labels) < 2, f"For the classes {some(labels, 4)}: --set data.class_depth={depth}")
            )
    return [text for _, text in sorted(readings, key=lambda each: each[0])[:_MOST_READINGS]]


def _which_depth(tree: Tree, what: str) -> DataError:
    last = "Or name the folder that holds the class folders."
    return DataError(f"{str(tree.root)!r} {what}.", "\n".join([*_readings(tree), last]))


def _without_labels(tree: Tree, decoder: Decoder) -> DataError:
    fix = "Put them in a folder for each class, or add a table with a column of file names and one of labels."
    if 0 < (loose := len(tree.top.files)) < tree.top.count and tree.top.is_flat:
        # One class's own folder, with a subfolder whose private name would be sent to everyone as a class.
        return DataError(
            f"{str(tree.root)!r} has {loose} files in no class's folder, "
            f"and only {tree.top.count - loose} in one.",
            "Name the folder that holds a folder for each class, or move those files into one.",
        )
    if len(tree.top.below) > 1:
        fix += f" If {some(tree.top.below, 3)} are classes: --set data.class_depth=1"
    example = "/".join(tree.samples[-1])
    return DataError(
        f"The {decoder.kind} in {str(tree.root)!r} have no labels: {example!r} is in no class's folder, "
        "and no table gives its class.",
        fix,
    )
