"""Recognises data sets for object detection and segmentation, which have no class for each image."""

import re
from collections.abc import Iterable
from pathlib import Path, PurePath

from ...core.errors import DataError
from ..file_types import ends_of
from ..image_files import image_is
from ..names import names_no_class, words_of
from .tree import Folder, Parts, Tree

_MASK_WORDS = frozenset(
    {"annotation", "annotations", "groundtruth", "gt", "label", "labels", "mask", "masks", "seg"}
    | {"segmentation", "segmentations", "trimaps", "truth"}
)
_MASK_ENDING = re.compile(r"[ _.-](mask|gt|seg|segmentation|label)(_?[0-9])?$")
_MOST_MASK_COLOURS = 32
_LOOKED_AT = 20
_BOX_LINE = re.compile(rb"\s*\S+(?:[ \t]+-?[0-9.]+(?:e-?[0-9]+)?){4}")
_BOX_COLUMNS = ({"xmin"}, {"x", "min"}, {"bbox"}, {"boxes"}, {"prediction", "string"})


def refusal_of_task(root: Path, task: str, sign: str, fix: str = "") -> DataError:
    return DataError(
        f"{str(root)!r} is laid out for {task}: {sign}.",
        f"The built-in task needs one class for each image. Bring your own with --task. {fix}".strip(),
    )


def task_of_columns(names: Iterable[str]) -> str | None:
    """For a table beside the files."""
    columns = [set(words_of(name)) for name in names]
    if any(words in ({"encoded", "pixels"}, {"rle"}, {"rle", "mask"}, {"segmentation"}) for words in columns):
        return "segmentation"
    is_box = all({word} in columns for word in ("x", "y")) and ({"width"} in columns or {"w"} in columns)
    return "object detection" if is_box or any(words in _BOX_COLUMNS for words in columns) else None


def refuse_boxes(tree: Tree, *, has_classes: bool) -> None:
    """Boxes that lie in class folders, beside their images, are only an extra."""
    stems = {_stem(file) for file in tree.samples}
    folders = {file[:-1] for file in tree.samples} if has_classes else set()
    sidecars = [file for file in tree.others if file and _stem(file) in stems and file[:-1] not in folders]
    for file in sidecars[:_LOOKED_AT] if 2 * len(sidecars) >= len(stems) else ():
        suffix, content = PurePath(file[-1]).suffix.lower(), ends_of(tree.path(file))
        if (suffix == ".txt" and _BOX_LINE.match(content)) or (suffix == ".xml" and b"<bndbox" in content):
            sign = "lists boxes, as in YOLO" if suffix == ".txt" else "is in Pascal VOC's form"
            raise refusal_of_task(tree.root, "object detection", f"{'/'.join(file)!r} {sign}")
    lists = [file for file in tree.others if file and file[-1].lower().endswith(".json")]
    for file in () if has_classes else lists[:_LOOKED_AT]:
        if re.search(rb'"(annotations|bbox|segmentation|shapes|supercategory)"', ends_of(tree.path(file))):
            sign = f"{'/'.join(file)!r} lists annotations, as in COCO"
            raise refusal_of_task(tree.root, "object detection or segmentation", sign)


def masks_in(tree: Tree) -> list[Parts]:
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
        any(map(names_no_class, words_of(other.name))) or (is_drawn(masks) and not is_drawn(other))
        for other in parent.folders
        if words.isdisjoint(words_of(other.name))
        and 2 * len(own & set(map(_common_part, other.samples()))) >= len(own)
    )


def _common_part(file: Parts) -> str:
    """A mask has its image's number, and often other words."""
    return " ".join(re.findall(r"[0-9]+", _stem(file))) or _MASK_ENDING.sub("", _stem(file))


def _stem(file: Parts) -> str:
    return (file[-1].rpartition(".")[0] or file[-1]).casefold()
