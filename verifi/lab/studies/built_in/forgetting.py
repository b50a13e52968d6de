"""The field's usual measures of forgetting, as gaps to the retrained model, beside each method's cost."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from ....reports import comparisons
from ....reports.drawing import Chart
from ....reports.page import Section, Table
from ....strategies.registry import METHODS
from ..analysis import ResultSet, spread
from ..gaps import LEAST_HOLD, REFERENCE, Comparison, When, compared, varied_axes
from ..plan import METHOD, Run, Study, Sweep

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

_ByMethod = Mapping[str, Sequence[Comparison]]
_Value = Callable[[Comparison], float | None]
_Column = Callable[[Sequence[Comparison]], str | None]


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


def _values(runs: Iterable[Comparison], value: _Value) -> list[float]:
    return [found for each in runs if (found := value(each)) is not None]


def _figure(name: str, unit: float = 1) -> _Value:
    return lambda each: None if (value := each.run.value(name)) is None else value / unit


def _counted(words: Iterable[str]) -> str | None:
    return ", ".join(f"{count} {word}" for word, count in Counter(words).items()) or None


def _verdicts(runs: Sequence[Comparison]) -> str | None:
    results = (each.run.result for each in runs)
    return _counted(
        each.status if each.status != "finished" else each.verdict.verdict if each.verdict else "never left"
        for each in results
    )


def _proofs(runs: Sequence[Comparison]) -> str | None:
    results = (each.run.result for each in runs)
    return _counted(
        each.verdict.proof.status for each in results if each.verdict and each.status == "finished"
    )


def _column(value: _Value, form: str) -> _Column:
    def cell(runs: Sequence[Comparison]) -> str | None:
        values = _values(runs, value)
        # Most costs are the same for every seed.
        return spread(values[:1] if len(set(values)) == 1 else values, form)

    return cell


def _gap_column(measure: _Measure, when: When) -> _Column:
    if measure.figure == _LOSS:
        ratio = _column(lambda each: each.ratio(_LOSS, when), ".2f")
        return lambda runs: (text := ratio(runs)) and f"\N{MULTIPLICATION SIGN}{text}"
    scale, form = (100, "+.1f") if measure.form.endswith("%") else (1, f"+{measure.form}")
    return _column(lambda each: (gap := each.gap(measure.figure, when)) and scale * gap, form)


def _gaps(measures: Sequence[_Measure], when: When) -> dict[str, _Column]:
    return {each.heading: _gap_column(each, when) for each in measures}


def _table(title: str, methods: _ByMethod, columns: Mapping[str, _Column], caption: str) -> Table | None:
    rows = [[name, *(cell(runs) for cell in columns.values())] for name, runs in methods.items() if runs]
    return Table(title, ["Method", *columns], rows, caption) if rows else None


def _reference(runs: Sequence[Comparison], equal: str) -> Table | None:
    rows = [
        [name, *(_column(_figure(f"{each.figure}_{when}"), each.form)(runs) for each in _MEASURES)]
        for name, when in (("Before", "before"), (REFERENCE, "equal"))
    ]
    columns = "Model", *(measure.heading for measure in _MEASURES)
    return Table(f"The model before unlearning, and that of rt in {equal}", columns, rows) if runs else None


def _costs() -> dict[str, _Column]:
    return {
        "Client updates": _column(_figure("client_updates"), ",.0f"),
        "Fraction of rt's": _column(Comparison.relative_cost, ".1%"),
        "Moved (MB)": _column(_figure("moved_bytes", 1e6), ",.1f"),
        "Stored (MB)": _column(_figure("history_bytes", 1e6), ",.1f"),
    }


def _against_cost(methods: _ByMethod, value: _Value) -> dict[str, dict[str, comparisons.Curve]]:
    groups: dict[str, dict[str, comparisons.Curve]] = {"erased in every run": {}, "otherwise": {}}
    for name, runs in methods.items():
        pairs = [(each, each.run.value("client_updates"), value(each)) for each in runs]
        known = [(each.run.result.verdict, (x, y)) for each, x, y in pairs if x is not None and y is not None]
        is_erased = all(verdict and verdict.verdict == "erased" for verdict, _ in known)
        groups["erased in every run" if is_erased else "otherwise"][name] = [point for _, point in known]
    return groups


def _charts(methods: _ByMethod) -> list[Chart | None]:
    return [
        comparisons.scatter(
            "Forgetting against cost",
            "The mean distance from rt on the backdoor, the random records and the leaver's class, once a "
            "method has finished. Lower left is best. Small dots are single runs.",
            _against_cost(methods, Comparison.mean_gap),
            ("client updates", "mean gap to rt"),
            percent=True,
        ),
        comparisons.scatter(
            "Loss on the leaver's class",
            "At 1 a model is like rt. Below that it remembers the class, and above it has overshot.",
            _against_cost(methods, lambda each: each.ratio(_LOSS, each.when_done)),
            ("client updates", "ratio to the loss of rt"),
            level=1,
        ),
    ]


def _rounds(runs: Iterable[Comparison], figure: str) -> str:
    numbers = sorted(set(_values(runs, _figure(figure))))
    if len(numbers) > 1:
        return f"rounds {numbers[0]:.0f} to {numbers[-1]:.0f}"
    return f"round {numbers[0]:.0f}" if numbers else "the same round"


def _section(title: str, results: ResultSet) -> Section:
    runs = compared(results)
    methods = {
        name: [each for each in runs if each.run.label(METHOD) == name] for name in results.split(METHOD)
    }
    late = {name: [each for each in group if each.is_late] for name, group in methods.items()}
    starred = {f"{name} *" if late[name] else name: group for name, group in methods.items()}
    star = " * Some runs were still unlearning in that round." if any(late.values()) else ""
    equal, ended = (
        _rounds(runs, "equal_round"),
        _rounds((each for each in runs if each.is_late), "judged_round"),
    )
    return Section(
        title,
        "",
        *_charts(methods),
        _reference(methods.get(REFERENCE, []), equal),
        _table(
            f"Forgetting: gaps to rt in {equal}",
            starred,
            _gaps(_FORGETTING, "equal") | {"Verdict": _verdicts, "Proof": _proofs},
            "The first three are in percentage points. The verdict and its proof are from the end of the "
            f"case, and no signer's key was checked.{star}",
        ),
        _table(
            "Accuracy and cost",
            starred,
            _gaps(_UTILITY, "equal") | _costs(),
            f"The first two are gaps to rt in {equal}, in percentage points. Updates and bytes moved are "
            "from the start of unlearning to its end, with the ordinary training of those rounds. A "
            "shortened training counts as its fraction, and a leaver's last upload as one. Storage is what "
            "the server had kept for the method when unlearning began.",
        ),
        _table(
            "* Those runs at the end of their case",
            late,
            _gaps(_MEASURES, "judged"),
            f"These cases ended in {ended}. Each gap is to the model of rt, trained on to the same round.",
        ),
    )


def _setting(labels: Mapping[str, str], axes: Iterable[str]) -> str:
    return ", ".join(f"{axis}={labels[axis]}" for axis in axes)


def _sections(results: ResultSet) -> list[Section]:
    if not results.values("equal_round"):
        return []
    axes = varied_axes(results)
    settings = {_setting(runs.each[0].trial.labels, axes): runs for runs in results.split(*axes).values()}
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


def _warnings(results: ResultSet) -> list[str]:
    runs, axes = compared(results), [*varied_axes(results), "seed"]
    warnings = [
        f"A leaver was told 'erased' or 'unproven' although its backdoor still works on "
        f"{each.run.result.figures['planted_backdoor_judged']:.0%} of unseen samples in that very model: "
        f"{_setting(each.run.trial.labels, [METHOD, *axes])}."
        for each in runs
        if each.is_erased_with_backdoor()
    ]
    weak: dict[str, dict[str, None]] = {}
    for each in runs:
        for plant in each.weak_plants():
            weak.setdefault(plant, {})[_setting(each.run.trial.labels, axes)] = None
    warnings += [
        f"Before unlearning, {plant} did not take hold with {'; '.join(places)}. The model was less than "
        f"{100 * LEAST_HOLD:.0f} points above rt, so a small gap there says little. Raise federation.rounds."
        for plant, places in weak.items()
    ]
    return warnings


STUDY = Study(
    name="forgetting",
    question="How close does each method come to retraining, and at what cost?",
    sweeps=lambda run: [Sweep("methods", {METHOD: list(METHODS.built_in)})],
    sections=_sections,
    settings=_SETTINGS,
    defaults=_defaults,
    warnings=_warnings,
    reference=REFERENCE,
    planted=True,
)
