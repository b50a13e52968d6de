"""The field's usual measures of forgetting, as gaps to the retrained model, beside each method's cost."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from operator import sub
from statistics import fmean
from typing import Any, Literal, NamedTuple

from ....reports.comparisons import Curve, scatter
from ....reports.page import Section, Table
from ....strategies.registry import METHODS
from ..analysis import Column, Quantity, ResultSet, TrialResult, computed, counted, in_units, spread, table_of
from ..names import METHOD, REFERENCE
from ..plan import Run, Sweep, built_in

_SETTINGS = {
    "marker": "none",
    "data.limit": 3000,
    "model.name": "mlp",
    "model.width": 64,
    "training.batch_size": 64,
    "training.learning_rate": 0.02,
    "federation.clients": 5,
    # It fits any number of clients, until `_defaults` knows that number.
    "federation.per_round": 1,
    "federation.rounds": 120,
    "unlearning.marking_rounds": 0,
    "unlearning.checking_rounds": 10,
    # The paper's cheap form of rtb. Its exact form would only repeat rt.
    "unlearning.rounds_back": 10,
}
_PLANTS = {
    "planted_backdoor": "the backdoor",
    "memorised_accuracy": "the random records",
    "own_class_accuracy": "the leaver's class",
}
LEAST_HOLD = 0.3
"""By how much the model before unlearning must outdo the retrained one on a plant."""
BACKDOOR_MARGIN = 0.1

When = Literal["equal", "judged"]


class _Measure(NamedTuple):
    heading: str
    figure: str
    meaning: str
    form: str = ".1%"


_LOSS = "own_class_loss"
_FORGETTING = (
    _Measure(
        "Backdoor",
        "planted_backdoor",
        "How often the leaver's patch turns an unseen sample of another class into the first class.",
    ),
    _Measure("Random records", "memorised_accuracy", "Accuracy on the leaver's random images and labels."),
    _Measure("Own class", "own_class_accuracy", "Accuracy on unseen samples of the class only it held."),
    _Measure(
        "Own class, loss",
        _LOSS,
        "The loss on those samples, as a ratio to that of rt. Far above 1, it too gives the class away.",
        ".1f",
    ),
    _Measure(
        "Membership AUC",
        "matched_auc",
        "How well the loss tells the leaver's ordinary records from unseen samples of the same classes.",
        ".3f",
    ),
)
_UTILITY = (
    _Measure("Accuracy", "other_classes_accuracy", "On unseen samples of all classes but the leaver's own."),
    _Measure(
        "Worst member",
        "worst_member_accuracy",
        "The lowest accuracy among those who stay, on unseen samples with each one's mix of classes.",
    ),
)
_MEASURES = (*_FORGETTING, *_UTILITY)


def _defaults(run: Run) -> dict[str, Any]:
    federation = run.config.federation
    return {
        "federation.per_round": federation.clients,
        "leave_at": federation.rounds * 5 // 6 + 1,
        "unlearning.enabled_at": federation.rounds // 3,
    }


def with_references(results: ResultSet) -> ResultSet:
    axes = results.varied_axes(METHOD)
    references = {one.settings(axes): one for one in results.where(METHOD, REFERENCE)}
    return ResultSet(replace(one, reference=references.get(one.settings(axes))) for one in results)


def _of_rt(figure: str) -> Quantity:
    return lambda one: one.reference.value(figure) if one.reference else None


def _both(measure: str, when: When) -> tuple[Quantity, Quantity]:
    """A run's value, and the retrained model's in the same round."""
    return f"{measure}_{when}", f"{measure}_judged_rt" if when == "judged" else _of_rt(f"{measure}_equal")


def gap(measure: str, when: When) -> Quantity:
    return computed(sub, *_both(measure, when))


def _ratio(own: Quantity, base: Quantity) -> Quantity:
    return computed(lambda own, base: own / base if base else None, own, base)


def _when_done(one: TrialResult) -> When:
    return "judged" if one.value("unlearned_equal") == 0 else "equal"


def _mean_gap(one: TrialResult) -> float | None:
    """Over the three plants and in either direction."""
    gaps = (gap(plant, _when_done(one)) for plant in _PLANTS)
    return one.value(computed(lambda *values: fmean(map(abs, values)), *gaps))


def _column(quantity: Quantity, form: str) -> Column:
    # Most costs are the same for every seed.
    return lambda runs: spread(each[:1] if len(set(each := runs.values(quantity))) == 1 else each, form)


def _gaps(measures: Sequence[_Measure], when: When) -> dict[str, Column]:
    def cell(measure: _Measure) -> Column:
        if measure.figure == _LOSS:
            ratio = _column(_ratio(*_both(_LOSS, when)), ".2f")
            return lambda runs: (text := ratio(runs)) and f"\N{MULTIPLICATION SIGN}{text}"
        scale, form = (100, "+.1f") if measure.form.endswith("%") else (1, f"+{measure.form}")
        return _column(computed(lambda value: scale * value, gap(measure.figure, when)), form)

    return {each.heading: cell(each) for each in measures}


_COSTS = {
    "Client updates": _column("client_updates", ",.0f"),
    "Fraction of rt's": _column(_ratio("client_updates", _of_rt("client_updates")), ".1%"),
    "Moved (MB)": _column(in_units("moved_bytes", 1e6), ",.1f"),
    "Stored (MB)": _column(in_units("history_bytes", 1e6), ",.1f"),
}


def _proofs(runs: ResultSet) -> str | None:
    verdicts = (one.result.verdict for one in runs if one.result.status == "finished")
    return counted(verdict.proof.status for verdict in verdicts if verdict)


def _reference(runs: ResultSet, equal: str) -> Table | None:
    rows = [
        [name, *(_column(f"{each.figure}_{when}", each.form)(runs) for each in _MEASURES)]
        for name, when in (("Before", "before"), (REFERENCE, "equal"))
    ]
    columns = "Model", *(measure.heading for measure in _MEASURES)
    return Table(f"The model before unlearning, and that of rt in {equal}", columns, rows) if runs else None


def _against_cost(methods: Mapping[str, ResultSet], quantity: Quantity) -> dict[str, dict[str, Curve]]:
    groups: dict[str, dict[str, Curve]] = {"erased in every run": {}, "otherwise": {}}
    for name, runs in methods.items():
        known = ResultSet(one for one in runs if None not in map(one.value, ("client_updates", quantity)))
        group = "erased in every run" if all(one.ending == "erased" for one in known) else "otherwise"
        groups[group][name] = list(zip(known.values("client_updates"), known.values(quantity), strict=True))
    return groups


def _rounds(runs: ResultSet, figure: str) -> str:
    word = "rounds" if len(set(runs.values(figure))) > 1 else "round"
    return f"{word} {span}" if (span := runs.span(figure)) else "the same round"


def _section(title: str, runs: ResultSet) -> Section:
    methods, late = runs.split(METHOD), ResultSet(one for one in runs if _when_done(one) == "judged")
    starred = {f"{name} *" if late.where(METHOD, name) else name: group for name, group in methods.items()}
    star = " * Some runs were still unlearning in that round." if late else ""
    equal, ended = _rounds(runs, "equal_round"), _rounds(late, "judged_round")
    verdicts = {"Verdict": lambda group: counted(one.ending for one in group), "Proof": _proofs}
    return Section(
        title,
        "",
        scatter(
            "Forgetting against cost",
            "The mean distance from rt on the backdoor, the random records and the leaver's class, once a "
            "method has finished. Lower left is best. Small dots are single runs.",
            _against_cost(methods, _mean_gap),
            ("client updates", "mean gap to rt"),
            percent=True,
        ),
        scatter(
            "Loss on the leaver's class",
            "At 1 a model is like rt. Below that it remembers the class, and above it has overshot.",
            _against_cost(methods, lambda one: one.value(_ratio(*_both(_LOSS, _when_done(one))))),
            ("client updates", "ratio to the loss of rt"),
            level=1,
        ),
        _reference(runs.where(METHOD, REFERENCE), equal),
        table_of(
            f"Forgetting: gaps to rt in {equal}",
            starred,
            _gaps(_FORGETTING, "equal") | verdicts,
            "The first three are in percentage points. The verdict and its proof are from the end of the "
            f"case, and no signer's key was checked.{star}",
        ),
        table_of(
            "Accuracy and cost",
            starred,
            _gaps(_UTILITY, "equal") | _COSTS,
            f"The first two are gaps to rt in {equal}, in percentage points. Updates and bytes moved are "
            "from the start of unlearning to its end, with the ordinary training of those rounds. A "
            "shortened training counts as its fraction, and a leaver's last upload as one. Storage is what "
            "the server had kept for the method when unlearning began.",
        ),
        table_of(
            "* Those runs at the end of their case",
            {name: group for name in methods if (group := late.where(METHOD, name))},
            _gaps(_MEASURES, "judged"),
            f"These cases ended in {ended}. Each gap is to the model of rt, trained on to the same round.",
        ),
    )


def _warnings(results: ResultSet) -> Iterator[str]:
    axes = [*results.varied_axes(METHOD, "seed"), "seed"]
    weak: dict[str, dict[str, None]] = {}
    for one in with_references(results):
        of_rt = {plant: one.reference and one.reference.value(f"{plant}_equal") for plant in _PLANTS}
        # Also for a run that diverged or gave way, since its leaver got a verdict all the same.
        verdict, success = one.result.verdict, one.result.figures.get("planted_backdoor_judged") or 0
        # A patch sends some samples to the target class by chance. The cap is for a faulty run of rt itself.
        still_works = success > min((of_rt["planted_backdoor"] or 0) + BACKDOOR_MARGIN, 0.5)
        if verdict and verdict.verdict in ("erased", "unproven") and still_works:
            yield (
                "A leaver was told 'erased' or 'unproven' although its backdoor still works on "
                f"{success:.0%} of unseen samples in that very model: {one.settings([METHOD, *axes])}."
            )
        for plant, name in _PLANTS.items():
            before = one.value(f"{plant}_before")
            if before is not None and before - (of_rt[plant] or 0) < LEAST_HOLD:
                weak.setdefault(name, {})[one.settings(axes)] = None
    for name, places in weak.items():
        yield (
            f"Before unlearning, {name} did not take hold with {'; '.join(places)}. The model was less than "
            f"{100 * LEAST_HOLD:.0f} points above rt, so a small gap there says little. Raise "
            "federation.rounds."
        )


@built_in(
    "How close does each method come to retraining, and at what cost?",
    Sweep("methods", {METHOD: list(METHODS.built_in)}),
    settings=_SETTINGS,
    defaults=_defaults,
    warnings=_warnings,
    planted=True,
)
def forgetting(results: ResultSet) -> list[Section]:
    if not results.values("equal_round"):
        return []
    axes = results.varied_axes(METHOD, "seed")
    settings = {runs[0].settings(axes): runs for runs in with_references(results).split(*axes).values()}
    measures = Section(
        "What is measured",
        "The leaver alone holds the last class, records with a backdoor, and random images with random "
        "labels. Each run is compared with retraining (rt) on the same seed, data and split. A gap is the "
        "run's value minus that of rt, so zero is best. The server's own test set lacks the leaver's class, "
        "so that forgetting it does not count as damage.",
        Table("Measures", ("Measure", "Meaning"), [(each.heading, each.meaning) for each in _MEASURES]),
    )
    return [
        measures,
        *(_section(f"Results with {name}" if name else "Results", runs) for name, runs in settings.items()),
    ]
