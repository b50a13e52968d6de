"""The operator's register: every departure, removal and withdrawal, with its dates and how it ended."""

from datetime import UTC, datetime
from typing import Literal

from ..core.evidence.verdict import Outcome, Verdict
from ..core.lifecycle import CaseRecord
from ..core.record import Record
from ..core.summary import Summary
from . import time_in_words
from .spreadsheet import to_csv

_LONG_AGO = datetime.min.replace(tzinfo=UTC)


class RegisterRow(Record):
    """Gives one row of the register. Times are by the server's clock, and None where it did not note them."""

    name: str
    kind: Literal["departure", "removal", "withdrawal"]
    withdrawal: int | None
    """Its number, among this member's."""
    status: Literal["open", "closed"]
    received: datetime | None
    closed: datetime | None
    days_open: int | None
    """Whole days until it closed, or until now."""
    method: str
    verdict: Outcome | None
    """What the member signed and sent. The server has none of its own."""
    proven: bool
    nothing_to_erase: bool
    """The member signed that it never trained."""
    proof: str | None
    proof_checked_by: Literal["member", "server"] | None
    keys_checked: bool
    attempt: int
    """A case that was reopened has a row for each."""

    @property
    def subject(self) -> str:
        kind = f"withdrawal {self.withdrawal}" if self.withdrawal else self.kind
        return f"{kind}, second attempt" if self.attempt > 1 else kind

    def dates_in_words(self) -> tuple[str, str, str]:
        """Received, closed, and days open."""
        received, closed = (time_in_words(at) if at else "unknown" for at in (self.received, self.closed))
        days = "unknown" if self.days_open is None else str(self.days_open)
        return received, "not yet" if self.status == "open" else closed, days

    def verdict_in_words(self) -> str:
        if self.verdict is None:
            awaited = "none yet" if self.status == "open" else "none sent"
            return "none, as nobody tests a removal" if self.kind == "removal" else awaited
        if self.verdict == "erased":
            return "erased, proven"
        return f"{self.verdict}, nothing to erase" if self.nothing_to_erase else self.verdict

    def proof_in_words(self) -> str:
        if self.proof is None:
            return "none yet" if self.status == "open" else "not checked"
        remarks = ["by the server's own audit"] if self.proof_checked_by == "server" else []
        remarks += ["keys not checked"] if self.proof == "verified" and not self.keys_checked else []
        return ", ".join([self.proof, *remarks])


def subject_of(case: CaseRecord) -> str:
    if case.attempt > 1:
        return f"{case.name}, second attempt"
    return f"{case.name}, withdrawal {case.segment}" if case.is_withdrawal else case.name


def phase_of(case: CaseRecord) -> str:
    """A member that withdraws has not left."""
    return "closed" if case.is_withdrawal and case.closed_at is not None else case.phase.value


def cases_of(summary: Summary) -> list[tuple[CaseRecord, Verdict | None]]:
    """Withdrawals, and then departures and removals, each with the verdict that was sent."""
    sent = iter(summary.leavers)
    left = [(each, next(sent, None) if each.has_verdict else None) for each in summary.cases]
    return [*((each, each.verdict) for each in summary.withdrawals), *left]


def register_of(summary: Summary, now: datetime | None = None) -> list[RegisterRow]:
    """The oldest first."""
    # Rounds order the cases that have no time too. After the last round, many share one.
    cases = cases_of(summary)
    cases.sort(key=lambda each: (each[0].notice_round, each[0].received_time or _LONG_AGO))
    return [_row(case, verdict, now or datetime.now(UTC)) for case, verdict in cases]


def register_csv(register: list[RegisterRow]) -> bytes:
    """With the fields of `verifi status --json`. An empty register still has its header."""
    return to_csv([row.model_dump(mode="json") for row in register], list(RegisterRow.model_fields))


def _row(case: CaseRecord, verdict: Verdict | None, now: datetime) -> RegisterRow:
    is_open = case.closed_at is None
    received, end = case.received_time, now if is_open else case.closed_time
    proof = verdict.proof if verdict else case.proof
    return RegisterRow(
        name=case.name,
        kind="withdrawal" if case.is_withdrawal else "removal" if case.removed_by_operator else "departure",
        withdrawal=case.segment if case.is_withdrawal else None,
        status="open" if is_open else "closed",
        received=received,
        closed=case.closed_time,
        # The clock may have been set back in between.
        days_open=max(0, (end - received).days) if received and end else None,
        method=case.method,
        verdict=verdict.verdict if verdict else None,
        proven=bool(verdict and verdict.is_proven),
        nothing_to_erase=bool(verdict and verdict.never_trained and not case.contributed_rounds),
        proof=proof.status if proof else None,
        proof_checked_by="member" if verdict else "server" if proof else None,
        keys_checked=bool(proof and proof.keys_checked),
        attempt=case.attempt,
    )
