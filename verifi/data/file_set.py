"""A data set with one file for each sample."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from ..core.config import DataConfig
from ..core.errors import DataError
from ..core.layout import Schema
from .cache import DecodedFiles, Decoder, FileReader, cached, cached_copies, downloaded
from .folders import Entry, Listing
from .layouts.choice import list_folder
from .samples import DatasetSplits, Samples, Skipped
from .schemas import choose_classes, class_numbers
from .source import Source, existing_path, sample_rows


class Search(NamedTuple):
    """What a layout needs in order to list a data set's files."""

    root: Path
    suffixes: Collection[str]
    classes: tuple[str, ...] | None
    """The federation's, if it has any yet. A published set of many classes is narrowed to these."""
    seed: int


class _Part:
    """Decodes the training or the test files that a limit keeps."""

    def __init__(
        self, listed: list[Entry], decoder: Decoder, root: Path, part: str, limit: int | None, seed: int
    ) -> None:
        chosen = [listed[row] for row in sample_rows(len(listed), limit, seed, part)]
        sampling = (limit, seed) if len(chosen) < len(listed) else None
        self.files = cached([entry.path for entry in chosen], decoder, root.resolve(), part, sampling)
        self.entries = {row: entry for row, entry in enumerate(chosen) if row not in self.files.failures}
        self.unreadable = [Skipped(chosen[row].path, why) for row, why in self.files.failures.items()]

    def samples(self, classes: tuple[str, ...]) -> Samples:
        labels = class_numbers([entry.label for entry in self.entries.values()], classes)
        rows = torch.tensor(list(self.entries), dtype=torch.int64)
        return Samples(self.files, rows, torch.tensor(labels, dtype=torch.int64))


@dataclass(frozen=True)
class FileSet:
    """Reads a data set with one file for each sample, through the cache."""

    decoder: type[Decoder]
    advice: str
    """Where to get the data and how to lay it out."""
    layout: Callable[[Search], Listing | None] = lambda search: None
    """Lists the files if they are laid out as published. Otherwise the layout is worked out."""
    download: Callable[[str], object] | None = None

    @property
    def source(self) -> Source:
        return Source(self.read, self.download is None, partial(cached_copies, self.decoder))

    def root(self, data: DataConfig) -> Path:
        if data.path is None and self.download:
            return downloaded(data.source, self.download, f"{self.advice} Give its path in data.path.")
        return existing_path(data.path, self.advice)

    def read(self, data: DataConfig, seed: int, schema: Schema | None) -> DatasetSplits:
        root, decoder = self.root(data), self.decoder.of(data)
        search = Search(root, decoder.suffixes, schema.classes if schema else data.classes, seed)
        listing = self.layout(search) or self._any_layout(search, decoder, data)
        entries, copies = listing.train + listing.test, list[DecodedFiles]()

        def measure(paths: Sequence[str], reader: FileReader) -> DecodedFiles:
            copies.append(cached(paths, reader, root.resolve(), "measures"))
            return copies[-1]

        decoder, warnings = decoder.scaled_for([each.path for each in entries], measure)
        train = _Part(listing.train, decoder, root, "train", data.limit, seed)
        test = _Part(listing.test, decoder, root, "test", data.test_limit, seed)
        skipped = (*train.unreadable, *test.unreadable, *listing.skipped)
        if not train.entries and not test.entries:
            example = f" {skipped[0].path!r} was skipped: {skipped[0].why}." if skipped else ""
            raise DataError(f"Found no usable {decoder.kind} in {str(root)!r}.{example}", self.advice)

        # A limit may leave a class without samples, but must not change the model's outputs.
        bad = {each.path for each in train.unreadable + test.unreadable}
        classes = choose_classes({entry.label for entry in entries if entry.path not in bad}, data, schema)
        speakers = [entry.speaker or "" for entry in train.entries.values()]
        return DatasetSplits(
            Schema(kind=decoder.kind, shape=decoder.shape, classes=classes, value_range=decoder.value_range),
            train.samples(classes),
            test.samples(classes) if test.entries else None,
            torch.tensor(np.unique(speakers, return_inverse=True)[1]) if speakers and all(speakers) else None,
            skipped,
            tuple(each.path for each in (train.files, test.files, *copies) if each.path),
            listing.layout,
            listing.label_column,
            (*listing.warnings, *warnings),
        )

    def _any_layout(self, search: Search, decoder: Decoder, data: DataConfig) -> Listing:
        try:
            return list_folder(search.root, decoder, data, search.classes or ())
        except DataError as error:
            if data.source in ("images", "audio"):
                raise
            raise DataError(error.cause, f"{self.advice}\n{error.fix}") from error
