"""Gao et al., "Unlearning-Verification: The Combinations": every method with every marker."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean

from ....reports.comparisons import heat_map, radar
from ....reports.page import Section, Table
from ..analysis import Quantity, ResultSet, column, difference, spread
from ..legend import spelled_out
from ..plan import EVERY_MARKER, EVERY_METHOD, METHOD, Study, Sweep, like_the_paper
from ..results import PAPER_METRICS

# The paper calls a marker good if it tells these two groups apart.
STRONG, MILD = ("rt", "rtb", "s2u", "dp"), ("cgs", "ggs", "igs")
# The paper takes the effect right after unlearning, which comes in another round for each method.
EFFECT, PAPERS_EFFECT = "marker_effect_equal", "marker_effect"


def normalised(results: ResultSet, quantity: Quantity) -> dict[str, dict[str, float]]:
    """For each seed and method: 0 for that seed's lowest figure, and 1 for its highest."""
    scores = {}
    for seed, runs in results.split("seed").items():
        means = {name: fmean(values) for name, values in runs.values_by(quantity, METHOD).items() if values}
        low, high = min(means.values(), default=0), max(means.values(), default=0)
        scores[seed] = {name: (value - low) / (high - low or 1) for name, value in means.items()}
    return scores


def _by_method(results: ResultSet, quantity: Quantity) -> dict[str, list[float]]:
    seeds = normalised(results, quantity).values()
    return {name: [each[name] for each in seeds if name in each] for name in results.split(METHOD)}


def method_scores(results: ResultSet, effect: str = PAPERS_EFFECT) -> dict[str, list[float]]:
    """For each seed, the mean over the five markers."""
    scores: dict[str, dict[str, list[float]]] = {name: defaultdict(list) for name in results.split(METHOD)}
    for marker, runs in results.split("marker").items():
        for seed, methods in normalised(runs, effect).items() if marker != "none" else ():
            for name, score in methods.items():
                scores[name][seed].append(score)
    return {name: [fmean(each) for each in seeds.values()] for name, seeds in scores.items()}


def separation(results: ResultSet, effect: str = PAPERS_EFFECT) -> list[float]:
    groups = (
        [[scores[name] for name in names if name in scores] for names in (STRONG, MILD)]
        for scores in normalised(results, effect).values()
    )
    return [fmean(strong) - fmean(mild) for strong, mild in groups if strong and mild]


def _ranked(scores: Mapping[str, Sequence[float]]) -> list[str]:
    return sorted(scores, key=lambda name: -fmean(scores[name] or [-2]))


def _method_ranking(results: ResultSet) -> Table:
    scores, papers, methods = method_scores(results, EFFECT), method_scores(results), results.split(METHOD)
    columns = {
        "Tracer retained": column("retained_equal", ".0%"),
        "Verdicts": ResultSet.verdict_in_words,
        "Markers' checks": ResultSet.marker_in_words,
        "Accuracy": column("accuracy_equal", ".1%"),
    }
    rows = [
        [
            spelled_out(name),
            spread(scores[name], ".2f"),
            spread(papers[name], ".2f"),
            *(cell(methods[name]) for cell in columns.values()),
        ]
        for name in _ranked(scores)
    ]
    caption = (
        "Ranked by the mean of a method's column in the first heat map, without none. The paper's score is "
        "that of the second, from unequal rounds."
    )
    return Table("Methods", ["Method", "Effect on markers", "The paper's score", *columns], rows, caption)


def _marker_ranking(results: ResultSet) -> Table:
    markers = results.split("marker")
    scores = {name: separation(runs, EFFECT) for name, runs in markers.items()}
    rows = [
        [
            name,
            spread(scores[name], ".2f"),
            spread(separation(markers[name]), ".2f"),
            column("marker_correlation", ".2f")(markers[name].where(METHOD, "rt")),
            *(markers[name].where(METHOD, method).marker_in_words() for method in ("rt", "nf")),
        ]
        for name in _ranked(scores)
    ]
    caption = (
        f"Ranked by separation: the mean effect of {', '.join(STRONG)}, minus that of {', '.join(MILD)}. "
        "The paper's score is that right after unlearning. A valid check would pass under rt, and never "
        "under nf."
    )
    columns = ["Marker", "Separation", "The paper's score", "Correlation", "Under rt", "Under nf"]
    return Table("Markers", columns, rows, caption)


def _heat_maps(results: ResultSet) -> Section:
    markers = results.split("marker")

    return Section(
        "Heat maps",
        "A method's effect is how far the marker's metric moved towards forgetting, scaled from 0 to 1 in "
        "each row.",
        heat_map(
            "Effect, in the same round",
            "Marks have had equally long to fade by themselves, also under nf, which does nothing.",
            {name: _by_method(runs, EFFECT) for name, runs in markers.items()},
        ),
        heat_map(
            "Effect, right after unlearning",
            "The paper's measure. It favours the methods that take many rounds.",
            {name: _by_method(runs, PAPERS_EFFECT) for name, runs in markers.items()},
        ),
        heat_map(
            "Fraction retained, by the tracer",
            "Here 0 is gone, and 1 is all there.",
            {name: runs.values_by("retained_equal", METHOD) for name, runs in markers.items()},
        ),
        heat_map(
            "Fraction of checks passed",
            "The paper's check: the mark took hold, faded, and did not come back.",
            {name: runs.values_by("marker_passed", METHOD) for name, runs in markers.items()},
        ),
    )


def _size_of_change(metric: str) -> Quantity:
    change = difference(f"data_{metric}_equal", f"data_{metric}_before")
    return lambda result: None if (value := change(result)) is None else abs(value)


def _sections(results: ResultSet) -> list[Section]:
    unmarked, retrained = results.where("marker", "none"), results.where(METHOD, "rt")
    on_markers = [
        radar(f"Marker {name}", "", _by_method(runs, EFFECT))
        for name, runs in results.split("marker").items()
    ]
    on_data = [
        radar(label, "", _by_method(unmarked, _size_of_change(metric)))
        for metric, label in PAPER_METRICS.items()
    ]
    stages = {"Unmarked": "unmarked", "Marked": "before", "After rt": "after", "Last checked": "last"}
    figures = {name: column(f"marker_{stage}") for name, stage in stages.items()}
    columns = figures | {"Check": ResultSet.marker_in_words}
    metrics = retrained.table("Each marker's metric", ["marker"], columns)
    correlations = retrained.dots(
        "Correlation under rt",
        "marker_correlation",
        "correlation with the leaver's data",
        "Pearson's, over the models of marking and the first ten rounds of checking.",
        rows=["marker"],
    )
    return [
        Section("Rankings", "", _method_ranking(results), _marker_ranking(results)),
        _heat_maps(results),
        Section(
            "With markers", "Each method's effect, from 0 at the inner ring to 1 at the rim.", *on_markers
        ),
        Section(
            "Without markers", "The change in each metric on the leaver's data, scaled likewise.", *on_data
        ),
        Section("Do markers stand for the leaver's data?", "", correlations, metrics),
    ]


STUDY = Study(
    name="matrix",
    question="Which unlearning methods work, and which markers can tell?",
    sweeps=lambda run: [Sweep("matrix", {"marker": EVERY_MARKER, METHOD: EVERY_METHOD})],
    sections=_sections,
    defaults=like_the_paper,
)
