"""What `verifi data` shows: what a path holds, and how it would be read."""

import hashlib
import itertools
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import torch

from ..core.config import DataConfig
from ..core.errors import DataError
from ..core.layout import Column
from ..core.record import Record
from .record_hashes import contents_of
from .samples import DatasetSplits, Samples
from .schemas import name_key
from .sources import read_splits
from .sources.audio import AudioDecoder
from .sources.folders import is_folder, walk
from .sources.images import ImageDecoder
from .sources.source import existing_path
from .sources.table import SUFFIXES
from .sources.text import lines_of

# Files that only one published layout has.
_LANDMARKS = {
    "fashion-mnist": ("FashionMNIST/raw",),
    "mnist": ("train-images?idx3-ubyte*", "raw/train-images-idx3-ubyte*", "MNIST/raw"),
    "cifar10": ("cifar-10-batches-*", "test_batch*"),
    "speech-commands": ("testing_list.txt", "speech_commands_v0.02", "SpeechCommands"),
    "spoken-digits": ("recordings/[0-9]_*_*.wav", "[0-9]_*_[0-9]*.wav"),
    "isic": ("ISIC_2019_Training_GroundTruth.csv",),
    "covid": ("train_COVIDx*.txt",),
    "imagenet-mini": ("LOC_val_solution.csv", "ILSVRC2012_devkit_t12*", "ILSVRC2012_img_train*"),
}
_FILES_TO_GUESS_FROM = 5000


class SkippedItem(Record):
    """A file, row or column that was left out, as `verifi data --json` prints it."""

    path: str
    why: str


class Survey(Record):
    """Describes a data set as it would be read, for `verifi data`."""

    kind: str
    source: str
    samples: int
    test_samples: int
    """How many of the samples are in a test set."""
    shape: tuple[int, ...]
    classes: dict[str, int]
    label: str | None
    columns: tuple[Column, ...]
    skipped: tuple[SkippedItem, ...]
    sha256: str
    """Of the decoded samples and their labels, in any order."""


def guess_preset(path: str) -> str:
    """The preset that reads what is at this path."""
    root = existing_path(path)
    if not is_folder(root):
        if root.suffix.lower() in ImageDecoder.suffixes | AudioDecoder.suffixes:
            raise DataError(f"{path!r} is a single sample.", "Name the folder that holds the class folders.")
        return "table"
    for preset, patterns in _LANDMARKS.items():
        if any(next(root.glob(pattern), None) for pattern in patterns):
            is_fashion = preset == "mnist" and "fashion" in root.resolve().name.lower()
            return "fashion-mnist" if is_fashion else preset
    if _is_covidx_from_kaggle(root):
        return "covid"
    suffixes = Counter(file.suffix.lower() for file in itertools.islice(walk(root), _FILES_TO_GUESS_FROM))
    images = sum(suffixes[suffix] for suffix in ImageDecoder.suffixes)
    audio = sum(suffixes[suffix] for suffix in AudioDecoder.suffixes)
    if images or audio:
        return "images" if images >= audio else "audio"
    if any(suffixes[suffix] for suffix in SUFFIXES):
        return "table"
    raise DataError(
        f"{path!r} holds no images, audio files or tables of a known type.",
        "Name a folder that has a folder of files for each class, or a CSV file.",
    )


def _is_covidx_from_kaggle(root: Path) -> bool:
    """Its train.txt has a common name, so it is known by a line: `PATIENT FILE negative SOURCE`."""
    if not (is_folder(root / "train") and (root / "train.txt").is_file()):
        return False
    try:
        words = next(lines_of(root / "train.txt"), "").split()
        return words[-2] in ("negative", "positive") and (root / "train" / words[-3]).is_file()
    except (DataError, IndexError, OSError):
        return False


def survey(data: DataConfig, seed: int = 0) -> Survey:
    splits = read_splits(data, seed)
    parts = [part for part in (splits.train, splits.test) if part is not None]
    schema = splits.schema
    labels = torch.cat([part.labels for part in parts])
    counts = labels.bincount(minlength=len(schema.classes)).tolist() if schema.classes else []
    digests = sorted(digest for part in parts for digest in _digests(splits, part))
    return Survey(
        kind=schema.kind,
        source=data.source,
        samples=len(labels),
        test_samples=len(labels) - len(splits.train),
        shape=schema.shape,
        classes=dict(zip(schema.classes, counts, strict=True)),
        label=schema.label,
        columns=schema.columns,
        skipped=tuple(SkippedItem(path=_valid_unicode(each.path), why=each.why) for each in splits.skipped),
        sha256=hashlib.sha256(b"".join(digests)).hexdigest(),
    )


def _valid_unicode(path: str) -> str:
    return path.encode(errors="backslashreplace").decode()


def _digests(splits: DatasetSplits, samples: Samples) -> Iterator[bytes]:
    names = [name_key(name).encode() + b"\0" for name in splits.schema.classes]
    for rows, labels in zip(samples.rows.split(16), samples.labels.split(16), strict=True):
        for label, record in zip(labels.tolist(), contents_of(samples, rows), strict=True):
            yield hashlib.sha256((names[label] if names else f"{label!r}\0".encode()) + record).digest()
