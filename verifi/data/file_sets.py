"""Data sets with one file for each sample: users' own, and the published ones in their own layouts."""

import csv
import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Set
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from ..core.config import DataConfig
from ..core.errors import DataError
from ..core.layout import Schema
from ..core.seeds import derive_bytes
from .account import log
from .audio import AudioDecoder
from .cache import DecodedFiles, Decoder, cached_copies, decoded, root_of
from .folders import IMAGE_SUFFIXES, MAX_FILES, Entry, Listing, children, class_name, is_folder, walk
from .images import ImageDecoder
from .layouts.choice import list_folder
from .naming import HELD_OUT, is_split_alone, preference_of, split_of
from .samples import OTHER_TYPE, OUTSIDE, DatasetSplits, Samples, Skipped
from .schemas import choose_classes, class_numbers, name_key, some
from .source import Source, check_limit, refused_as, sample_rows
from .tables.files import lines_of

LESIONS = ("BCC", "BKL", "MEL", "NV")
COMMANDS = ("yes", "no", "up", "down", "left", "right", "on", "off", "stop", "go")
DEVKIT = "ILSVRC2012_devkit_t12"

_LESIONS_PER_CLASS = 2000
_IMAGENET_CLASSES = 10
_TEST_TAKES = 5
_COMMANDS_DOWNLOAD = "torchaudio.datasets:SPEECHCOMMANDS"
_COMMANDS_ADVICE = "Unpack http://download.tensorflow.org/data/speech_commands_v0.02.tar.gz into a folder."
_DIGITS_ADVICE = "Clone https://github.com/Jakobovski/free-spoken-digit-dataset, which holds recordings/."
_VGGFACE_ADVICE = "Get VGGFace2 (see https://github.com/ox-vgg/vgg_face2), and unpack it to train/IDENTITY/."
_ISIC_ADVICE = (
    "From https://challenge.isic-archive.com/data/#2019, put ISIC_2019_Training_GroundTruth.csv and the "
    "unpacked ISIC_2019_Training_Input/ in one folder."
)
_IMAGENET_ADVICE = (
    "From https://image-net.org/challenges/LSVRC/2012/2012-downloads.php, unpack ILSVRC2012_img_train.tar to "
    "train/ and each class's archive in it to train/SYNSET/, ILSVRC2012_img_val.tar to val/, and "
    f"{DEVKIT}.tar.gz beside them."
)
_COVIDX_ADVICE = (
    "Unpack version 5 of https://www.kaggle.com/datasets/andyczhao/covidx-cxr2, and beside train/ and test/ "
    "put train_COVIDx9A.txt and test_COVIDx9A.txt from labels/ of https://github.com/lindawangg/COVID-Net."
)


Known = tuple[str, ...] | None
"""The federation's classes, if it has any yet. Of a published set, only these are looked into."""


def file_set(
    decoder_of: Callable[[DataConfig], Decoder],
    advice: str,
    layout: Callable[[Path, Known, int], Listing | None] = lambda root, known, seed: None,
    download: str | None = None,
) -> Source:
    """`advice` says where to get the data. If it is not in its published `layout`, another is worked out."""

    def read(data: DataConfig, seed: int, schema: Schema | None) -> DatasetSplits:
        root, decoder = root_of(data, advice, download), decoder_of(data)
        known = schema.classes if schema else data.classes
        listing = layout(root, known, seed)
        try:
            listing = listing or list_folder(root, decoder, data, known or ())
        except DataError as error:
            if data.source in ("images", "audio"):
                raise
            raise DataError(error.cause, f"{advice}\n{error.fix}") from error
        entries = listing.train + listing.test
        decoder, warnings = decoder.scaled_for([each.path for each in entries], root)
        train, train_files, unreadable = _decode_part(listing.train, decoder, root, "train", data.limit, seed)
        test, test_files, more = _decode_part(listing.test, decoder, root, "test", data.test_limit, seed)
        skipped = (*unreadable, *more, *listing.skipped)
        if not train and not test:
            example = f" {skipped[0].path!r} was skipped: {skipped[0].why}." if skipped else ""
            raise DataError(f"Found no usable {decoder.kind} in {str(root)!r}.{example}", advice)

        # A limit may leave a class without samples, but must not change the model's outputs.
        bad = {each.path for each in unreadable + more}
        classes = choose_classes({entry.label for entry in entries if entry.path not in bad}, data, schema)

        def samples(files: DecodedFiles, readable: dict[int, Entry]) -> Samples:
            labels = class_numbers([entry.label for entry in readable.values()], classes)
            return Samples(files, torch.tensor(list(readable)).long(), torch.tensor(labels).long())

        speakers = [entry.speaker or "" for entry in train.values()]
        return DatasetSplits(
            Schema(kind=decoder.kind, shape=decoder.shape, classes=classes, value_range=decoder.value_range),
            samples(train_files, train),
            samples(test_files, test) if test else None,
            torch.tensor(np.unique(speakers, return_inverse=True)[1]) if speakers and all(speakers) else None,
            skipped,
            tuple(each.path for each in (train_files, test_files) if each.path),
            listing.layout,
            listing.label_column,
            (*listing.warnings, *warnings),
        )

    return Source(read, download is None, partial(cached_copies, decoder_of))


