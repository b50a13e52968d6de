"""Gao et al., "More Unlearning and Verification Parameters", and their skewed splits."""

from collections.abc import Sequence

from ....reports.page import Section
from ..analysis import VERDICT_COLUMNS, ResultSet, column
from ..names import CONTROLS, METHOD
from ..plan import Run, Study, Sweep

_AXES = {
    "Time of notice": "leave_at",
    "Size of the patch": "marking.patch_size",
    "Transparency of the patch": "marking.transparency",
    "Participants in a round": "federation.per_round",
    "Dirichlet skew": "data.alpha",
}


def _sweeps(run: Run) -> list[Sweep]:
    federation, enabled_at = run.config.federation, run.config.unlearning.enabled_at
    earliest = min(federation.rounds, 1 + (federation.rounds // 5 if enabled_at == "auto" else enabled_at))
    values: dict[str, Sequence[object]] = {
        "leave_at": sorted({earliest, run.leave_at, federation.rounds}),
        "marking.patch_size": [2, None],
        "marking.transparency": [0, 0.6],
        "federation.per_round": sorted({min(n, federation.clients) for n in (2, federation.per_round, 20)}),
    }
    skew: dict[str, Sequence[object]] = {"data.partition": ["dirichlet"], "data.alpha": [0.9, 0.5]}
    return [
        *(Sweep(axis, {axis: each, "marker": ["bn"], METHOD: CONTROLS}) for axis, each in values.items()),
        Sweep("data.alpha", {**skew, "marker": ["none"], METHOD: CONTROLS}),
    ]


def _section(title: str, axis: str, runs: ResultSet) -> Section:
    skewed = axis == "data.alpha"
    columns = {
        "Marked": column("marker_before"),
        "After": column("marker_equal"),
        **VERDICT_COLUMNS,
        "Tracer z before": column("z_before", ".1f"),
    }
    effect = runs.dots(
        "Effect on the leaver's data" if skewed else "Effect on the marker",
        "marker_effect_equal",
        "rise in loss" if skewed else "fall in accuracy on the marks",
        f"Since the end of marking, for each value of {axis}.",
        rows=[axis],
        colours=[METHOD],
    )
    on_skew = "Without a marker. The smaller alpha is, the more clients differ."
    retained = runs.fraction_retained([axis], [METHOD])
    verdicts = runs.table("Verdicts", [axis, METHOD], columns)
    return Section(title, on_skew if skewed else "With the marker bn.", effect, retained, verdicts)


STUDY = Study(
    name="parameters",
    question="What do the time of leaving, the mark's strength, the cohort and skewed data change?",
    sweeps=_sweeps,
    sections=lambda results: [_section(title, axis, results.part(axis)) for title, axis in _AXES.items()],
)
