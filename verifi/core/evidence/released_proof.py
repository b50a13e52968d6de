"""Audits the proof in a receipt of format 1, which checked one sum, once, after a case.

    model = first_factor x first model + the listed members' contributions + rounding error

Its sketches are random projections in floating point. It did not pin what members trained on.
"""

import functools
import hashlib
import math
from collections.abc import Mapping, Sequence
from functools import partial
from statistics import median
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from ..layout import Arrays, norm
from ..noise import normal_stream
from ..record import Count, Digest, Name, Record, few_of
from .signing import Envelope, PublicKey, parsed, require
from .verdict import LARGEST_BOUND, MOST_UNEXPLAINED, ProofResult

_TYPE = "application/vnd.verifi.{}.v1+json"
_MOST_MEMBERS = 14_000
_LARGEST_SHRINKAGE = 4
_ROUNDING = 4 * 2.0**-24
_SKETCH_SIZE, _SKETCH_FACTOR = 128, 6
"""A vector's norm exceeds this factor times its sketch's RMS with a probability of at most 2^-115."""

_Figure = Annotated[float, Field(ge=-1e100, le=1e100)]
Size = Annotated[_Figure, Field(ge=0)]


class _ListedSum(Record):
    name: Name
    key: PublicKey


class Statement(Record):
    """Holds all that the equation uses. Its hash is the challenge."""

    leavers: tuple[PublicKey, ...] = Field(max_length=_MOST_MEMBERS)
    rounds: Count
    first: Digest
    first_factor: float = Field(ge=0, le=1)
    model: Digest
    tensors: tuple[str, ...]
    contributions: tuple[_ListedSum, ...] = Field(max_length=_MOST_MEMBERS)


class _Answer(Record):
    challenge: Digest
    key: PublicKey
    answer: Literal["attested", "refused", "unable"]
    reason: str = Field("", max_length=300)
    sketch: tuple[_Figure, ...] = Field((), max_length=_SKETCH_SIZE)
    norm: Size = 0
    tolerance: Size = 0
    largest_model: Size = 0

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.answer == "attested" and len(self.sketch) != _SKETCH_SIZE:
            raise ValueError(f"a sketch has {_SKETCH_SIZE} numbers")
        return self


class _Missing(Record):
    challenge: Digest
    names: tuple[Name, ...] = Field(max_length=_MOST_MEMBERS)


class ReleasedProof(Record):
    """Carries the statement and the members' answers to it."""

    statement: Envelope
    attestations: tuple[Envelope, ...] = Field(max_length=_MOST_MEMBERS)
    missing: Envelope


class OpenProof(NamedTuple):
    """Holds the contents of a proof whose signatures have been checked."""

    challenge: str
    statement: Statement
    answers: dict[str, _Answer]
    as_sealed: ReleasedProof
    """Without whatever was added to its envelopes, which nobody has signed."""

    @property
    def signers(self) -> dict[str, str]:
        return {each.name: each.key for each in self.statement.contributions}

    def incomplete(self) -> ProofResult | None:
        for name, answer in self.answers.items():
            require(answer.answer != "refused", f"{name} refused to attest. {answer.reason}")
        unable = [name for name, answer in self.answers.items() if answer.answer == "unable"]
        silent = [name for name in self.signers if name not in self.answers]
        if not (missing := tuple(sorted(silent + unable))):
            return None
        why = (
            [f"{few_of(silent)} did not attest, and a server can hide a refusal that way."] if silent else []
        )
        why += [f"{few_of(unable)} cannot attest. {self.answers[unable[0]].reason}"] if unable else []
        return ProofResult(status="pending", reason=" ".join(why), missing=missing, members=(*self.signers,))


