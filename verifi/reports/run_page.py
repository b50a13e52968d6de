"""The report of a server, or of a whole simulated run."""

from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import groupby
from pathlib import PurePosixPath
from typing import TYPE_CHECKING

from ..core.evidence.next_step import operators_step
from ..core.evidence.verdict import Verdict
from ..core.lifecycle import CaseRecord
from ..core.record import few_of
from ..core.summary import Findings, Summary
from . import time_in_words
from .case_charts import PHASE_COLOURS, case_charts, over_rounds, spans_of_case
from .drawing import BLUE, FAINT, INK, draw, in_percent
from .page import Chart, Section, Table, render, settings_section
from .register import phase_of, register_of, subject_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each chart takes time, and a server draws its page between two rounds.
MOST_CASES_CHARTED = 12
MOST_METRICS_CHARTED = 6


def run_page(summary: Summary, findings: Sequence[Findings] = ()) -> bytes:
    """A server has only the verdicts that were sent to it. A simulation has its leavers' `findings` too."""
    names = list(dict.fromkeys(name for each in summary.history for name in each.by_name()))
    cases = sorted([*summary.withdrawals, *summary.cases], key=lambda case: case.notice_round)
    charted = cases[-MOST_CASES_CHARTED:]
    curves = [_curve(summary, name, charted) for name in names[:MOST_METRICS_CHARTED]]
    sections = [Section("Training", "", *curves, _metrics(summary))]
    if cases:
        sections.insert(0, Section("Register of requests", "", _register(summary)))
        sections.append(Section("Cases", "", _timeline(charted, summary.rounds), _cases(cases)))
    sections += [
        Section(f"What {each.verdict.subject} measured", "", *charts)
        for each in findings[-MOST_CASES_CHARTED:]
        if any(charts := case_charts(each))
    ]
    identity = {"model sha256": summary.model_sha256, "server key": summary.server_key}
    sections.append(settings_section(identity | summary.settings))
    lead, links = _lead(summary, cases), dict(_link_to(each.verdict) for each in findings)
    verdicts = summary.verdicts()
    return render("Federation report", lead, sections, links, verdicts=verdicts, warnings=summary.warnings)


def _link_to(verdict: Verdict) -> tuple[str, str]:
    of = f" of withdrawal {verdict.withdrawal.number}" if verdict.withdrawal else ""
    path = PurePosixPath("clients", verdict.name, verdict.folder, "report.html")
    return f"{verdict.name}'s own report{of}", str(path)


def _lead(summary: Summary, cases: Sequence[CaseRecord]) -> str:
    stage = "finished after" if summary.finished else "has so far run"
    sentences = [f"The federation {stage} {summary.rounds} rounds, and has {summary.members} members."]
    if scores := summary.scores_in_words():
        sentences.append(f"Its model scores {scores}.")
    if summary.replaying_round is not None:
        sentences.append(f"A replay has reached round {summary.replaying_round}.")
    for case in (each for each in cases if not each.is_superseded):
        if case.closed_at is None:
            sentences.append(f"The case of {case.name} is open, in the phase '{case.phase}'.")
        elif case.removed_by_operator:
            proof = f" Proof: {case.proof.in_words()}" if case.proof else ""
            sentences.append(f"The operator removed {case.name}, which tested nothing.{proof}")
        elif not case.has_verdict:
            done = "withdrawn records" if case.is_withdrawal else "left"
            of = " on the second attempt" if case.attempt > 1 else ""
            sentences.append(f"{case.name} has {done}, and sent no verdict{of}.")
    for verdict in summary.verdicts():
        if step := operators_step(verdict):
            sentences.append(f"The verdict on {verdict.subject} is '{verdict.verdict}'. {step.in_words()}")
    if summary.catching_up:
        sentences.append(f"After withdrawals, training is still owed to {few_of(summary.catching_up)}.")
    return " ".join([*sentences, *([] if summary.cases else ["Nobody has asked to leave."])])


