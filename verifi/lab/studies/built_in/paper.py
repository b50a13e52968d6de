"""The experiments of Gao et al., apart from their matrix."""

import base64
from operator import sub
from typing import Any

from ....reports.page import Gallery, Section, Table
from ...misbehaviour import MISBEHAVIOURS
from ..analysis import VERDICT_COLUMNS, Columns, ResultSet, column, computed, in_units, spread
from ..names import CONTROLS, EVERY_METHOD, MARKER_NAMES, METHOD, NEVER_LEAVES, PAPER_METRICS
from ..plan import Run, Sweep, built_in, like_the_paper


@built_in(
    "Does a model forget a client by itself, once that client stops taking part?",
    Sweep("necessity", {"marker": ["none"], METHOD: [NEVER_LEAVES, *CONTROLS]}),
)
def necessity(results: ResultSet) -> list[Section]:
    """Gao et al., "Is Federated Unlearning Necessary?": natural forgetting against never leaving."""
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


RULE = "federation.aggregation"
_OTHERS = [name for name in EVERY_METHOD if name not in CONTROLS]


@built_in(
    "Do markers and the tracer survive robust aggregation, and does bn leave a backdoor behind?",
    Sweep("rules", {RULE: ["fedavg", "krum", "median"], "marker": ["em", "me", "bn"], METHOD: CONTROLS}),
    Sweep("backdoor", {RULE: ["fedavg"], "marker": ["bn"], METHOD: _OTHERS}),
    defaults=like_the_paper,
)
def robustness(results: ResultSet) -> list[Section]:
    """Gao et al., "Robustness to the byzantine-robust aggregation rules" and "Security risk of BN"."""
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


def _costs(results: ResultSet, axis: str, control: str, columns: Columns) -> Table | None:
    base = results.where(axis, control)
    changes: Columns = {
        "Accuracy": lambda runs: spread(runs.against(base, "accuracy_equal"), "+.2%"),
        "Loss": lambda runs: spread(runs.against(base, "loss_equal"), "+.4f"),
    }
    caption = f"The last two columns are differences from {control} in the same round."
    return results.table("Costs", [axis], {**columns, **changes}, caption)


@built_in(
    "What does each method and each marker cost in time, storage and accuracy?",
    Sweep("methods", {"marker": ["none"], METHOD: EVERY_METHOD}),
    Sweep("markers", {"marker": list(MARKER_NAMES), METHOD: ["nf"]}),
    defaults=like_the_paper,
    timed=True,
)
def cost(results: ResultSet) -> list[Section]:
    """Gao et al., "Unlearning cost" and "Verification cost"."""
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


_LATE = {name: each.cheat for name, each in MISBEHAVIOURS.items() if not each.is_false_start}
_CHEATS, _REPLAYS = [name for name in _LATE if _LATE[name]], [name for name in _LATE if not _LATE[name]]


def _what_happens(runs: ResultSet) -> str | None:
    known = MISBEHAVIOURS.get(runs[0].label("misbehave"))
    return known.what if known else None


@built_in(
    "Does a leaver notice when its contribution is kept, hidden or brought back?",
    Sweep("honest", {"marker": ["em", "me"], METHOD: CONTROLS}),
    Sweep("replays", {"marker": ["me"], METHOD: ["rt", "unwind"], "misbehave": _REPLAYS}),
    Sweep("cheats", {"marker": ["em"], "misbehave": _CHEATS}),
)
def attacks(results: ResultSet) -> list[Section]:
    """Gao et al., "Adversarial Setting", and servers that only pretend to unlearn."""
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


