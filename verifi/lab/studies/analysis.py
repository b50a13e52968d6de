"""A study's results, and the ways in which its page slices them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

from ...core.evidence.verdict import Verdict
from ...reports import comparisons
from ...reports.drawing import Chart
from ...reports.page import Table
from .legend import spelled_out
from .plan import METHOD, Trial
from .results import Result

Quantity = str | Callable[[Result], float | None]
"""The name of one of a result's figures or times, or something computed from them."""
Columns = Mapping[str, Callable[["ResultSet"], str | None]]


@dataclass(frozen=True)
class TrialResult:
    """Pairs a run's result with its place in the study."""

    trial: Trial
    result: Result

    def label(self, *axes: str) -> str:
        return ", ".join(self.trial.labels[axis] for axis in axes if axis in self.trial.labels)

    def value(self, quantity: Quantity) -> float | None:
        """A run that diverged has figures too, but they would spoil every mean."""
        if self.result.status != "finished":
            return None
        result = _with_nearest_figures(self.result) if self.result.is_outdated else self.result
        return quantity(result) if callable(quantity) else (result.figures | result.times).get(quantity)


def _with_nearest_figures(result: Result) -> Result:
    """An earlier release's last figures stand in for those of the equal round. The page warns of that."""
    nearest = {
        f"{name.removesuffix(ending)}_equal": value
        for ending in ("", "_last", "_end")
        for name, value in result.figures.items()
        if name.endswith(ending)
    }
    return result.model_copy(update={"figures": nearest | result.figures})


def difference(minuend: str, subtrahend: str) -> Callable[[Result], float | None]:
    def compute(result: Result) -> float | None:
        first, second = result.figures.get(minuend), result.figures.get(subtrahend)
        return None if first is None or second is None else first - second

    return compute


def spread(values: Sequence[float], form: str = ".3g") -> str | None:
    """The mean over seeds, and half of their range."""
    if not values:
        return None
    sign, digits = "+" if form.startswith("+") else "", form.removeprefix("+")
    mean, half = f"{fmean(values):{sign}z{digits}}", (max(values) - min(values)) / 2
    return f"{mean} \N{PLUS-MINUS SIGN}{half:{digits.replace('3g', '2g')}}" if len(values) > 1 else mean


@dataclass(frozen=True)
class ResultSet:
    """Filters and groups a study's results, and turns them into tables and charts."""

    each: Sequence[TrialResult]

    def __iter__(self) -> Iterator[TrialResult]:
        return iter(self.each)

    def part(self, *names: str) -> "ResultSet":
        return ResultSet([one for one in self if one.trial.part in names])

    def where(self, axis: str, *labels: str) -> "ResultSet":
        return ResultSet([one for one in self if one.label(axis) in labels])

    def split(self, *axes: str) -> dict[str, "ResultSet"]:
        groups: dict[str, list[TrialResult]] = {}
        for one in self:
            groups.setdefault(one.label(*axes), []).append(one)
        return {name: ResultSet(group) for name, group in groups.items()}

    def values(self, quantity: Quantity) -> list[float]:
        return [value for one in self if (value := one.value(quantity)) is not None]

    def values_by(self, quantity: Quantity, *axes: str) -> dict[str, list[float]]:
        return {name: group.values(quantity) for name, group in self.split(*axes).items()}

    def against(self, control: "ResultSet", quantity: Quantity) -> list[float]:
        """Each run's value, minus that of the control with the same seed."""
        base = control.values_by(quantity, "seed")
        return [
            value - fmean(base[seed])
            for seed, values in self.values_by(quantity, "seed").items()
            for value in values
            if base.get(seed)
        ]

    def dots(
        self,
        title: str,
        quantity: Quantity,
        unit: str,
        caption: str = "",
        *,
        rows: Sequence[str] = (METHOD,),
        colours: Sequence[str] = (),
        percent: bool = False,
    ) -> Chart | None:
        groups = {name: group.values_by(quantity, *rows) for name, group in self.split(*colours).items()}
        return comparisons.dots(title, caption, groups, unit, percent)

    def fraction_retained(self, rows: Sequence[str] = (METHOD,), colours: Sequence[str] = ()) -> Chart | None:
        caption = "The tracer's estimate of the fraction of the leaver's updates that is in the model."
        quantity, unit = "retained_equal", "fraction retained"
        return self.dots("What remains", quantity, unit, caption, rows=rows, colours=colours, percent=True)

    def marker_effects(self, rows: Sequence[str], colours: Sequence[str]) -> list[Chart | None]:
        caption = "How far its metric had moved towards forgetting since the end of marking."
        return [
            runs.dots(f"Marker {name}", "marker_effect_equal", "effect", caption, rows=rows, colours=colours)
            for name, runs in self.split("marker").items()
        ]

    def curves(self, title: str, caption: str, field: str, unit: str, *colours: str) -> Chart | None:
        """`field` names a figure of the models that the leaver received."""
        groups = {
            name: [
                [(p.round, getattr(p, field)) for p in one.result.curve if getattr(p, field) is not None]
                for one in group
                if one.result.status == "finished"
            ]
            for name, group in self.split(*colours).items()
        }
        return comparisons.curves(title, caption, groups, unit)

    def table(self, title: str, axes: Sequence[str], columns: Columns, caption: str = "") -> Table | None:
        rows = [
            [_cell(group.each[0], axis) for axis in axes] + [cell(group) for cell in columns.values()]
            for group in self.split(*axes).values()
        ]
        return Table(title, [*map(heading, axes), *columns], rows, caption) if rows else None

    def verdicts(self, *axes: str) -> Table | None:
        columns = VERDICT_COLUMNS | {
            "Tracer z before": column("z_before", ".1f"),
            "Tracer z after": column("z_equal", ".1f"),
            "Accuracy": column("accuracy_equal", ".1%"),
        }
        caption = (
            "A bound is the highest among those runs. No proof's signers were checked against a list of keys."
        )
        return self.table("Verdicts", axes, columns, caption)

    def verdict_in_words(self) -> str:
        endings: dict[str, list[Verdict | None]] = {}
        for result in (one.result for one in self):
            name: str = result.verdict.verdict if result.verdict else "never left"
            endings.setdefault(name if result.status == "finished" else result.status, []).append(
                result.verdict
            )
        words = []
        for name, verdicts in endings.items():
            if name in ("erased", "unproven"):
                loosest = max(filter(None, verdicts), key=lambda verdict: verdict.best_bound)
                name += f" ({loosest.qualified()})" if loosest.qualified() else ""
            words.append(f"{len(verdicts)} {name}")
        return ", ".join(words)

    def marker_in_words(self) -> str | None:
        passed, held = self.values("marker_passed"), self.values("marker_took_hold")
        weak = f"; {held.count(0)} did not take hold" if 0 in held else ""
        return f"{passed.count(1)} of {len(passed)} passed{weak}" if passed else None


VERDICT_COLUMNS = {"Verdict": ResultSet.verdict_in_words, "Marker's check": ResultSet.marker_in_words}


def column(quantity: Quantity, form: str = ".3g") -> Callable[[ResultSet], str | None]:
    return lambda group: spread(group.values(quantity), form)


def _cell(one: TrialResult, axis: str) -> str | None:
    return (spelled_out(one.label(axis)) if axis == METHOD else one.label(axis)) or None


def heading(axis: str) -> str:
    return axis.rpartition(".")[2].replace("_", " ").capitalize()
