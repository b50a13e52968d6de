"""What removing a member would take. It only reads the folder."""

from ..core.config import Config
from ..core.coordinator.budget import Budget, rounds_to_relearn
from ..core.coordinator.buffers import needing_replay
from ..core.coordinator.chain import proof_at, published_head
from ..core.coordinator.ledger import LEDGER, Ledger
from ..core.coordinator.members import departure_of
from ..core.coordinator.methods import LAST_RESORT
from ..core.coordinator.recovery import COSTS_MORE, UNMEASURED
from ..core.evidence.chain import Link, opened
from ..core.record import Record, few_of
from ..strategies.chain import configured_rule
from ..strategies.registry import METHODS, RULES
from ..strategies.unwind import Unwind, scale_for, share_of, sums_of, undone_by
from .state import ServerState


class Forecast(Record):
    """Says what a case would take if it began now."""

    name: str
    method: str
    """The one that would run."""
    why: str | None = None
    """If that is not the one that was asked for."""
    share: float
    """The member's part of what the model has learned or, without a ledger, of all updates."""
    rounds: int | None
    """Of added training, if the model recovers at the first try. None if the method cannot say."""
    updates: int | None
    most_rounds: int
    needs: str
    """Whose presence."""

    def in_words(self) -> str:
        cost = (
            f"{self.rounds:,} rounds, with {self.updates:,} client updates"
            if self.rounds is not None
            else None
        )
        return "\n".join(
            (
                f"Method: {self.method}" + (f", because {self.why}." if self.why else "."),
                f"Share of the model that is {self.name}'s: {self.share:.1%}.",
                f"Added training: {cost or 'not known beforehand'}. At most {self.most_rounds:,} rounds.",
                f"Needs: {self.needs}",
            )
        )


def forecast(server: ServerState, name: str, method: str) -> Forecast:
    config, layout, position = server.config(), server.layout(), server.position()
    assert config and layout
    others = [each for each in server.current_members() if each != name]
    case, kind = departure_of(server, name), METHODS[method]
    own = len(
        case.contributed_rounds
        if case and not case.is_open
        else server.contributed_rounds(name, rewound_too=True)
    )
    share = own / max(1, own + sum(len(server.contributed_rounds(each)) for each in others))
    ledger, why = Ledger(server.store.under(LEDGER), layout.weights), None
    budget = Budget(began_at=position.plan_round)
    rounds = position.reached if kind.starts_over else None
    if name in ledger.names():
        share = share_of(*(sums := sums_of(ledger, [name])))
        if issubclass(kind, Unwind) and kind.provable and _is_sum(config):
            wanted = rounds_to_relearn(undone_by(scale_for(*sums), *sums), config, position.plan_round)
            count = budget.rounds_back(wanted, wanted, config, position)
            why = _objection(server) or (COSTS_MORE if count is None else None)
            rounds = position.reached if why else count
    if not (own or case):
        needs = "nobody, since the model holds no update of this member."
        return Forecast(name=name, method=method, share=0, rounds=0, updates=0, most_rounds=0, needs=needs)
    cohort, retrains = min(config.federation.per_round, len(others)), bool(why) or kind.replays
    who = f"any {cohort} of the {len(others):,} other members" if cohort < len(others) else few_of(others, 20)
    needs = f"any one other member, to witness the erasure, and {who} to repair the model."
    if retrains:
        needs = f"{who}. Today's model stays published until they have retrained it."
    return Forecast(
        name=name,
        method=LAST_RESORT if why else method,
        why=why,
        share=share,
        rounds=rounds,
        updates=rounds and rounds * cohort,
        most_rounds=max(budget.cap(config, position), position.reached * retrains),
        needs=needs if others else "new members, since no other is left.",
    )


def _is_sum(config: Config) -> bool:
    """Otherwise a subtraction is approximate, and takes all of `unlearning.slices`."""
    rule = configured_rule(config) if config.federation.aggregation in RULES.built_in else None
    return rule is not None and rule.provable and rule.trim is None


def _objection(server: ServerState) -> str | None:
    """Why a subtraction would give way to retraining, whatever it costs."""
    layout, proof = server.layout(), proof_at(server, published_head(server))
    assert layout
    if not proof or (proof.links and opened(Link, proof.links[-1])[1].unproven):
        return "the model has no proof"
    if changed := needing_replay(server, layout):
        return f"a subtraction cannot take a client out of the buffer {few_of(changed)}"
    if where := server.other_arrays():
        return f"a subtraction cannot take a client out of the arrays {where}"
    goal, position = server.goal(), server.position()
    is_blind = goal.plan_round and not goal.on_members and not server.scores_after(position.latest).by_name()
    return UNMEASURED if is_blind else None
