"""The audit: whose updates a model holds. It needs the model and its proof, and no data, secret or network.

docs/proof.md has the formats, and docs/threat-model.md what the result does not show.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

from ..errors import SignatureError, UsageError
from ..layout import Arrays, Layout, Vector
from ..record import few_of, printable
from . import released_proof
from .chain import ROUNDING, Holding, Link, Take, Tally, contribution_of, id_of, key_in, opened
from .members import contradiction
from .proof import Proof, check_attestations
from .receipt import Claim, Receipt, VerifiedReceipt, verify_receipt
from .released_proof import ReleasedProof
from .signing import fingerprint, require
from .step import model_digest
from .verdict import EXIT_STATUS, Outcome, ProofResult

_NEEDS_FIRST = "The proof of an earlier release needs the first model too."

MemberKeys = Mapping[str, str]
"""Each member's fingerprint by its name, from a source other than the server."""


class ModelFile(NamedTuple):
    """Gives the audit a model. Only a released proof reads its tensors."""

    sha256: str
    blake3: str
    tensors: Callable[[], Arrays]

    @classmethod
    def of(cls, vector: Vector, layout: Layout) -> Self:
        return cls(layout.digest(vector), model_digest(vector, layout), lambda: layout.named(vector))


class Audit(ProofResult):
    """Adds to the state of a proof the verdict that it supports, together with the receipt."""

    verdict: Outcome | None = None
    """None if no leaver signed one."""
    client_key_checked: bool = False
    """Whether a list of members has the leaver's key. Otherwise anyone could have signed the verdict."""

    @property
    def exit_status(self) -> int:
        if self.status == "failed":
            return EXIT_STATUS["retained"]
        # Without a verdict, a proof is verified only by itself, or beside a removal's claim.
        return EXIT_STATUS[self.verdict or ("inconclusive" if self.doubts else "erased")]


class Subject(NamedTuple):
    """Says of whom a model must hold nothing."""

    server_key: str
    name: str
    key: str
    segment: float
    """The last that is to be gone."""

    @classmethod
    def of(cls, claim: Claim) -> Self:
        segment = claim.segment if claim.is_withdrawal else math.inf
        return cls(claim.server_key, claim.name, claim.client_key, segment)


class Slice(NamedTuple):
    """Gives one take with what it was taken from."""

    take: Take
    round: int
    model: str
    """The parent's."""
    holding: Holding
    decay: float


class Reading(NamedTuple):
    """Holds what the whole of a proof says."""

    tally: Tally
    """At the model that was asked about."""
    end: Tally
    signers: dict[tuple[str, str], bool]
    """Every name with its fingerprint, and whether that key has been erased."""
    slices: list[Slice]
    closings: set[tuple[str, str]]
    """Each link that names a contribution as erased, with that."""

    def closes(self, claim: Claim) -> bool:
        return (claim.link, contribution_of(claim.client_key, claim.segment)) in self.closings

    def slices_of(self, leaver: Subject) -> list[Slice]:
        return [e for e in self.slices if e.take.key == leaver.key and e.take.segment <= leaver.segment]


def read(proof: Proof, model: str | None) -> Reading:
    """Raises `SignatureError` unless the chain keeps every rule and has this model, by default its last.

    The model may be any in the chain, since the last link's signers answer for all that came before.
    """
    require(proof.after is None, "The proof lacks its first links.")
    tally, last = Tally.at_root(proof.root), None
    found = tally.branch() if tally.model == model else None
    signers: dict[tuple[str, str], None] = {}
    slices, closings = [], set()
    for text in proof.links:
        before = tally.branch() if opened(Link, text)[1].takes else tally
        last = tally.add(text)
        closings |= {(tally.head, id_of(each)) for each in last.erased if not tally.unproven}
        signers |= dict.fromkeys(last.signers)
        for take in () if tally.unproven else last.takes:
            holding = before.holdings[id_of(take)]
            slices.append(Slice(take, last.round, before.model, holding, before.decay_of(holding)))
        if tally.model == model and not tally.unproven:
            found = tally.branch()
    if last and not tally.unproven:
        check_attestations(proof.links[-1], proof.attestations)
    else:
        require(not proof.attestations, "The proof has attestations of no link.")
    require(found or model is None or tally.unproven, "This is not a model of the proof's chain.")
    gone = {key_in(each) for each in tally.erased}
    by_name = {(name, fingerprint(key)): key in gone for name, key in signers}
    return Reading(found or tally, tally, by_name, slices, closings)


