"""A user's folder as a tree of its samples, from which its layout is worked out."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from ..file_types import type_of
from ..folders import Entry, Listing, walk
from ..names import HELD_OUT, Split, is_split_alone, split_of, splits_by_contrast
from ..samples import Skipped
from ..schemas import distinct

Parts = tuple[str, ...]
"""A path below the folder that the user named."""

MAX_DEPTH = 64


class Place(NamedTuple):
    """Says where a sample belongs."""

    label: str
    split: Split


Places = dict[Parts, Place]


def labels_in(places: Places) -> tuple[str, ...]:
    return distinct({place.label for place in places.values()})


def usual_depth(places: Places) -> int:
    """Of the folders that gave these labels."""
    return Counter(file.index(place.label) + 1 for file, place in places.items()).most_common(1)[0][0]


@dataclass(eq=False)
class Folder:
    """Counts the samples in one folder and below it. Folders without any are left out."""

    parts: Parts
    files: list[Parts] = field(default_factory=list)
    below: dict[str, "Folder"] = field(default_factory=dict)
    count: int = 0

    @property
    def name(self) -> str:
        return self.parts[-1] if self.parts else ""

    @property
    def folders(self) -> list["Folder"]:
        return list(self.below.values())

    @property
    def is_flat(self) -> bool:
        """Most of its samples lie in no subfolder."""
        return 2 * len(self.files) > self.count

    def descend(self) -> Iterator["Folder"]:
        yield self
        for folder in self.below.values():
            yield from folder.descend()

    def samples(self) -> Iterator[Parts]:
        return (file for folder in self.descend() for file in folder.files)

    def without(self, left_out: Collection["Folder"]) -> "Folder":
        rest = {name: folder for name, folder in self.below.items() if folder not in left_out}
        return Folder(self.parts, self.files, rest, self.count - sum(folder.count for folder in left_out))

    def named_as_splits(self) -> dict["Folder", Split]:
        """A name that says more, as `seg_train` does, counts only beside another split and little else."""
        contrasts = splits_by_contrast(self.below)
        named = {
            each: split for each in self.folders if (split := split_of(each.name) or contrasts.get(each.name))
        }
        weight = 2 * len(named) + any(not each.is_flat for each in named)
        if len(set(named.values())) > 1 and weight > len(self.below):
            return named
        return {folder: split for folder, split in named.items() if is_split_alone(folder.name)}


@dataclass
class Tree:
    """Holds every file below a user's folder, in name order."""

    root: Path
    top: Folder = field(default_factory=lambda: Folder(()))
    samples: list[Parts] = field(default_factory=list)
    others: list[Parts] = field(default_factory=list)

    @classmethod
    def of(cls, root: Path, is_sample: Callable[[Path], bool]) -> Self:
        tree = cls(root)
        for path in walk(root):
            parts = path.parts[len(root.parts) :]
            if parts and len(parts) <= MAX_DEPTH and is_sample(path):
                tree._add(parts)
            else:
                tree.others.append(parts)
        return tree

    def _add(self, parts: Parts) -> None:
        self.samples.append(parts)
        folder = self.top
        folder.count += 1
        for depth, name in enumerate(parts[:-1], 1):
            if name not in folder.below:
                folder.below[name] = Folder(parts[:depth])
            folder = folder.below[name]
            folder.count += 1
        folder.files.append(parts)

    def path(self, parts: Parts) -> Path:
        return self.root.joinpath(*parts)

    def splits(self, but_at_depth: int | None = None) -> dict[Parts, Split | None]:
        """The split of each folder: that of the innermost one on its path that is named as a split."""
        splits: dict[Parts, Split | None] = {(): None}
        for folder in self.top.descend():
            named = {} if len(folder.parts) + 1 == but_at_depth else folder.named_as_splits()
            splits |= {each.parts: named.get(each, splits[folder.parts]) for each in folder.folders}
        return splits

    def listing(self, places: Places, why_not: str, notes: Mapping[Parts, str | None]) -> Listing:
        """Samples without a place are skipped for `why_not`, and other files for their `notes`, if any."""
        listing, splits = Listing(), {place.split for place in places.values()}
        test = next((split for split in HELD_OUT if split in splits), None)
        parts_of_set = {"train": listing.train, test: listing.test}
        unused, used_folders = {}, set()
        for file in self.samples:
            if (place := places.get(file)) and place.split in parts_of_set:
                parts_of_set[place.split].append(Entry(str(self.path(file)), place.label))
                used_folders.add(file[:-1])
            else:
                unused[file] = "it is outside the training and test sets" if place else why_not
        used_folders = {folder[:depth] for folder in used_folders for depth in range(len(folder) + 1)}
        # A folder of which nothing is used is named once.
        reasons = {
            next(file[:depth] for depth in range(1, len(file) + 1) if file[:depth] not in used_folders): why
            for file, why in unused.items()
        }
        for file in self.others:
            of_type = f"files of its type are not read here: {type_of(self.path(file).name)}"
            if why := notes.get(file, of_type):
                reasons[file] = why
        listing.skipped = [Skipped(str(self.path(parts)), why) for parts, why in reasons.items()]
        return listing
