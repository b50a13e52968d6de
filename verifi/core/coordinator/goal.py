"""What a repair must reach: the loss that the members who stay had on their own data before the case.

A server's test set may have what only the leaver taught, which retraining loses too. So it counts only if
no member can tell its loss.
"""

from collections.abc import Callable, Generator, Mapping, Sequence, Set
from typing import Self

from ..layout import Vector
from ..messages import Evaluate, Reply, Scored
from ..record import Record
from ..scores import ACCURACY_TOLERANCE, Scores, mean_of
from .actions import Action, Send

LOSS_TOLERANCE = 0.01
LEAST_NATS = 0.005
"""Near zero, a classifier's loss doubles with no effect on its answers."""

Scorer = Callable[[Sequence[str], Vector], Generator[Action, None, dict[str, Scored]]]
"""Has these members score a model on their own data. A runtime may bring its own."""


def score_on_members(names: Sequence[str], model: Vector) -> Generator[Action, None, dict[str, Scored]]:
    found = {}

    def take(reply: Reply, _: Vector | None) -> None:
        if isinstance(reply.answer, Scored):
            found[reply.status.name] = reply.answer

    tasks = dict.fromkeys(names, (Evaluate(on_training_set=True), model))
    yield Send("the loss on the members' own data", tasks, take, unless_offline=True)
    return found


class Goal(Record):
    """Holds a model's scores after one round of the plan. A later model is compared after the same round."""

    plan_round: int = 0
    on_members: dict[str, Scored] = {}  # noqa: RUF012
    on_server: Scores = Scores()

    @classmethod
    def of(cls, plan_round: int, on_members: Mapping[str, Scored], on_server: Scores) -> Self:
        usable = {n: each.model_copy(update={"metrics": {}}) for n, each in on_members.items() if _says(each)}
        overall = Scores(accuracy=on_server.accuracy, loss=on_server.loss)
        return cls(plan_round=plan_round, on_members=usable, on_server=overall)

    @property
    def is_known(self) -> bool:
        return bool(self.on_members) or _says(self.on_server)

    def without(self, names: Set[str]) -> Self:
        kept = {name: each for name, each in self.on_members.items() if name not in names}
        return self.model_copy(update={"on_members": kept})

    def beside(self, on_members: Mapping[str, Scored], on_server: Scores) -> tuple[Scores, Scores] | None:
        """Its scores and these, on the same data. None if they have none in common."""
        if not self.on_members:
            return (self.on_server, on_server) if _says(self.on_server) and _says(on_server) else None
        if not (names := sorted(self.on_members.keys() & on_members.keys())):
            return None
        before = mean_of([(self.on_members[name], self.on_members[name].samples) for name in names])
        now = mean_of([(on_members[name], self.on_members[name].samples) for name in names])
        return (before, now) if _says(before) else None


def shortfall(goal: Scores, now: Scores) -> str | None:
    """In words, unless the goal is reached. Without a loss, the accuracy decides."""
    if goal.loss is not None:
        slack = max(LOSS_TOLERANCE * abs(goal.loss), 0 if goal.accuracy is None else LEAST_NATS)
        if now.loss is None:
            return "its loss is not finite"
        return (
            f"its loss is {now.loss:.3g}, and was {goal.loss:.3g}" if now.loss > goal.loss + slack else None
        )
    before, accuracy = goal.accuracy or 0, now.accuracy or 0
    is_short = accuracy < before - ACCURACY_TOLERANCE
    return f"its accuracy is {accuracy:.1%}, and was {before:.1%}" if is_short else None


def _says(scores: Scores) -> bool:
    return scores.loss is not None or scores.accuracy is not None
