"""What a reader is, and the few things that all readers do."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import platformdirs
from numpy.typing import NDArray

from ...protocol.data_config import DataConfig, Schema
from ...protocol.errors import DataError
from ...protocol.seeds import derive_seed
from ..samples import Corpus


@dataclass(frozen=True)
class Source:
    read: Callable[[DataConfig, int, Schema | None], Corpus]
    """From settings, seed and the federation's schema, if there is one yet."""
    public: bool = False
    """Whether any machine can get the data without being given a path."""


def cache_folder() -> Path:
    return Path(os.environ.get("VERIFI_CACHE") or platformdirs.user_cache_path("verifi"))


def existing_path(path: str) -> Path:
    found = Path(path).expanduser()
    try:
        found.stat()
    except (OSError, ValueError) as error:
        why = getattr(error, "strerror", error)
        raise DataError(f"Cannot read {path!r}: {why}.", "Check data.path or --data.") from error
    return found


def draw_rows(count: int, limit: int | None, seed: int, part: str) -> NDArray[np.int64]:
    """The rows that a limit keeps, in their old order."""
    if limit is None or limit >= count:
        return np.arange(count)
    return np.sort(np.random.default_rng(derive_seed(seed, "limit", part)).permutation(count)[:limit])
