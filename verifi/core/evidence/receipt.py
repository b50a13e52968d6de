"""A receipt: the server's signed claim, and the leaver's signed verdict over it.

A member's private reference, such as a ticket number, is bound into its verdict as a salted hash.
"""

import hashlib
import json
import re
import unicodedata
from collections.abc import Container, Sequence
from contextlib import suppress
from typing import Literal, NamedTuple, Self

from pydantic import Field, FieldSerializationInfo, field_serializer, model_validator

from ..errors import SignatureError, UsageError
from ..record import Digest, Name, Record, Segment
from . import old_formats
from .proof import Proof
from .released_proof import ReleasedProof, Size, open_proof
from .signing import Envelope, PublicKey, fingerprint, parsed, require
from .verdict import NOTHING_FOUND, AttemptNumber, Verdict

RECEIPT_FORMAT = 2
CLAIM_TYPE = "application/vnd.verifi.claim.v1+json"
JUDGEMENT_TYPE = "application/vnd.verifi.verdict.v1+json"
SALT_BYTES = 32
SALTS_FILE = "salts.txt"
RETRAINING = "rt"

Ending = Literal["unlearned", "nothing-to-unlearn", "free-stage"]


class Claim(Record):
    """States what the server says it did for one leaver. The server signs it."""

    server_key: PublicKey
    name: Name
    client_key: PublicKey
    ending: Ending
    method: str
    removed_by_operator: bool
    notice_round: int
    contributed_rounds: tuple[int, ...]
    marking_rounds: tuple[int, ...]
    unlearned_at_round: int | None
    closed_at_round: int
    closed_at: str
    model_before: Digest | None
    model_after: Digest
    still_stored: tuple[str, ...]
    notes: tuple[str, ...]
    cleared_buffers: tuple[str, ...] | None = None
    """The buffers of `model_after` that hold nothing of the leaver. None if the server does not say."""
    link: Digest | None = None
    """The link that closed the case, and names the leaver as erased."""
    statement_sha256: Digest | None = Field(None, exclude_if=lambda digest: digest is None)
    """The challenge of an earlier release's proof."""
    no_proof: str | None = None
    """Why there is none."""
    base_sha256: Digest | None = None
    """Of the frozen weights that belong to both models, and are in neither file."""
    segment: Segment = 1
    is_withdrawal: bool = False
    """The member stays, and goes on in its next segment."""
    received_at: str | None = None
    """When the server opened the case, in the form of `closed_at`. Earlier releases do not say."""
    retrained: bool = False
    """The model was trained again in full, from the first one."""
    only_negated: bool = False
    """The method flips the sign of a layer, and takes nothing out."""
    attempt: AttemptNumber = 1
    provable: bool = True
    """Whether the federation's rule allows a proof at all."""
    unrepaired: bool = False
    """`model_after` had not been seen to recover."""

    @property
    def is_retraining(self) -> bool:
        """Whether another would add nothing. That of an earlier release has no proof of every round."""
        is_done = (self.method, self.ending) == (RETRAINING, "unlearned")
        return is_done and "retrained" in self.model_fields_set

    @model_validator(mode="after")
    def _with_its_values(self) -> Self:
        if not self.model_fields_set & {"retrained", "only_negated"}:
            vars(self).update(old_formats.values_of_method(self.method))
        return self


class Judgement(Record):
    """States what the leaver found. The leaver signs it."""

    client_key: PublicKey
    server_key: PublicKey | None
    claim_sha256: Digest | None
    """None says that the server signed nothing."""
    verdict: Verdict
    contribution_norm: Size | None = Field(None, exclude_if=lambda size: size is None)
    """The bound of an earlier release's proof is a fraction of this."""


class Receipt(Record):
    """Holds what was signed in a case: the server's claim, the leaver's verdict and the members' proof."""

    format: int = 1
    claim: Envelope | None
    verdict: Envelope | None
    proof: Proof | ReleasedProof | None = Field(None, exclude_if=lambda proof: proof is None)

    @model_validator(mode="after")
    def _has_its_format(self) -> Self:
        """Without a chain it is as earlier releases wrote it, and so keeps its digest."""
        vars(self)["format"] = RECEIPT_FORMAT if isinstance(self.proof, Proof) else 1
        return self

    @field_serializer("claim", "verdict")
    def _as_sealed(self, envelope: Envelope | None, field: FieldSerializationInfo) -> Envelope | None:
        """The other side may send any form of an envelope, and earlier releases read only one."""
        verified = _verified_claim if field.field_name == "claim" else _verified_judgement
        with suppress(SignatureError):
            return verified(envelope)[1] if envelope else None
        return envelope

    def further_signatures(self) -> int:
        """How many there are beside the server's and the leaver's. Their keys are unknown."""
        # A copy of a signature is no further one.
        envelopes = filter(None, (self.claim, self.verdict))
        return sum(len({signature.sig for signature in each.signatures}) - 1 for each in envelopes)


