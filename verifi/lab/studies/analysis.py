"""A study's results, and the ways in which its page slices them."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

from ...reports import comparisons
from ...reports.page import Chart, Table
from .names import METHOD, spelled_out
from .results import Result, Trial

Quantity = str | Callable[["TrialResult"], float | None]
"""The name of one of a result's figures or times, or something computed from them."""
Column = Callable[["ResultSet"], str | None]
Columns = Mapping[str, Column]


@dataclass(frozen=True)
class TrialResult:
    """Pairs a run's result with its place in the study."""

    trial: Trial
    result: Result
    reference: "TrialResult | None" = None
    """The run of `rt` that differs from this one in nothing but the method."""

    def label(self, *axes: str) -> str:
        return ", ".join(self.trial.labels[axis] for axis in axes if axis in self.trial.labels)

    def settings(self, axes: Iterable[str]) -> str:
        return ", ".join(f"{axis}={self.label(axis)}" for axis in axes)

    def value(self, quantity: Quantity) -> float | None:
        """A run that diverged has figures too, but they would spoil every mean."""
        if self.result.status != "finished":
            return None
        figures, times = self.result.figures, self.result.times
        return quantity(self) if callable(quantity) else figures.get(quantity, times.get(quantity))

    @property
    def ending(self) -> str:
        status, verdict = self.result.status, self.result.verdict
        return status if status != "finished" else verdict.verdict if verdict else "never left"


class ResultSet(list[TrialResult]):
    """Filters and groups a study's results, and turns them into tables and charts."""

    def part(self, *names: str) -> "ResultSet":
        return ResultSet(one for one in self if one.trial.part in names)

    def where(self, axis: str, *labels: str) -> "ResultSet":
        return ResultSet(one for one in self if one.label(axis) in labels)

    def split(self, *axes: str) -> dict[str, "ResultSet"]:
        groups: dict[str, ResultSet] = {}
        for one in self:
            groups.setdefault(one.label(*axes), ResultSet()).append(one)
        return groups

    def varied_axes(self, *but: str) -> list[str]:
        """The settings in which runs differ, apart from these."""
        axes = dict.fromkeys(axis for one in self for axis in one.trial.labels)
        return [axis for axis in axes if axis not in but and len(self.split(axis)) > 1]

    def values(self, quantity: Quantity) -> list[float]:
        return [value for one in self if (value := one.value(quantity)) is not None]

    def values_by(self, quantity: Quantity, *axes: str) -> dict[str, list[float]]:
        return {name: group.values(quantity) for name, group in self.split(*axes).items()}

    def span(self, quantity: Quantity) -> str | None:
        ends = sorted({min(rounds), max(rounds)}) if (rounds := self.values(quantity)) else []
        return " to ".join(f"{each:.0f}" for each in ends) or None

    def against(self, control: "ResultSet", quantity: Quantity) -> list[float]:
        """Each run's value, minus that of the control with the same seed."""
        base = control.values_by(quantity, "seed")
        own = self.values_by(quantity, "seed")
        return [value - fmean(base[seed]) for seed in own if base.get(seed) for value in own[seed]]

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
            [_cell(group[0], axis) for axis in axes] + [cell(group) for cell in columns.values()]
            for group in self.split(*axes).values()
        ]
        headings = [axis.rpartition(".")[2].replace("_", " ").capitalize() for axis in axes]
        return Table(title, [*headings, *columns], rows, caption) if rows else None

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

    def verdict_in_words(self) -> str | None:
        bounds = {}
        for name in ("erased", "unproven"):
            verdicts = filter(None, (one.result.verdict for one in self if one.ending == name))
            loosest = max(verdicts, key=lambda each: each.best_bound, default=None)
            if loosest and loosest.qualified():
                bounds[name] = f"{name} ({loosest.qualified()})"
        return counted(bounds.get(one.ending, one.ending) for one in self)

    def marker_in_words(self) -> str | None:
        passed, held = self.values("marker_passed"), self.values("marker_took_hold")
        weak = f"; {held.count(0)} did not take hold" if 0 in held else ""
        return f"{passed.count(1)} of {len(passed)} passed{weak}" if passed else None


VERDICT_COLUMNS = {"Verdict": ResultSet.verdict_in_words, "Marker's check": ResultSet.marker_in_words}


def computed(function: Callable[..., float | None], *quantities: Quantity) -> Quantity:
    """For a run that has all of those quantities."""
    return lambda one: None if None in (known := list(map(one.value, quantities))) else function(*known)


def in_units(quantity: Quantity, unit: float) -> Quantity:
    return computed(lambda value: value / unit, quantity)


def column(quantity: Quantity, form: str = ".3g") -> Column:
    return lambda group: spread(group.values(quantity), form)


def table_of(
    title: str, groups: Mapping[str, ResultSet], columns: Columns, caption: str, heading: str = "Method"
) -> Table | None:
    rows = [[name, *(cell(group) for cell in columns.values())] for name, group in groups.items()]
    return Table(title, [heading, *columns], rows, caption) if rows else None


def counted(words: Iterable[str]) -> str | None:
    return ", ".join(f"{count} {word}" for word, count in Counter(words).items()) or None


def spread(values: Sequence[float], form: str = ".3g") -> str | None:
    """The mean over seeds, and half of their range."""
    if not values:
        return None
    sign, digits = "+" if form.startswith("+") else "", form.removeprefix("+")
    mean, half = f"{fmean(values):{sign}z{digits}}", (max(values) - min(values)) / 2
    return f"{mean} \N{PLUS-MINUS SIGN}{half:{digits.replace('3g', '2g')}}" if len(values) > 1 else mean


def _cell(one: TrialResult, axis: str) -> str | None:
    return (spelled_out(one.label(axis)) if axis == METHOD else one.label(axis)) or None
