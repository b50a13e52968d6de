"""Ed25519 keys, and DSSE envelopes around records."""

import base64
import functools
import hashlib
from typing import Annotated, Self, TypeVar

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from pydantic import BeforeValidator, Field, StringConstraints, ValidationError
from securesystemslib import dsse
from securesystemslib.signer import CryptoSigner, SSlibKey  # type: ignore[attr-defined]

from ..errors import SignatureError
from ..record import Record, first_fault

R = TypeVar("R", bound=Record)

PublicKey = Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{64}$")]

# Each costs a verification.
MOST_SIGNATURES = 16


def fingerprint(public_key: str) -> str:
    """How people name a key: the SHA-256 of its 32 bytes."""
    return hashlib.sha256(bytes.fromhex(public_key)).hexdigest()


def _library_key(public_key: str) -> SSlibKey:
    return SSlibKey(fingerprint(public_key), "ed25519", "ed25519", {"public": public_key})


def _encoded(content: bytes) -> str:
    return base64.b64encode(content).decode()


@functools.lru_cache(maxsize=4)  # A long payload is verified, parsed and hashed in turn.
def _decoded(text: str) -> bytes:
    """Standard or URL-safe base64, padded or not. Raises ValueError."""
    content = base64.urlsafe_b64decode(text + "==")
    # The decoder skips stray characters and spare bits, and a text that has any is damaged.
    spellings = (encode(content).decode() for encode in (base64.b64encode, base64.urlsafe_b64encode))
    if not any(text in (each, each.rstrip("=")) for each in spellings):
        raise ValueError("not base64")
    return content


def _is_signature(public_key: str, message: bytes, signature: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(bytes.fromhex(public_key)).verify(signature, message)
    except (InvalidSignature, ValueError):
        return False
    return True


class Signature(Record):
    """Holds one signature of an envelope."""

    keyid: Annotated[str, BeforeValidator(lambda hint: "" if hint is None else hint)] = ""
    """A hint that nobody has signed, so nothing depends on it."""
    sig: str


class Envelope(Record):
    """Carries a signed record, in any form that DSSE allows."""

    payload: str
    payloadType: str
    signatures: tuple[Signature, ...] = Field(min_length=1, max_length=MOST_SIGNATURES)

    def unverified_payload(self) -> bytes:
        try:
            return _decoded(self.payload)
        except ValueError as error:
            raise SignatureError("A signed payload is not base64.", "Get the original.") from error

    def verify(self, public_key: str, payload_type: str, signer: str) -> "Envelope":
        """Raise unless this key signed this payload as a record of this type. Other signatures are ignored.

        Returns the envelope as `SigningKey.seal` makes it, with that signature alone.
        """
        payload = self.unverified_payload()
        # The library's own check would go by `keyid`, which DSSE forbids.
        message = dsse.Envelope(payload, payload_type, {}).pae()
        try:
            signatures = [_decoded(each.sig) for each in self.signatures]
        except ValueError as error:
            raise SignatureError(
                f"A signature on the {signer}'s record is not base64.", "Get the original."
            ) from error
        found = next((each for each in signatures if _is_signature(public_key, message, each)), None)
        if found is None or self.payloadType != payload_type:
            raise SignatureError(
                f"The {signer}'s signature does not match what it signed.",
                "The record was altered or damaged: get the original.",
            )
        signature = Signature(keyid=fingerprint(public_key), sig=_encoded(found))
        return Envelope(payload=_encoded(payload), payloadType=payload_type, signatures=(signature,))


class SigningKey:
    """Signs records, and proves to a server who holds it."""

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
        return _is_signature(public_key, challenge, bytes.fromhex(proof))
    except ValueError:
        return False


def parsed(kind: type[R], content: bytes, what: str) -> R:
    """A record that somebody has signed."""
    try:
        return kind.model_validate_json(content)
    except ValidationError as error:
        raise SignatureError(f"The {what} is damaged ({first_fault(error)}).", "Get the original.") from error
