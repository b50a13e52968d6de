"""A leaver's audit of its own case, and the verdict that it signs: once, and again when it knows more."""

from ..evidence.audit import ModelFile, check_proof, no_proof
from ..evidence.members import contradiction, unaccepted
from ..evidence.proof import Proof, open_statement
from ..evidence.receipt import JUDGEMENT_TYPE, Claim, Judgement, Receipt, claim_digest, verify_receipt
from ..evidence.signing import Envelope, fingerprint
from ..evidence.verdict import ProofResult, Verdict
from ..layout import Vector
from ..messages import Close
from ..summary import Findings
from .attestor import Attestor
from .conclusions import MarkerRules
from .judging import Judge, Norms
from .state import Observation, VerifierState

Size = float | ProofResult
"""The norm of the leaver's contribution, or what its own records said against the proof instead."""


class Closing:
    """Judges one case: a leaver's, or one withdrawal."""

    def __init__(self, state: VerifierState, marker: MarkerRules | None, norms: Norms) -> None:
        federation = state.federation()
        assert federation and federation.layout
        self._state, self._federation, self._layout = state, federation, federation.layout
        self._marker, self._norms = None if state.is_withdrawing() else marker, norms

    def judge(self, task: Close, claim: Claim | None) -> Findings | None:
        """Store the verdict and the receipt. None if the case has them, and the task brings nothing new."""
        if (receipt := self._state.receipt()) and not self._completes(receipt, task):
            return None
        envelope, proof = (task.claim, task.proof) if claim else (None, None)
        attestor = Attestor(self._state, self._federation)
        size = attestor.size_in(proof.statement, task.history) if proof else no_proof(claim)
        findings = self._findings(claim, proof, size)
        self._sign(findings, envelope, proof, size)
        return findings

    def judge_again(self) -> Findings | None:
        """After the member has accepted more, or given a list of keys. None if that changes nothing."""
        receipt, claim, size = self._signed()
        findings = self._findings(claim, receipt.proof, size)
        if findings == self._state.findings():
            return None
        self._sign(findings, receipt.claim, receipt.proof, size)
        return findings

    def verdict_on(self, seen: Observation, model: Vector) -> Verdict:
        """On any model, also one that the member missed during its case."""
        claim = self._state.claim()
        result = ProofResult(
            status="unavailable", reason="A proof covers only the model that closed the case."
        )
        if claim and claim.model_after == seen.digest:
            receipt, _, size = self._signed()
            result = self._audit(claim, receipt.proof, size, model)
        return Judge(self._state, claim, result, self._marker, self._norms).verdict_on(seen)

    def _signed(self) -> tuple[Receipt, Claim | None, Size]:
        receipt = self._state.store.required("receipt", Receipt)
        claim, judgement = verify_receipt(receipt)
        assert judgement
        size = judgement.contribution_norm
        return receipt, claim, judgement.verdict.proof if size is None else size

    def _completes(self, receipt: Receipt, task: Close) -> bool:
        if not (self._state.awaits_proof() and receipt.proof and task.proof and task.claim == receipt.claim):
            return False
        return len(task.proof.attestations) > len(receipt.proof.attestations)

    def _findings(self, claim: Claim | None, proof: Proof | None, size: Size) -> Findings:
        last, store = self._state.evidence().last, self._state.store
        has_model = claim and last and last.digest == claim.model_after and store.has("judged")
        result = self._audit(claim, proof, size, store.vector("judged") if has_model else None)
        return Judge(self._state, claim, result, self._marker, self._norms).findings()

    def _sign(self, findings: Findings, claim: Envelope | None, proof: Proof | None, size: Size) -> None:
        key = self._state.signing_key()
        judgement = Judgement(
            client_key=key.public,
            server_key=self._federation.server_key,
            claim_sha256=claim_digest(claim),
            verdict=findings.verdict,
            contribution_norm=None if isinstance(size, ProofResult) else size,
        )
        self._state.store.put_record("findings", findings)
        receipt = Receipt(claim=claim, verdict=key.seal(judgement, JUDGEMENT_TYPE), proof=proof)
        self._state.store.put_record("receipt", receipt)

    def _audit(
        self, claim: Claim | None, proof: Proof | None, size: Size, model: Vector | None
    ) -> ProofResult:
        if claim is None or proof is None:
            return no_proof(claim)
        if isinstance(size, ProofResult) and size.status == "failed":
            return size
        if model is None:
            return ProofResult(status="unavailable", reason="This client lacks the model that it is about.")
        judged, first = (
            ModelFile.of(each, self._layout) for each in (model, self._state.store.vector("first"))
        )
        result = check_proof(
            claim, proof, judged, first, None, None if isinstance(size, ProofResult) else size
        )
        if result.status == "failed":
            return result
        return size if isinstance(size, ProofResult) else self._with_signers(result, proof)

    def _with_signers(self, result: ProofResult, proof: Proof) -> ProofResult:
        settings, listed = (
            self._state.settings(),
            open_statement(proof.statement, self._federation.server_key),
        )
        signers = {each.name: fingerprint(each.key) for each in listed.contributions}
        if settings.members is None:
            # The operator of a Flower app ships this code, so it has no need to invent anyone.
            known = signers if settings.in_flower_app else self._roster()
            return result.model_copy(
                update={"unaccepted": tuple(unaccepted(signers, known, settings.accept))}
            )
        if why := contradiction(signers, settings.members):
            return ProofResult(status="failed", reason=why)
        strangers = tuple(unaccepted(signers, settings.members, settings.accept))
        is_listed = signers.keys() <= settings.members.keys()
        return result.model_copy(update={"unaccepted": strangers, "keys_checked": is_listed})

    def _roster(self) -> dict[str, str | None]:
        """A case that closed under a release without rosters has accepted the names in its verdict."""
        if (roster := self._state.roster()) is not None:
            return roster
        findings = self._state.findings()
        signed = findings.verdict.proof if findings else None
        return dict.fromkeys(set(signed.members) - set(signed.unaccepted)) if signed else {}
