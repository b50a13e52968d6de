"""The files of a closed case, for people: the verdict, the receipt, its models and two pages.

A leaver's are in its folder, and those of a withdrawal in withdrawals/N.
"""

from pathlib import Path

from ..core.evidence.references import SALTS_FILE
from ..core.member.state import VerifierState
from ..core.record import Record
from ..reports import tolerating_failure
from ..storage.files import make_folder, write_atomically
from .state import ClientSettings, ClientState


def write_outputs(state: VerifierState, *, report: bool, durable: bool = True) -> None:
    findings, receipt = state.findings(), state.receipt()
    assert findings and receipt
    federation = state.federation()
    assert federation and federation.layout
    make_folder(state.path)
    if (request := state.withdrawal_request()) and request.salts:
        salts = "".join(f"{salt}\n" for salt in request.salts).encode()
        write_atomically(state.path / SALTS_FILE, salts, private=True, durable=durable)
    for key, name in (("first", "first.safetensors"), ("judged", "model.safetensors")):
        if state.store.has(key):
            content = federation.layout.file_parts(state.store.vector(key))
            write_atomically(state.path / name, content, durable=durable)
    _write_record(state, "receipt.json", receipt, durable)
    if report:
        with tolerating_failure(state.path, "certificate"):
            write_certificate(state)
        with tolerating_failure(state.path):
            write_report(state)
    # Whoever waits for the verdict then finds the other files in place.
    _write_record(state, "verdict.json", findings.verdict, durable)


def restore_outputs(state: ClientState) -> None:
    for case in state.segments():
        if case.findings() and not has_outputs(case):
            write_outputs(case, report=True)


def has_outputs(state: VerifierState) -> bool:
    """A client may be killed between storing a verdict and writing it, or an earlier release wrote it."""
    path, findings = state.path / "verdict.json", state.findings()
    try:
        return findings is not None and path.read_bytes() == _file_of(findings.verdict)
    except OSError:
        return False


def write_report(state: VerifierState) -> Path:
    """For the owner only, since it shows marked samples."""
    from ..reports.leaver_page import leaver_page

    findings, federation = state.findings(), state.federation()
    assert findings and federation
    settings, marks = state.settings(), state.store.arrays("marks") or {}
    address = settings.server if isinstance(settings, ClientSettings) else None
    page = leaver_page(findings, state.claim(), marks, federation.data_schema, federation.server_key, address)
    write_atomically(state.path / "report.html", page, private=True, durable=False)
    return state.path / "report.html"


def write_certificate(state: VerifierState) -> Path:
    from ..reports.certificate import certificate_page

    receipt, path = state.receipt(), state.path / "certificate.html"
    assert receipt
    write_atomically(path, certificate_page(receipt), durable=False)
    return path


def _write_record(state: VerifierState, name: str, record: Record, durable: bool) -> None:
    write_atomically(state.path / name, _file_of(record), durable=durable)


def _file_of(record: Record) -> bytes:
    return record.model_dump_json(indent=1).encode()
