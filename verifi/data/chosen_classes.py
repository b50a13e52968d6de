"""Lists a few classes of a published set that has thousands, without looking into the others."""

from collections.abc import Collection
from pathlib import Path

from .folders import Entry, Listing, check_count, children, class_name, is_folder, subfolders, walk
from .names import HELD_OUT, is_split_alone, preference_of, split_of
from .samples import Skipped
from .schemas import name_key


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
                        listing.skipped.append(Skipped(str(path), "files of its type are not read here"))
                check_count(len(entries), root)
    if (split := parts[0] or parts[1]) and split != root and is_split_alone(split.name):
        unused = [str(child) for child in children(split.parent) if child not in parts]
        listing.skipped += [Skipped(path, "it is outside the training and test sets") for path in unused]
    return listing
