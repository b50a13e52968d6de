"""Binds a member's private reference, such as a ticket number, into its verdict as a salted hash."""

import hashlib
import re
import unicodedata
from collections.abc import Container, Sequence

from ..errors import SignatureError, UsageError

SALT_BYTES = 32
SALTS_FILE = "salts.txt"


def hash_of(reference: str, salt: str) -> str:
    """SHA-256 of the salt's bytes, then the reference in UTF-8. The salt is in hexadecimal."""
    text = unicodedata.normalize("NFC", reference.strip())
    return hashlib.sha256(bytes.fromhex(salt) + text.encode(errors="backslashreplace")).hexdigest()


def salt_of(reference: str, signed: Container[str], salts: Sequence[str]) -> str:
    """The salt under which the reference is among the signed hashes."""
    # A salt of another length could take a reference's first letters for its own.
    if not all(re.fullmatch(f"[0-9a-fA-F]{{{2 * SALT_BYTES}}}", salt) for salt in salts):
        raise UsageError(f"A salt is not {2 * SALT_BYTES} hexadecimal digits.", "Get it from the member.")
    for salt in salts:
        if hash_of(reference, salt) in signed:
            return salt
    raise SignatureError("The member did not sign this reference, or the salt is another one's.")
