"""A user's folder as a tree of its samples: which folders are classes, splits, or only enclose them."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from ...core.errors import DataError
from .. import naming
from ..folders import Entry, Listing, type_of, walk
from ..naming import Split
from ..samples import OTHER_TYPE, OUTSIDE, Skipped
from ..schemas import are_among, distinct, name_key

Parts = tuple[str, ...]
"""A path below the folder that the user named."""

MAX_DEPTH = 64


class Place(NamedTuple):
    """Says where a sample belongs."""

    label: str
    split: Split


Places = dict[Parts, Place]
Notes = dict[Parts, str | None]
"""Why each of some files is skipped, or None if it is used."""


def labels_in(places: Places) -> tuple[str, ...]:
    return distinct({place.label for place in places.values()})


def usual_depth(places: Places) -> int:
    """Of the folders that gave these labels."""
    return Counter(file.index(place.label) + 1 for file, place in places.items()).most_common(1)[0][0]


@dataclass(eq=False)
class Folder:
    """Counts the samples in one folder and below it. Folders without any are left out."""

    parts: Parts
    name: str
    files: list[Parts] = field(default_factory=list)
    below: dict[str, "Folder"] = field(default_factory=dict)
    count: int = 0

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
        return replace(self, below=rest, count=self.count - sum(folder.count for folder in left_out))

    def named_as_splits(self) -> dict["Folder", Split]:
        """A name that says more, as `seg_train` does, counts only beside another split and little else."""
        contrasts = naming.splits_by_contrast(self.below)
        splits = {each: naming.split_of(each.name) or contrasts.get(each.name) for each in self.folders}
        named = {each: split for each, split in splits.items() if split}
        weight = 2 * len(named) + any(not each.is_flat for each in named)
        if len(set(named.values())) > 1 and weight > len(self.below):
            return named
        return {folder: split for folder, split in named.items() if naming.is_split_alone(folder.name)}


class Tree:
    """Holds every file below a user's folder, in name order."""

    def __init__(self, root: Path, is_sample: Callable[[Path], bool]) -> None:
        self.root, self.top = root, Folder((), "")
        self.samples, self.others = list[Parts](), list[Parts]()
        for path in walk(root):
            parts, folder = path.parts[len(root.parts) :], self.top
            if not (0 < len(parts) <= MAX_DEPTH and is_sample(path)):
                self.others.append(parts)
                continue
            folder.count += 1
            for depth, name in enumerate(parts[:-1], 1):
                folder = folder.below.setdefault(name, Folder(parts[:depth], name))
                folder.count += 1
            folder.files.append(parts)
            self.samples.append(parts)
        self.depths = range(1, max(map(len, self.samples), default=0))

    def path(self, parts: Parts) -> Path:
        return self.root.joinpath(*parts)

    def refusal_of_task(self, task: str, sign: str, fix: str = "") -> DataError:
        fix = f"The built-in task needs one class for each image. Bring your own with --task. {fix}"
        return DataError(f"{str(self.root)!r} is laid out for {task}: {sign}.", fix.strip())

    def splits(self, but_at_depth: int | None = None) -> dict[Parts, Split | None]:
        """The split of each folder: that of the innermost one on its path that is named as a split."""
        splits: dict[Parts, Split | None] = {(): None}
        for folder in self.top.descend():
            named = {} if len(folder.parts) + 1 == but_at_depth else folder.named_as_splits()
            splits |= {each.parts: named.get(each, splits[folder.parts]) for each in folder.folders}
        return splits

    def places_at(self, depth: int) -> Places:
        """Each file's class is the folder at this depth of its path."""
        splits = self.splits(but_at_depth=depth)
        files = (file for file in self.top.samples() if len(file) > depth)
        return {file: Place(file[depth - 1], splits[file[:-1]] or "train") for file in files}

    def listing(self, places: Places, why_not: str, notes: Notes) -> Listing:
        """Samples without a place are skipped for `why_not`, and other files for their `notes`, if any."""
        listing, splits = Listing(), {place.split for place in places.values()}
        test = next((split for split in naming.HELD_OUT if split in splits), None)
        parts_of_set = {"train": listing.train, test: listing.test}
        unused, used_folders = {}, set()
        for file in self.samples:
            if (place := places.get(file)) and place.split in parts_of_set:
                parts_of_set[place.split].append(Entry(str(self.path(file)), place.label))
                used_folders.add(file[:-1])
            else:
                unused[file] = OUTSIDE if place else why_not
        used_folders = {folder[:depth] for folder in used_folders for depth in range(len(folder) + 1)}
        # A folder of which nothing is used is named once.
        reasons = {
            next(file[:depth] for depth in range(1, len(file) + 1) if file[:depth] not in used_folders): why
            for file, why in unused.items()
        }
        for file in self.others:
            if why := notes.get(file, f"{OTHER_TYPE}: {type_of(self.path(file).name)}"):
                reasons[file] = why
        listing.skipped = [Skipped(str(self.path(parts)), why) for parts, why in reasons.items()]
        return listing


class _TwoReadingsError(Exception):
    """Says that the rules leave open which folders are the classes."""


def class_folders(tree: Tree, known: Collection[str]) -> Places | None:
    """None if there are two readings, and the `known` classes do not choose one."""
    places = None
    with suppress(_TwoReadingsError):
        places = _places_by_rule(tree)
    if known and not (places and are_among(labels_in(places), known)):
        for other in map(tree.places_at, tree.depths):
            if are_among(labels_in(other), known) and 2 * len(other) >= len(tree.samples):
                return other
    return places


