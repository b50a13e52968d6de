"""Names the types of file that are read, and those that people bring and that are not."""

from collections import Counter
from collections.abc import Iterable
from pathlib import PurePath

from ..core.errors import DataError

IMAGE_TYPES = "JPEG, PNG, BMP, GIF, TIFF, WebP, PNM and DICOM"
AUDIO_TYPES = "WAV, FLAC, Ogg, MP3 and AIFF"
TABLE_TYPES = "CSV, TSV, Excel (.xlsx) and Parquet"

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
    ".arff": "ARFF",
    ".avif": "AVIF",
    ".mat": "MATLAB",
    ".mp4": "MP4",
    ".nii": "NIfTI",
    ".ods": "OpenDocument",
    ".pdf": "PDF",
    ".sav": "SPSS",
    ".svg": "SVG",
    ".xls": "Excel 97 (.xls)",
    ".xlsb": "binary Excel (.xlsb)",
    ".xml": "XML",
}


def unread_type(name: str) -> str | None:
    """What a file is by its name, if that is a well-known type that nothing here reads."""
    suffix = PurePath(name.lower().replace(".nii.gz", ".nii").replace(".tar.gz", ".tar")).suffix
    return f"{_ARCHIVES[suffix]} archive" if suffix in _ARCHIVES else _OTHERS.get(suffix)


def type_of(name: str) -> str:
    return unread_type(name) or PurePath(name).suffix.lower()[:12] or "no suffix"


def refusal_of_type(path: str, kind: str) -> DataError:
    return DataError(f"{path!r} is of a type that is not read: {kind}.", _advice_on(kind))


def refusal_of_files(folder: str, wanted: str, names: Iterable[str]) -> DataError:
    """For a folder that holds none of what is `wanted`, but the files of these names."""
    counts = Counter(map(type_of, names)).most_common(3)
    found = ", ".join(f"{kind} ({count:,})" for kind, count in counts)
    return DataError(
        f"Found no {wanted} in {folder!r}. " + (f"Its files are: {found}." if counts else "It is empty."),
        _advice_on(counts[0][0]) if counts else _ALL_TYPES,
    )


def _advice_on(kind: str) -> str:
    return f"{'Unpack it first' if kind.endswith('archive') else 'Convert the data'}. {_ALL_TYPES}"