def check_chain(reading: Reading, leaver: Subject | None, members: MemberKeys | None) -> ProofResult:
    """With a leaver, the model must be of its federation, and hold nothing of it."""
    tally, signers = reading.tally, tuple(sorted({name for name, _ in reading.signers}))
    holders = tuple(sorted({each.name for each in tally.holdings.values() if each.parts}))
    if leaver:
        require(tally.root.server_key == leaver.server_key, "The proof is of another server's federation.")
    if reading.end.unproven:
        why = f"The server offers none, and says: {printable(reading.end.unproven)}"
        return ProofResult(status="unavailable", reason=why)
    bound = _check_absence(reading, leaver) if leaver else 0
    if members is not None:
        _check_keys(reading.signers, members)
    if not reading.end.is_witnessed:
        why = "No member was there to witness its last step."
        return ProofResult(status="unavailable", reason=why)
    whose = f"{len(holders)} member{'s' * (len(holders) != 1)}"
    return ProofResult(
        status="verified",
        reason=f"The model is the first model plus the updates of {whose}, and every step was witnessed.",
        unexplained_upper=bound,
        members=holders,
        signers=signers,
        keys_checked=members is not None,
        every_round=True,
    )


def _check_absence(reading: Reading, leaver: Subject) -> float:
    """Returns the most that rounding has left of the leaver's contribution, as a fraction of that."""
    held = set(reading.tally.held(leaver.key, leaver.segment))
    for found, each in reading.tally.holdings.items():
        if each.name == leaver.name and key_in(found) != leaver.key:
            held |= set(each.parts)
    require(not held, f"The model holds {leaver.name}, in its {' and '.join(sorted(held, reverse=True))}.")
    slices = reading.slices_of(leaver)
    bounds = (
        rounding_in(each.round, len(slices)) * (1 + 1 / each.take.size) for each in slices if each.take.size
    )
    return min(1, max(bounds, default=0))


def rounding_in(rounds: int, slices: int) -> float:
    """As a fraction of the model. Errors of rounds are random, and those of slices could all lean one way."""
    return ROUNDING * (math.sqrt(rounds) + slices)


def _check_keys(signers: Mapping[tuple[str, str], bool], members: MemberKeys) -> None:
    """One who was erased may be listed under any name, since its own may have gone to a newcomer."""
    listed = set(members.values())
    if why := contradiction([pair for pair, is_gone in signers.items() if not is_gone], members):
        raise SignatureError(why)
    strangers = {name for name, key in signers if key not in listed}
    require(not strangers, f"The list of members lacks the key that signs as {few_of(strangers)}.")


def check_receipts_own(
    claim: Claim | None,
    proof: Proof | ReleasedProof | None,
    model: ModelFile | None = None,
    first: ModelFile | None = None,
    members: MemberKeys | None = None,
    leaver_norm: float | None = None,
) -> ProofResult | None:
    """Without a model, as far as can be seen. None if a released proof needs the models to say more."""
    if claim is None or proof is None:
        return no_proof(claim)
    try:
        if isinstance(proof, ReleasedProof):
            return _check_released(claim, proof, model, first, members, leaver_norm)
        reading = read(proof, model and model.blake3)
        require(reading.closes(claim), "The proof does not belong to this claim.")
        return check_chain(reading, Subject.of(claim), members)
    except SignatureError as error:
        return _failed(error.cause)


def _check_start(
    proof: Proof, claim: Claim | None, own: Proof | ReleasedProof | None, first: ModelFile | None
) -> None:
    """A chain says nothing of what its first model holds, so that must be the one that the leaver knows."""
    if first:
        require(first.blake3 == Tally.at_root(proof.root).model, "This is not the proof's first model.")
    if isinstance(own, Proof):
        require(proof.root == own.root, "The model's chain has another root than the receipt's.")
    elif own and claim:
        if first is None:
            raise UsageError(_NEEDS_FIRST, "Give --first.")
        signed = released_proof.open_proof(own, claim.server_key).statement.first
        require(first.sha256 == signed, "This is not the first model that the server signed for.")


def _check_model(
    proof: Proof, model: ModelFile, claim: Claim | None, members: MemberKeys | None
) -> ProofResult:
    try:
        return check_chain(read(proof, model.blake3), Subject.of(claim) if claim else None, members)
    except SignatureError as error:
        return _failed(error.cause)


