"""The files in a member's folder that are for people: its copy of the model, and those of a closed case.

A leaver's verdict, receipt, models and pages are in the folder itself, and a withdrawal's in withdrawals/N.
Those of a first attempt go to attempts/1 before a second's take their place.
"""

import logging
from pathlib import Path

from ..core.description import DESCRIPTION_FILE, MODEL_FILE, LocalModelInfo, ModelDescription
from ..core.errors import StateError
from ..core.evidence.proof import PROOF_FILE, Proof
from ..core.evidence.receipt import SALTS_FILE
from ..core.layout import Vector
from ..core.member.state import MemberState
from ..core.messages import Deliver, ModelVersion
from ..core.record import Record
from ..core.summary import UNREPAIRED
from ..reports import tolerating_failure
from ..storage.files import delete, make_folder, write_atomically
from .state import ClientSettings, ClientState

log = logging.getLogger(__name__)

_UNKNOWN_VERSION = ModelVersion(round=0, generation=0, cases=0)


def description_of(state: ClientState) -> ModelDescription | None:
    """From this member's own settings, since its files are saved as its training data was."""
    federation = state.federation()
    if not (federation and federation.data_schema and federation.layout):
        return None
    config, info = federation.config.with_data(**state.settings().reading), LocalModelInfo.slot(state.store)
    return ModelDescription.of(config, federation.data_schema, federation.layout, info())


def keep_copy(state: ClientState, model: Vector, task: Deliver, *, durable: bool) -> None:
    """For `verifi predict`. A copy that cannot be written is no reason to stop being a member."""
    name, version = state.settings().name, task.version
    try:
        # If the process ends after the file is written, the server still learns that there is one.
        if state.copy_version() is None:
            state.copy_version.put(_UNKNOWN_VERSION)
        _write_description(state, state.path, durable)
        _write_proof(state.path, task.proof, durable)
        _write_model(state, MODEL_FILE, model, durable)
        state.copy_version.put(version)
        if version.unrepaired:
            then = "It is replaced once members have repaired it."
            log.warning("The model that %s now holds %s. %s", name, UNREPAIRED, then)
    except StateError as error:
        outdated = " Its old copy may hold someone who has been erased." if state.held_model() else ""
        log.warning("%s could not keep the model. %s%s", name, error.cause, outdated)


def close_case(state: ClientState, case: MemberState, *, durable: bool) -> None:
    """A copy from before the member's own case holds what was erased, so the judged model takes its place."""
    if is_judged := case.judged_model.exists():
        _write_description(state, case.path, durable)
    if not (state.held_model() and (is_judged or case.traces())):
        return
    receipt = case.receipt()
    _write_proof(state.path, receipt.proof if receipt and is_judged else None, durable)
    if is_judged:
        _write_model(state, MODEL_FILE, case.judged_model(), durable)
    else:
        delete(state.path / MODEL_FILE)
        log.warning("%s is deleted, since it holds what was to be erased.", state.path / MODEL_FILE)
    claim = case.claim()
    state.copy_version.put(
        _UNKNOWN_VERSION.model_copy(update={"unrepaired": bool(claim and claim.unrepaired)})
    )


def write_outputs(case: MemberState, *, report: bool, durable: bool = True) -> None:
    verdict, receipt = case.verdict(), case.receipt()
    assert verdict and receipt
    make_folder(case.path)
    if (request := case.withdrawal_request()) and request.salts:
        salts = "".join(f"{salt}\n" for salt in request.salts).encode()
        write_atomically(case.path / SALTS_FILE, salts, private=True, durable=durable)
    _write_proof(case.path, receipt.proof if case.judged_model.exists() else None, durable)
    for name, model in (("first.safetensors", case.first_model), (MODEL_FILE, case.judged_model)):
        if model.exists():
            _write_model(case, name, model(), durable)
        elif case.attempt() > 1:
            delete(case.path / name)
    write_atomically(case.path / "receipt.json", _file_of(receipt), durable=durable)
    if report:
        with tolerating_failure(case.path, "certificate"):
            write_certificate(case)
        with tolerating_failure(case.path):
            write_report(case)
    # Whoever waits for the verdict then finds the other files in place.
    write_atomically(case.path / "verdict.json", _file_of(verdict), durable=durable)


def write_first_attempt(case: MemberState, *, report: bool, durable: bool = True) -> None:
    if (first := case.first_attempt()) and not has_outputs(first):
        write_outputs(first, report=report, durable=durable)


def restore_outputs(state: ClientState) -> None:
    write_first_attempt(state, report=True)
    for case in state.segments():
        if case.findings() and not has_outputs(case):
            write_outputs(case, report=True)


def has_outputs(case: MemberState) -> bool:
    """A client may be killed between storing a verdict and writing it, or an earlier release wrote it."""
    try:
        verdict = case.verdict()
        return verdict is not None and (case.path / "verdict.json").read_bytes() == _file_of(verdict)
    except OSError:
        return False


def write_report(case: MemberState) -> Path:
    """For the owner only, since it shows marked samples."""
    from ..reports.leaver_page import leaver_page
    from ..reports.overview import Facts

    findings, (federation, _), settings = case.findings(), case.joined(), case.settings()
    assert findings
    address = settings.server if isinstance(settings, ClientSettings) else None
    facts, first = Facts(case.claim(), findings.verdict, federation.server_key, address), case.first_attempt()
    facts.first = Facts(first.claim(), first.verdict(), federation.server_key) if first else None
    page = leaver_page(findings, facts, case.marker_arrays("marks") or {}, federation.data_schema)
    write_atomically(path := case.path / "report.html", page, private=True, durable=False)
    return path


def write_certificate(case: MemberState) -> Path:
    from ..reports.certificate import certificate_page

    receipt = case.receipt()
    assert receipt
    write_atomically(path := case.path / "certificate.html", certificate_page(receipt), durable=False)
    return path


def _write_description(state: ClientState, folder: Path, durable: bool) -> None:
    if description := description_of(state):
        make_folder(folder)
        write_atomically(folder / DESCRIPTION_FILE, description.file_content(), durable=durable)


def _write_proof(folder: Path, proof: object, durable: bool) -> None:
    """That of an earlier model must not stay beside one that has none."""
    if isinstance(proof, Proof):
        write_atomically(folder / PROOF_FILE, proof.file_content(), durable=durable)
    else:
        delete(folder / PROOF_FILE)


def _write_model(state: MemberState, name: str, model: Vector, durable: bool) -> None:
    write_atomically(state.path / name, state.joined()[1].file_parts(model), durable=durable)


def _file_of(record: Record) -> bytes:
    return record.model_dump_json(indent=1).encode()
