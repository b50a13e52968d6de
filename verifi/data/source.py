"""What a reader is, and the few things that all readers do."""

import shlex
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..core.config import DataConfig
from ..core.errors import DataError
from ..core.layout import Schema
from ..core.seeds import derive_seed
from .samples import DatasetSplits

# Of a table, in any format.
MAX_BYTES = 2**29
MAX_COLUMNS = 10_000
MAX_CELLS = 60_000_000


@dataclass(frozen=True)
class Source:
    """Reads one kind of data set. `data.source` names it."""

    read: Callable[[DataConfig, int, Schema | None], DatasetSplits]
    """From settings, seed and the federation's schema, if there is one yet."""
    needs_path: bool = True
    """False if any machine can get the data by itself."""
    cache_files: Callable[[DataConfig, int], Iterable[Path]] = lambda data, seed: ()
    """Every copy that reading this data may have left, under any settings. A withdrawal deletes them."""


def flag_for(key: str, value: object) -> str:
    """A data setting, ready to be pasted into a shell."""
    return f"--set {shlex.quote(f'data.{key}={value}')}"


@contextmanager
def refused_as(cause: str, fix: str, *errors: type[Exception]) -> Iterator[None]:
    """Turns these errors of a library or the system into a refusal, which ends in their own words."""
    try:
        yield
    except DataError:
        raise
    except errors as error:
        why = getattr(error, "strerror", None) or " ".join(str(error).split())[:300]
        raise DataError(f"{cause}: {why}.", fix.strip()) from error


def check_limit(path: Path | str, count: int, limit: int, unit: str) -> None:
    if count > limit:
        cause = f"{str(path)!r} passes the limit of {limit:,} {unit}: it has at least {count:,}."
        raise DataError(cause, "Use a part of it.")


def existing_path(path: str | None, advice: str = "") -> Path:
    if path is None:
        fix = f"{advice} Give its path: with --data to a client, and otherwise in data.path."
        raise DataError("No data was named.", fix.strip())
    with refused_as(f"Cannot read {path!r}", f"Check the path. {advice}", OSError, ValueError, RuntimeError):
        Path(path).expanduser().stat()
    return Path(path).expanduser()


def sample_rows(count: int, limit: int | None, seed: int, part: str) -> NDArray[np.int64]:
    """The rows that a limit keeps, in their old order."""
    if limit is None or limit >= count:
        return np.arange(count)
    return np.sort(np.random.default_rng(derive_seed(seed, "limit", part)).permutation(count)[:limit])
