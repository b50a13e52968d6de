"""What `verifi data` shows: what a path holds, and how it would be read."""

import hashlib
import itertools
from collections import Counter
from contextlib import suppress
from typing import Annotated

from pydantic import BeforeValidator

from ..core.config import DataConfig
from ..core.errors import DataError
from ..core.layout import Column
from ..core.record import Record
from . import read_splits
from .account import class_counts, warnings_of
from .audio import AudioDecoder
from .folders import TABLE_SUFFIXES, is_folder, may_be_a_table, refusal_of_files, unread_type, walk
from .images import ImageDecoder
from .layouts.choice import may_have_labels
from .record_hashes import contents_of
from .schemas import name_key
from .source import existing_path
from .tables.files import lines_of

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
_MOST_STRAYS = 5

_Text = Annotated[str, BeforeValidator(lambda text: text.encode(errors="backslashreplace").decode())]
"""The name of a file need not be valid Unicode, as JSON must be."""


class SkippedItem(Record):
    """A file, row or column that was left out, as `verifi data --json` prints it."""

    path: _Text
    why: _Text


class Survey(Record):
    """Describes a data set as it would be read, for `verifi data`."""

    kind: str
    source: str
    layout: _Text
    samples: int
    test_samples: int
    """How many of the samples are in a test set."""
    shape: tuple[int, ...]
    classes: dict[str, int]
    label: str | None
    columns: tuple[Column, ...]
    skipped: tuple[SkippedItem, ...]
    warnings: tuple[_Text, ...]
    sha256: str
    """Of the decoded samples and their labels, in any order."""


def guess_preset(path: str) -> str:
    """The preset that reads what is at this path."""
    root, decoders = existing_path(path), (ImageDecoder.of(DataConfig()), AudioDecoder.of(DataConfig()))
    if not is_folder(root):
        if any(root.suffix.lower() in each.suffixes for each in decoders):
            raise DataError(f"{path!r} is a single sample.", "Name the folder that holds the class folders.")
        return "table"
    for preset, patterns in _LANDMARKS.items():
        if any(next(root.glob(pattern), None) for pattern in patterns):
            is_fashion = preset == "mnist" and "fashion" in root.resolve().name.lower()
            return "fashion-mnist" if is_fashion else preset
    # Kaggle's COVIDx has a train.txt, which is known only by a line: `PATIENT FILE negative SOURCE`.
    with suppress(DataError, IndexError, OSError):
        words = next(lines_of(root / "train.txt"), "").split() if is_folder(root / "train") else []
        if words[-2] in ("negative", "positive") and (root / "train" / words[-3]).is_file():
            return "covid"
    files = list(itertools.islice(walk(root), _FILES_TO_GUESS_FROM))
    count, decoder = max(((sum(map(each.takes, files)), each) for each in decoders), key=lambda each: each[0])
    tables = [path for path in files if may_be_a_table(path)]
    # A few charts may lie beside a table.
    may_be_strays = count <= _MOST_STRAYS and any(path.suffix.lower() in TABLE_SUFFIXES for path in tables)
    if count and (not may_be_strays or may_have_labels(root, decoder)):
        return decoder.kind
    unread = Counter(filter(None, (unread_type(file.name) for file in files)))
    has_sure_table = any(path.suffix.lower() != ".txt" for path in tables)
    if tables and max(unread.values(), default=0) <= (_MOST_STRAYS if has_sure_table else 1):
        return "table"
    raise refusal_of_files(path, "images, audio or tables", (file.name for file in files))


def survey(data: DataConfig, seed: int = 0) -> Survey:
    splits = read_splits(data, seed)
    schema, parts, digests = splits.schema, [part for part in (splits.train, splits.test) if part], []
    names = [name_key(name) for name in schema.classes]
    for part in parts:
        for label, record in zip(part.labels.tolist(), contents_of(part), strict=True):
            digests.append(hashlib.sha256(f"{names[label] if names else label}\0".encode() + record).digest())
    return Survey(
        kind=schema.kind,
        source=data.source,
        layout=splits.layout or "as published",
        samples=sum(map(len, parts)),
        test_samples=len(splits.test or ()),
        shape=schema.shape,
        classes=class_counts(schema, parts),
        label=schema.label or splits.label_column,
        columns=schema.columns,
        skipped=tuple(SkippedItem(path=path, why=why) for path, why in splits.skipped),
        warnings=tuple(warnings_of(splits)),
        sha256=hashlib.sha256(b"".join(sorted(digests))).hexdigest(),
    )
