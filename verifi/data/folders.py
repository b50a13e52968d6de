"""Lists what folders hold, and tells the type of a file by its name."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import NamedTuple

from ..core.errors import DataError
from .naming import split_of
from .samples import Skipped
from .schemas import name_key
from .source import check_limit, refused_as

MAX_FILES = 4_000_000

IMAGE_TYPES = "JPEG, PNG, BMP, GIF, TIFF, WebP, PNM and DICOM"
AUDIO_TYPES = "WAV, FLAC, Ogg, MP3 and AIFF"
TABLE_TYPES = "CSV, TSV, Excel (.xlsx) and Parquet"

IMAGE_SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pbm", ".pgm", ".ppm"}
    | {".jpe", ".pnm", ".dcm", ".dicom", ".ima"}
)
AUDIO_SUFFIXES = frozenset({".wav", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff"})
MEDIA_SUFFIXES = (*IMAGE_SUFFIXES, *AUDIO_SUFFIXES)
TABLE_SUFFIXES = frozenset({".csv", ".tsv", ".tab", ".xlsx", ".xlsm", ".parquet", ".pq"})
TEXT_SUFFIXES = frozenset({".txt", ".data", ".dat", ".train", ".test"})
"""These may hold a table, or prose."""

_ALL_TYPES = f"VeriFi reads images ({IMAGE_TYPES}), audio ({AUDIO_TYPES}) and tables ({TABLE_TYPES})."
_ARCHIVES = {".zip": "zip", ".tar": "tar", ".tgz": "tar", ".gz": "gzip", ".bz2": "bzip2", ".xz": "xz"}
_ARCHIVES |= {".7z": "7z", ".rar": "RAR"}
_OTHERS = {
    **dict.fromkeys((".heic", ".heif"), "HEIC"),
    **dict.fromkeys((".json", ".jsonl", ".ndjson"), "JSON"),
    **dict.fromkeys((".h5", ".hdf5"), "HDF5"),
    **dict.fromkeys((".npy", ".npz"), "NumPy"),
    **dict.fromkeys((".feather", ".arrow"), "Arrow"),
    **dict.fromkeys((".pkl", ".pickle"), "pickle"),
    **dict.fromkeys((".m4a", ".aac"), "AAC"),
    **{f".{name.lower()}": name for name in ("ARFF", "AVIF", "MP4", "PDF", "SVG", "XML")},
    ".mat": "MATLAB",
    ".nii": "NIfTI",
    ".ods": "OpenDocument",
    ".sav": "SPSS",
    ".xls": "Excel 97 (.xls)",
    ".xlsb": "binary Excel (.xlsb)",
}
_LITTER = {"thumbs.db", "ehthumbs.db", "desktop.ini", "__macosx", "__pycache__", "@eadir", "icon\r"}


class Entry(NamedTuple):
    """One sample's file, with the name of its class."""

    path: str
    label: str
    speaker: str | None = None


@dataclass
class Listing:
    """The files that were found for a data set, before any is decoded."""

    train: list[Entry] = field(default_factory=list)
    test: list[Entry] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    layout: str = "as published"
    label_column: str | None = None
    warnings: list[str] = field(default_factory=list)


def children(folder: Path) -> list[Path]:
    """What a folder holds in name order, without what operating systems and editors leave behind."""
    with refused_as(f"Cannot list {str(folder)!r}", "Name a folder that you can read.", OSError):
        kept = [each for each in folder.iterdir() if each.name[0] != "." and each.name.lower() not in _LITTER]
    return sorted(kept, key=lambda child: (name_key(child.name), child.name))


def is_folder(path: Path) -> bool:
    # Unlike `Path.is_dir`, this is false for a path that may not be looked at.
    return os.path.isdir(path)  # noqa: PTH112


def walk(folder: Path) -> Iterator[Path]:
    """Every file below a folder. Links are followed, unless they lead back up or to a neighbour."""
    waiting: list[tuple[Path, tuple[Path, ...]]] = [(folder, ())]
    count = 0
    while waiting:
        path, above = waiting.pop()
        check_limit(folder, count := count + 1, MAX_FILES, "files")
        if not is_folder(path):
            yield path
        elif not _repeats(path, real := path.resolve(), above):
            way = (*above, real)
            waiting.extend((child, way) for child in reversed(children(path)))


def _repeats(path: Path, real: Path, above: tuple[Path, ...]) -> bool:
    if not (above and path.is_symlink()):
        return False
    parent = above[-1]
    is_listed_too = real.is_relative_to(parent) and "/." not in f"/{real.relative_to(parent).as_posix()}"
    return any(each.is_relative_to(real) for each in above) or (is_listed_too and not split_of(path.name))


def class_name(folder: Path) -> str:
    if re.search("[\ud800-\udfff]", folder.name):
        raise DataError(f"The name of the folder {str(folder)!r} is not valid Unicode.", "Rename it.")
    return folder.name


def may_be_a_table(path: Path) -> bool:
    return path.suffix.lower() in TABLE_SUFFIXES | TEXT_SUFFIXES and not path.name.startswith("~$")


def unread_type(name: str) -> str | None:
    """What a file is by its name, if that is a well-known type that nothing here reads."""
    suffix = PurePath(name.lower().replace(".nii.gz", ".nii").replace(".tar.gz", ".tar")).suffix
    return f"{_ARCHIVES[suffix]} archive" if suffix in _ARCHIVES else _OTHERS.get(suffix)


def type_of(name: str) -> str:
    return unread_type(name) or PurePath(name).suffix.lower()[:12] or "no suffix"


def _advice_on(kind: str) -> str:
    return f"{'Unpack it first' if kind.endswith('archive') else 'Convert the data'}. {_ALL_TYPES}"


def refusal_of_type(path: str, kind: str) -> DataError:
    return DataError(f"{path!r} is of a type that is not read: {kind}.", _advice_on(kind))


def refusal_of_files(folder: str, wanted: str, names: Iterable[str]) -> DataError:
    """For a folder that holds none of what is `wanted`, but the files of these names."""
    counts = Counter(map(type_of, names)).most_common(3)
    found = ", ".join(f"{kind} ({count:,})" for kind, count in counts)
    held = f"Its files are: {found}." if counts else "It is empty."
    fix = _advice_on(counts[0][0]) if counts else _ALL_TYPES
    return DataError(f"Found no {wanted} in {folder!r}. {held}", fix)


def ends_of(path: Path, size: int = 2**16) -> bytes:
    """The first and the last bytes of a file, or none if it cannot be read."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(size)
                file.seek(max(len(start), path.stat().st_size - size))
                return start + file.read(size)
    return b""
