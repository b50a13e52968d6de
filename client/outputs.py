"""The files that a leaver's folder offers to people: the verdict, the receipt, its models and the report."""

from pathlib import Path

from pydantic import ValidationError

from ..core.record import Record
from ..core.verdict import Verdict
from ..reports import tolerating_failure
from ..storage.files import write_atomically
from .state import ClientState


def write_outputs(state: ClientState, *, report: bool) -> None:
    findings, receipt = state.findings(), state.receipt()
    assert findings and receipt
    federation = state.federation()
    assert federation and federation.layout
    for key, name in (("first", "first.safetensors"), ("judged", "model.safetensors")):
        if state.store.has(key):
            content = federation.layout.file_parts(state.store.vector(key))
            write_atomically(state.path / name, content, durable=state.folder.durable)
    _write_record(state, "receipt.json", receipt)
    if report:
        with tolerating_failure(state.path):
            write_report(state)
    # Whoever waits for the verdict then finds the other files in place.
    _write_record(state, "verdict.json", findings.verdict)


def has_outputs(state: ClientState) -> bool:
    """A client may be killed between storing a verdict and writing it, also over a pending one."""
    path, findings = state.path / "verdict.json", state.findings()
    try:
        return findings is not None and Verdict.model_validate_json(path.read_bytes()) == findings.verdict
    except (OSError, ValidationError):
        return False


def write_report(state: ClientState) -> Path:
    """For the owner only, since it shows marked samples."""
    from ..reports.leaver_page import leaver_page

    findings, federation = state.findings(), state.federation()
    assert findings and federation
    page = leaver_page(findings, state.claim(), state.store.arrays("marks") or {}, federation.data_schema)
    write_atomically(state.path / "report.html", page, private=True, durable=False)
    return state.path / "report.html"


def _write_record(state: ClientState, name: str, record: Record) -> None:
    write_atomically(
        state.path / name, record.model_dump_json(indent=1).encode(), durable=state.folder.durable
    )