def _check_released(
    claim: Claim,
    sealed: ReleasedProof,
    model: ModelFile | None,
    first: ModelFile | None,
    members: MemberKeys | None,
    leaver_norm: float | None,
) -> ProofResult | None:
    proof = released_proof.open_proof(sealed, claim.server_key)
    statement, signers = proof.statement, proof.signers
    require(proof.challenge == claim.statement_sha256, "The proof does not belong to this claim.")
    require(statement.model == claim.model_after, "The proof is about another model than the claim.")
    require(claim.client_key in statement.leavers, "The proof is about another leaver.")
    is_listed = claim.name in signers or not set(statement.leavers).isdisjoint(signers.values())
    require(not is_listed, "The proof counts a leaver's own contribution.")
    if members is not None:
        _check_keys({(name, fingerprint(key)): False for name, key in signers.items()}, members)
    if model is None:
        return proof.incomplete()
    if first is None:
        raise UsageError(_NEEDS_FIRST, "Give --first.")
    require(model.sha256 == statement.model, "This is not the model that the server signed for.")
    require(first.sha256 == statement.first, "This is not the first model that the server signed for.")
    result = proof.incomplete()
    result = result or released_proof.check_equation(proof, model.tensors(), first.tensors(), leaver_norm)
    return result.model_copy(update={"keys_checked": members is not None})


def audit(
    receipt: Receipt | None,
    model: ModelFile,
    first: ModelFile | None = None,
    members: MemberKeys | None = None,
    proof: Proof | None = None,
) -> Audit:
    """Of a model with its `proof`, or else with the receipt's own."""
    try:
        claim, judgement = verify_receipt(receipt) if receipt else (None, None)
        if (
            claim
            and members
            and (why := contradiction([(claim.name, fingerprint(claim.client_key))], members))
        ):
            raise SignatureError(why)
        proof = None if receipt and not claim else proof
        own = receipt.proof if receipt else None
        leaver_norm = judgement.contribution_norm if judgement else None
        if isinstance(own, ReleasedProof) and claim and model.sha256 == claim.model_after:
            proof = None  # The chain of such a model began after it.
        if isinstance(used := proof or own, Proof):
            _check_start(used, claim, own, first)
        if proof is None:
            result = check_receipts_own(claim, own, model, first, members, leaver_norm)
        else:
            result = _check_model(proof, model, claim, members)
    except SignatureError as error:
        return Audit(status="failed", reason=error.cause)
    assert result
    if result.every_round and not (result.signers or first or isinstance(own, Proof)):
        why = "Nobody has signed its chain, so it may start from any model. Give --first."
        result = ProofResult(status="unavailable", reason=why)
    verdict = judgement.verdict if judgement else None
    # A model's own proof must not make up for a receipt that has been changed.
    if receipt and proof and (fault := as_it_stands(receipt)[1]) and result.status != "failed":
        result = fault if verdict or fault.status == "failed" else result
    if verdict and result.every_round and verdict.proof.every_round:
        # The leaver's figure also has the shortfall, which only it can measure.
        bound = max(result.unexplained_upper or 0, verdict.proof.unexplained_upper or 0)
        result = result.model_copy(update={"unexplained_upper": bound})
    if verdict and verdict.proof.status == "failed":
        result = _failed(f"The leaver found that it fails. {verdict.proof.reason}")
    if receipt and not verdict and result.status == "verified" and not (claim and claim.removed_by_operator):
        unsigned = "The proof holds, but the receipt lacks the leaver's verdict, which may dispute it."
        result = ProofResult(status="unavailable", reason=unsigned)
    outcome = (verdict.beside(result) if result.doubts else verdict).verdict if verdict else None
    is_listed = bool(claim and members and members.get(claim.name) == fingerprint(claim.client_key))
    return Audit(**dict(result), verdict=outcome, client_key_checked=is_listed)


def as_it_stands(
    receipt: Receipt, server_key: str | None = None, client_key: str | None = None
) -> tuple[VerifiedReceipt, ProofResult | None]:
    """What a receipt shows without the model, with a verdict no better than the proof that it holds.

    No signature keeps a proof in its receipt, so anyone can take it out. This also gives the proof's state,
    if that is worse than the leaver signed, or if no leaver signed. None does not mean that the proof
    holds: only an audit of the model shows that.
    """
    claim, judgement = signed = verify_receipt(receipt, server_key, client_key)
    fault = check_receipts_own(claim, receipt.proof)
    if fault is None or fault.status == "verified":
        return signed, None
    if judgement is None:
        return signed, fault
    status = judgement.verdict.proof.status
    if status == "verified" or (fault.status == "failed" and status != "failed"):
        lowered = judgement.model_copy(update={"verdict": judgement.verdict.beside(fault)})
        return VerifiedReceipt(claim, lowered), fault
    return signed, None


def no_proof(claim: Claim | None) -> ProofResult:
    if claim is None:
        reason = "The server signed nothing for this case."
    elif claim.link or claim.statement_sha256:
        reason = "The server's claim names a proof, and this receipt does not hold it."
    elif claim.no_proof:
        reason = f"The server offers none, and says: {claim.no_proof}"
    else:
        reason = "The server offers none. Its release may be older than the proof."
    return ProofResult(status="unavailable", reason=reason)


def _failed(reason: str) -> ProofResult:
    return ProofResult(status="failed", reason=reason)
