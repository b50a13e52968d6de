"""Reads the small text files that people pass around: configurations, studies, receipts and lists of keys."""

import codecs
from pathlib import Path

from ..core.errors import UsageError
from ..core.evidence.carried_proof import as_it_stands
from ..core.evidence.members import parse_members
from ..core.evidence.receipt import Receipt, VerifiedReceipt, parse_receipt

LARGEST_TEXT_FILE = 1 << 20
LARGEST_LIST_OF_MEMBERS = 16 << 20
LARGEST_RECEIPT = 64 << 20
"""Its proof takes about 4 KiB for each member."""

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, largest: int = LARGEST_TEXT_FILE) -> str:
    """A small text file in any Unicode encoding."""
    try:
        with path.open("rb") as file:
            content = file.read(largest + 1)
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}.", "Check the path.") from error
    if len(content) > largest:
        raise UsageError(
            f"{path} is larger than {largest >> 20} MiB.", "Check that it is the file you meant."
        )
    try:
        return content.decode(_encoding_of(content)).rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise UsageError(f"{path}, line {line}: this is not Unicode text.", "Save it as UTF-8.") from error


def _encoding_of(content: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    if b"\0" in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_receipt(
    path: str | Path, server_key: str | None = None, client_key: str | None = None
) -> VerifiedReceipt:
    """The server's claim and the leaver's judgement, either of which may be absent.

    Raises `SignatureError` unless the server's and the leaver's signatures hold, and their keys have
    the fingerprints that are given. The verdict is not `erased` if its proof was taken out or broken.
    """
    return as_it_stands(read_unverified(Path(path)), server_key, client_key)[0]


def read_unverified(path: Path) -> Receipt:
    return parse_receipt(read_text(path, LARGEST_RECEIPT))


def read_salts(path: Path) -> list[str]:
    if not (salts := read_text(path).split()):
        raise UsageError(f"{path} is empty.", "Get it from the member, or give --salt.")
    return salts


def read_members(path: Path) -> dict[str, str]:
    return parse_members(read_text(path, LARGEST_LIST_OF_MEMBERS), str(path))
