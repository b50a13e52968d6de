"""Chooses how a user's folder of images or audio is read: by its folders, by a table, or not at all."""

import re
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

from ...core.config import DataConfig
from ...core.errors import DataError
from ..file_types import refusal_of_files
from ..folders import Listing, is_folder
from ..names import names_a_part, names_labels, names_no_class, split_of
from ..schemas import name_key, some
from ..source import Decoder
from ..tables.labels import compare_splits
from .annotations import masks_in, refusal_of_task, refuse_boxes
from .by_tables import LabelTables, TableLabels, compare_with_tables
from .tree import (
    Parts,
    Places,
    Tree,
    TwoReadingsError,
    check_names,
    labels_in,
    places_at_depth,
    places_by_rule,
    usual_depth,
)

_MOST_READINGS = 3
_NO_LABEL = "it has no label: it is in no class's folder"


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
    labels = labels_in(places or {})
    if places and len(labels) > 1 and (listing := _with_test_table(tree, places, tables)):
        return listing
    if tables.are_chosen:
        return _by_tables(tree, tables, known, decoder)
    if places and _are_among(labels, known):
        return _by_folders(tree, places, tables.notes)
    _refuse_other_tasks(tree, decoder, has_classes=len(labels) > 1)
    if len(labels) < 2 or all(map(names_a_part, labels)):
        for file, error in tables.errors.items():
            if not tables.found and (names_labels(file[-1]) or split_of(file[-1])):
                raise error
    if tables.found and (known or len(labels) < 2) and (places is not None or tables.look_like_labels):
        return _by_tables(tree, tables, known, decoder)
    if places is None:
        raise _which_depth(tree, "can be read in more than one way")
    if not places:
        raise _without_labels(tree, decoder)
    listing = _by_folders(tree, places, tables.notes)
    listing.warnings += compare_with_tables(tree, places, tables, data) + _doubts_of_depth(places)
    return listing


def _with_test_table(tree: Tree, places: Places, tables: LabelTables) -> Listing | None:
    """Some sets have class folders to train on, and a table for a test set that lies in one folder."""
    if any(place.split != "train" for place in places.values()):
        return None
    try:
        said = tables.read(labels_in(places), only_held_out=True)
    except DataError:
        return None
    if not said.places or not places.keys().isdisjoint(said.places):
        return None
    listing = tree.listing(places | said.places, _NO_LABEL, said.notes)
    listing.skipped += said.skipped
    listing.layout = f"a folder for each class, and {_tables_of(said)} for the test set"
    return listing


def _doubts_of_depth(places: Places) -> list[str]:
    """Classes that each consist of a few named subfolders may only be groups of classes."""
    depth, below = usual_depth(places), defaultdict(set)
    for file, place in places.items():
        below[place.label].add(file[depth] if len(file) > depth + 1 else "")
    names = sorted({name for each in below.values() for name in each})
    if min(map(len, below.values())) < 2 or any(
        not name or split_of(name) or re.search(r"\d", name) for name in names
    ):
        return []
    return [f"If the subfolders {some(names, 4)} are the classes: --set data.class_depth={depth + 1}"]


def _class_folders(tree: Tree, known: Collection[str]) -> Places | None:
    """None if there are two readings."""
    try:
        places = places_by_rule(tree)
    except TwoReadingsError:
        places = None
    if known and not (places and _are_among(labels_in(places), known)):
        for depth in _depths(tree):
            if _are_among(labels_in(other := places_at_depth(tree, depth)), known) and _holds_most(
                other, tree
            ):
                return other
    return places


def _depths(tree: Tree) -> range:
    return range(1, max(map(len, tree.samples)))


def _holds_most(places: Places, tree: Tree) -> bool:
    return 2 * len(places) >= len(tree.samples)


def _are_among(labels: Collection[str], known: Collection[str]) -> bool:
    return bool(known) and set(map(name_key, labels)) <= set(map(name_key, known))


def _refuse_other_tasks(tree: Tree, decoder: Decoder, *, has_classes: bool) -> None:
    if decoder.kind == "images":
        refuse_boxes(tree, has_classes=has_classes)
        if masks := masks_in(tree):
            fix = "If folders give the classes, data.class_depth says which, and the masks are then skipped."
            raise refusal_of_task(tree.root, "segmentation", f"{'/'.join(masks[0])!r} is a mask", fix)


def _by_folders(
    tree: Tree, places: Places, notes: dict[Parts, str | None], why_not: str | None = None
) -> Listing:
    check_names(tree, places)
    listing = tree.listing(places, why_not or _NO_LABEL, notes)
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
    listing = tree.listing(said.places, "it has no label in any table", said.notes)
    listing.skipped = [*said.skipped, *listing.skipped]
    listing.layout = f"labels in {_tables_of(said)}"
    listing.label_column = next(iter(said.columns.values()))
    return listing


def _tables_of(said: TableLabels) -> str:
    return " and ".join("/".join(file) for file in said.columns)


def _readings(tree: Tree) -> list[str]:
    readings = []
    for depth in _depths(tree):
        labels = labels_in(places := places_at_depth(tree, depth))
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
    if len(tree.top.below) > 1 and all(each.is_flat for each in tree.top.folders):
        fix += f" If {some(tree.top.below, 3)} are classes: --set data.class_depth=1"
    example = "/".join(tree.samples[-1])
    return DataError(
        f"The {decoder.kind} in {str(tree.root)!r} have no labels: {example!r} is in no class's folder, "
        "and no table gives its class.",
        fix,
    )
