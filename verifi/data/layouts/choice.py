"""Chooses how a user's folder of images or audio is read: by its folders, by a table, or not at all."""

import re
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path, PurePath

from ...core.config import DataConfig
from ...core.errors import DataError
from ..cache import Decoder
from ..folders import Listing, class_name, ends_of, is_folder, refusal_of_files
from ..images import image_is
from ..naming import is_label, is_no_class, is_part, split_of, words_of
from ..schemas import are_among, compare_splits, some
from .label_tables import LabelTables, compare_with_tables
from .tree import Folder, Notes, Parts, Places, Tree, class_folders, labels_in, usual_depth

_MASK_WORDS = frozenset(
    {"annotation", "annotations", "groundtruth", "gt", "label", "labels", "mask", "masks", "seg"}
    | {"segmentation", "segmentations", "trimaps", "truth"}
)
_MASK_ENDING = re.compile(r"[ _.-](mask|gt|seg|segmentation|label)(_?[0-9])?$")
_MOST_MASK_COLOURS = 32
_LOOKED_AT = 20
_BOX_LINE = re.compile(rb"\s*\S+(?:[ \t]+-?[0-9.]+(?:e-?[0-9]+)?){4}")
_MOST_READINGS = 3
_NO_LABEL = "it has no label: it is in no class's folder"


def list_folder(root: Path, decoder: Decoder, data: DataConfig, known: Collection[str]) -> Listing:
    """The `known` classes, which are the federation's, settle what the folder alone leaves open."""
    if not is_folder(root):
        raise DataError(f"{str(root)!r} is a single file.", f"Name the folder that holds the {decoder.kind}.")
    tree = Tree(root, decoder.takes)
    if not tree.samples:
        raise refusal_of_files(str(root), decoder.kind, (file[-1] for file in tree.others))
    if depth := data.class_depth:
        masks = set(_masks_in(tree) if decoder.kind == "images" else ())
        places = {file: place for file, place in tree.places_at(depth).items() if file not in masks}
        if not places:
            cause = f"data.class_depth is {depth}, and no {decoder.kind} lie that deep in {str(root)!r}."
            raise DataError(cause, "Lower it, or leave it out.")
        why_not = "it is a mask, or in no class's folder" if masks else _NO_LABEL
        listing = _by_folders(tree, places, {}, why_not)
    else:
        listing = _worked_out(tree, decoder, data, known)
    train, test = ({entry.label for entry in part} for part in (listing.train, listing.test))
    listing.warnings += compare_splits(train, test, known)
    return listing


def may_have_labels(root: Path, decoder: Decoder) -> bool:
    """Whether the samples lie in several folders, or a table names them."""
    tree = Tree(root, decoder.takes)
    has_folders = len({file[:-1] for file in tree.samples}) > 1
    return has_folders or bool(LabelTables(tree, decoder.suffixes, DataConfig()).found)


def _worked_out(tree: Tree, decoder: Decoder, data: DataConfig, known: Collection[str]) -> Listing:
    places, tables = class_folders(tree, known), LabelTables(tree, decoder.suffixes, data)
    labels = labels_in(places or {})
    if places and len(labels) > 1 and (listing := _with_test_table(tree, places, tables)):
        return listing
    if tables.are_chosen:
        return _by_tables(tree, tables, known, decoder)
    if places and are_among(labels, known):
        return _by_folders(tree, places, tables.notes)
    if decoder.kind == "images":
        _refuse_boxes(tree, has_classes=len(labels) > 1)
        if masks := _masks_in(tree):
            fix = "If folders give the classes, data.class_depth says which, and the masks are then skipped."
            raise tree.refusal_of_task("segmentation", f"{'/'.join(masks[0])!r} is a mask", fix)
    if len(labels) < 2 or all(map(is_part, labels)):
        for file, error in tables.errors.items():
            if not tables.found and (is_label(file[-1]) or split_of(file[-1])):
                raise error
    if tables.found and (known or len(labels) < 2) and (places is not None or tables.look_like_labels):
        return _by_tables(tree, tables, known, decoder)
    if places is None:
        raise _which_depth(tree)
    if not places:
        raise _without_labels(tree, decoder)
    listing = _by_folders(tree, places, tables.notes)
    listing.warnings += compare_with_tables(tree, places, tables) + _doubts_of_depth(places)
    return listing


def _with_test_table(tree: Tree, places: Places, tables: LabelTables) -> Listing | None:
    """Some sets have class folders to train on, and a table for a test set that lies in one folder."""
    if any(place.split != "train" for place in places.values()):
        return None
    with suppress(DataError):
        said = tables.read(labels_in(places), only_held_out=True)
        if said.places and places.keys().isdisjoint(said.places):
            listing = tree.listing(places | said.places, _NO_LABEL, said.notes)
            listing.skipped += said.skipped
            listing.layout = f"a folder for each class, and {said.tables} for the test set"
            return listing
    return None


def _doubts_of_depth(places: Places) -> list[str]:
    """Classes that each consist of a few named subfolders may only be groups of classes."""
    depth, below = usual_depth(places), defaultdict(set)
    for file, place in places.items():
        below[place.label].add(file[depth] if len(file) > depth + 1 else "")
    names = sorted({name for each in below.values() for name in each})
    may_be_classes = all(name and not split_of(name) and not re.search(r"\d", name) for name in names)
    if min(map(len, below.values())) < 2 or not may_be_classes:
        return []
    return [f"If the subfolders {some(names, 4)} are the classes: --set data.class_depth={depth + 1}"]


