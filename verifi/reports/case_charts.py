"""Charts of a case: its phases, and what the leaver measured. None shows a sample or a secret."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, TypeVar

from ..core.lifecycle import CaseRecord
from ..core.member.detector import BEFORE_NOTICE
from ..core.summary import Checkpoint, Findings, RoundTrace
from .drawing import BLUE, FAINT, GOLD, GREEN, INK, ORANGE, PURPLE, RED, draw, in_percent
from .page import Chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PHASE_COLOURS = {"marking": GOLD, "unlearning": PURPLE, "checking": GREEN}

R = TypeVar("R", Checkpoint, RoundTrace)
Span = tuple[str, int, int]
"""One phase of a case, with the rounds at its start and end. It is drawn as a band behind a chart."""


def spans_of_case(case: CaseRecord, latest: int) -> list[Span]:
    """A phase that is still going on reaches to the latest round."""
    marking = None if case.is_withdrawal else case.marking_began_after
    starts = marking, case.unlearning_began_after, case.unlearned_at
    ends = (latest if end is None else end for end in (case.marked_at, case.unlearned_at, case.closed_at))
    bounds = zip(PHASE_COLOURS, starts, ends, strict=True)
    return [(phase, start, end) for phase, start, end in bounds if start is not None]


def spans_of_findings(findings: Findings) -> list[Span]:
    """As the leaver saw them, from the models that it was shown."""
    marking, baseline, checks = (
        [each.round for each in findings.checkpoints if each.stage == stage]
        for stage in ("marking", "baseline", "check")
    )
    bounds = zip(PHASE_COLOURS, (marking, baseline, checks), (baseline, checks, checks[-1:]), strict=True)
    return [(phase, starts[0], ends[0]) for phase, starts, ends in bounds if starts and ends]


def over_rounds(axes: "Axes", spans: Iterable[Span], y_label: str) -> None:
    for phase, start, end in spans:
        if start < end:
            axes.axvspan(start, end, color=PHASE_COLOURS[phase], alpha=0.17, linewidth=0, label=phase)
        elif phase == "unlearning":
            # A replay keeps the old round numbers, and so takes none of its own.
            axes.axvline(start, color=PHASE_COLOURS[phase], linewidth=2, zorder=1, label=phase)
    axes.locator_params("x", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    axes.set(xlabel="round", ylabel=y_label)
    axes.grid(axis="y")


def case_charts(findings: Findings) -> list[Chart | None]:
    return [_tracer(findings), _fraction(findings), _rounds(findings), _marker(findings)]


def own_accuracy(findings: Findings) -> Chart | None:
    rounds, values = _series(findings.checkpoints, lambda each: each.accuracy)

    def paint(axes: "Axes") -> None:
        axes.plot(rounds, values, "o-", color=BLUE, clip_on=False)
        over_rounds(axes, spans_of_findings(findings), "accuracy")
        axes.set_ylim(max(0, min(values) - 0.05), min(1, max(values) + 0.05))
        in_percent(axes)

    caption = "Others hold similar data, so a model that has forgotten this client can still score well."
    return draw("Accuracy on the leaver's own data", caption, paint) if values else None


def _series(records: Iterable[R], value_of: Callable[[R], float | None]) -> tuple[list[int], list[float]]:
    points = [(each.round, value) for each in records if (value := value_of(each)) is not None]
    return [number for number, _ in points], [value for _, value in points]


def _tracer(findings: Findings) -> Chart | None:
    rounds, values = _series(findings.checkpoints, lambda each: each.z.get(BEFORE_NOTICE))
    marking = _series(findings.checkpoints, lambda each: each.z.get("marking"))

    def paint(axes: "Axes") -> None:
        axes.plot(rounds, values, "o-", color=BLUE, label="its training")
        if marking[0]:
            axes.plot(*marking, "s-", color=ORANGE, linewidth=1, label="its marking")
        axes.axhline(findings.alarm_z, color=RED, linestyle="--", linewidth=1, label="alarm level")
        over_rounds(axes, spans_of_findings(findings), "tracer z")

    caption = (
        "How clearly each model holds the secret noise in the leaver's updates. For a model without them, z "
        f"stays within about 3 of zero. After unlearning, a z above {findings.alarm_z:.1f} means 'retained'."
    )
    return draw("Tracer", caption, paint) if values else None


def _fraction(findings: Findings) -> Chart | None:
    checks = [each for each in findings.checkpoints if each.stage == "check"]
    rounds, values = _series(checks, lambda each: each.retained)
    _, lower = _series(checks, lambda each: each.retained_lower)
    _, upper = _series(checks, lambda each: each.retained_upper)

    def paint(axes: "Axes") -> None:
        axes.axhline(1, color=FAINT, linestyle=":", label="before unlearning")
        axes.axhline(0, color=FAINT, linewidth=0.8)
        axes.fill_between(rounds, lower, upper, color=BLUE, alpha=0.2, linewidth=0, label="99% bounds")
        axes.plot(rounds, values, "o-", color=BLUE, label="estimate")
        over_rounds(axes, [], "fraction that remains")
        in_percent(axes)

    caption = "The fraction of the leaver's updates from before its notice, in each model after unlearning."
    return draw("How much remains", caption, paint) if values else None


def _rounds(findings: Findings) -> Chart | None:
    before = _series(findings.traces, lambda each: each.z_before)
    after = _series(findings.traces, lambda each: each.z_after)
    pairs = [(each.round, each.z_before, each.z_after) for each in findings.traces]

    def paint(axes: "Axes") -> None:
        if both := [pair for pair in pairs if None not in pair]:
            axes.vlines(*zip(*both, strict=True), color=FAINT, linewidth=0.6)
        axes.axhspan(-3, 3, color=FAINT, alpha=0.15, linewidth=0, label="chance")
        axes.plot(*before, "o", color=INK, markerfacecolor="none", label="before unlearning")
        axes.plot(*after, "o", color=BLUE, label="in the last model")
        marking = [each for each in spans_of_findings(findings) if each[0] == "marking"]
        over_rounds(axes, marking, "tracer z")

    caption = (
        "A pair of dots for each update that the leaver sent. A filled dot above the grey band is an update "
        "that is still there. Single rounds are faint, so the verdict rests on groups of them."
    )
    return draw("Which rounds remain", caption, paint) if before[0] or after[0] else None


def _marker(findings: Findings) -> Chart | None:
    marker = findings.verdict.marker
    rounds, values = _series(findings.checkpoints, lambda each: each.marker)
    if not (marker and values):
        return None

    def paint(axes: "Axes") -> None:
        axes.plot(rounds, values, "o-", color=BLUE, label=marker.name)
        if marker.unmarked is not None:
            axes.axhline(marker.unmarked, color=FAINT, linestyle=":", label="unmarked")
        over_rounds(axes, spans_of_findings(findings), marker.metric.replace("_", " "))

    caption = (
        f"Marker {marker.in_words()}. Marks also fade when a server does nothing, so passing is no proof. "
        "Nor does 'erased' depend on it."
    )
    return draw("Marker", caption, paint)
