"""Gao et al., "Robustness to the byzantine-robust aggregation rules" and "Security risk of BN"."""

from ....reports.page import Section
from ..analysis import ResultSet, column
from ..names import CONTROLS, EVERY_METHOD, METHOD
from ..plan import Study, Sweep, like_the_paper

RULE = "federation.aggregation"
_OTHERS = [name for name in EVERY_METHOD if name not in CONTROLS]


def _sections(results: ResultSet) -> list[Section]:
    rules, backdoors = results.part("rules"), results.where("marker", "bn")
    stages = {"Unmarked": "unmarked", "Marked": "before", "After": "equal", "Effect": "effect_equal"}
    columns = {name: column(f"marker_{stage}") for name, stage in stages.items()}
    checked = columns | {"Check": ResultSet.marker_in_words}
    unit = "success of the backdoor"
    caption = "The fraction of unseen samples that the leaver's patch turns into the target class."
    successes = [
        backdoors.dots(title, f"backdoor_{when}", unit, caption, colours=[RULE], percent=True)
        for when, title in (
            ("equal", "In the same round"),
            ("after", "Right after unlearning"),
            ("end", "At the end of training"),
        )
    ]
    return [
        Section(
            "Markers under robust rules",
            "A robust rule outvotes an unusual update, and a marking update is one.",
            rules.where(METHOD, "rt").table("Under rt", ["marker", RULE], checked),
            *rules.marker_effects([RULE], [METHOD]),
        ),
        Section(
            "The tracer under robust rules",
            "Only under fedavg has a client an exact contribution, so elsewhere unwind is approximate.",
            rules.verdicts(RULE, METHOD),
            rules.fraction_retained([RULE], [METHOD]),
        ),
        Section(
            "The backdoor that bn leaves",
            "Only the first chart is from the same round for every method.",
            *successes,
        ),
    ]


STUDY = Study(
    name="robustness",
    question="Do markers and the tracer survive robust aggregation, and does bn leave a backdoor behind?",
    sweeps=[
        Sweep("rules", {RULE: ["fedavg", "krum", "median"], "marker": ["em", "me", "bn"], METHOD: CONTROLS}),
        Sweep("backdoor", {RULE: ["fedavg"], "marker": ["bn"], METHOD: _OTHERS}),
    ],
    sections=_sections,
    defaults=like_the_paper,
)
