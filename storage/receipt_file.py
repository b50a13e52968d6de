"""Reads a receipt from a file."""

from pathlib import Path

from ..protocol.receipt import VerifiedReceipt, parse_receipt, verify_receipt
from .text_file import read_text


def read_receipt(
    path: str | Path, server_key: str | None = None, client_key: str | None = None
) -> VerifiedReceipt:
    """The server's claim and the leaver's judgement, either of which may be absent.

    Raises `SignatureError` unless every signature holds, and the server and the leaver have the
    fingerprints that are given.
    """
    return verify_receipt(parse_receipt(read_text(Path(path))), server_key, client_key)
