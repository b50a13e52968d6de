"""Opens text files in whichever encoding they were saved."""

import codecs
import logging
import re
from collections.abc import Iterator
from pathlib import Path

from ..core.errors import ConfigError, DataError
from ..storage.text_file import BYTE_ORDER_MARKS
from .file_types import TABLE_TYPES

log = logging.getLogger("verifi.data")

MAX_BYTES = 2**29
MAX_LINE = 2**20

_MARKS = (*BYTE_ORDER_MARKS, (codecs.BOM_UTF8, "utf-8"))
_NOT_TEXT = {b"PK\x03\x04": "a workbook or archive", b"\xd0\xcf\x11\xe0": "a workbook", b"\x1f\x8b": "packed"}
# Bytes that Western text does not hold: rare signs, three accents in a row, or a UTF-8 sequence.
_NOT_WESTERN = re.compile(
    rb"[\x81-\x84\x86-\x90\x98\x9a\x9b\x9d-\x9f\xa4-\xa6\xa8\xac\xaf\xb6\xb8\xb9\xbe]"
    rb"|[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\xa3\xb3\xbf\xb1][a-z]{2}(?<=[a-z]...)"
)
_RESAVE = 'Save it as "CSV UTF-8", or set data.encoding to its code page.'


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
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    for mark, what in _NOT_TEXT.items():
        if content.startswith(mark):
            raise DataError(f"{str(path)!r} is {what}, not text.", "Save or unpack it as a CSV file.")
    even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
    if max(even, odd) > 4 * min(even, odd) + 2:
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in content:
        raise DataError(f"{str(path)!r} is not text.", f"Save it as one of {TABLE_TYPES}.")
    if _is_utf8(content):
        return "utf-8"
    if code_page:
        return _checked(code_page)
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
                    raise DataError(
                        f"Line {number} of {str(path)!r} passes the limit of {MAX_LINE:,} characters.",
                        "Use fewer columns.",
                    )
                if "\0" in line:
                    raise DataError(f"Line {number} of {str(path)!r} is not text.", _RESAVE)
                # Joined files have a byte-order mark at each seam, and DOS ended files with Ctrl-Z.
                yield line.lstrip("\ufeff").rstrip("\x1a")
    except UnicodeError as error:
        raise DataError(f"{str(path)!r} is not valid {encoding}.", _RESAVE) from error
    except OSError as error:
        raise DataError(f"Cannot read {str(path)!r}: {error.strerror}.", "Check its permissions.") from error


def _is_utf8(content: bytes) -> bool:
    pieces = (content[start : start + MAX_LINE] for start in range(0, len(content), MAX_LINE))
    try:
        for _ in codecs.iterdecode(pieces, "utf-8"):
            pass
    except UnicodeDecodeError:
        return False
    return True


def _checked(code_page: str) -> str:
    try:
        "a".encode(code_page)
    except (LookupError, ValueError) as error:
        raise ConfigError(
            f"data.encoding: {code_page!r} is no encoding.", "Use a name such as cp1250."
        ) from error
    return code_page
