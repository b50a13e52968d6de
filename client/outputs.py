"""The files that a leaver's folder offers to people: the verdict, the receipt and the report."""

from ..storage.files import write_atomically
from .state import ClientState


def write_outputs(state: ClientState, *, report: bool) -> None:
    findings, receipt = state.findings(), state.receipt()
    assert findings and receipt
    for name, record in (("receipt.json", receipt), ("verdict.json", findings.verdict)):
        write_atomically(
            state.path / name, record.model_dump_json(indent=1).encode(), durable=state.folder.durable
        )