def _register(summary: Summary) -> Table:
    register = register_of(summary, now := datetime.now(UTC))
    columns = ("Member", "Request", "Received", "Closed", "Days open", "Verdict", "Proof")
    rows = [
        (each.name, each.subject, *each.dates_in_words(), each.verdict_in_words(), each.proof_in_words())
        for each in register
    ]
    caption = "Times are by the server's clock. A verdict is what the member signed and sent."
    if any(each.status == "open" for each in register):
        caption += f" Open requests are counted until {time_in_words(now)}, when this page was drawn."
    return Table("Departures, removals and withdrawals", columns, rows, caption)


def _metrics(summary: Summary) -> Table | None:
    rows = [(name, f"{value:.4g}") for name, value in summary.metrics.items()]
    caption = f"On held-out samples, after round {summary.accuracy_round}."
    has_others = summary.metrics.keys() - {"accuracy", "loss"}
    return Table("Metrics", ("Metric", "Value"), rows, caption) if has_others else None


def _curve(summary: Summary, metric: str, cases: Sequence[CaseRecord]) -> Chart:
    scored = [each for each in summary.history if metric in each.by_name()]
    values = [each.by_name()[metric] for each in scored]
    generations = [list(rounds) for _, rounds in groupby(scored, lambda each: each.generation)]
    spans = [span for case in cases for span in spans_of_case(case, summary.rounds)]

    def paint(axes: "Axes") -> None:
        for rounds in generations:
            is_last = rounds is generations[-1]
            points = [each.round for each in rounds], [each.by_name()[metric] for each in rounds]
            [line] = axes.plot(*points, "o-" if len(rounds) < 3 else "-", color=BLUE if is_last else FAINT)
            if len(generations) > 1:
                line.set_label("after the replay" if is_last else "before a replay")
        over_rounds(axes, spans, metric)
        axes.set_xlim(left=0)
        if metric == "accuracy" and 0 <= min(values) <= max(values) <= 1:
            in_percent(axes)
        elif min(values) >= 0:
            axes.set_ylim(bottom=0)

    caption = f"On held-out samples{', with the phases of each case' if spans else ''}."
    return draw(metric.capitalize() if metric in ("accuracy", "loss") else metric, caption, paint)


def _timeline(cases: Sequence[CaseRecord], latest: int) -> Chart:
    def paint(axes: "Axes") -> None:
        for row, case in enumerate(cases):
            rounds = case.contributed_rounds
            axes.plot(rounds, [row] * len(rounds), "|", color=BLUE, markersize=9, label="an update")
            axes.plot(case.notice_round - 1, row - 0.33, "v", color=INK, markersize=5, label="notice")
            for phase, start, end in spans_of_case(case, latest):
                colour = PHASE_COLOURS[phase]
                axes.barh(row, end - start, 0.4, start, color=colour, edgecolor=colour, label=phase)
        over_rounds(axes, [], "")
        names = [case.name for case in cases]
        labels = [name if len(name) <= 16 else f"{name[:7]}...{name[-6:]}" for name in names]
        axes.set_yticks(range(len(cases)), labels)
        axes.set(xlim=(0, latest + 1), ylim=(len(cases) - 0.5, -0.6))

    caption = "Each leaver's updates before its notice, and the phases of its case."
    return draw("Timeline", caption, paint, height=1.15 + 0.35 * len(cases))


def _cases(cases: Sequence[CaseRecord]) -> Table:
    columns = ("Member", "Method", "Phase", "Notice", "Marked", "Unlearned", "Closed", "Notes")
    rows = []
    for case in cases:
        rounds = case.notice_round, case.marked_at, case.unlearned_at, case.closed_at
        rows.append((subject_of(case), case.method, phase_of(case), *rounds, " ".join(case.notes) or None))
    return Table("The round of each step", columns, rows)
