"""Gao et al., "Is Federated Unlearning Necessary?": natural forgetting against never leaving."""

from ....reports.page import Section, Table
from ..analysis import ResultSet, spread
from ..names import CONTROLS, METHOD, NEVER_LEAVES, PAPER_METRICS
from ..plan import Study, Sweep


def _sections(results: ResultSet) -> list[Section]:
    methods, stayed = results.split(METHOD), results.where(METHOD, NEVER_LEAVES)
    leavers = {name: group for name, group in methods.items() if name != NEVER_LEAVES}
    rows, charts = [], []
    for metric, label in PAPER_METRICS.items():
        figure = f"data_{metric}_equal"
        gaps = (spread(group.against(stayed, figure), "+.2g") for group in leavers.values())
        rows.append([label, spread(stayed.values(figure)), *gaps])
        charts.append(results.dots(label, figure, metric, "On the leaver's data."))
    columns = ["Metric", "Never leaving (nt)", *(f"{name} minus nt" for name in leavers)]
    tracer = results.dots("Tracer", "z_equal", "tracer z", "Near zero if the leaver's updates are gone.")
    return [
        Section("The tracer", "", results.verdicts(METHOD), tracer),
        Section(
            "The paper's four metrics",
            "If nf stays close to nt, merely leaving does little. If rt does too, the metric cannot see it.",
            Table("On the leaver's data", columns, rows),
            *charts,
        ),
    ]


STUDY = Study(
    name="necessity",
    question="Does a model forget a client by itself, once that client stops taking part?",
    sweeps=[Sweep("necessity", {"marker": ["none"], METHOD: [NEVER_LEAVES, *CONTROLS]})],
    sections=_sections,
)