def _places_by_rule(tree: Tree) -> Places:
    """Empty if the folders do not label the files."""
    folder = tree.top
    while not (splits := _splits_in(folder)) and len(folder.below) == 1 and _encloses(folder.folders[0]):
        folder = folder.folders[0]
    if not splits:
        return _classes_in(tree.top, "train")
    splits.pop("unlabelled", None)
    found = {split: _classes_in(each, split) for split, each in splits.items()}
    if "train" in found:
        if not (trained := labels_in(found["train"])):
            return {}
        for split in naming.HELD_OUT:
            # Data loaders want a class's folder, so unlabelled files are often put in one such as unknown/.
            if len(labels := labels_in(found.get(split, {}))) == 1 and not are_among(labels, trained):
                del found[split]
    return {file: place for places in found.values() for file, place in places.items()}


def _encloses(folder: Folder) -> bool:
    """A stray image or two may lie in an enclosing folder."""
    return 5 * len(folder.files) <= folder.count


def _splits_in(folder: Folder) -> dict[Split, Folder]:
    named = folder.named_as_splits()
    if len(folder.below) == 1 and len(set(folder.folders[0].named_as_splits().values())) > 1:
        return {}
    if len(named) < len(folder.below):
        # Beside other classes, these are a vehicle and the opposite of invalid.
        classes = [each for each in named if each.is_flat and name_key(each.name) in ("train", "valid")]
        if any(not each.is_flat and split == "train" for each, split in named.items()):
            classes = []
        named = {each: split for each, split in named.items() if each not in classes}
        if classes and any(each.is_flat for each in named):
            raise _TwoReadingsError
    splits = {split: _preferred([each for each in named if named[each] == split]) for split in named.values()}
    rest = folder.without(named)
    if splits and rest.below and "train" not in splits:
        splits["train"] = rest
    elif len(splits) == 1 and _may_be_classes_beside(splits.get("train"), rest):
        raise _TwoReadingsError
    return dict(sorted(splits.items()))


def _preferred(folders: list[Folder]) -> Folder:
    folders = [each for each in folders if not each.is_flat] or folders[:1]
    best, *others = sorted(folders, key=lambda each: naming.preference_of(each.name))
    if others and naming.preference_of(others[0].name) == naming.preference_of(best.name):
        raise _TwoReadingsError
    return best


def _may_be_classes_beside(train: Folder | None, rest: Folder) -> bool:
    if train is None or name_key(train.name) != "train":
        return False
    nested = [each for each in rest.folders if not each.is_flat]
    return len(rest.below) > 1 or any(_inside(each).keys().isdisjoint(_inside(train)) for each in nested)


def _classes_in(folder: Folder, split: Split) -> Places:
    passed = []
    while len(folder.below) == 1 and not folder.is_flat:
        passed.append(folder := folder.folders[0])
        if 2 * len(folder.files) >= folder.count:
            # One class, named by one of the folders on the way.
            names = {name_key(each.name): each.name for each in passed if not naming.is_no_class(each.name)}
            if len(names) > 1:
                raise _TwoReadingsError
            return {file: Place(name, split) for name in names.values() for file in passed[0].samples()}
        if not _encloses(folder):
            raise _TwoReadingsError
    if folder.is_flat:
        return {}
    are_divisions = all(naming.split_of(name) or naming.is_part(name) for name in folder.below)
    if are_divisions and all(map(naming.is_no_class, folder.below)):
        if not all(each.is_flat for each in folder.folders):
            raise _TwoReadingsError
        return {}
    folder = folder.without([each for each in folder.folders if _is_a_copy(each, folder)])
    inner = {part: each for each in folder.folders for part in each.folders}
    has_only_splits = all(naming.is_split_alone(part.name) and part.is_flat for part in inner)
    if has_only_splits and not any(each.files for each in folder.folders):
        places = {
            part: Place(each.name, naming.split_of(part.name) or "train") for part, each in inner.items()
        }
        return {file: place for part, place in places.items() for file in part.samples()}
    if _may_be_classes_below(folder):
        raise _TwoReadingsError
    return {file: Place(each.name, split) for each in folder.folders for file in each.samples()}


def _inside(folder: Folder) -> dict[str, Folder]:
    """The first subfolders that are more than a wrapping, by their names' keys."""
    while len(folder.below) == 1 and not folder.is_flat and not folder.folders[0].is_flat:
        folder = folder.folders[0]
    return {} if folder.is_flat else {name_key(each.name): each for each in folder.folders}


def _is_a_copy(folder: Folder, parent: Folder) -> bool:
    """Some downloads hold the whole set once more, in a folder beside its classes."""
    inside = _inside(folder)
    return len(inside) > 1 and name_key(folder.name) not in inside and are_among(inside, parent.below)


def _may_be_classes_below(folder: Folder) -> bool:
    """Whether subfolders recur in several folders, or one folder looks like a data set of its own."""
    inner = {each: inside for each in folder.folders if (inside := _inside(each))}
    holders = Counter(key for inside in inner.values() for key in inside)
    recurring = sum(inside[key].count for inside in inner.values() for key in inside if holders[key] > 1)
    if len(holders) > 1 and 2 * recurring >= folder.count:
        return True
    branching = sum(len(inside) > 1 for inside in inner.values())
    for each, inside in inner.items():
        splits = [part for part in inside.values() if naming.is_split_alone(part.name)]
        has_splits = len(splits) > 1 or any(not part.is_flat for part in splits)
        is_the_bulk = branching == 1 and 3 * each.count >= 2 * folder.count
        if has_splits or (len(inside) > 1 and (is_the_bulk or naming.is_no_class(each.name))):
            return True
    return False
