"""The signed records of a proof, which says that

    model = first_factor x first model + the listed members' contributions + rounding error.

The server commits to a `Statement`, whose hash is the challenge. Each member signs an `Attestation` of its
own contribution, and `audit.py` checks the equation on their sketches.
"""

import functools
import hashlib
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from ..record import Count, Digest, Name, Record
from .signing import Envelope, PublicKey, parsed
from .sketch import PUBLIC_SIZE

STATEMENT_TYPE = "application/vnd.verifi.statement.v1+json"
ATTESTATION_TYPE = "application/vnd.verifi.attestation.v1+json"
MISSING_TYPE = "application/vnd.verifi.missing.v1+json"

MOST_MEMBERS = 14_000
LARGEST_SHRINKAGE = 4
"""No model that members trained on may exceed the first and the last together by more than this factor.

Within it, the audit's margin covers the larger model's rounding. Beyond it, a weight decay that the proof
does not know of would copy a vector of the server's choice into an update in a single round.
"""
ROUNDING = 2.0**-24
"""The most by which float32 rounds, as a fraction of the value."""

# Far beyond any float32 model's, and small enough that no sum of them overflows.
Figure = Annotated[float, Field(ge=-1e100, le=1e100)]
Size = Annotated[Figure, Field(ge=0)]


class ListedSum(Record):
    """Commits the server to one remaining member's contribution."""

    name: Name
    key: PublicKey
    digest: Digest
    remaining: float = Field(1, gt=0, le=1)
    """Below 1 for a member that is itself being unlearned."""


class Statement(Record):
    """Holds all that the equation uses, so that nothing can be chosen once the challenge is known."""

    leavers: tuple[PublicKey, ...] = Field(max_length=MOST_MEMBERS)
    chain: Digest
    rounds: Count
    first: Digest
    first_factor: float = Field(ge=0, le=1)
    model: Digest
    tensors: tuple[str, ...]
    contributions: tuple[ListedSum, ...] = Field(max_length=MOST_MEMBERS)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.contributions)


class Attestation(Record):
    """States a member's answer to a challenge."""

    challenge: Digest
    key: PublicKey
    answer: Literal["attested", "refused", "unable"]
    """`unable` accuses nobody: the member lacks its own records."""
    reason: str = Field("", max_length=300)
    sketch: tuple[Figure, ...] = Field((), max_length=PUBLIC_SIZE)
    norm: Size = 0
    tolerance: Size = 0
    """The most by which the listed sum can differ from the member's true contribution."""
    largest_model: Size = 0
    """The largest norm among the models that its contribution was trained on."""

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.answer == "attested" and len(self.sketch) != PUBLIC_SIZE:
            raise ValueError(f"a sketch has {PUBLIC_SIZE} numbers")
        return self


class Missing(Record):
    """States whose answers the server has not got, so that nobody else can drop one unnoticed."""

    challenge: Digest
    names: tuple[Name, ...] = Field(max_length=MOST_MEMBERS)


class Proof(Record):
    """Carries the statement and the members' answers to it, in a receipt."""

    statement: Envelope
    attestations: tuple[Envelope, ...] = Field(max_length=MOST_MEMBERS)
    missing: Envelope


class OpenProof(NamedTuple):
    """Holds the contents of a proof whose signatures have been checked."""

    statement: Statement
    attestations: list[Attestation]
    missing: Missing
    as_sealed: Proof
    """Without whatever was added to its envelopes, which nobody has signed."""


@functools.lru_cache(maxsize=1)  # It may have thousands of signatures, and a receipt's digest needs them too.
def open_proof(proof: Proof, server_key: str) -> OpenProof:
    statement = proof.statement.verify(server_key, STATEMENT_TYPE, "server")
    answers = [open_attestation(each) for each in proof.attestations]
    missing = proof.missing.verify(server_key, MISSING_TYPE, "server")
    return OpenProof(
        parsed(Statement, statement.unverified_payload(), "server's statement"),
        [answer for answer, _ in answers],
        parsed(Missing, missing.unverified_payload(), "list of missing members"),
        Proof(statement=statement, attestations=tuple(sealed for _, sealed in answers), missing=missing),
    )


def challenge_of(statement: Envelope) -> str:
    return hashlib.sha256(statement.unverified_payload()).hexdigest()


def open_statement(envelope: Envelope, server_key: str) -> Statement:
    envelope.verify(server_key, STATEMENT_TYPE, "server")
    return parsed(Statement, envelope.unverified_payload(), "server's statement")


def open_attestation(envelope: Envelope) -> tuple[Attestation, Envelope]:
    """With the envelope as its member sealed it."""
    attestation = parsed(Attestation, envelope.unverified_payload(), "attestation of a member")
    return attestation, envelope.verify(attestation.key, ATTESTATION_TYPE, "member")
