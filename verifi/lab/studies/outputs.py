"""The files that a study's folder offers to people: two tables and the report."""

from collections import Counter
from pathlib import Path

from ...core.errors import StateError
from ...reports.page import Page, Section, Table, render, settings_section
from ...reports.spreadsheet import Cell, to_csv
from ...storage.files import write_atomically
from . import PLAN_FILE
from .analysis import ResultSet, TrialResult, column
from .built_in import STUDIES
from .legend import legend, unequal_rounds
from .plan import METHOD, Plan
from .results import Result, load, result_path


def read_results(folder: Path) -> tuple[Plan, ResultSet]:
    """The runs that have ended so far."""
    plan = load(folder / PLAN_FILE, Plan)
    if plan is None:
        raise StateError(f"{folder / PLAN_FILE} is damaged.", "Start the study again: it repeats no run.")
    loaded = {trial.key: load(result_path(folder, trial.key), Result) for trial in plan.trials}
    ended = [TrialResult(trial, result) for trial in plan.trials if (result := loaded[trial.key])]
    return plan, ResultSet(ended)


def tally(plan: Plan, results: ResultSet) -> Counter[str]:
    statuses = {trial.key: "still to do" for trial in plan.trials}
    return Counter((statuses | {one.trial.key: one.result.status for one in results}).values())


def in_words(counts: Counter[str]) -> str:
    return f"{counts.total()} runs: {', '.join(f'{count} {status}' for status, count in counts.items())}."


def write_outputs(folder: Path) -> Path:
    plan, results = read_results(folder)
    axes = list(dict.fromkeys(axis for trial in plan.trials for axis in trial.labels))

    def place(one: TrialResult) -> dict[str, Cell]:
        return {"part": one.trial.part, **{axis: one.trial.labels.get(axis) for axis in axes}}

    runs = [place(one) | _cells(one.result) for one in results]
    points = [
        place(one) | point.model_dump(exclude={"marker"}) | {"marker_value": point.marker}
        for one in results
        for point in one.result.curve
    ]
    write_atomically(folder / "results.csv", to_csv(_with_new_columns_last(runs)), durable=False)
    write_atomically(folder / "curves.csv", to_csv(points), durable=False)
    write_atomically(folder / "report.html", render(_page(plan, results)), durable=False)
    return folder / "report.html"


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


def _with_new_columns_last(rows: list[dict[str, Cell]]) -> list[dict[str, Cell]]:
    """So that a program which reads the first release's columns by position still finds them."""
    names = dict.fromkeys(name for row in rows for name in row)
    order = sorted(names, key=lambda name: name.endswith("_equal") or name in ("equal_round", "unlearned_at"))
    return [{name: row.get(name) for name in order} for row in rows]


def _page(plan: Plan, results: ResultSet) -> Page:
    study, counts = STUDIES.get(plan.name) if plan.built_in else None, tally(plan, results)
    seeds = ", ".join(map(str, plan.seeds))
    spread = f"Only seed {seeds} was run, so there is no spread."
    if len(plan.seeds) > 1:
        spread = f"Seeds {seeds}: each dot is one run, and \N{PLUS-MINUS SIGN} is half of their range."
    sections = [*(study.sections if study else grid_sections)(results), _remarks(results)]
    sections = [section for section in sections if any(section.blocks)]
    warning = "Means and charts hold finished runs only. The others are listed under 'Remarks on runs'."
    return Page(
        title=f"Study: {plan.name}",
        lead=f"{study.question if study else ''} {in_words(counts)} {spread}".strip(),
        explains_erased=True,
        warnings=[
            *([warning] if counts.keys() - {"finished", "still to do"} else []),
            *((study and study.warnings) or unequal_rounds)(results),
        ],
        links={"One row for each run": "results.csv", "One row for each model checked": "curves.csv"},
        sections=[
            *([legend(results, sections)] if results.each else []),
            *sections,
            settings_section(plan.settings, "Those that all runs share."),
        ],
    )


def grid_sections(results: ResultSet) -> list[Section]:
    """The page of a study that nobody has written one for."""
    labels = dict.fromkeys(axis for one in results for axis in one.trial.labels if axis != "seed")
    axes = [axis for axis in labels if len(results.split(axis)) > 1] or [METHOD]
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


def _remarks(results: ResultSet) -> Section:
    def table(title: str, finished: bool) -> Table | None:
        rows = []
        for one in results:
            if one.result.why and (one.result.status == "finished") == finished:
                run = ", ".join(f"{axis}={label}" for axis, label in one.trial.labels.items())
                rows.append((run, one.result.status, one.result.why))
        return Table(title, ("Run", "Status", "Remark"), rows, folded=finished) if rows else None

    unusable, notes = table("Runs without a usable result", False), table("The servers' notes", True)
    return Section("Remarks on runs", "", unusable, notes)
