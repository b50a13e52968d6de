"""How many rounds of training a case may add, and how they are best spent."""

import math

from ..config import Config
from ..lifecycle import Position
from ..record import Record

CAP = 1.5
"""The default of `unlearning.extra_rounds`, as a multiple of what a retraining takes."""
SETTLING_ROUNDS = 2
"""The last slice of a subtraction needs some training after it, at the plan's mean rate."""


class Budget(Record):
    """Counts the rounds since the latest case began. It has added those that did not move the plan on."""

    began_at: int
    """The plan's round."""
    trained: int = 0
    beside_replay: int = 0
    """What the case would add under `rt` too: marking after the plan's end, and catching up."""

    def spent(self, position: Position) -> int:
        """With the rounds that are yet to be repeated."""
        return self.trained - (position.plan_round - self.began_at)

    def cap(self, config: Config, position: Position) -> int:
        given = config.unlearning.extra_rounds
        return math.floor(CAP * (self.beside_replay + position.reached)) if given is None else given

    def left(self, config: Config, position: Position) -> int:
        return max(0, self.cap(config, position) - self.spent(position))

    def rounds_back(self, wanted: int | None, least: int, config: Config, position: Position) -> int | None:
        """How many rounds to repeat, or None to retrain, which is `wanted` if nothing can be measured.

        Enough is always kept back for a retraining, unless the cap never allowed one.
        """
        left, retraining = self.left(config, position), position.plan_round
        if left < retraining:
            return min(wanted or left, left)
        spare = min(left - retraining, retraining - 1)
        return min(wanted, spare) if wanted and spare >= least else None


def learning_in(config: Config, plan_round: int) -> float:
    """Under a schedule, a late round teaches less than an early one did."""
    return config.training.in_round(plan_round).learning_rate


def rounds_with(learning: float, config: Config, last: int) -> int:
    """How many rounds of the plan, up to the `last`, teach that much."""
    count, slack = 0, 1e-9 * learning
    while learning > slack and count < last:
        learning, count = learning - learning_in(config, last - count), count + 1
    return count


def rounds_to_relearn(fraction: float, config: Config, last: int) -> int:
    """For a model that has lost this fraction of what the plan's rounds up to the `last` had taught."""
    taught = math.fsum(learning_in(config, number) for number in range(1, last + 1))
    wanted = (fraction + SETTLING_ROUNDS / max(1, last)) * taught
    return max(1, rounds_with(wanted, config, last))