def _by_folders(tree: Tree, places: Places, notes: Notes, why_not: str = _NO_LABEL) -> Listing:
    for label in {place.label for place in places.values()}:
        class_name(tree.root / label)
    listing, shown = tree.listing(places, why_not, notes), []
    # The way to a class's folder, and to the split in it if there is one.
    for path, label, _ in listing.train[:1] + listing.test[:1]:
        way = Path(path).parts[len(tree.root.parts) : -1]
        at = len(way) - 1 - way[::-1].index(label) if is_no_class(label) else way.index(label)
        shown.append("/".join([*way[:at], "CLASS", *filter(split_of, way[at + 1 : at + 2]), ""]))
    listing.layout = f"a folder for each class, as {' and '.join(shown)}"
    return listing


def _by_tables(tree: Tree, tables: LabelTables, known: Collection[str], decoder: Decoder) -> Listing:
    said = tables.read(known)
    if not said.places:
        raise _without_labels(tree, decoder)
    listing = tree.listing(said.places, "it has no label in any table", said.notes)
    listing.skipped = [*said.skipped, *listing.skipped]
    listing.layout = f"labels in {said.tables}"
    listing.label_column = next(iter(said.columns.values()))
    return listing


def _which_depth(tree: Tree) -> DataError:
    readings = {depth: labels_in(tree.places_at(depth)) for depth in tree.depths}
    fixes = [
        f"For the classes {some(labels, 4)}: --set data.class_depth={depth}\n"
        for depth, labels in sorted(readings.items(), key=lambda each: len(each[1]) < 2)
        if len(labels) > 1 or not is_no_class(labels[0])
    ]
    fix = "".join(fixes[:_MOST_READINGS]) + "Or name the folder that holds the class folders."
    return DataError(f"{str(tree.root)!r} can be read in more than one way.", fix)


def _without_labels(tree: Tree, decoder: Decoder) -> DataError:
    fix = "Put them in a folder for each class, or add a table with a column of file names and one of labels."
    if 0 < (loose := len(tree.top.files)) < tree.top.count and tree.top.is_flat:
        # One class's own folder, with a subfolder whose private name would be sent to everyone as a class.
        counts = f"{loose} files in no class's folder, and only {tree.top.count - loose} in one"
        fix = "Name the folder that holds a folder for each class, or move those files into one."
        return DataError(f"{str(tree.root)!r} has {counts}.", fix)
    if len(tree.top.below) > 1 and all(each.is_flat for each in tree.top.folders):
        fix += f" If {some(tree.top.below, 3)} are classes: --set data.class_depth=1"
    example = f"{'/'.join(tree.samples[-1])!r} is in no class's folder, and no table gives its class"
    return DataError(f"The {decoder.kind} in {str(tree.root)!r} have no labels: {example}.", fix)


def _refuse_boxes(tree: Tree, *, has_classes: bool) -> None:
    """Boxes that lie in class folders, beside their images, are only an extra."""
    stems = {_stem(file) for file in tree.samples}
    folders = {file[:-1] for file in tree.samples} if has_classes else set()
    sidecars = [file for file in tree.others if file and _stem(file) in stems and file[:-1] not in folders]
    for file in sidecars[:_LOOKED_AT] if 2 * len(sidecars) >= len(stems) else ():
        suffix, content = PurePath(file[-1]).suffix.lower(), ends_of(tree.path(file))
        if (suffix == ".txt" and _BOX_LINE.match(content)) or (suffix == ".xml" and b"<bndbox" in content):
            sign = "lists boxes, as in YOLO" if suffix == ".txt" else "is in Pascal VOC's form"
            raise tree.refusal_of_task("object detection", f"{'/'.join(file)!r} {sign}")
    lists = [file for file in tree.others if file and file[-1].lower().endswith(".json")]
    for file in () if has_classes else lists[:_LOOKED_AT]:
        if re.search(rb'"(annotations|bbox|segmentation|shapes|supercategory)"', ends_of(tree.path(file))):
            sign = f"{'/'.join(file)!r} lists annotations, as in COCO"
            raise tree.refusal_of_task("object detection or segmentation", sign)


def _masks_in(tree: Tree) -> list[Parts]:
    """The images that are masks of other images, by the name of their folder or the end of their own."""
    masks = []
    for folder in tree.top.descend():
        stems = {_stem(file) for file in folder.files}
        for file in folder.files:
            if (ending := _MASK_ENDING.search(_stem(file))) and _stem(file)[: ending.start()] in stems:
                masks.append(file)
        for each in folder.folders if len(folder.below) <= _LOOKED_AT else ():
            if not _MASK_WORDS.isdisjoint(words_of(each.name)) and _masks_a_neighbour(tree, each, folder):
                masks += each.samples()
    return masks if 10 * len(masks) >= len(tree.samples) else []


def _masks_a_neighbour(tree: Tree, masks: Folder, parent: Folder) -> bool:
    """Classes such as `mask` and `no_mask` may number their files alike, so the names alone prove nothing."""

    def is_drawn(folder: Folder) -> bool:
        return image_is(tree.path(next(folder.samples())), lambda image: image.getcolors(_MOST_MASK_COLOURS))

    words, own = set(words_of(masks.name)) & _MASK_WORDS, {_common_part(file) for file in masks.samples()}
    return any(
        any(map(is_no_class, words_of(other.name))) or (is_drawn(masks) and not is_drawn(other))
        for other in parent.folders
        if words.isdisjoint(words_of(other.name))
        and 2 * len(own & set(map(_common_part, other.samples()))) >= len(own)
    )


def _common_part(file: Parts) -> str:
    """A mask has its image's number, and often other words."""
    return " ".join(re.findall(r"[0-9]+", _stem(file))) or _MASK_ENDING.sub("", _stem(file))


def _stem(file: Parts) -> str:
    return (file[-1].rpartition(".")[0] or file[-1]).casefold()
