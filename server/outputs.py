"""The files that a server's folder offers to people: the model, the summary, the claims and the report."""

from collections.abc import Sequence
from pathlib import Path

from ..protocol.progress import report_progress
from ..protocol.receipt import Judgement, Receipt
from ..protocol.signing import fingerprint
from ..protocol.summary import CaseRecord, Findings, Summary
from ..reports.tolerance import tolerating_failure
from ..storage.files import make_folder, write_atomically
from .state import Case, ServerState


def summarize(state: ServerState, model_sha256: str | None) -> Summary:
    config, position, cases = state.config(), state.position(), state.cases(settled_too=True)
    planned = config.federation.rounds if config else 0
    history = state.history()
    # During a replay the published model is still the one from before it.
    published = [each for each in history if each.generation <= position.published_generation]
    scored = next((each for each in reversed(published) if each.accuracy is not None), None)
    return Summary(
        rounds=position.latest,
        accuracy=scored.accuracy if scored else None,
        loss=scored.loss if scored else None,
        accuracy_round=scored.round if scored else None,
        model_sha256=model_sha256,
        leavers=tuple(
            Judgement.model_validate_json(case.verdict.unverified_payload()).verdict
            for case in cases
            if case.verdict
        ),
        planned_rounds=planned,
        replaying_round=position.round if position.replaying else None,
        finished=position.latest >= max(1, planned) and not any(case.is_open for case in cases),
        enabled_at=position.enabled_at,
        members=len(state.members_in(position.latest + 1)),
        server_key=fingerprint(state.signing_key().public),
        cases=tuple(CaseRecord.model_validate(case.model_dump()) for case in cases),
        warnings=tuple(state.warnings()),
        settings=config.flat() if config else {},
        history=tuple(history),
    )


def report_position(state: ServerState, planned_rounds: int) -> None:
    position = state.position()
    scored = [each for each in state.recent_rounds(position.round, 10) if each.accuracy is not None]
    detail = f"accuracy {scored[-1].accuracy:.2%}" if scored else ""
    if position.job and position.round <= position.job.began_after:
        report_progress("Replayed round", position.round, position.latest, detail)
    else:
        report_progress("Round", position.round, max(position.latest, planned_rounds), detail)


def published_digest(state: ServerState) -> str | None:
    layout = state.layout()
    return layout.digest(state.shelf.vector("published")) if layout else None


def write_outputs(state: ServerState, *, report: bool) -> None:
    """All of it can be made again from the database, so none of it need be durable."""
    if layout := state.layout():
        model = layout.to_safetensors(state.shelf.vector("published"))
        write_atomically(state.path / "model.safetensors", model, durable=state.folder.durable)
    summary = summarize(state, published_digest(state))
    write_atomically(state.path / "summary.json", summary.model_dump_json(indent=1).encode(), durable=False)
    for case in state.cases(settled_too=True):
        if case.claim:
            _write_receipt(state.path / "receipts", case)
    if report:
        with tolerating_failure(state.path):
            write_report(state.path, summary)


def write_report(folder: Path, summary: Summary, findings: Sequence[Findings] = ()) -> Path:
    from ..reports.run_page import run_page

    write_atomically(folder / "report.html", run_page(summary, findings), durable=False)
    return folder / "report.html"


def _write_receipt(folder: Path, case: Case) -> None:
    path = folder / f"{case.id}-{case.name}.json"
    content = Receipt(claim=case.claim, verdict=case.verdict).model_dump_json(indent=1).encode()
    if not path.exists() or path.stat().st_size != len(content):
        make_folder(folder)
        write_atomically(path, content, durable=False)