def _decode_part(
    listed: list[Entry], decoder: Decoder, root: Path, part: str, limit: int | None, seed: int
) -> tuple[dict[int, Entry], DecodedFiles, list[Skipped]]:
    """Of the files that a limit keeps: the readable ones by their rows, all decoded, and the unreadable."""
    chosen = [listed[row] for row in sample_rows(len(listed), limit, seed, part)]
    sampling = (limit, seed) if len(chosen) < len(listed) else None
    files = decoded([entry.path for entry in chosen], decoder, root, f"{part} {sampling}")
    readable = {row: entry for row, entry in enumerate(chosen) if row not in files.failures}
    return readable, files, [Skipped(chosen[row].path, why) for row, why in files.failures.items()]


def _isic(root: Path, known: Known, seed: int) -> Listing | None:
    """ISIC 2019: one folder of images, and a table with a column for each diagnosis."""
    if not (truth := root / "ISIC_2019_Training_GroundTruth.csv").is_file():
        return None
    folder = root / "ISIC_2019_Training_Input"
    folder, entries = _first_folder(folder / folder.name) or folder, []
    for row in _records(truth, "image", *(known or LESIONS)):
        marked = [label for label in known or LESIONS if row[label].strip().rstrip("0").rstrip(".") == "1"]
        entries += [Entry(str(folder / f"{row['image']}.jpg"), label) for label in marked]
    return _with_test_fraction(entries, 0.2, seed, most=_LESIONS_PER_CLASS)


def _covidx(root: Path, known: Known, seed: int) -> Listing | None:
    """COVIDx: train/ and test/ without subfolders, and lists of `PATIENT FILE CLASS SOURCE`."""
    if not (lists := [path for path in children(root) if path.match("train*.txt")]):
        return None
    # The lists whose names end in A have the paper's three classes, and those in B only two.
    chosen = max(lists, key=lambda path: (path.stem.endswith("A"), path.name))
    listing = Listing()
    for part, entries in (("train", listing.train), ("test", listing.test)):
        labels = chosen.with_name(chosen.name.replace("train", part, 1))
        for number, line in enumerate(lines_of(labels), 1):
            words = line.split()
            # Some patients' names hold a space, so the file is found by its ending.
            found = (at for at, word in enumerate(words[:-1]) if Path(word).suffix.lower() in IMAGE_SUFFIXES)
            if (at := next(found, None)) is not None:
                entries.append(Entry(str(root / part / words[at]), words[at + 1]))
            elif words:
                listing.skipped.append(Skipped(f"{labels}:{number}", "it names no image and class"))
    # Kaggle's latest version is the default download, and the three-class lists were made for older ones.
    entries = listing.train + listing.test
    # Unlike `Path.exists`, this is false for a name that cannot be a file's.
    if absent := sum(not os.path.exists(entry.path) for entry in entries):  # noqa: PTH110
        lack = f"Of the {len(entries)} images that {chosen.name} and its test list name, {absent} are missing"
        log.warning("%s. The download may be of another version. %s", lack, _COVIDX_ADVICE)
    elif {entry.label for entry in entries} == {"negative", "positive"}:
        log.warning("%s has two classes, where the paper has three. %s", chosen.name, _COVIDX_ADVICE)
    return listing


