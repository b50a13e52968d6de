"""The files that a server's folder offers to people: the models, the summary, the receipts and the report."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

from ..core.case import Case, by_attempt
from ..core.coordinator.chain import proof_at, published_head
from ..core.coordinator.prover import model_of, proof_of
from ..core.coordinator.stalls import is_stalled, waiting_warning
from ..core.description import DESCRIPTION_FILE, MODEL_FILE, LocalModelInfo, ModelDescription
from ..core.evidence.proof import PROOF_FILE
from ..core.evidence.receipt import Claim, Judgement, Receipt
from ..core.evidence.signing import fingerprint
from ..core.evidence.verdict import Verdict
from ..core.progress import report_progress
from ..core.scores import in_words
from ..core.store import ModelSlot
from ..core.summary import CaseRecord, Findings, RoundRecord, Summary, WithdrawalRecord
from ..reports import tolerating_failure
from ..storage.files import Content, InUseError, delete, make_folder, write_atomically
from .state import ServerState

log = logging.getLogger(__name__)


def summarize(state: ServerState, *, with_digest: bool = True) -> Summary:
    """The digest is the only part that reads a model."""
    config, position, cases = state.config(), state.position(), by_attempt(state.cases(settled_too=True))
    planned = config.federation.rounds if config else 0
    history, layout = state.history(), state.layout()
    # During a replay the published model is still the one from before it.
    published = [each for each in history if each.generation <= position.published_generation]
    scored, repair, waiting = _last_score(published, cases), state.repair(), waiting_warning(state)
    is_busy = any(case.is_open for case in cases) or (repair is not None and not is_stalled(state))
    is_busy |= state.is_catching_up()
    departures = [case for case in cases if not case.is_withdrawal]
    withdrawals = [case for case in cases if case.is_withdrawal]
    pausing = {
        case.name for case in withdrawals if (each := state.member(case.name)) and each.case_id == case.id
    }
    return Summary(
        rounds=position.latest,
        accuracy=scored.accuracy if scored else None,
        loss=scored.loss if scored else None,
        accuracy_round=scored.round if scored else None,
        metrics=scored.by_name() if scored else {},
        model_sha256=layout.digest(state.published()) if layout and with_digest else None,
        leavers=tuple(filter(None, map(_verdict_in, departures))),
        planned_rounds=planned,
        replaying_round=position.round if position.replaying else None,
        finished=position.reached >= max(1, planned) and not is_busy,
        enabled_at=position.enabled_at,
        members=len(state.current_members()) + len(pausing),
        server_key=fingerprint(state.signing_key().public),
        cases=tuple(CaseRecord.model_validate(_fields_of(case)) for case in departures),
        warnings=(*state.warnings(), *([waiting] if waiting else [])),
        settings=config.flat() if config else {},
        history=tuple(history),
        unrepaired=repair is not None,
        waiting_for=state.waiting().members if waiting else (),
        withdrawals=tuple(WithdrawalRecord.model_validate(_fields_of(case)) for case in withdrawals),
        catching_up=tuple(each.name for each in state.catch_ups()),
    )


def _fields_of(case: Case) -> dict[str, object]:
    attempt = case.attempt
    claim = Claim.model_validate_json(attempt.claim.unverified_payload()) if attempt.claim else None
    return {
        **dict(case),
        **dict(attempt),
        "accuracy_before": attempt.before.accuracy,
        "proof": attempt.audit,
        "closed_time": claim and claim.closed_at,
        "has_verdict": bool(attempt.verdict),
        "verdict": _verdict_in(case),
        "attempt": len(case.attempts),
        "is_superseded": attempt.standing is not None,
    }


def _verdict_in(case: Case) -> Verdict | None:
    sealed = case.attempt.verdict
    return Judgement.model_validate_json(sealed.unverified_payload()).verdict if sealed else None


def _last_score(rounds: Sequence[RoundRecord], cases: Sequence[Case]) -> RoundRecord | None:
    """The last round that was measured, unless more than training has happened to the model since."""
    scored = next((each for each in reversed(rounds) if each.by_name()), None)
    if scored is None or scored is rounds[-1]:
        return scored
    in_between = any(
        case.marking_began_after is not None
        and case.marking_began_after < rounds[-1].round
        and (case.attempt.unlearned_at is None or case.attempt.unlearned_at > scored.round)
        for case in cases
    )
    return None if in_between or scored.generation != rounds[-1].generation else scored


def report_position(state: ServerState, planned_rounds: int) -> None:
    position = state.position()
    scored = _last_score(state.recent_rounds(position.round, 10), state.cases(settled_too=True))
    when = f" as of round {scored.round}" if scored and scored.round != position.round else ""
    detail = ""
    if scored and scored.accuracy is not None:
        detail = f"accuracy {scored.accuracy:.2%}{when}"
    elif scored:
        detail = in_words(dict(list(scored.by_name().items())[:3])) + when
    if position.replaying or (position.job and position.round <= position.job.began_after):
        report_progress("Replayed round", position.round, position.latest, detail)
    else:
        last = max(position.reached, planned_rounds) + position.behind
        report_progress("Round", position.round, last, detail)


def write_outputs(state: ServerState, *, report: bool) -> bool:
    """False if a reader kept a file from being replaced, as happens on Windows.

    All of it can be made again from the database, so none of it need be durable.
    """
    cases = [case for case in by_attempt(state.cases(settled_too=True)) if case.attempt.claim]
    written = [_write_receipt(state, case) for case in cases]
    if layout := state.layout():
        path, position, durable = state.path, state.position(), state.folder.durable
        written.append(_write_model(state, state.first, path / "first.safetensors"))
        if description := description_of(state):
            written.append(_write(state, path / DESCRIPTION_FILE, description.file_content, durable=durable))
        # The proof comes first, since it also covers the earlier models of its chain.
        head = published_head(state)
        if (state.written.get(path / PROOF_FILE, 0) != head or not (path / PROOF_FILE).exists()) and (
            proof := proof_at(state, head)
        ):
            written.append(_write(state, path / PROOF_FILE, proof.file_content, head, durable=durable))
        version = position.latest, position.published_generation
        # The summary's figures and digest stay those of the file beside it.
        if not _write(
            state, path / MODEL_FILE, lambda: layout.file_parts(state.published()), version, durable=durable
        ):
            return False
    summary = summarize(state)
    content = summary.model_dump_json(indent=1).encode()
    written.append(_write(state, state.path / "summary.json", lambda: content, content))
    if report:
        with tolerating_failure(state.path):
            write_report(state.path, summary)
    return all(written)


def write_report(folder: Path, summary: Summary, findings: Sequence[Findings] = ()) -> Path:
    from ..reports.run_page import run_page

    write_atomically(folder / "report.html", run_page(summary, findings), durable=False)
    return folder / "report.html"


def description_of(state: ServerState) -> ModelDescription | None:
    config, schema, layout = state.config(), state.schema(), state.layout()
    if not (config and schema and layout):
        return None
    return ModelDescription.of(config, schema, layout, LocalModelInfo.slot(state.store)())


def _write_receipt(state: ServerState, case: Case) -> bool:
    """With the model that it is about, for as long as the server keeps that."""
    folder, attempt = state.path / "receipts", case.attempt
    stem = f"{case.id}{'.2' * case.is_reopened}-{case.name}"

    def content() -> bytes:
        receipt = Receipt(claim=attempt.claim, verdict=attempt.verdict, proof=proof_of(state, case))
        return receipt.model_dump_json(indent=1).encode()

    make_folder(folder)
    has_model = _write_model(state, model_of(state, case), folder / f"{stem}.safetensors")
    version = attempt.verdict, attempt.proof_end
    return has_model and _write(state, folder / f"{stem}.json", content, version)


def _write_model(state: ServerState, model: ModelSlot, path: Path) -> bool:
    """A stored model that does not change while a server runs. Its file goes when it does."""
    if (layout := state.layout()) and model.exists():
        return _write(state, path, lambda: layout.file_parts(model()))
    delete(path)
    return True


def _write(
    state: ServerState, path: Path, content: Callable[[], Content], version: object = 0, durable: bool = False
) -> bool:
    """Each version of a file once. False, with a warning, if a reader keeps the old one in place."""
    if state.written.get(path, ...) != version or not path.exists():
        try:
            write_atomically(path, content(), durable=durable)
        except InUseError as error:
            log.warning("%s It stays out of date until that ends.", error.cause)
            return False
        state.written[path] = version
    return True
