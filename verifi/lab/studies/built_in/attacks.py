"""Gao et al., "Adversarial Setting", and servers that only pretend to unlearn."""

from ....reports.page import Section
from ...misbehaviour import MISBEHAVIOURS
from ..analysis import VERDICT_COLUMNS, ResultSet, column
from ..names import CONTROLS, METHOD
from ..plan import Study, Sweep

_LATE = {name: each.cheat for name, each in MISBEHAVIOURS.items() if not each.is_false_start}
_CHEATS, _REPLAYS = [name for name in _LATE if _LATE[name]], [name for name in _LATE if not _LATE[name]]


def _what_happens(runs: ResultSet) -> str | None:
    known = MISBEHAVIOURS.get(runs[0].label("misbehave"))
    return known.what if known else None


def _sections(results: ResultSet) -> list[Section]:
    honest, replays, cheats = map(results.part, ("honest", "replays", "cheats"))
    retrained = results.part("honest", "replays").where(METHOD, "rt").where("marker", "me")
    columns = VERDICT_COLUMNS | {
        "Tracer retained, at the last check": column("retained", ".0%"),
        "What happens": _what_happens,
    }
    caption = "A client uploads an old model halfway through checking."
    # A cheat may show the leaver other models than it keeps, and what counts here is what the leaver sees.
    last = "The tracer's estimate for the last model that the leaver checked."
    return [
        Section(
            "Servers that cheat",
            "Each claims to have unlearned. 'withhold' and 'invented' can get 'unproven', and "
            "'steer' leaves none of the leaver's own updates.",
            cheats.table("Verdicts", ["misbehave"], columns),
            cheats.dots(
                "What remains", "retained", "fraction retained", last, rows=["misbehave"], percent=True
            ),
        ),
        Section(
            "Replay attacks",
            "The server unlearns honestly. The old model is from the end of marking (replay), or from before "
            "it (replay-early).",
            replays.table("Verdicts", ["misbehave", METHOD], columns),
            retrained.curves("The marker me", caption, "marker", "bit accuracy", METHOD, "misbehave"),
            retrained.curves("The tracer", caption, "z", "tracer z", METHOD, "misbehave"),
        ),
        Section("Without any attack", "", honest.verdicts(METHOD, "marker")),
    ]


STUDY = Study(
    name="attacks",
    question="Does a leaver notice when its contribution is kept, hidden or brought back?",
    sweeps=[
        Sweep("honest", {"marker": ["em", "me"], METHOD: CONTROLS}),
        Sweep("replays", {"marker": ["me"], METHOD: ["rt", "unwind"], "misbehave": _REPLAYS}),
        Sweep("cheats", {"marker": ["em"], "misbehave": _CHEATS}),
    ],
    sections=_sections,
)
