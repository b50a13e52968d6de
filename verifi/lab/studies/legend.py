"""Spells out a study's short names, and says in which round its methods are compared."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ...reports.page import Section, Table
from .plan import METHOD

if TYPE_CHECKING:
    from .analysis import ResultSet

METHOD_NAMES = {
    "nt": ("never leaving", "The client stays, and goes on training."),
    "nf": ("natural forgetting", "The control: the leaver stops training, and nothing is taken out."),
    "rt": ("retraining", "The reference: every round again from the first model, without the leaver."),
    "rtb": ("retraining from a breakpoint", "The rounds since a checkpoint again, without the leaver."),
    "s2u": ("scale-to-unlearn", "Scales the leaver's update down, and moves back towards a checkpoint."),
    "dp": ("differential privacy", "Adds a scaled update of the leaver, and noise."),
    "cgs": ("calibrated gradient subtraction", "Subtracts estimates of the leaver's updates."),
    "ggs": ("generated gradient subtraction", "Subtracts a mask that the leaver trains."),
    "igs": ("individual gradient subtraction", "Subtracts the leaver's stored updates, scaled down."),
    "unwind": ("", "Subtracts the leaver's whole contribution in slices, while the others train on."),
    "federaser": (
        "FedEraser",
        "Rebuilds the model from short trainings, scaled to the stored updates' norms.",
    ),
    "pga": ("projected gradient ascent", "The leaver maximises its loss, and the others train on."),
    "puf": ("negated pseudo-gradient", "Subtracts a multiple of one last update, and the others train on."),
    "negation": ("NoT", "Negates the first layer's weights, and the others train on."),
}
MARKER_NAMES = {
    "em": "erroneous memory",
    "fm": "forgettable memory",
    "me": "model embedding",
    "bf": "boundary fingerprint",
    "bn": "BadNets backdoor",
    "none": "the leaver's data as it is",
}


def spelled_out(method: str) -> str:
    name, _ = METHOD_NAMES.get(method, ("", ""))
    return f"{method} ({name})" if name else method


def legend(results: "ResultSet", sections: Sequence[Section]) -> Section:
    """For the methods that were run, and any that the other sections mention."""
    captions = (block.caption for section in sections for block in section.blocks if block)
    words = set(re.findall(r"\w+", " ".join([*(section.text for section in sections), *captions])))
    methods = results.split(METHOD)
    rows = [
        (
            spelled_out(name),
            METHOD_NAMES.get(name, ("", "A plug-in."))[1],
            *(
                _span(results.where(METHOD, name).values(each))
                for each in ("unlearned_at", "rounds", "equal_round")
            ),
        )
        for name in dict.fromkeys([*methods, *(name for name in METHOD_NAMES if name in words)])
    ]
    columns = "Method", "What it does", "Unlearning ends in round", "Run ends in round", "Compared in round"
    markers = [f"{name} ({MARKER_NAMES[name]})" for name in results.split("marker") if name in MARKER_NAMES]
    text = (
        "Methods take different numbers of rounds, in which accuracy rises and marks fade by themselves. So "
        "figures are from the same round for every method, unless they say otherwise. Verdicts and markers' "
        "checks are the leaver's own, from the end of its case. Replayed rounds keep their old numbers."
    )
    caption = f"Markers: {', '.join(markers)}." if markers else ""
    return Section("Methods and rounds", text, Table("Short names", columns, rows, caption))


def unequal_rounds(results: "ResultSet") -> list[str]:
    """Warnings of whatever keeps the comparison from being an even one."""
    if any(one.result.is_outdated for one in results):
        return [
            "An earlier release made some of these runs, and their figures are not from equal rounds. "
            "Start the study again to measure them anew."
        ]
    warnings = []
    others = dict.fromkeys(axis for one in results for axis in one.trial.labels if axis != METHOD)
    if any(len(set(runs.values("equal_round"))) > 1 for runs in results.split(*others).values()):
        warnings.append(
            "Some runs had no case, and ended before the round in which the others are compared. Raise "
            "federation.rounds, or lower leave_at."
        )
    if slow := [name for name, runs in results.split(METHOD).items() if 0 in runs.values("unlearned_equal")]:
        warnings.append(
            f"In the round of the comparison, some runs of {', '.join(slow)} were still unlearning. Raise "
            "unlearning.checking_rounds to compare them later."
        )
    return warnings


def _span(rounds: Sequence[float]) -> str | None:
    ends = sorted({min(rounds), max(rounds)}) if rounds else []
    return " to ".join(f"{each:.0f}" for each in ends) or None
