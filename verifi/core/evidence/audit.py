"""The audit of a proof, in eight steps. It needs the receipt and two models, and no data, secret or network.

Steps 1, 2 and 4 to 6 need no model. docs/proof.md has the formats, and what the result does not show.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from statistics import median
from typing import NamedTuple, Self

import numpy as np

from ..errors import SignatureError
from ..layout import Arrays, Layout, Vector, norm
from ..record import few_of
from .members import contradiction
from .proof import LARGEST_SHRINKAGE, ROUNDING, Attestation, Proof, Statement, challenge_of, open_proof
from .receipt import Claim, Receipt, VerifiedReceipt, verify_receipt
from .signing import fingerprint, require
from .sketch import PUBLIC_FACTOR, PUBLIC_SIZE, rms, sketch
from .verdict import EXIT_STATUS, LARGEST_BOUND, MOST_UNEXPLAINED, Outcome, ProofResult

ROUNDING_MARGIN = 4
"""Honest rounding is about a twentieth of what this allows."""

MemberKeys = Mapping[str, str]
"""Each member's fingerprint by its name, from a source other than the server."""


class ModelFile(NamedTuple):
    """Gives the audit a model. Its tensors are read only if its digest is the signed one."""

    digest: str
    tensors: Callable[[], Arrays]

    @classmethod
    def of(cls, vector: Vector, layout: Layout) -> Self:
        return cls(layout.digest(vector), lambda: layout.named(vector))


class Audit(ProofResult):
    """Adds to the state of a receipt's proof the verdict that the whole receipt supports."""

    verdict: Outcome | None = None
    """None if no leaver signed one."""
    client_key_checked: bool = False
    """Whether a list of members has the leaver's key. Otherwise anyone could have signed the verdict."""

    @property
    def exit_status(self) -> int:
        if self.status == "failed":
            return EXIT_STATUS["retained"]
        # Only a removal's proof is verified without a verdict.
        return EXIT_STATUS[self.verdict or ("inconclusive" if self.doubts else "erased")]


def audit(receipt: Receipt, model: ModelFile, first: ModelFile, members: MemberKeys | None) -> Audit:
    # 1. The server signed the claim, and any verdict is the leaver's, over that claim.
    try:
        claim, judgement = verify_receipt(receipt)
    except SignatureError as error:
        return Audit(status="failed", reason=error.cause)
    leaver_norm = judgement.contribution_norm if judgement else None
    result = check_proof(claim, receipt.proof, model, first, members, leaver_norm)
    is_listed = bool(claim and members and members.get(claim.name) == fingerprint(claim.client_key))
    # A leaver also compares the proof with its own records, which nobody else can do.
    verdict = judgement.verdict if judgement else None
    if verdict and verdict.proof.status == "failed":
        result = _failed(f"The leaver found that it fails. {verdict.proof.reason}")
    if not verdict and claim and result.status == "verified" and not claim.removed_by_operator:
        unsigned = "The sums add up, but the receipt lacks the leaver's verdict, which may dispute them."
        result = ProofResult(status="unavailable", reason=unsigned)
    outcome = (verdict.beside(result) if result.doubts else verdict).verdict if verdict else None
    return Audit(**dict(result), verdict=outcome, client_key_checked=is_listed)


def as_it_stands(
    receipt: Receipt, server_key: str | None = None, client_key: str | None = None
) -> tuple[VerifiedReceipt, ProofResult | None]:
    """What a receipt shows without the models, with a verdict no better than the proof that it holds.

    No signature keeps a proof in its receipt. Anyone can take it out, and a server's copy gains answers. So
    this also gives the proof's state, if that is worse than the leaver signed, or if no leaver signed.
    None does not mean that the proof holds: only the whole audit shows that.
    """
    claim, judgement = signed = verify_receipt(receipt, server_key, client_key)
    try:
        fault = _pending(*_signed_part(claim, receipt.proof)) if claim and receipt.proof else no_proof(claim)
    except SignatureError as error:
        fault = _failed(error.cause)
    if fault is None or judgement is None:
        return signed, fault
    status = judgement.verdict.proof.status
    if status == "verified" or (fault.status == "failed" and status != "failed"):
        lowered = judgement.model_copy(update={"verdict": judgement.verdict.beside(fault)})
        return VerifiedReceipt(claim, lowered), fault
    return signed, None


def check_proof(
    claim: Claim | None,
    proof: Proof | None,
    model: ModelFile,
    first: ModelFile,
    members: MemberKeys | None,
    leaver_norm: float | None,
) -> ProofResult:
    """`leaver_norm` is the size of the leaver's contribution. Without it, the median member's is used."""
    if claim is None or proof is None:
        return no_proof(claim)
    try:
        statement, answers = _signed_part(claim, proof, members)
        # 3. The two models at hand are the ones that the statement names.
        require(model.digest == statement.model, "This is not the model that the server signed for.")
        require(first.digest == statement.first, "This is not the first model that the server signed for.")
        result = _pending(statement, answers)
        result = result or _check_equation(proof, statement, [*answers.values()], model, first, leaver_norm)
    except SignatureError as error:
        return _failed(error.cause)
    return result.model_copy(update={"members": statement.names, "keys_checked": members is not None})


def no_proof(claim: Claim | None) -> ProofResult:
    if claim is None:
        reason = "The server signed nothing for this case."
    elif claim.statement_sha256:
        reason = "The server's claim names a proof, and this receipt does not hold it."
    elif claim.no_proof:
        reason = f"The server offers none, and says: {claim.no_proof}"
    else:
        reason = "The server offers none. Its release may be older than the proof."
    return ProofResult(status="unavailable", reason=reason)


