"""What a reader is, and the few things that all readers do."""

import shlex
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path
from typing import Any, ClassVar, Literal, Protocol, Self

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..core.config import DataConfig
from ..core.errors import DataError
from ..core.layout import Schema
from ..core.seeds import derive_seed
from .samples import DatasetSplits


@dataclass(frozen=True)
class Source:
    """Reads one kind of data set. `data.source` names it."""

    read: Callable[[DataConfig, int, Schema | None], DatasetSplits]
    """From settings, seed and the federation's schema, if there is one yet."""
    needs_path: bool = True
    """False if any machine can get the data by itself."""
    cache_files: Callable[[DataConfig, int], Iterable[Path]] = lambda data, seed: ()
    """Every copy that reading this data may have left, under any settings. A withdrawal deletes them."""


class UnreadableError(Exception):
    """Says why one file is skipped."""


class FileReader(Protocol):
    """Turns one file into an array of a fixed shape. Its `repr` names its slot in the cache."""

    kind: ClassVar[Literal["images", "audio"]]
    dtype: ClassVar[str]

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def calibration(self) -> object:
        """What else its output depends on."""
        return None

    def decode(self, file: BufferedReader) -> NDArray[Any]: ...


class Decoder(FileReader, Protocol):
    """Turns one file into a sample."""

    suffixes: ClassVar[frozenset[str]]
    value_range: ClassVar[tuple[float, float]]

    @classmethod
    def of(cls, data: DataConfig) -> Self: ...

    def takes(self, path: Path) -> bool:
        return path.suffix.lower() in self.suffixes

    def calibrated(self, paths: Sequence[str], measure: "Measure") -> tuple[Self, list[str]]:
        """The decoder that suits all of these files, and any warnings."""
        return self, []

    def inputs(self, batch: NDArray[Any]) -> Tensor: ...


Measure = Callable[[Sequence[str], FileReader], NDArray[Any]]
"""Reads a record from each file, through the cache."""


def flag_for(key: str, value: object) -> str:
    """A data setting, ready to be pasted into a shell."""
    return f"--set {shlex.quote(f'data.{key}={value}')}"


def existing_path(path: str | None, advice: str = "") -> Path:
    if path is None:
        raise DataError(
            "No data was named.",
            f"{advice} Give its path: with --data to a client, and otherwise in data.path.".strip(),
        )
    try:
        found = Path(path).expanduser()
        found.stat()
    except (OSError, ValueError, RuntimeError) as error:
        why = getattr(error, "strerror", error)
        raise DataError(f"Cannot read {path!r}: {why}.", f"Check the path. {advice}".strip()) from error
    return found


def sample_rows(count: int, limit: int | None, seed: int, part: str) -> NDArray[np.int64]:
    """The rows that a limit keeps, in their old order."""
    if limit is None or limit >= count:
        return np.arange(count)
    return np.sort(np.random.default_rng(derive_seed(seed, "limit", part)).permutation(count)[:limit])
