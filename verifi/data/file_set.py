"""A data set with one file for each sample."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core.config import DataConfig
from ..core.errors import DataError
from ..core.layout import Schema
from .cache import DecodedInputs, decoded_files, downloaded, files_cached_from
from .folders import Entry, Listing
from .layouts.choice import list_folder
from .samples import DatasetSplits, Samples, Skipped
from .schemas import choose_classes, class_numbers
from .source import Decoder, FileReader, Source, existing_path, sample_rows


class Search(NamedTuple):
    """What a layout needs in order to list a data set's files."""

    root: Path
    suffixes: Collection[str]
    classes: tuple[str, ...] | None
    """The federation's, if it has any yet. A published set of many classes is narrowed to these."""
    seed: int


class _Part(NamedTuple):
    fetch: Callable[[Tensor], Tensor]
    entries: dict[int, Entry]
    """The files that could be read, by their rows."""
    skipped: list[Skipped]
    cache_file: Path | None = None

    def samples(self, classes: tuple[str, ...]) -> Samples:
        labels = class_numbers([entry.label for entry in self.entries.values()], classes)
        rows = torch.tensor(list(self.entries), dtype=torch.int64)
        return Samples(self.fetch, rows, torch.tensor(labels, dtype=torch.int64))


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
        return Source(self.read, needs_path=self.download is None, cache_files=self.cache_files)

    def cache_files(self, data: DataConfig, seed: int) -> list[Path]:
        """The data itself need no longer be there."""
        if data.path is None:
            return []
        root = Path(data.path).expanduser().resolve()
        purposes = (
            (self.decoder.of(settings), _purpose(root, part, sampling))
            for settings in (data, DataConfig())
            for part, limit in (("train", data.limit), ("test", data.test_limit))
            for sampling in (None, (limit, seed))
        )
        return files_cached_from(root, purposes)

    def read(self, data: DataConfig, seed: int, schema: Schema | None) -> DatasetSplits:
        if data.path is None and self.download:
            root = downloaded(data.source, self.download, f"{self.advice} Give its path in data.path.")
        else:
            root = existing_path(data.path, self.advice)
        decoder = self.decoder.of(data)
        search = Search(root, decoder.suffixes, schema.classes if schema else data.classes, seed)
        listing = self.layout(search) or self._any_layout(search, decoder, data)
        measured: list[Path | None] = []

        def measure(paths: Sequence[str], reader: FileReader) -> NDArray[Any]:
            decoded = decoded_files(paths, reader, _purpose(root, "measures", None), root.resolve())
            measured.append(decoded.path)
            return decoded.read(range(len(paths)))

        decoder, warnings = decoder.calibrated([each.path for each in listing.train + listing.test], measure)
        train = _decode(listing.train, decoder, root, "train", data.limit, seed)
        test = _decode(listing.test, decoder, root, "test", data.test_limit, seed)
        unreadable = train.skipped + test.skipped
        skipped = unreadable + listing.skipped
        if not train.entries and not test.entries:
            example = f" {skipped[0].path!r} was skipped: {skipped[0].why}." if skipped else ""
            raise DataError(f"Found no usable {decoder.kind} in {str(root)!r}.{example}", self.advice)

        # A limit may leave a class without samples, but must not change the model's outputs.
        bad = {each.path for each in unreadable}
        found = {entry.label for entry in listing.train + listing.test if entry.path not in bad}
        classes = choose_classes(found, data, schema)
        return DatasetSplits(
            Schema(kind=decoder.kind, shape=decoder.shape, classes=classes, value_range=decoder.value_range),
            train.samples(classes),
            test.samples(classes) if test.entries else None,
            _speaker_numbers(train.entries.values()),
            tuple(skipped),
            tuple(filter(None, (train.cache_file, test.cache_file, *measured))),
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


def _purpose(root: Path, part: str, sampling: tuple[int | None, int] | None) -> str:
    return f"{root.resolve()} {part} {sampling}"


def _decode(
    entries: list[Entry], decoder: Decoder, root: Path, part: str, limit: int | None, seed: int
) -> _Part:
    chosen = [entries[row] for row in sample_rows(len(entries), limit, seed, part)]
    if not chosen:
        return _Part(torch.empty(0, *decoder.shape).__getitem__, {}, [])
    sampling = (limit, seed) if len(chosen) < len(entries) else None
    decoded = decoded_files(
        [entry.path for entry in chosen], decoder, _purpose(root, part, sampling), root.resolve()
    )
    return _Part(
        DecodedInputs(decoder, decoded),
        {row: entry for row, entry in enumerate(chosen) if row not in decoded.failures},
        [Skipped(chosen[row].path, why) for row, why in decoded.failures.items()],
        decoded.path,
    )


def _speaker_numbers(entries: Collection[Entry]) -> Tensor | None:
    speakers = [entry.speaker for entry in entries if entry.speaker]
    if not speakers or len(speakers) < len(entries):
        return None
    numbers = {speaker: number for number, speaker in enumerate(sorted(set(speakers)))}
    return torch.tensor([numbers[speaker] for speaker in speakers])
