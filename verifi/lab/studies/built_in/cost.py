"""Gao et al., "Unlearning cost" and "Verification cost"."""

from operator import sub

from ....reports.page import Section, Table
from ..analysis import Columns, ResultSet, column, computed, in_units, spread
from ..names import EVERY_METHOD, MARKER_NAMES, METHOD
from ..plan import Study, Sweep, like_the_paper


def _costs(results: ResultSet, axis: str, control: str, columns: Columns) -> Table | None:
    base = results.where(axis, control)
    changes: Columns = {
        "Accuracy": lambda runs: spread(runs.against(base, "accuracy_equal"), "+.2%"),
        "Loss": lambda runs: spread(runs.against(base, "loss_equal"), "+.4f"),
    }
    caption = f"The last two columns are differences from {control} in the same round."
    return results.table("Costs", [axis], {**columns, **changes}, caption)


def _sections(results: ResultSet) -> list[Section]:
    methods, markers = results.part("methods"), results.part("markers")
    megabytes, dip = in_units("history_bytes", 1e6), computed(sub, "accuracy_after", "accuracy_before")
    of_methods = {
        "CPU (s)": column("unlearning_cpu_seconds", ".1f"),
        "Wall clock (s)": column("unlearning_wall_seconds", ".1f"),
        "Rounds": column("unlearning_rounds", ".0f"),
        "Storage (MB)": column(megabytes, ".1f"),
        "Accuracy at once": column(dip, "+.2%"),
    }
    of_markers = {
        "Marking CPU (s)": column("leaver_marking_cpu_seconds", ".1f"),
        "Checking CPU (s)": column("leaver_later_cpu_seconds", ".1f"),
        "Rounds": column("marking_rounds", ".0f"),
        "Storage (kB)": column(in_units("marks_bytes", 1e3), ".0f"),
    }
    at_once = "Right after unlearning, however many rounds that took."
    return [
        Section(
            "Unlearning methods",
            "Time is the server's and all clients' together, from the end of marking until unlearning is "
            "complete. It includes the ordinary training of those rounds. Storage is the history that the "
            "method had kept by then.",
            _costs(methods, METHOD, "nf", of_methods),
            methods.dots("Time", "unlearning_cpu_seconds", "CPU seconds"),
            methods.dots("Storage", megabytes, "MB on the server"),
            methods.dots("Harm", dip, "change in accuracy", at_once, percent=True),
            methods.fraction_retained(),
            methods.verdicts(METHOD),
        ),
        Section(
            "Markers",
            "Time and storage are the leaver's alone, with the time of its tracer's tests. The server "
            "does nothing (nf), so any harm is the marker's.",
            _costs(markers, "marker", "none", of_markers),
            markers.dots("Time to mark", "leaver_marking_cpu_seconds", "CPU seconds", rows=["marker"]),
            markers.dots(
                "Accuracy at the end of marking", "accuracy_before", "accuracy", rows=["marker"], percent=True
            ),
        ),
    ]


STUDY = Study(
    name="cost",
    question="What does each method and each marker cost in time, storage and accuracy?",
    sweeps=[
        Sweep("methods", {"marker": ["none"], METHOD: EVERY_METHOD}),
        Sweep("markers", {"marker": list(MARKER_NAMES), METHOD: ["nf"]}),
    ],
    sections=_sections,
    defaults=like_the_paper,
    timed=True,
)