@functools.lru_cache(maxsize=1)  # It may have thousands of signatures, and a receipt's digest needs them too.
def open_proof(proof: ReleasedProof, server_key: str) -> OpenProof:
    """Each answer must be a listed member's only one to this challenge. The server signed for the rest."""
    sealed = proof.statement.verify(server_key, _TYPE.format("statement"), "server")
    statement = parsed(Statement, sealed.unverified_payload(), "server's statement")
    challenge = hashlib.sha256(sealed.unverified_payload()).hexdigest()
    name_of, answers, envelopes = {each.key: each.name for each in statement.contributions}, {}, []
    require(len(set(name_of.values())) == len(statement.contributions), "The proof lists a member twice.")
    for envelope in proof.attestations:
        answer = parsed(_Answer, envelope.unverified_payload(), "attestation of a member")
        envelopes.append(envelope.verify(answer.key, _TYPE.format("attestation"), "member"))
        require(answer.challenge == challenge, "An attestation belongs to another proof.")
        require(answer.key in name_of, "An attestation is signed by nobody who is listed.")
        require(name_of[answer.key] not in answers, f"{name_of[answer.key]} is attested twice.")
        answers[name_of[answer.key]] = answer
    rest = proof.missing.verify(server_key, _TYPE.format("missing"), "server")
    missing = parsed(_Missing, rest.unverified_payload(), "list of missing members")
    is_whole = missing.challenge == challenge and set(missing.names) == {*name_of.values()} - answers.keys()
    require(is_whole, "The attestations are not those that the server signed for.")
    as_sealed = ReleasedProof(statement=sealed, attestations=tuple(envelopes), missing=rest)
    return OpenProof(challenge, statement, answers, as_sealed)


def check_equation(proof: OpenProof, model: Arrays, first: Arrays, leaver_norm: float | None) -> ProofResult:
    """`leaver_norm` is the size of the leaver's contribution. Without it, the median member's is used."""
    statement, answers = proof.statement, [*proof.answers.values()]
    covered = statement.tensors
    in_both = {name for name in model.keys() & first.keys() if model[name].shape == first[name].shape}
    require(0 < len(covered) == len(in_both & set(covered)), "The proof's tensors are not the model's.")
    after, before = (np.concatenate([each[name].ravel() for name in covered]) for each in (model, first))
    require(bool(np.isfinite(after).all() and np.isfinite(before).all()), "A model is not finite.")
    movement = np.multiply(before, -statement.first_factor, dtype=np.float64)
    movement += after
    residual = _sketch(movement, bytes.fromhex(proof.challenge))
    residual -= [math.fsum(each.sketch[place] for each in answers) for place in range(_SKETCH_SIZE)]
    unexplained = math.hypot(*residual) / math.sqrt(_SKETCH_SIZE)
    tolerance, models_norm = math.fsum(each.tolerance for each in answers), norm(after) + norm(before)
    allowed = _ROUNDING * math.sqrt(statement.rounds) * models_norm + tolerance
    if leaver_norm is None:
        leaver_norm = median([each.norm for each in answers] or [0])
    size, bound = min(leaver_norm, norm(movement)), _SKETCH_FACTOR * unexplained + tolerance
    upper = bound / size if bound < LARGEST_BOUND * size else None
    result = partial(ProofResult, unexplained_upper=upper, members=(*proof.signers,))
    if not unexplained <= allowed:
        gap = f"about {unexplained:.3g} is unexplained, where rounding explains {allowed:.2g}"
        return result(status="failed", reason=f"The model is not the sum of the members' updates: {gap}.")
    if max((each.largest_model for each in answers), default=0) > _LARGEST_SHRINKAGE * models_norm:
        why = "A member was given a far larger model to train on, whose weight decay may hold the leaver."
        return result(status="unavailable", reason=why)
    if not leaver_norm:
        return result(status="unavailable", reason="The server used none of its updates up to the notice.")
    if upper is None or upper > MOST_UNEXPLAINED:
        return result(status="unavailable", reason="The contribution is too small to tell from rounding.")
    signers = "1 member attests" if len(answers) == 1 else f"{len(answers)} members attest"
    reason = f"The model is the first model plus the contributions that {signers}."
    outside = _outside(model, first, covered)
    return result(
        status="verified", reason=reason + (f" Outside the proof: {few_of(outside, 3)}." * bool(outside))
    )


def _outside(model: Arrays, first: Mapping[str, NDArray[np.generic]], covered: Sequence[str]) -> list[str]:
    others = model.keys() - set(covered)
    changed = [name for name in others if not (name in first and np.array_equal(model[name], first[name]))]
    # A tied tensor is a copy of a covered one.
    return [name for name in changed if not any(np.array_equal(model[name], model[c]) for c in covered)]


def _sketch(vector: NDArray[np.float64], key: bytes) -> NDArray[np.float64]:
    """g'Vh for pairs of random vectors, V being the vector folded into a square matrix."""
    side = math.isqrt(max(0, len(vector) - 1)) + 1
    left, right = normal_stream(key, 2 * side * _SKETCH_SIZE).astype(np.float64).reshape(2, side, -1)
    return np.asarray(
        (np.pad(vector, (0, side**2 - len(vector))).reshape(side, side) @ right * left).sum(axis=0)
    )
