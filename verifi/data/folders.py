"""Lists what folders hold. Of a published set with thousands of classes, only the chosen are looked into."""

import os
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..core.errors import DataError
from .names import HELD_OUT, is_split_alone, preference_of, split_of
from .samples import OTHER_TYPE, OUTSIDE, Skipped
from .schemas import name_key

MAX_FILES = 4_000_000

_LITTER = {"thumbs.db", "ehthumbs.db", "desktop.ini", "__macosx", "__pycache__", "@eadir", "icon\r"}


class Entry(NamedTuple):
    """One sample's file, with the name of its class."""

    path: str
    label: str
    speaker: str | None = None


@dataclass
class Listing:
    """The files that were found for a data set, before any is decoded."""

    train: list[Entry] = field(default_factory=list)
    test: list[Entry] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    layout: str = "as published"
    label_column: str | None = None
    warnings: list[str] = field(default_factory=list)


def children(folder: Path) -> list[Path]:
    """What a folder holds in name order, without what operating systems and editors leave behind."""
    try:
        names = [child.name for child in folder.iterdir()]
    except OSError as error:
        cause = f"Cannot list {str(folder)!r}: {error.strerror}."
        raise DataError(cause, "Name a folder that you can read.") from error
    kept = [name for name in names if not name.startswith(".") and name.lower() not in _LITTER]
    return [folder / name for name in sorted(kept, key=lambda name: (name_key(name), name))]


def is_folder(path: Path) -> bool:
    # Unlike `Path.is_dir`, this is false for a path that may not be looked at.
    return os.path.isdir(path)  # noqa: PTH112


def subfolders(folder: Path) -> list[Path]:
    return [child for child in children(folder) if is_folder(child)]


def walk(folder: Path) -> Iterator[Path]:
    """Every file below a folder. Links are followed, unless they lead back up or to a neighbour."""
    waiting: list[tuple[Path, tuple[Path, ...]]] = [(folder, ())]
    count = 0
    while waiting:
        path, above = waiting.pop()
        count += 1
        _check_count(count, folder)
        if not is_folder(path):
            yield path
        elif not _repeats(path, real := path.resolve(), above):
            way = (*above, real)
            waiting.extend((child, way) for child in reversed(children(path)))


def _repeats(path: Path, real: Path, above: tuple[Path, ...]) -> bool:
    if not (above and path.is_symlink()):
        return False
    parent = above[-1]
    is_listed_too = real.is_relative_to(parent) and "/." not in f"/{real.relative_to(parent).as_posix()}"
    return any(each.is_relative_to(real) for each in above) or (is_listed_too and not split_of(path.name))


def _check_count(files: int, folder: Path) -> None:
    if files > MAX_FILES:
        raise DataError(f"{str(folder)!r} holds over {MAX_FILES:,} files, the limit.", "Use a part of it.")


def class_name(folder: Path) -> str:
    if any(0xD800 <= ord(character) <= 0xDFFF for character in folder.name):
        raise DataError(f"The name of the folder {str(folder)!r} is not valid Unicode.", "Rename it.")
    return folder.name


def split_folders(root: Path) -> tuple[Path | None, Path | None]:
    """The folders of the training and the test set. Without any, all is for training."""
    folders = sorted(subfolders(root), key=lambda folder: preference_of(folder.name))
    splits = {split_of(folder.name): folder for folder in reversed(folders) if is_split_alone(folder.name)}
    train, test = splits.get("train"), next((splits[each] for each in HELD_OUT if each in splits), None)
    if any(part and subfolders(part) for part in (train, test)) or (splits and len(splits) == len(folders)):
        return train, test
    if len(folders) == 1 and (inner := subfolders(folders[0])):
        is_doubled = folders[0].name == root.resolve().name
        if is_doubled or any(is_split_alone(folder.name) for folder in inner):
            return split_folders(folders[0])
    return root, None


def class_folders(root: Path, suffixes: Collection[str], only: Collection[str] | None) -> Listing:
    """The files under the folders of `only` these classes, or else of all."""
    listing = Listing()
    wanted = None if only is None else {name_key(name) for name in only}
    parts = split_folders(root)
    for part, entries in zip(parts, (listing.train, listing.test), strict=True):
        for child in children(part) if part else ():
            if not is_folder(child):
                listing.skipped.append(Skipped(str(child), "it is in no class's folder"))
            elif wanted is None or name_key(child.name) in wanted:
                for path in walk(child):
                    if path.suffix.lower() in suffixes:
                        entries.append(Entry(str(path), class_name(child)))
                    else:
                        listing.skipped.append(Skipped(str(path), OTHER_TYPE))
                _check_count(len(entries), root)
    if (split := parts[0] or parts[1]) and split != root and is_split_alone(split.name):
        unused = [str(child) for child in children(split.parent) if child not in parts]
        listing.skipped += [Skipped(path, OUTSIDE) for path in unused]
    return listing
