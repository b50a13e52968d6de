"""Ed25519 keys, and DSSE envelopes around records."""

import base64
import functools
import hashlib
from contextlib import suppress
from typing import Annotated, TypeVar

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from pydantic import BeforeValidator, Field, StringConstraints, ValidationError
from securesystemslib import dsse

from ..errors import SignatureError
from ..record import Record, first_fault

R = TypeVar("R", bound=Record)

PublicKey = Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{64}$")]

# Each costs a verification.
MOST_SIGNATURES = 16


def fingerprint(public_key: str) -> str:
    """How people name a key: the SHA-256 of its 32 bytes."""
    return hashlib.sha256(bytes.fromhex(public_key)).hexdigest()


@functools.lru_cache(maxsize=4)  # A long payload is verified, parsed and hashed in turn.
def _decoded(text: str) -> bytes:
    """Standard or URL-safe base64, padded or not."""
    with suppress(ValueError):
        content = base64.urlsafe_b64decode(text + "==")
        # The decoder skips stray characters and spare bits, and a text that has any is damaged.
        spellings = (encode(content).decode() for encode in (base64.b64encode, base64.urlsafe_b64encode))
        if any(text in (each, each.rstrip("=")) for each in spellings):
            return content
    raise SignatureError("A signed payload or its signature is not base64.", "Get the original.")


def is_signed(public_key: str, message: bytes, signature: bytes | str) -> bool:
    """A signature that is text is in hexadecimal, as `SigningKey.sign` gives it."""
    try:
        key = Ed25519PublicKey.from_public_bytes(bytes.fromhex(public_key))
        key.verify(bytes.fromhex(signature) if isinstance(signature, str) else signature, message)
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
        return _decoded(self.payload)

    def verify(self, public_key: str, payload_type: str, signer: str) -> "Envelope":
        """Raise unless this key signed this payload as a record of this type. Other signatures are ignored.

        Returns the envelope as `SigningKey.seal` makes it, with that signature alone.
        """
        payload = self.unverified_payload()
        # The library's own check would go by `keyid`, which DSSE forbids.
        message = dsse.Envelope(payload, payload_type, {}).pae()
        signatures = [_decoded(each.sig) for each in self.signatures]
        found = next((each for each in signatures if is_signed(public_key, message, each)), None)
        if found is None or self.payloadType != payload_type:
            fix = "The record was altered or damaged: get the original."
            raise SignatureError(f"The {signer}'s signature does not match what it signed.", fix)
        return _sealed(payload, payload_type, public_key, found)


def _sealed(payload: bytes, payload_type: str, public_key: str, signature: bytes) -> Envelope:
    text, sig = (base64.b64encode(each).decode() for each in (payload, signature))
    signed = Signature(keyid=fingerprint(public_key), sig=sig)
    return Envelope(payload=text, payloadType=payload_type, signatures=(signed,))


class SigningKey:
    """Signs records and plain messages."""

    def __init__(self, secret: bytes) -> None:
        self._key = Ed25519PrivateKey.from_private_bytes(secret)
        self.public = self._key.public_key().public_bytes_raw().hex()

    def seal(self, record: Record, payload_type: str) -> Envelope:
        payload = record.model_dump_json().encode()
        signature = self._key.sign(dsse.Envelope(payload, payload_type, {}).pae())
        return _sealed(payload, payload_type, self.public, signature)

    def sign(self, message: bytes) -> str:
        return self._key.sign(message).hex()


def require(condition: object, otherwise: str, fix: str = "") -> None:
    """Of something that was signed."""
    if not condition:
        raise SignatureError(otherwise, fix)


def parsed(kind: type[R], content: bytes, what: str, *, strict: bool = False) -> R:
    """A record that somebody has signed."""
    try:
        return kind.model_validate_json(content, strict=strict)
    except ValidationError as error:
        raise SignatureError(f"The {what} is damaged ({first_fault(error)}).", "Get the original.") from error