def _notices(run: Run) -> list[int]:
    rounds, enabled_at = run.config.federation.rounds, run.config.unlearning.enabled_at
    earliest = min(rounds, 1 + (rounds // 5 if enabled_at == "auto" else enabled_at))
    return sorted({earliest, run.leave_at, rounds})


def _cohorts(run: Run) -> list[int]:
    return sorted({min(n, run.config.federation.clients) for n in (2, run.config.federation.per_round, 20)})


_MARKED = {"marker": ["bn"], METHOD: CONTROLS}
_SKEWED: dict[str, list[Any]] = {"data.partition": ["dirichlet"], "data.alpha": [0.9, 0.5]}
_SWEEPS = {
    "Time of notice": Sweep("leave_at", {"leave_at": _notices, **_MARKED}),
    "Size of the patch": Sweep("marking.patch_size", {"marking.patch_size": [2, None], **_MARKED}),
    "Transparency of the patch": Sweep("marking.transparency", {"marking.transparency": [0, 0.6], **_MARKED}),
    "Participants in a round": Sweep("federation.per_round", {"federation.per_round": _cohorts, **_MARKED}),
    "Dirichlet skew": Sweep("data.alpha", {**_SKEWED, "marker": ["none"], METHOD: CONTROLS}),
}


def _parameter(title: str, axis: str, results: ResultSet) -> Section:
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


@built_in(
    "What do the time of leaving, the mark's strength, the cohort and skewed data change?",
    *_SWEEPS.values(),
)
def parameters(results: ResultSet) -> list[Section]:
    """Gao et al., "More Unlearning and Verification Parameters", and their skewed splits."""
    return [_parameter(title, sweep.part, results) for title, sweep in _SWEEPS.items()]


def _gallery(seed: str, runs: ResultSet) -> Gallery | None:
    drawn = [(one.label(METHOD), one.result, "equal") for one in runs if "equal" in one.result.pictures]
    if not drawn:
        return None
    first = drawn[0][1]
    images = [("sample", first.pictures["sample"])]
    for name, result, when in [("before", first, "before"), *drawn]:
        images.append((f"{name}: {result.figures[f'backdoor_{when}']:.0%}", result.pictures[when]))
    caption = "Before unlearning, and after it by each method, with the backdoor's success on unseen samples."
    return Gallery(f"Seed {seed}", caption, [(label, base64.b64decode(png)) for label, png in images])


@built_in(
    "Can parameter distances, membership inference or saliency maps show that a client is gone?",
    Sweep("unmarked", {"marker": ["none"], METHOD: [NEVER_LEAVES, *EVERY_METHOD]}),
    Sweep("backdoor", {"marker": ["bn"], METHOD: EVERY_METHOD}),
    defaults=like_the_paper,
)
def baselines(results: ResultSet) -> list[Section]:
    """The appendix of Gao et al.: parameter differences, membership inference and Grad-CAM."""
    runs = results.part("unmarked")
    leavers = runs.where(METHOD, *(runs.split(METHOD).keys() - {NEVER_LEAVES}))
    columns = {
        "Distance": column("distance_equal"),
        "Cosine": column("cosine_equal", ".3f"),
        "Distance right after unlearning": column("distance"),
        "Leaver's data taken for members": column("membership_share_equal", ".1%"),
        "Unseen data taken for members": column("membership_share_unseen_equal", ".1%"),
        "AUC": column("membership_auc_equal", ".3f"),
    }
    fraction, auc = "fraction of the leaver's samples", "AUC, against unseen samples"
    return [
        Section("The tracer, for comparison", "", runs.verdicts(METHOD)),
        Section(
            "Parameters",
            "Against the last model before unlearning. For nf, this is how far training alone moves a model.",
            leavers.dots("Euclidean distance", "distance_equal", "distance"),
            leavers.dots("Cosine similarity", "cosine_equal", "cosine"),
        ),
        Section(
            "Membership inference",
            "The attack takes a sample with a low loss for a member of the training set.",
            runs.dots("Taken for members", "membership_share_equal", fraction, percent=True),
            runs.dots("The attack's power", "membership_auc_equal", auc, "0.5 is guessing."),
            runs.table("All figures", [METHOD], columns),
        ),
        Section(
            "Grad-CAM",
            "Where a model with convolutions looks for the backdoor's class, in an unseen sample with the "
            "leaver's patch in its lower right corner. Each image is scaled to its own peak.",
            *(_gallery(seed, each) for seed, each in results.part("backdoor").split("seed").items()),
        ),
    ]