def _imagenet(top: Path, known: Known, seed: int) -> Listing:
    """ILSVRC 2012, from image-net.org or Kaggle. Its test/ has no labels, so val/ is the test set."""
    root = _first_folder(top / "ILSVRC" / "Data" / "CLS-LOC") or top
    # Many tools unpack an archive into a folder of its own name.
    as_unpacked = _first_folder(root / "ILSVRC2012_img_train")
    validation = _first_folder(root / "ILSVRC2012_img_val", root / "val")
    train = as_unpacked or _split_folders(root)[0]
    classes = known or (_sampled(_subfolders(train), _IMAGENET_CLASSES, seed) if train else None)
    spare = _spare_archives(as_unpacked or root / "train", known, seed)
    if train and validation:
        found, test = _class_folders(train, classes), _imagenet_validation(top, validation, classes or ())
        listing = Listing(found.train, test.train, found.skipped + test.skipped)
    else:
        listing = _class_folders(as_unpacked or root, classes)
    return replace(listing, skipped=[each for each in listing.skipped if each.path not in spare])


def _spare_archives(train: Path, known: Known, seed: int) -> set[str]:
    """The training archive holds one more for each class. These are unpacked already, or not wanted."""
    archives = {path.with_suffix(""): path for path in train.glob("n[0-9]*.tar")}
    if archives and not _subfolders(train):
        wanted = some(sorted(known or _sampled(archives, _IMAGENET_CLASSES, seed)), 20)
        fix = f"Unpack each of these into a folder of its own name there: {wanted}."
        raise DataError(f"{str(train)!r} holds an archive for each class, and none is unpacked.", fix)
    return {str(path) for to, path in archives.items() if is_folder(to) or to.name not in (known or ())}


def _imagenet_validation(top: Path, folder: Path, classes: Collection[str]) -> Listing:
    """In class folders, or labelled by Kaggle's table or by the publisher's kit."""
    if _subfolders(folder):
        return _class_folders(folder, classes)
    if (solution := top / "LOC_val_solution.csv").is_file():
        rows = _records(solution, "ImageId", "PredictionString")
        labels = {row["ImageId"]: row["PredictionString"].partition(" ")[0] for row in rows}
    elif kit := _first_folder(top / DEVKIT / "data", top / DEVKIT / DEVKIT / "data"):
        labels = _devkit_labels(kit)
    else:
        why = f"its labels are missing: unpack {DEVKIT}.tar.gz in the set's folder, or add {solution.name}"
        return Listing(skipped=[Skipped(str(folder), why)])
    wanted = {image: label for image, label in labels.items() if label in classes}
    return Listing([Entry(str(folder / f"{image}.JPEG"), label) for image, label in wanted.items()])


def _devkit_labels(kit: Path) -> dict[str, str]:
    """Each validation image's synset by its file's stem. The kit numbers its classes in its own order."""
    from scipy.io import loadmat

    meta, truth = kit / "meta.mat", kit / "ILSVRC2012_validation_ground_truth.txt"
    fix = f"Unpack {DEVKIT}.tar.gz again."
    # SciPy raises many kinds of error for a damaged file.
    with refused_as(f"{str(meta)!r} is missing or damaged", fix, Exception), meta.open("rb") as file:
        rows = loadmat(file, squeeze_me=True)["synsets"]
        synsets = {str(int(row["ILSVRC2012_ID"])): str(row["WNID"]) for row in rows}
    words = [word for line in lines_of(truth) for word in line.split()]
    if unknown := [word for word in words if word not in synsets]:
        raise DataError(f"{str(truth)!r} names a class {some(unknown, 1)} that meta.mat lacks.", fix)
    return {f"ILSVRC2012_val_{number:08}": synsets[word] for number, word in enumerate(words, 1)}


def _vggface(root: Path, known: Known, seed: int) -> Listing:
    """VGGFace2: train/IDENTITY/. Its test/ shows other people, so the test set comes out of train/."""
    train = _split_folders(root)[0]
    found = _class_folders(root, known or (_sampled(_subfolders(train), 20, seed) if train else None))
    if found.test:
        return found
    skipped = [each for each in found.skipped if Path(each.path).parent != root]
    return replace(_with_test_fraction(found.train, 0.3, seed), skipped=skipped)


def _speech_commands(top: Path, known: Known, seed: int) -> Listing | None:
    """WORD/SPEAKER_nohash_N.wav, of which those in neither of two lists are for training."""
    places = (top, top / "speech_commands_v0.02", top / "SpeechCommands" / "speech_commands_v0.02")
    if not (root := next((place for place in places if (place / "testing_list.txt").is_file()), None)):
        return None
    tests, validation = set(map(str.strip, lines_of(root / "testing_list.txt"))), set()
    if (validation_list := root / "validation_list.txt").is_file():
        validation = set(map(str.strip, lines_of(validation_list)))
    else:
        log.warning("%r is missing, so any validation clips are trained on.", str(validation_list))
    listing = Listing()
    for path, word, _ in _class_folders(root, known or COMMANDS, AudioDecoder.suffixes).train:
        name = Path(path).name
        if (is_test := f"{word}/{name}" in tests) or f"{word}/{name}" not in validation:
            part = listing.test if is_test else listing.train
            part.append(Entry(path, word, speaker=name.partition("_nohash_")[0]))
    return listing


