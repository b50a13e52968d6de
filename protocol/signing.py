"""Ed25519 keys, and DSSE envelopes around records."""

import base64
import hashlib
from typing import Annotated, Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from pydantic import Field, StringConstraints
from securesystemslib import dsse
from securesystemslib.exceptions import Error as SigningLibraryError
from securesystemslib.signer import CryptoSigner, SSlibKey  # type: ignore[attr-defined]

from .errors import SignatureError
from .record import Record

PublicKey = Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{64}$")]


def fingerprint(public_key: str) -> str:
    """How people name a key: the SHA-256 of its 32 bytes."""
    return hashlib.sha256(bytes.fromhex(public_key)).hexdigest()


def _library_key(public_key: str) -> SSlibKey:
    return SSlibKey(fingerprint(public_key), "ed25519", "ed25519", {"public": public_key})


class Signature(Record):
    keyid: str
    sig: str


class Envelope(Record):
    payload: str
    payloadType: str
    signatures: tuple[Signature, ...] = Field(min_length=1, max_length=1)

    def unverified_payload(self) -> bytes:
        try:
            content = base64.b64decode(self.payload, validate=True)
        except ValueError as error:
            raise SignatureError("A signed payload is not base64.") from error
        return content

    def verify(self, public_key: str, payload_type: str, signer: str) -> None:
        """Raise unless this key signed this payload as a record of this type."""
        try:
            envelope = dsse.Envelope.from_dict(self.model_dump(mode="json"))
            envelope.verify([_library_key(public_key)], threshold=1)
            # Base64 has spare bits: only the one spelling that was signed is the same record.
            intact = envelope.to_dict() == self.model_dump(mode="json")
        except (SigningLibraryError, ValueError):
            intact = False
        if not intact or self.payloadType != payload_type:
            raise SignatureError(
                f"The {signer}'s signature does not match what it signed.",
                "The record was altered or damaged: get the original.",
            )


class SigningKey:
    def __init__(self, secret: bytes) -> None:
        self._key = Ed25519PrivateKey.from_private_bytes(secret)
        self.public = self._key.public_key().public_bytes_raw().hex()

    @classmethod
    def from_hex(cls, secret: str) -> Self:
        return cls(bytes.fromhex(secret))

    def seal(self, record: Record, payload_type: str) -> Envelope:
        envelope = dsse.Envelope(record.model_dump_json().encode(), payload_type, {})
        envelope.sign(CryptoSigner(self._key, _library_key(self.public)))
        return Envelope.model_validate(envelope.to_dict())

    def prove(self, challenge: bytes) -> str:
        return self._key.sign(challenge).hex()


def is_proof(public_key: str, challenge: bytes, proof: str) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(bytes.fromhex(public_key)).verify(bytes.fromhex(proof), challenge)
    except (InvalidSignature, ValueError):
        return False
    return True
