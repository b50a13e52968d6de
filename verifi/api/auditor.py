"""What anyone can run on a model or a receipt."""

from pathlib import Path

from ..core.errors import SignatureError, UsageError
from ..core.evidence.audit import Audit
from ..core.evidence.audit import audit as audit_receipt
from ..core.evidence.proof import PROOF_FILE
from ..core.evidence.released_proof import ReleasedProof
from ..storage.model_file import open_model
from ..storage.text_file import read_members, read_proof_of, read_unverified


def audit(
    receipt: str | Path | None,
    model: str | Path,
    first: str | Path | None = None,
    *,
    proof: str | Path | None = None,
    members: str | Path | None = None,
) -> Audit:
    """Check a model against its proof and, if there is one, a receipt, as `verifi audit` does.

    `proof` is by default model.proof.json beside the model, or else the receipt's own.
    """
    found = None if receipt is None else read_unverified(Path(receipt))
    if receipt and found and isinstance(found.proof, ReleasedProof) and not first:
        # Its statement names the first model, so no other file can pass for that.
        folders = Path(receipt).parent, Path(model).parent, Path(receipt).parent / ".."
        first = next(filter(Path.exists, (folder / "first.safetensors" for folder in folders)), None)
    keys = read_members(Path(members)) if members else None
    models = open_model(Path(model)), open_model(Path(first)) if first else None
    try:
        chain = read_proof_of(Path(model), Path(proof) if proof else None)
    except SignatureError as error:
        return Audit(status="failed", reason=error.cause)
    if not (found or chain):
        raise UsageError(f"There is no {PROOF_FILE} beside {model}.", "Give --proof, or a receipt.")
    result = audit_receipt(found, *models, keys, chain)
    if found and found.format > 1 and result.status == "failed" and not chain:
        hint = f"No {PROOF_FILE} is beside the model, and the receipt's own proof covers no later one."
        return result.model_copy(update={"reason": f"{result.reason} {hint}"})
    return result
