"""Sets of image files: users' own, and the paper's four of 224 pixels in their published layouts."""

import csv
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from ...protocol.errors import DataError
from ...protocol.seeds import derive_bytes
from ..schemas import name_key
from .file_set import FileSet, Search
from .folders import Entry, Listing, children, class_folders, is_folder, split_folders, subfolders
from .images import ImageDecoder
from .source import Skipped
from .text import lines_of

LESIONS = ("BCC", "BKL", "MEL", "NV")

_LESIONS_PER_CLASS = 2000


def _isic(search: Search) -> Listing | None:
    """ISIC 2019: one folder of images, and a table with a column for each diagnosis."""
    truth = search.root / "ISIC_2019_Training_GroundTruth.csv"
    if not truth.is_file():
        return None
    folder = search.root / "ISIC_2019_Training_Input"
    if is_folder(folder / folder.name):
        folder /= folder.name
    entries = []
    for row in _records(truth, "image", *(search.classes or LESIONS)):
        for label in search.classes or LESIONS:
            if row[label].strip().rstrip("0").rstrip(".") == "1":
                entries.append(Entry(str(folder / f"{row['image']}.jpg"), label))
    return _with_test_share(entries, 0.2, search.seed, most=_LESIONS_PER_CLASS)


def _covidx(search: Search) -> Listing | None:
    """COVIDx: train/ and test/ without subfolders, and lists of `PATIENT FILE CLASS SOURCE`."""
    lists = [path for path in children(search.root) if path.match("train*.txt")]
    if not lists:
        return None
    # The lists whose names end in A have the paper's three classes, and those in B only two.
    chosen = max(lists, key=lambda path: (path.stem.endswith("A"), path.name))
    listing = Listing()
    for part, entries in (("train", listing.train), ("test", listing.test)):
        labels = chosen.with_name(chosen.name.replace("train", part, 1))
        for number, line in enumerate(lines_of(labels), 1):
            words = line.split()
            # Some patients' names hold a space, so the file is found by its ending.
            at = next(
                (at for at, word in enumerate(words[:-1]) if Path(word).suffix.lower() in search.suffixes),
                None,
            )
            if at is not None:
                entries.append(Entry(str(search.root / part / words[at]), words[at + 1]))
            elif words:
                listing.skipped.append(Skipped(f"{labels}:{number}", "it names no image and class"))
    return listing


def _imagenet(search: Search) -> Listing:
    """ILSVRC 2012: train/SYNSET/, and val/ either in class folders or labelled by LOC_val_solution.csv."""
    nested = search.root / "ILSVRC" / "Data" / "CLS-LOC"
    root = nested if is_folder(nested) else search.root
    train = split_folders(root)[0]
    classes = search.classes or _some_classes(train, 10, search.seed)
    solution = search.root / "LOC_val_solution.csv"
    validation = root / "val"
    if train is None or not is_folder(validation):
        return class_folders(root, search.suffixes, only=classes)
    # ImageNet's test/ has no labels.
    listing = class_folders(train, search.suffixes, only=classes)
    if subfolders(validation):
        found = class_folders(validation, search.suffixes, only=classes)
        return Listing(listing.train, found.train, listing.skipped + found.skipped)
    if not solution.is_file():
        listing.skipped.append(Skipped(str(validation), f"its labels are missing: add {solution.name}"))
        return listing
    for row in _records(solution, "ImageId", "PredictionString"):
        if (label := row["PredictionString"].partition(" ")[0]) in (classes or ()):
            listing.test.append(Entry(str(validation / f"{row['ImageId']}.JPEG"), label))
    return listing


def _vggface(search: Search) -> Listing:
    """VGGFace2: train/IDENTITY/. Its test/ shows other people, so the test set comes out of train/."""
    classes = search.classes or _some_classes(split_folders(search.root)[0], 20, search.seed)
    found = class_folders(search.root, search.suffixes, only=classes)
    if found.test:
        return found
    listing = _with_test_share(found.train, 0.3, search.seed)
    listing.skipped = [each for each in found.skipped if Path(each.path).parent != search.root]
    return listing


def _records(path: Path, *needed: str) -> list[dict[str, str]]:
    try:
        reader = csv.DictReader(lines_of(path), restval="")
        if missing := [name for name in needed if name not in (reader.fieldnames or ())]:
            raise DataError(f"{path} has no column {missing[0]!r}.", "Use the file as it was published.")
        return list(reader)
    except csv.Error as error:
        raise DataError(f"{path} is damaged: {error}.", "Fetch it again.") from error


def _some_classes(folder: Path | None, count: int, seed: int) -> list[str] | None:
    if folder is None:
        return None
    names = [child.name for child in subfolders(folder)]
    return sorted(names, key=lambda name: derive_bytes(seed, "class", ascii(name_key(name))))[:count]


def _with_test_share(entries: Iterable[Entry], share: float, seed: int, most: int | None = None) -> Listing:
    """Up to `most` files of each class, of which a share is for testing."""
    by_class = defaultdict(list)
    for entry in sorted(entries, key=lambda entry: derive_bytes(seed, ascii(Path(entry.path).name))):
        by_class[entry.label].append(entry)
    listing = Listing()
    for _, members in sorted(by_class.items()):
        tests = round(share * len(members[:most]))
        listing.test += members[:tests]
        listing.train += members[tests:most]
    return listing


IMAGES = FileSet(ImageDecoder, "Put images in a folder for each class, such as DATA/cat/1.jpg.").source
ISIC = FileSet(
    ImageDecoder,
    "From https://challenge.isic-archive.com/data/#2019, put ISIC_2019_Training_GroundTruth.csv and the "
    "unpacked ISIC_2019_Training_Input/ in one folder.",
    _isic,
).source
COVID = FileSet(
    ImageDecoder,
    "Unpack https://www.kaggle.com/andyczhao/covidx-cxr2, and beside train/ and test/ put a pair of lists "
    "such as train_COVIDx8A.txt and test_COVIDx8A.txt from labels/ of https://github.com/lindawangg/COVID-Net.",
    _covidx,
).source
IMAGENET_MINI = FileSet(
    ImageDecoder,
    "Get ILSVRC 2012 from https://image-net.org, and unpack it to train/SYNSET/ and val/ in one folder.",
    _imagenet,
).source
VGGFACE_MINI = FileSet(
    ImageDecoder,
    "Get VGGFace2 (see https://github.com/ox-vgg/vgg_face2), and unpack it to train/IDENTITY/ in a folder.",
    _vggface,
).source
