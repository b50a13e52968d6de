"""Sets of image files: users' own, and the paper's four of 224 pixels in their published layouts."""

import csv
import logging
import os
from collections import defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path

from ..core.errors import DataError
from ..core.seeds import derive_bytes
from .file_set import FileSet, Search
from .file_types import lines_of
from .folders import Entry, Listing, children, class_folders, is_folder, split_folders, subfolders
from .images import ImageDecoder
from .samples import Skipped
from .schemas import name_key, some

log = logging.getLogger("verifi.data")

LESIONS = ("BCC", "BKL", "MEL", "NV")

_LESIONS_PER_CLASS = 2000
_IMAGENET_CLASSES = 10
_COVIDX_ADVICE = (
    "Unpack version 5 of https://www.kaggle.com/datasets/andyczhao/covidx-cxr2, and beside train/ and test/ "
    "put train_COVIDx9A.txt and test_COVIDx9A.txt from labels/ of https://github.com/lindawangg/COVID-Net."
)

DEVKIT = "ILSVRC2012_devkit_t12"

_UNPACK_AGAIN = f"Unpack {DEVKIT}.tar.gz again."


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
    return _with_test_fraction(entries, 0.2, search.seed, most=_LESIONS_PER_CLASS)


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
            found = (at for at, word in enumerate(words[:-1]) if Path(word).suffix.lower() in search.suffixes)
            if (at := next(found, None)) is not None:
                entries.append(Entry(str(search.root / part / words[at]), words[at + 1]))
            elif words:
                listing.skipped.append(Skipped(f"{labels}:{number}", "it names no image and class"))
    _warn_of_other_covidx(listing, chosen)
    return listing


def _warn_of_other_covidx(listing: Listing, chosen: Path) -> None:
    """Kaggle's latest version is the default download, and the three-class lists were made for older ones."""
    entries = listing.train + listing.test
    # Unlike `Path.exists`, this is false for a name that cannot be a file's.
    if absent := sum(not os.path.exists(entry.path) for entry in entries):  # noqa: PTH110
        log.warning(
            "Of the %d images that %s and its test list name, %d are missing. The download may be of "
            "another version. %s",
            len(entries),
            chosen.name,
            absent,
            _COVIDX_ADVICE,
        )
    elif {entry.label for entry in entries} == {"negative", "positive"}:
        log.warning(
            "%s has two classes, where the paper has three. For those: %s", chosen.name, _COVIDX_ADVICE
        )


def _imagenet(search: Search) -> Listing:
    """ILSVRC 2012, from image-net.org or Kaggle. Its test/ has no labels, so val/ is the test set."""
    nested = search.root / "ILSVRC" / "Data" / "CLS-LOC"
    root = nested if is_folder(nested) else search.root
    # Many tools unpack an archive into a folder of its own name.
    as_unpacked, validation = root / "ILSVRC2012_img_train", root / "ILSVRC2012_img_val"
    validation = validation if is_folder(validation) else root / "val"
    train = as_unpacked if is_folder(as_unpacked) else split_folders(root)[0]
    classes = search.classes or _some_classes(train, _IMAGENET_CLASSES, search.seed)
    spare = _spare_archives(as_unpacked if train == as_unpacked else root / "train", search)
    if train is None or not is_folder(validation):
        listing = class_folders(as_unpacked if train == as_unpacked else root, search.suffixes, only=classes)
    else:
        found = class_folders(train, search.suffixes, only=classes)
        test = _imagenet_validation(validation, classes or (), search)
        listing = Listing(found.train, test.train, found.skipped + test.skipped)
    listing.skipped = [each for each in listing.skipped if each.path not in spare]
    return listing


def _spare_archives(train: Path, search: Search) -> set[str]:
    """The training archive holds one more for each class. These are unpacked already, or not wanted."""
    archives = {path.stem: path for path in train.glob("n[0-9]*.tar")}
    if archives and not subfolders(train):
        wanted = search.classes or _sampled(archives, _IMAGENET_CLASSES, search.seed)
        raise DataError(
            f"{str(train)!r} holds an archive for each class, and none is unpacked.",
            f"Unpack each of these into a folder of its own name there: {some(sorted(wanted), 20)}.",
        )
    packed = {name for name in search.classes or () if not is_folder(train / name)}
    return {str(path) for name, path in archives.items() if name not in packed}


