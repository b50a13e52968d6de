"""What a receipt shows of its own proof without the models: steps 2 to 6 of the audit."""

from typing import NoReturn

from ..errors import SignatureError
from .audit import ModelFile, check_proof
from .proof import open_statement
from .receipt import Receipt, VerifiedReceipt, verify_receipt
from .verdict import ProofResult


class _ModelsNeeded(Exception):
    pass


def as_it_stands(
    receipt: Receipt, server_key: str | None = None, client_key: str | None = None
) -> tuple[VerifiedReceipt, ProofResult | None]:
    """What a receipt verifiably says, with a verdict no better than its proof, and any objection to that."""
    signed = verify_receipt(receipt, server_key, client_key)
    if (objection := _objection_to(receipt, signed)) and signed.judgement:
        verdict = signed.judgement.verdict.beside(objection)
        signed = signed._replace(judgement=signed.judgement.model_copy(update={"verdict": verdict}))
    return signed, objection


def _objection_to(receipt: Receipt, signed: VerifiedReceipt) -> ProofResult | None:
    """The state of the receipt's proof, if it is worse than the leaver signed, or if no leaver signed.

    No signature keeps a proof in its receipt. Anyone can take it out, and a server's copy gains answers.
    None does not mean that the proof holds: only the whole audit shows that.
    """
    fault = _fault_in(receipt, signed)
    if fault is None or signed.judgement is None:
        return fault
    status = signed.judgement.verdict.proof.status
    return fault if status == "verified" or (fault.status == "failed" and status != "failed") else None


def _fault_in(receipt: Receipt, signed: VerifiedReceipt) -> ProofResult | None:
    claim, proof = signed.claim, receipt.proof
    try:
        statement = open_statement(proof.statement, claim.server_key) if claim and proof else None
        digests = (statement.model, statement.first) if statement else ("", "")
        model, first = (ModelFile(digest, _no_tensors) for digest in digests)
        return check_proof(claim, proof, model, first, None, None)
    except SignatureError as error:
        return ProofResult(status="failed", reason=error.cause)
    except _ModelsNeeded:
        return None


def _no_tensors() -> NoReturn:
    raise _ModelsNeeded
