"""Tells a file's type by its name, and opens text however it was saved."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path, PurePath

from ..core.errors import ConfigError, DataError
from ..storage.text_file import unicode_encoding

log = logging.getLogger("verifi.data")

MAX_BYTES = 2**29
MAX_LINE = 2**20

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
_NOT_TEXT = {b"PK\x03\x04": "a workbook or archive", b"\xd0\xcf\x11\xe0": "a workbook", b"\x1f\x8b": "packed"}
# Bytes that Western text does not hold: rare signs, three accents in a row, or a UTF-8 sequence.
_NOT_WESTERN = re.compile(
    rb"[\x81-\x84\x86-\x90\x98\x9a\x9b\x9d-\x9f\xa4-\xa6\xa8\xac\xaf\xb6\xb8\xb9\xbe]"
    rb"|[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\xa3\xb3\xbf\xb1][a-z]{2}(?<=[a-z]...)"
)
_RESAVE = 'Save it as "CSV UTF-8", or set data.encoding to its code page.'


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
    return DataError(
        f"Found no {wanted} in {folder!r}. " + (f"Its files are: {found}." if counts else "It is empty."),
        _advice_on(counts[0][0]) if counts else _ALL_TYPES,
    )


def ends_of(path: Path, size: int = 2**16) -> bytes:
    """The first and the last bytes of a file, or none if it cannot be read."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(size)
                file.seek(max(len(start), path.stat().st_size - size))
                return start + file.read(size)
    return b""


def start_of(path: Path, size: int = 64) -> bytes:
    """The first bytes of a file that is within the limit."""
    try:
        if not path.is_file():
            raise DataError(f"There is no file at {str(path)!r}.", "Check the path.")
        if (length := path.stat().st_size) > MAX_BYTES:
            raise DataError(
                f"{str(path)!r} has {length:,} bytes, and the limit is {MAX_BYTES:,}.", "Use a part of it."
            )
        with path.open("rb") as file:
            return file.read(min(size, length))
    except OSError as error:
        raise DataError(f"Cannot read {str(path)!r}: {error.strerror}.", "Check its permissions.") from error


def encoding_of(path: Path, code_page: str | None = None) -> str:
    """Unicode is recognised. Anything else is in `code_page`, or must look like Western text."""
    content = start_of(path, MAX_BYTES)
    for mark, what in _NOT_TEXT.items():
        if content.startswith(mark):
            raise DataError(f"{str(path)!r} is {what}, not text.", "Save or unpack it as a CSV file.")
    if (encoding := unicode_encoding(content)) != "utf-8":
        return encoding
    with suppress(UnicodeDecodeError):
        if "\0" not in content.decode(encoding):
            return encoding
    if code_page:
        with suppress(LookupError, ValueError):
            "a".encode(code_page)
            return code_page
        raise ConfigError(f"data.encoding: {code_page!r} is no encoding.", "Use a name such as cp1250.")
    if b"\0" in content:
        fix = f"Save it as one of {TABLE_TYPES}. If it is UTF-16, say so, as in data.encoding=utf-16-le."
        raise DataError(f"{str(path)!r} is not text.", fix)
    if odd_bytes := _NOT_WESTERN.search(content):
        line = content.count(b"\n", 0, odd_bytes.start()) + 1
        raise DataError(f"{str(path)!r} is not UTF-8, and line {line} does not reveal its encoding.", _RESAVE)
    log.warning("%r is not UTF-8, and is read as Windows-1252. If that is wrong: %s", str(path), _RESAVE)
    return "cp1252"


def lines_of(path: Path, encoding: str | None = None) -> Iterator[str]:
    """Each line, ending in a plain newline."""
    encoding = encoding or encoding_of(path)
    try:
        with path.open(encoding=encoding) as file:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE + 1), ""), 1):
                if len(line) > MAX_LINE:
                    cause = f"Line {number} of {str(path)!r} passes the limit of {MAX_LINE:,} characters."
                    raise DataError(cause, "Use fewer columns.")
                if "\0" in line:
                    raise DataError(f"Line {number} of {str(path)!r} is not text.", _RESAVE)
                # Joined files have a byte-order mark at each seam, and DOS ended files with Ctrl-Z.
                yield line.lstrip("\ufeff").rstrip("\x1a")
    except UnicodeError as error:
        raise DataError(f"{str(path)!r} is not valid {encoding.removesuffix('-sig')}.", _RESAVE) from error
    except OSError as error:
        raise DataError(f"Cannot read {str(path)!r}: {error.strerror}.", "Check its permissions.") from error