def _imagenet_validation(folder: Path, classes: Collection[str], search: Search) -> Listing:
    """In class folders, or labelled by Kaggle's table or by the publisher's kit."""
    if subfolders(folder):
        return class_folders(folder, search.suffixes, only=classes)
    solution, labels = search.root / "LOC_val_solution.csv", None
    if solution.is_file():
        rows = _records(solution, "ImageId", "PredictionString")
        labels = {row["ImageId"]: row["PredictionString"].partition(" ")[0] for row in rows}
    elif (labels := _devkit_labels(search.root)) is None:
        why = f"its labels are missing: unpack {DEVKIT}.tar.gz in the set's folder, or add {solution.name}"
        return Listing(skipped=[Skipped(str(folder), why)])
    wanted = {image: label for image, label in labels.items() if label in classes}
    return Listing([Entry(str(folder / f"{image}.JPEG"), label) for image, label in wanted.items()])


def _devkit_labels(root: Path) -> dict[str, str] | None:
    """Each validation image's synset by its file's stem, from ILSVRC 2012's development kit if it is here."""
    places = (root / DEVKIT / "data", root / DEVKIT / DEVKIT / "data")
    folder = next((place for place in places if place.is_dir()), None)
    if folder is None:
        return None
    synsets, truth = _synsets(folder / "meta.mat"), folder / "ILSVRC2012_validation_ground_truth.txt"
    labels = {}
    for number, word in enumerate((word for line in lines_of(truth) for word in line.split()), 1):
        if word not in synsets:
            raise DataError(f"{str(truth)!r} names a class {word[:20]!r} that meta.mat lacks.", _UNPACK_AGAIN)
        labels[f"ILSVRC2012_val_{number:08}"] = synsets[word]
    return labels


def _synsets(path: Path) -> dict[str, str]:
    """The kit numbers its classes in an order of its own, which is not that of their folders."""
    from scipy.io import loadmat

    try:
        with path.open("rb") as file:
            rows = loadmat(file, squeeze_me=True)["synsets"]
        return {str(int(row["ILSVRC2012_ID"])): str(row["WNID"]) for row in rows}
    # SciPy raises many kinds of error for a damaged file.
    except Exception as error:
        raise DataError(f"{str(path)!r} is missing or damaged.", _UNPACK_AGAIN) from error


def _vggface(search: Search) -> Listing:
    """VGGFace2: train/IDENTITY/. Its test/ shows other people, so the test set comes out of train/."""
    classes = search.classes or _some_classes(split_folders(search.root)[0], 20, search.seed)
    found = class_folders(search.root, search.suffixes, only=classes)
    if found.test:
        return found
    listing = _with_test_fraction(found.train, 0.3, search.seed)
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
    return None if folder is None else _sampled((child.name for child in subfolders(folder)), count, seed)


def _sampled(names: Iterable[str], count: int, seed: int) -> list[str]:
    return sorted(names, key=lambda name: derive_bytes(seed, "class", ascii(name_key(name))))[:count]


def _with_test_fraction(
    entries: Iterable[Entry], fraction: float, seed: int, most: int | None = None
) -> Listing:
    """Up to `most` files of each class, of which a fraction is for testing."""
    by_class = defaultdict(list)
    for entry in sorted(entries, key=lambda entry: derive_bytes(seed, ascii(Path(entry.path).name))):
        by_class[entry.label].append(entry)
    listing = Listing()
    for _, members in sorted(by_class.items()):
        tests = round(fraction * len(members[:most]))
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
COVID = FileSet(ImageDecoder, _COVIDX_ADVICE, _covidx).source
IMAGENET_MINI = FileSet(
    ImageDecoder,
    "From https://image-net.org/challenges/LSVRC/2012/2012-downloads.php, unpack ILSVRC2012_img_train.tar to "
    "train/ and each class's archive in it to train/SYNSET/, ILSVRC2012_img_val.tar to val/, and "
    f"{DEVKIT}.tar.gz beside them.",
    _imagenet,
).source
VGGFACE_MINI = FileSet(
    ImageDecoder,
    "Get VGGFace2 (see https://github.com/ox-vgg/vgg_face2), and unpack it to train/IDENTITY/ in a folder.",
    _vggface,
).source
