"""Gao et al., "Unlearning-Verification: The Combinations": every method with every marker."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean

from ....reports.comparisons import heat_map, radar
from ....reports.page import Section, Table
from ..analysis import Columns, Quantity, ResultSet, column, computed, spread, table_of
from ..names import EVERY_METHOD, MARKER_NAMES, METHOD, PAPER_METRICS, spelled_out
from ..plan import Sweep, built_in, like_the_paper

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


def _method_ranking(results: ResultSet) -> Table | None:
    scores, papers = method_scores(results, EFFECT), method_scores(results)
    columns: Columns = {
        "Effect on markers": lambda runs: spread(scores[runs[0].label(METHOD)], ".2f"),
        "The paper's score": lambda runs: spread(papers[runs[0].label(METHOD)], ".2f"),
        "Tracer retained": column("retained_equal", ".0%"),
        "Verdicts": ResultSet.verdict_in_words,
        "Markers' checks": ResultSet.marker_in_words,
        "Accuracy": column("accuracy_equal", ".1%"),
    }
    methods = {spelled_out(name): results.where(METHOD, name) for name in _ranked(scores)}
    caption = (
        "Ranked by the mean of a method's column in the first heat map, without none. The paper's score is "
        "that of the second, from unequal rounds."
    )
    return table_of("Methods", methods, columns, caption)


def _marker_ranking(markers: Mapping[str, ResultSet]) -> Table | None:
    columns: Columns = {
        "Separation": lambda runs: spread(separation(runs, EFFECT), ".2f"),
        "The paper's score": lambda runs: spread(separation(runs), ".2f"),
        "Correlation": lambda runs: column("marker_correlation", ".2f")(runs.where(METHOD, "rt")),
        "Under rt": lambda runs: runs.where(METHOD, "rt").marker_in_words(),
        "Under nf": lambda runs: runs.where(METHOD, "nf").marker_in_words(),
    }
    ranked = _ranked({name: separation(runs, EFFECT) for name, runs in markers.items()})
    caption = (
        f"Ranked by separation: the mean effect of {', '.join(STRONG)}, minus that of {', '.join(MILD)}. "
        "The paper's score is that right after unlearning. A valid check would pass under rt, and never "
        "under nf."
    )
    return table_of("Markers", {name: markers[name] for name in ranked}, columns, caption, "Marker")


def _heat_maps(markers: Mapping[str, ResultSet]) -> Section:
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


@built_in(
    "Which unlearning methods work, and which markers can tell?",
    Sweep("matrix", {"marker": list(MARKER_NAMES), METHOD: EVERY_METHOD}),
    defaults=like_the_paper,
)
def matrix(results: ResultSet) -> list[Section]:
    markers, retrained = results.split("marker"), results.where(METHOD, "rt")
    on_markers = [radar(f"Marker {name}", "", _by_method(runs, EFFECT)) for name, runs in markers.items()]
    on_data = []
    for metric, label in PAPER_METRICS.items():
        change = computed(lambda now, then: abs(now - then), f"data_{metric}_equal", f"data_{metric}_before")
        on_data.append(radar(label, "", _by_method(results.where("marker", "none"), change)))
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
        Section("Rankings", "", _method_ranking(results), _marker_ranking(markers)),
        _heat_maps(markers),
        Section(
            "With markers", "Each method's effect, from 0 at the inner ring to 1 at the rim.", *on_markers
        ),
        Section(
            "Without markers", "The change in each metric on the leaver's data, scaled likewise.", *on_data
        ),
        Section("Do markers stand for the leaver's data?", "", correlations, metrics),
    ]
