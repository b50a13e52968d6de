"""The files that a study's folder offers to people: two tables and the report."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from ...core.errors import StateError
from ...reports.page import Section, Table, render, settings_section
from ...reports.spreadsheet import Cell, to_csv
from ...storage.files import write_atomically
from . import PLAN_FILE
from .analysis import ResultSet, TrialResult, column, counted
from .built_in import STUDIES
from .names import MARKER_NAMES, METHOD, METHOD_NAMES, spelled_out
from .results import Plan, Result, load, load_result


def in_words(counts: Counter[str]) -> str:
    return f"{counts.total()} runs: {counted(counts.elements())}."


def write_outputs(folder: Path) -> Counter[str]:
    """From the runs that have ended so far. Returns how many ended in each way."""
    if (plan := load(folder / PLAN_FILE, Plan)) is None:
        raise StateError(f"{folder / PLAN_FILE} is damaged.", "Start the study again: it repeats no run.")
    loaded = ((trial, load_result(folder, trial.key)) for trial in plan.trials)
    results = ResultSet(TrialResult(trial, result) for trial, result in loaded if result)
    axes = dict.fromkeys(axis for trial in plan.trials for axis in trial.labels)
    statuses = dict.fromkeys((trial.key for trial in plan.trials), "still to do")
    runs, points = [], []
    for one in results:
        place: dict[str, Cell] = {"part": one.trial.part, **axes, **one.trial.labels}
        statuses[one.trial.key] = one.result.status
        runs.append(place | _cells(one.result))
        for point in one.result.curve:
            points.append(place | point.model_dump(exclude={"marker"}) | {"marker_value": point.marker})
    counts = Counter(statuses.values())
    write_atomically(folder / "results.csv", to_csv(runs), durable=False)
    write_atomically(folder / "curves.csv", to_csv(points), durable=False)
    write_atomically(folder / "report.html", _page(plan, results, counts), durable=False)
    return counts


def _cells(result: Result) -> dict[str, Cell]:
    verdict = result.verdict
    return {
        "status": result.status,
        "verdict": verdict.verdict if verdict else None,
        "proof": verdict.proof.status if verdict else None,
        "proof_reason": verdict.proof.reason if verdict else None,
        "marker_metric": verdict.marker.metric if verdict and verdict.marker else None,
        **result.figures,
        **result.times,
        "model_sha256": result.model_sha256,
        "reason": verdict.reason if verdict else None,
        "remarks": result.why,
    }


def _page(plan: Plan, results: ResultSet, counts: Counter[str]) -> bytes:
    study, seeds = STUDIES.get(plan.name) if plan.built_in else None, ", ".join(map(str, plan.seeds))
    spread = f"Only seed {seeds} was run, so there is no spread."
    if len(plan.seeds) > 1:
        spread = f"Seeds {seeds}: each dot is one run, and \N{PLUS-MINUS SIGN} is half of their range."
    unusable = _remarks("Runs without a usable result", results, finished=False)
    remarks = Section("Remarks on runs", "", unusable, _remarks("The servers' notes", results, finished=True))
    sections = [*(study.sections if study else grid_sections)(results), remarks]
    sections = [section for section in sections if any(section.blocks)]
    warning = "Means and charts hold finished runs only. The others are listed under 'Remarks on runs'."
    return render(
        title=f"Study: {plan.name}",
        lead=f"{study.question if study else ''} {in_words(counts)} {spread}".strip(),
        explains_erased=True,
        warnings=[
            *([warning] if counts.keys() - {"finished", "still to do"} else []),
            *((study and study.warnings) or _unequal_rounds)(results),
        ],
        links={"One row for each run": "results.csv", "One row for each model checked": "curves.csv"},
        sections=[
            *([_legend(results, sections)] if results else []),
            *sections,
            settings_section(plan.settings, "Those that all runs share."),
        ],
    )


def grid_sections(results: ResultSet) -> list[Section]:
    """The page of a study that nobody has written one for."""
    axes = results.varied_axes("seed") or [METHOD]
    colours = [METHOD] if METHOD in axes and len(axes) > 1 and len(results.split(METHOD)) <= 5 else []
    rows = [axis for axis in axes if axis not in colours]
    charts = [
        results.fraction_retained(rows, colours),
        results.dots("Accuracy", "accuracy_equal", "accuracy", rows=rows, colours=colours, percent=True),
        *results.marker_effects(rows, colours),
    ]
    costs = {
        "Rounds of unlearning": column("unlearning_rounds", ".0f"),
        "Bytes of history": column("history_bytes", ",.0f"),
    }
    return [Section("Results", "", results.verdicts(*axes), *charts, results.table("Costs", axes, costs))]


def _remarks(title: str, results: ResultSet, *, finished: bool) -> Table | None:
    runs = [one for one in results if one.result.why and (one.result.status == "finished") == finished]
    rows = [(one.settings(one.trial.labels), one.result.status, one.result.why) for one in runs]
    return Table(title, ("Run", "Status", "Remark"), rows, folded=finished) if rows else None


def _legend(results: ResultSet, sections: Sequence[Section]) -> Section:
    """For the methods that were run, and any that the other sections mention."""
    captions = (block.caption for section in sections for block in section.blocks if block)
    words = set(re.findall(r"\w+", " ".join([*(section.text for section in sections), *captions])))
    rows = []
    for name in dict.fromkeys([*results.split(METHOD), *(name for name in METHOD_NAMES if name in words)]):
        spans = map(results.where(METHOD, name).span, ("unlearned_at", "rounds", "equal_round"))
        rows.append((spelled_out(name), METHOD_NAMES.get(name, ("", "A plug-in."))[1], *spans))
    columns = "Method", "What it does", "Unlearning ends in round", "Run ends in round", "Compared in round"
    markers = [f"{name} ({MARKER_NAMES[name]})" for name in results.split("marker") if name in MARKER_NAMES]
    text = (
        "Methods take different numbers of rounds, in which accuracy rises and marks fade by themselves. So "
        "figures are from the same round for every method, unless they say otherwise. Verdicts and markers' "
        "checks are the leaver's own, from the end of its case. Replayed rounds keep their old numbers."
    )
    caption = f"Markers: {', '.join(markers)}." if markers else ""
    return Section("Methods and rounds", text, Table("Short names", columns, rows, caption))


def _unequal_rounds(results: ResultSet) -> Iterator[str]:
    """Warnings of whatever keeps the comparison from being an even one."""
    peers = results.split(*results.varied_axes(METHOD)).values()
    if any(len(set(runs.values("equal_round"))) > 1 for runs in peers):
        yield (
            "Some runs had no case, and ended before the round in which the others are compared. Raise "
            "federation.rounds, or lower leave_at."
        )
    if slow := [name for name, runs in results.split(METHOD).items() if 0 in runs.values("unlearned_equal")]:
        yield (
            f"In the round of the comparison, some runs of {', '.join(slow)} were still unlearning. Raise "
            "unlearning.checking_rounds to compare them later."
        )