def _spoken_digits(root: Path, known: Known, seed: int) -> Listing | None:
    """recordings/DIGIT_SPEAKER_TAKE.wav, of which the first five takes are the test set."""
    listing = Listing()
    for path in children(_first_folder(root / "recordings") or root):
        name = re.fullmatch("([0-9])_(.+)_([0-9]+)", path.stem)
        if name and path.suffix.lower() in AudioDecoder.suffixes:
            part = listing.test if int(name[3]) < _TEST_TAKES else listing.train
            part.append(Entry(str(path), name[1], name[2]))
        else:
            listing.skipped.append(Skipped(str(path), "it is not named DIGIT_SPEAKER_TAKE.wav"))
    return listing if listing.train or listing.test else None


def _subfolders(folder: Path) -> list[Path]:
    return [child for child in children(folder) if is_folder(child)]


def _split_folders(root: Path) -> tuple[Path | None, Path | None]:
    """The folders of the training and the test set. Without any, all is for training."""
    folders = sorted(_subfolders(root), key=lambda folder: preference_of(folder.name))
    splits = {split_of(folder.name): folder for folder in reversed(folders) if is_split_alone(folder.name)}
    train, test = splits.get("train"), next((splits[each] for each in HELD_OUT if each in splits), None)
    if any(part and _subfolders(part) for part in (train, test)) or (splits and len(splits) == len(folders)):
        return train, test
    if len(folders) == 1 and (inner := _subfolders(folders[0])):
        is_doubled = folders[0].name == root.resolve().name
        if is_doubled or any(is_split_alone(folder.name) for folder in inner):
            return _split_folders(folders[0])
    return root, None


def _class_folders(root: Path, only: Collection[str] | None, suffixes: Set[str] = IMAGE_SUFFIXES) -> Listing:
    """The files under the folders of `only` these classes, or else of all."""
    listing = Listing()
    wanted = None if only is None else {name_key(name) for name in only}
    parts = _split_folders(root)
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
                check_limit(root, len(entries), MAX_FILES, "files")
    if (split := parts[0] or parts[1]) and split != root and is_split_alone(split.name):
        unused = [str(child) for child in children(split.parent) if child not in parts]
        listing.skipped += [Skipped(path, OUTSIDE) for path in unused]
    return listing


def _records(path: Path, *needed: str) -> list[dict[str, str]]:
    with refused_as(f"{path} is damaged", "Fetch it again.", csv.Error):
        reader = csv.DictReader(lines_of(path), restval="")
        if missing := [name for name in needed if name not in (reader.fieldnames or ())]:
            raise DataError(f"{path} has no column {missing[0]!r}.", "Use the file as it was published.")
        return list(reader)


def _first_folder(*places: Path) -> Path | None:
    return next(filter(is_folder, places), None)


def _sampled(folders: Iterable[Path], count: int, seed: int) -> list[str]:
    names = [folder.name for folder in folders]
    return sorted(names, key=lambda name: derive_bytes(seed, "class", ascii(name_key(name))))[:count]


def _with_test_fraction(entries: list[Entry], fraction: float, seed: int, most: int | None = None) -> Listing:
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


IMAGES = file_set(ImageDecoder.of, "Put images in a folder for each class, such as DATA/cat/1.jpg.")
AUDIO = file_set(AudioDecoder.of, "Put audio files in a folder for each class, such as DATA/yes/1.wav.")
ISIC = file_set(ImageDecoder.of, _ISIC_ADVICE, _isic)
COVID = file_set(ImageDecoder.of, _COVIDX_ADVICE, _covidx)
IMAGENET_MINI = file_set(ImageDecoder.of, _IMAGENET_ADVICE, _imagenet)
VGGFACE_MINI = file_set(ImageDecoder.of, _VGGFACE_ADVICE, _vggface)
SPEECH_COMMANDS = file_set(AudioDecoder.of, _COMMANDS_ADVICE, _speech_commands, _COMMANDS_DOWNLOAD)
SPOKEN_DIGITS = file_set(AudioDecoder.of, _DIGITS_ADVICE, _spoken_digits)
