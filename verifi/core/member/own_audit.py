"""A leaver's audit of a proof: what anyone can check, and what only its own records add to that."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..errors import SignatureError
from ..evidence.audit import ModelFile, Slice, Subject, check_chain, check_receipts_own, read, rounding_in
from ..evidence.members import contradiction
from ..evidence.proof import Proof
from ..evidence.receipt import Claim, Judgement
from ..evidence.released_proof import ReleasedProof, open_proof
from ..evidence.signing import fingerprint, require
from ..evidence.step import model_digest
from ..evidence.verdict import ProofResult
from ..layout import Vector
from .attestor import Attestor
from .checks import check_root
from .state import MemberState

_LACKS_MODEL = ProofResult(status="unavailable", reason="This client lacks the model that it is about.")


class OwnAudit(NamedTuple):
    """Holds an audit's result, and what the leaver measured before the slices of its sums were taken."""

    proof: ProofResult
    shortfall: float = 0
    is_unweighed: bool = False


def audit_chain(
    state: MemberState, proof: Proof, model: Vector | None, claim: Claim | None, *, is_receipts_own: bool
) -> OwnAudit:
    me = Attestor(state).me
    segment = state.segment() if state.is_withdrawing() else math.inf
    leaver = Subject(me.federation.server_key, me.name, me.key, segment)
    try:
        reading = read(proof, None if model is None else model_digest(model, me.layout))
        check_root(reading.tally.root, me)
        belongs = not is_receipts_own or (claim and reading.closes(claim))
        require(belongs, "The proof does not belong to this claim.")
        result = check_chain(reading, leaver, None)
    except SignatureError as error:
        return OwnAudit(ProofResult(status="failed", reason=error.cause))
    if not result.every_round or model is None:
        return OwnAudit(_LACKS_MODEL if result.every_round else result)
    slices = reading.slices_of(leaver)
    audit = _with_weighings(state, result, slices)
    # One that has never trained was shown no roster, and no signer can be false about its updates.
    is_listed = slices or (claim and claim.contributed_rounds)
    has_trained = is_listed or state.has_roster() or any(each.traces() for each in state.segments())
    if has_trained or state.settings().members:
        return audit._replace(proof=_with_acceptance(state, audit.proof, reading.signers))
    return audit


def audit_released(
    state: MemberState, proof: ReleasedProof, model: Vector | None, claim: Claim, earlier: Judgement | None
) -> ProofResult:
    norm = earlier.contribution_norm if earlier else None
    if earlier and norm is None and earlier.verdict.proof.status != "verified":
        return earlier.verdict.proof  # The release that signed it had records which spoke against the proof.
    if model is None:
        return _LACKS_MODEL
    federation, layout = state.joined()
    judged, first = (ModelFile.of(each, layout) for each in (model, state.first_model()))
    result = check_receipts_own(claim, proof, judged, first, None, norm)
    assert result
    if result.status == "failed":
        return result
    signers = open_proof(proof, federation.server_key).signers.items()
    return _with_acceptance(state, result, {(name, fingerprint(key)): False for name, key in signers})


def _with_weighings(state: MemberState, result: ProofResult, slices: Sequence[Slice]) -> OwnAudit:
    weighings = (each for segment in state.segments() for each in segment.weighings())
    measured = {(each.model, each.sum, each.decay, each.remaining): each for each in weighings}
    keys = ((each.model, each.holding.sum or "", each.decay, each.holding.remaining) for each in slices)
    found = [(each.round, measured[key]) for each, key in zip(slices, keys, strict=True) if key in measured]
    shortfall = max((each.shortfall for _, each in found), default=0)
    # Marking may have made the sum far larger than what it held at the notice.
    rounding = [rounding_in(number, len(slices)) * each.growth for number, each in found]
    bound = min(1, max([result.unexplained_upper or 0, *rounding]) + shortfall)
    return OwnAudit(
        result.model_copy(update={"unexplained_upper": bound}), shortfall, len(found) < len(slices)
    )


def _with_acceptance(
    state: MemberState, result: ProofResult, signers: Mapping[tuple[str, str], bool]
) -> ProofResult:
    """`signers` are names with fingerprints, and whether each was erased."""
    members, own = state.settings().members, fingerprint(state.signing_key().public)
    staying = [pair for pair, is_gone in signers.items() if not is_gone]
    if members is not None and (why := contradiction(staying, members)):
        return ProofResult(status="failed", reason=why)
    strangers = tuple(dict.fromkeys(name for name, _ in state.strangers_among(signers)))
    is_listed = members is not None and {key for _, key in signers} <= {own, *members.values()}
    return result.model_copy(update={"unaccepted": strangers, "keys_checked": is_listed})
