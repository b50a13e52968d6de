"""Compares each run on planted data with the retrained model of the same seed, data and split."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Literal

from .analysis import ResultSet, TrialResult
from .plan import METHOD

REFERENCE = "rt"
PLANTS = {
    "planted_backdoor": "the backdoor",
    "memorised_accuracy": "the random records",
    "own_class_accuracy": "the leaver's class",
}
LEAST_HOLD = 0.3
"""By how much the model before unlearning must outdo the retrained one on a plant."""
BACKDOOR_MARGIN = 0.1

When = Literal["equal", "judged"]


@dataclass(frozen=True)
class Comparison:
    """Pairs a run with the run of `rt` that differs from it in nothing but the method."""

    run: TrialResult
    reference: TrialResult | None

    @property
    def is_late(self) -> bool:
        """Whether it was still unlearning in the equal round."""
        return self.run.value("unlearned_equal") == 0

    def both(self, measure: str, when: When) -> tuple[float, float] | None:
        """Its value, and the retrained model's in the same round."""
        own = self.run.value(f"{measure}_{when}")
        base = self.run.value(f"{measure}_judged_rt") if when == "judged" else self._of_rt(f"{measure}_equal")
        return None if own is None or base is None else (own, base)

    def gap(self, measure: str, when: When) -> float | None:
        pair = self.both(measure, when)
        return pair[0] - pair[1] if pair else None

    def ratio(self, measure: str, when: When) -> float | None:
        pair = self.both(measure, when)
        return pair[0] / pair[1] if pair and pair[1] else None

    @property
    def when_done(self) -> When:
        return "judged" if self.is_late else "equal"

    def mean_gap(self) -> float | None:
        """Over the three plants and in either direction, once the method has finished."""
        gaps = [gap for plant in PLANTS if (gap := self.gap(plant, self.when_done)) is not None]
        return fmean(map(abs, gaps)) if len(gaps) == len(PLANTS) else None

    def relative_cost(self) -> float | None:
        own, base = self.run.value("client_updates"), self._of_rt("client_updates")
        return own / base if own is not None and base else None

    def weak_plants(self) -> Iterator[str]:
        for plant, name in PLANTS.items():
            before, base = self.run.value(f"{plant}_before"), self._of_rt(f"{plant}_equal")
            if before is not None and before - (base or 0) < LEAST_HOLD:
                yield name

    def is_erased_with_backdoor(self) -> bool:
        """Also for a run that diverged or gave way, since its leaver got a verdict all the same."""
        verdict, figures = self.run.result.verdict, self.run.result.figures
        success = figures.get("planted_backdoor_judged")
        if not verdict or verdict.verdict not in ("erased", "unproven") or success is None:
            return False
        # A patch sends some samples to the target class by chance. The cap is for a faulty run of rt itself.
        return success > min((self._of_rt("planted_backdoor_equal") or 0) + BACKDOOR_MARGIN, 0.5)

    def _of_rt(self, figure: str) -> float | None:
        return self.reference.value(figure) if self.reference else None


def compared(results: ResultSet) -> list[Comparison]:
    def place(one: TrialResult) -> frozenset[tuple[str, str]]:
        return frozenset((axis, label) for axis, label in one.trial.labels.items() if axis != METHOD)

    references = {place(one): one for one in results.where(METHOD, REFERENCE)}
    return [Comparison(one, references.get(place(one))) for one in results]


def varied_axes(results: ResultSet) -> Sequence[str]:
    """The settings in which runs differ, apart from the method and the seed."""
    axes = dict.fromkeys(axis for one in results for axis in one.trial.labels)
    return [axis for axis in axes if axis not in (METHOD, "seed") and len(results.split(axis)) > 1]