def _signed_part(
    claim: Claim, proof: Proof, members: MemberKeys | None = None
) -> tuple[Statement, dict[str, Attestation]]:
    """The statement, and the answers to it by their members' names."""
    # 2. The statement is the server's, the one that the claim names, and about the claim's model.
    statement, attestations, missing, _ = open_proof(proof, claim.server_key)
    challenge = challenge_of(proof.statement)
    require(challenge == claim.statement_sha256, "The proof does not belong to this claim.")
    require(statement.model == claim.model_after, "The proof is about another model than the claim.")
    # 4. The leaver is not listed, nobody is listed twice, and any list of keys agrees with them all.
    names, keys = statement.names, [each.key for each in statement.contributions]
    require(claim.client_key in statement.leavers, "The proof is about another leaver.")
    is_listed = claim.name in names or not set(statement.leavers).isdisjoint(keys)
    require(not is_listed, "The proof counts a leaver's own contribution.")
    require(len(set(names)) == len(set(keys)) == len(keys), "The proof lists a member twice.")
    if members is not None:
        signers = dict(zip(names, map(fingerprint, keys), strict=True))
        if why := contradiction(signers | {claim.name: fingerprint(claim.client_key)}, members):
            raise SignatureError(why)
        strangers = signers.keys() - members.keys()
        require(not strangers, f"The list of members lacks the key that signs as {few_of(strangers)}.")
    # 5. Each answer is a listed member's only one to this challenge. The server signed for the rest.
    name_of, answers = dict(zip(keys, names, strict=True)), {}
    for answer in attestations:
        require(answer.challenge == challenge, "An attestation belongs to another proof.")
        require(answer.key in name_of, "An attestation is signed by nobody who is listed.")
        require(name_of[answer.key] not in answers, f"{name_of[answer.key]} is attested twice.")
        answers[name_of[answer.key]] = answer
    is_whole = missing.challenge == challenge and set(missing.names) == set(names) - answers.keys()
    require(is_whole, "The attestations are not those that the server signed for.")
    return statement, answers


def _pending(statement: Statement, answers: Mapping[str, Attestation]) -> ProofResult | None:
    # 6. Nobody has refused, and everybody has attested.
    for name, answer in answers.items():
        require(answer.answer != "refused", f"{name} refused to attest. {answer.reason}")
    unable = [name for name, answer in answers.items() if answer.answer == "unable"]
    silent = [name for name in statement.names if name not in answers]
    if not (missing := tuple(sorted(silent + unable))):
        return None
    why = [f"{few_of(silent)} did not attest, and a server can hide a refusal that way."] if silent else []
    why += [f"{few_of(unable)} cannot attest. {answers[unable[0]].reason}"] if unable else []
    return ProofResult(status="pending", reason=" ".join(why), missing=missing, members=statement.names)


def _check_equation(
    proof: Proof,
    statement: Statement,
    answers: Sequence[Attestation],
    model_file: ModelFile,
    first_file: ModelFile,
    leaver_norm: float | None,
) -> ProofResult:
    # 7. What the members' sketches leave unexplained must be no more than rounding.
    covered, model, first = statement.tensors, model_file.tensors(), first_file.tensors()
    in_both = {name for name in model.keys() & first.keys() if model[name].shape == first[name].shape}
    require(0 < len(covered) == len(in_both & set(covered)), "The proof's tensors are not the model's.")
    after, before = (np.concatenate([each[name].ravel() for name in covered]) for each in (model, first))
    require(bool(np.isfinite(after).all() and np.isfinite(before).all()), "A model is not finite.")
    movement = np.multiply(before, -statement.first_factor, dtype=np.float64)
    movement += after
    residual = sketch(movement, bytes.fromhex(challenge_of(proof.statement)), PUBLIC_SIZE)
    residual -= [math.fsum(each.sketch[place] for each in answers) for place in range(PUBLIC_SIZE)]
    tolerance = math.fsum(each.tolerance for each in answers)
    models_norm = norm(after) + norm(before)
    rounding = ROUNDING_MARGIN * ROUNDING * math.sqrt(statement.rounds) * models_norm
    # 8. The bound on that must be small beside the leaver's contribution, which a server must not inflate.
    if leaver_norm is None:
        leaver_norm = median([each.norm for each in answers] or [0])
    size, bound = min(leaver_norm, norm(movement)), PUBLIC_FACTOR * rms(residual) + tolerance
    upper = bound / size if bound < LARGEST_BOUND * size else None
    result = partial(ProofResult, unexplained_upper=upper)
    if not rms(residual) <= rounding + tolerance:
        gap = f"about {rms(residual):.3g} is unexplained, where rounding explains {rounding + tolerance:.2g}"
        return result(status="failed", reason=f"The model is not the sum of the members' updates: {gap}.")
    if max((each.largest_model for each in answers), default=0) > LARGEST_SHRINKAGE * models_norm:
        why = "A member was given a far larger model to train on, whose weight decay may hold the leaver."
        return result(status="unavailable", reason=why)
    if not leaver_norm:
        return result(status="unavailable", reason="The server used none of its updates up to the notice.")
    if upper is None or upper > MOST_UNEXPLAINED:
        return result(status="unavailable", reason="The contribution is too small to tell from rounding.")
    signers = "1 member attests" if len(answers) == 1 else f"{len(answers)} members attest"
    reason = f"The model is the first model plus the contributions that {signers}."
    others = model.keys() - set(covered)
    changed = [name for name in others if not (name in first and np.array_equal(model[name], first[name]))]
    # A tied tensor is a copy of a covered one.
    outside = [name for name in changed if not any(np.array_equal(model[name], model[c]) for c in covered)]
    reason += f" Outside the proof: {few_of(outside, 3)}." if outside else ""
    return result(status="verified", reason=reason)


def _failed(reason: str) -> ProofResult:
    return ProofResult(status="failed", reason=reason)
