"""What anyone can run on a receipt."""

from pathlib import Path

from ..core.evidence.audit import Audit
from ..core.evidence.audit import audit as audit_receipt
from ..storage.model_file import open_model
from ..storage.text_file import read_members, read_unverified


def audit(
    receipt: str | Path, model: str | Path, first: str | Path, *, members: str | Path | None = None
) -> Audit:
    """Check a receipt's proof against two safetensors files, as `verifi audit` does."""
    keys = read_members(Path(members)) if members else None
    return audit_receipt(
        read_unverified(Path(receipt)), open_model(Path(model)), open_model(Path(first)), keys
    )
