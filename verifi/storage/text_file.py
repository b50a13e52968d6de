"""Reads the small text files that people pass around: configurations, studies, receipts and lists of keys."""

from pathlib import Path

import chardet

from ..core.errors import UsageError
from ..core.evidence.audit import as_it_stands
from ..core.evidence.members import parse_members
from ..core.evidence.proof import PROOF_FILE, Proof, parse_proof
from ..core.evidence.receipt import Receipt, VerifiedReceipt, parse_receipt

LARGEST_TEXT_FILE = 1 << 20
LARGEST_LIST_OF_MEMBERS = 16 << 20
LARGEST_RECEIPT = 256 << 20
"""A proof takes about 170 bytes for each update."""

_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")


def unicode_encoding(content: bytes) -> str:
    """UTF-8, unless it is another form of Unicode. No code page is guessed: a few names do not reveal one."""
    found = chardet.detect(content, include_encodings=_UNICODE, no_match_encoding=None, compat_names=False)
    return found["encoding"] or "utf-8"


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
        return content.decode(unicode_encoding(content)).rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise UsageError(f"{path}, line {line}: this is not Unicode text.", "Save it as UTF-8.") from error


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


def read_proof_of(model: Path, given: Path | None) -> Proof | None:
    """The one that was given, or else the one beside the model."""
    beside = (model.with_name(name) for name in (f"{model.stem}.proof.json", PROOF_FILE) if model.name)
    path = given or next(filter(Path.exists, beside), None)
    return parse_proof(read_text(path, LARGEST_RECEIPT)) if path else None


def read_salts(path: Path) -> list[str]:
    if not (salts := read_text(path).split()):
        raise UsageError(f"{path} is empty.", "Get it from the member, or give --salt.")
    return salts


def read_members(path: Path) -> dict[str, str]:
    return parse_members(read_text(path, LARGEST_LIST_OF_MEMBERS), str(path))
