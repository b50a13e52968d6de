"""Gao et al., "More Unlearning and Verification Parameters", and their skewed splits."""

from ....reports.page import Section
from ..analysis import VERDICT_COLUMNS, ResultSet, column
from ..names import CONTROLS, METHOD
from ..plan import Run, Study, Sweep


def _notices(run: Run) -> list[int]:
    rounds, enabled_at = run.config.federation.rounds, run.config.unlearning.enabled_at
    earliest = min(rounds, 1 + (rounds // 5 if enabled_at == "auto" else enabled_at))
    return sorted({earliest, run.leave_at, rounds})


def _cohorts(run: Run) -> list[int]:
    return sorted({min(n, run.config.federation.clients) for n in (2, run.config.federation.per_round, 20)})


_MARKED = {"marker": ["bn"], METHOD: CONTROLS}
_PLAIN = {"marker": ["none"], METHOD: CONTROLS}
_SWEEPS = {
    "Time of notice": Sweep("leave_at", {"leave_at": _notices, **_MARKED}),
    "Size of the patch": Sweep("marking.patch_size", {"marking.patch_size": [2, None], **_MARKED}),
    "Transparency of the patch": Sweep("marking.transparency", {"marking.transparency": [0, 0.6], **_MARKED}),
    "Participants in a round": Sweep("federation.per_round", {"federation.per_round": _cohorts, **_MARKED}),
    "Dirichlet skew": Sweep(
        "data.alpha", {"data.partition": ["dirichlet"], "data.alpha": [0.9, 0.5], **_PLAIN}
    ),
}


def _section(title: str, axis: str, results: ResultSet) -> Section:
    runs, skewed = results.part(axis), axis == "data.alpha"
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
    sweeps=list(_SWEEPS.values()),
    sections=lambda results: [_section(title, sweep.part, results) for title, sweep in _SWEEPS.items()],
)