class VerifiedReceipt(NamedTuple):
    """Holds the contents of a receipt whose signatures have been checked."""

    claim: Claim | None
    judgement: Judgement | None


def claim_digest(claim: Envelope | None) -> str | None:
    return hashlib.sha256(claim.unverified_payload()).hexdigest() if claim else None


def receipt_digest(receipt: Receipt) -> str:
    """The SHA-256 of its file as VeriFi writes it. Another encoding or other line ends do not change it."""
    if isinstance(receipt.proof, ReleasedProof) and receipt.claim:
        with suppress(SignatureError):
            proof = open_proof(receipt.proof, open_claim(receipt.claim).server_key).as_sealed
            receipt = receipt.model_copy(update={"proof": proof})
    return hashlib.sha256(receipt.model_dump_json(indent=1).encode()).hexdigest()


def open_claim(envelope: Envelope) -> Claim:
    return _verified_claim(envelope)[0]


def parse_receipt(text: str) -> Receipt:
    try:
        version = json.loads(text)["format"]
    except json.JSONDecodeError as error:
        why = f"line {error.lineno} is not valid JSON" if text.strip() else "it is empty"
        fix = "Give the leaver's receipt.json, as it was written."
        raise SignatureError(f"This is not a receipt: {why}.", fix) from error
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise SignatureError("This is not a receipt.", "Give the leaver's receipt.json.") from error
    require(type(version) is int and version > 0, "The receipt's format is damaged.", "Get the original.")
    newer = f"The receipt has format {version!r:.20}, and this release reads format {RECEIPT_FORMAT}."
    require(version <= RECEIPT_FORMAT, newer, "Upgrade VeriFi.")
    return parsed(Receipt, text.encode(errors="replace"), "receipt")


def verify_receipt(
    receipt: Receipt, server_key: str | None = None, client_key: str | None = None
) -> VerifiedReceipt:
    """Check both signatures and that they belong together. The keys are trusted fingerprints."""
    claim = open_claim(receipt.claim) if receipt.claim else None
    judgement = _verified_judgement(receipt.verdict)[0] if receipt.verdict else None
    belongs = not judgement or _belongs(judgement, claim, claim_digest(receipt.claim))
    require(belongs, "The leaver's verdict does not belong to this claim.", "Get the original receipt.")
    require(claim or judgement, "Nobody signed this receipt.", "Get the original.")
    _check_signer("server", claim.server_key if claim else None, server_key, "another server")
    _check_signer("leaver", judgement.client_key if judgement else None, client_key, "somebody else")
    return VerifiedReceipt(claim, judgement)


def _check_signer(side: str, key: str | None, trusted: str | None, other: str) -> None:
    if trusted is None:
        return
    if key is None:
        raise SignatureError(f"The {side} signed nothing in this receipt, so its key cannot be checked.")
    cause = f"The {side}'s part was signed by {other}, whose key is {fingerprint(key)}."
    fix = f"`verifi status` on the {side}'s folder prints the whole fingerprint to compare with."
    require(fingerprint(key) == trusted.strip().lower(), cause, fix)


def _belongs(judgement: Judgement, claim: Claim | None, claim_sha256: str | None) -> bool:
    verdict = judgement.verdict
    if claim is None:
        return judgement.claim_sha256 is None and verdict.verdict not in NOTHING_FOUND
    withdrawn = verdict.withdrawal.number if verdict.withdrawal else None
    return (
        (judgement.claim_sha256, judgement.server_key) == (claim_sha256, claim.server_key)
        and (verdict.name, judgement.client_key) == (claim.name, claim.client_key)
        and verdict.attempt == claim.attempt
        and withdrawn == (claim.segment if claim.is_withdrawal else None)
        and (verdict.verdict not in NOTHING_FOUND or verdict.model_sha256 == claim.model_after)
    )


def _verified_claim(envelope: Envelope) -> tuple[Claim, Envelope]:
    claim = parsed(Claim, envelope.unverified_payload(), "server's claim")
    return claim, envelope.verify(claim.server_key, CLAIM_TYPE, "server")


def _verified_judgement(envelope: Envelope) -> tuple[Judgement, Envelope]:
    judgement = parsed(Judgement, envelope.unverified_payload(), "leaver's verdict")
    return judgement, envelope.verify(judgement.client_key, JUDGEMENT_TYPE, "leaver")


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
