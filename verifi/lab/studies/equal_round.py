"""The round after which a study compares its methods.

Methods take different numbers of rounds, and in every round the model gains accuracy and marks fade. So
a run's last model, or its first after unlearning, favours the slow methods.
"""

from ...core.config import Config
from ...core.layout import Vector
from ...server.state import ServerState


class EqualRound:
    """Keeps a run's model from the last round that it would have played under any method."""

    def __init__(self, config: Config) -> None:
        self.round = config.federation.rounds
        self.model: Vector | None = None
        self._checking_rounds = config.unlearning.checking_rounds

    def keep_if_reached(self, state: ServerState) -> bool:
        """After each round. If a method rewinds and comes by again, the later model counts."""
        for case in state.cases(settled_too=True):
            if case.unlearning_began_after is not None:
                # Where a method that takes no rounds has been checked.
                self.round = max(self.round, case.unlearning_began_after + self._checking_rounds)
        if is_reached := state.position().round == self.round:
            self.model = state.store.vector("model").copy()
        return is_reached
