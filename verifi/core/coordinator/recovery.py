"""Brings the model back to where it would be had the leavers never joined.

The *plan* is the federation's own rounds, each with its cohort and its learning rate. A case takes learning
out of the model, so the plan is set back, and its last rounds are played again. At the round where the case
began, the members' loss is held against the goal. If it falls short, the plan is set back further, and in the
end to its start: that is a retraining.
"""

import logging
from collections.abc import Generator, Iterator, Sequence, Set

from .. import lifecycle
from ..case import Case, Phase
from ..scores import Scores, is_damaged
from ..seeds import sample_cohort
from .actions import Action, Measure, Presence, Publish
from .budget import SETTLING_ROUNDS, Budget, rounds_to_relearn
from .catch_up import CatchUps, members_there
from .goal import Goal, Scorer, shortfall
from .methods import LAST_RESORT, Loop, Methods
from .stalls import is_stalled, waiting_warning
from .state import Awaited, Repair

log = logging.getLogger(__name__)

PANEL_COHORTS = 3
"""So many cohorts' worth of members tell their loss."""
COSTS_MORE = "subtracting and recovering could cost more"
UNMEASURED = "no loss can be compared with one from before the case"


class Recovery:
    """Decides which rounds are added. With no `scorer` it adds none, and every round is one of the plan."""

    def __init__(self, context: Loop, methods: Methods, presence: Presence, scorer: Scorer | None) -> None:
        self._loop, self._state, self._config = context, context.state, context.config
        self._methods, self._presence, self._scorer = methods, presence, scorer
        self.catch_ups = CatchUps(self._state, self._config, presence, methods.smallest_cohort)
        self.last_planned_round = self._config.federation.rounds
        self.per_round = self._config.federation.per_round
        """A runtime may set both, as a wrapped app does."""
        self._judged: object = None
        self._warning: str | None = None

    # Rounds

    def coming_plan_round(self) -> int | None:
        """None if the plan has no round left."""
        position = self._state.position()
        last = max(position.reached, 0 if position.replaying else self.last_planned_round)
        return position.plan_round + 1 if position.plan_round < last or not self._scorer else None

    def may_add_round(self) -> bool:
        """Of training, outside the plan."""
        budget = self._state.budget()
        return not budget or budget.left(self._config, self._state.position()) > 0

    def may_mark(self) -> bool:
        """Rounds of marking may all have to be played again."""
        budget, cap = self._state.budget(), self._config.unlearning.extra_rounds
        return not budget or cap is None or budget.trained < cap

    def needs_round(self, *, is_planned: bool) -> bool:
        """Between cases: whether owed training can be had. `is_planned` says that a round comes anyway."""
        state, presence, position = self._state, self._presence, self._state.position()
        members, is_behind = set(state.current_members()), position.plan_round < position.reached
        if not is_planned and (is_behind or state.repair() or self.catch_ups.present()):
            # Past the planned rounds members switch off, and an added round must not wait for them.
            presence.absent |= (members - presence.connected) | presence.too_slow()
        if self._scorer and not (is_planned or is_behind) and (wanted := self.catch_ups.rounds_wanted()):
            is_behind = self._go_back_to_catch_up(wanted)
        if (is_catching_up := bool(self.catch_ups.present())) != state.is_catching_up():
            state.is_catching_up.put(is_catching_up)
        can_train = len(members - presence.absent) >= self._methods.smallest_cohort
        return is_catching_up or position.replaying or (is_behind and can_train)

    def count_round(self, updates: int, members: int, *, is_retraining: bool) -> None:
        """In the transaction that stores a round which was to train, and could draw from so many members."""
        state, generation, repair = self._state, self._state.position().generation, self._state.repair()
        # A few members alone must not use up what all of them may need.
        may_be_free = not updates or self._config.unlearning.extra_rounds is None
        if (budget := state.budget()) and not (may_be_free and self._is_short()):
            is_needed = repair or state.has_open_case() or state.catch_ups()
            state.budget.put(budget.model_copy(update={"trained": budget.trained + 1}) if is_needed else None)
        if repair and generation != repair.generation:
            repair = self._change(
                repair, generation=generation, retraining=(0, 0) if is_retraining else None, lag=None
            )
        if repair and repair.retraining:
            had, due = repair.retraining
            self._change(repair, retraining=(had + updates, due + min(self.per_round, members)))

    # Cases

    def take_goal(self) -> Iterator[Action]:
        """Before a case, and when training ends, since members may have switched off by the next case."""
        state, position = self._state, self._state.position()
        if not self._scorer or state.repair() or position.replaying or position.enabled_at is None:
            return
        stored, has_case = state.goal(), state.has_open_case()
        if stored.plan_round == position.plan_round and (stored.on_members or not has_case):
            return
        if not self._is_short():
            size = PANEL_COHORTS * self.per_round
            panel = sample_cohort(self._config.seed, 0, sorted(self._there()), size)
            scores = yield from self._scorer(panel, state.model())
            state.goal.put(Goal.of(position.plan_round, scores, Scores()))

    def open(self, cases: Sequence[Case]) -> None:
        """As marking begins. A repair that is under way keeps its goal."""
        state, position, names = self._state, self._state.position(), {case.name for case in cases}
        if not self._scorer:
            return
        stored, repair = state.goal(), state.repair()
        on_members = stored.on_members if stored.plan_round == position.plan_round else {}
        goal = repair.goal if repair else Goal.of(position.plan_round, on_members, self._loop.scores())
        leavers = tuple(sorted({*names, *(repair.leavers if repair else ())}))
        if not (repair and state.budget() and any(case.name not in names for case in self._under_way())):
            state.budget.put(Budget(began_at=position.plan_round))
        state.repair.put(Repair(leavers=leavers, goal=goal.without(names), generation=position.generation))
        state.goal.put(None)

    def forget(self, names: Set[str]) -> None:
        """Their losses."""
        if (goal := self._state.goal()).on_members.keys() & names:
            self._state.goal.put(goal.without(names))
        if repair := self._state.repair():
            self._change(repair, goal=repair.goal.without(names))

    def begin(self, cases: Sequence[Case]) -> None:
        """Begin the job, and set the plan back by as much as it will take out of the model."""
        state, method = self._state, cases[0].attempt.method
        if not (state.repair() and state.budget()):
            self.open(cases)
        if budget := state.budget():
            state.budget.put(budget.model_copy(update={"beside_replay": budget.spent(state.position())}))
        self._methods.begin(method)
        repair, budget, position = state.repair(), state.budget(), state.position()
        if not (repair and budget):
            return
        self._change(repair, retraining=None, lag=None)
        # A withdrawal is made up for by the rounds in which its member catches up.
        if (undone := self._methods.undone()) is None or all(case.is_withdrawal for case in cases):
            return
        wanted = rounds_to_relearn(undone, self._config, position.plan_round)
        count = budget.rounds_back(wanted if repair.goal.is_known else None, wanted, self._config, position)
        if count is None and not self._is_short() and self._methods.promises_proof(method):
            why = COSTS_MORE if repair.goal.is_known else UNMEASURED
            self._methods.give_way(LAST_RESORT, why)
        else:
            self._go_back(count or 0, repeated=wanted)

    def review(self, *, may_go_further: bool = True) -> Iterator[Action]:
        """Between rounds: end the repair if the model has reached its goal, and otherwise go further back."""
        state, position, repair = self._state, self._state.position(), self._state.repair()
        if not repair or not self._is_time_to_judge(repair):
            return
        is_settled = not (position.replaying or self._under_way())
        # Whether a retraining was whole shows only at its end.
        if repair.lag is None and (is_settled or not repair.retraining):
            moment = position, self._there(), state.cases()
            if moment == self._judged or (self._cannot_judge(repair) and not repair.is_retrained):
                return
            self._judged = moment
            if why := (yield from self._shortfall(repair)):
                if is_settled and may_go_further:
                    with state.transaction():
                        self._go_further(repair, why)
                return
            lag = 0 if repair.is_retrained else position.plan_round - repair.goal.plan_round
            repair = self._change(repair, lag=lag, beyond_cap=None)
        if is_settled and repair.lag:
            with state.transaction():
                self._make_up_for(repair.lag, repair)
        elif is_settled and position.plan_round >= position.reached:
            with state.transaction():
                state.repair.put(None)
                state.waiting.put(None)
            log.info("The model has recovered after round %d.", position.latest)
            yield Publish()

    def note_waiting(self, *, stalled: bool) -> bool:
        """Store and log whose return is awaited. True if the warning has changed."""
        state, repair = self._state, self._state.repair()
        stalls_job, waiting = stalled and state.position().job is not None, Awaited()
        lacks_panel = repair and repair.lag is None and self._cannot_judge(repair)
        if stalls_job or lacks_panel or (repair and (stalled or self._is_short())):
            members = set(state.current_members())
            waiting = Awaited(
                members=tuple(sorted(members & self._presence.absent)),
                needs_newcomers=len(members) < self._methods.smallest_cohort,
                stalls_job=stalls_job,
            )
        if waiting != state.waiting():
            state.waiting.put(waiting)
        earlier, self._warning = self._warning, waiting_warning(state)
        if self._warning and self._warning != earlier and is_stalled(state):
            log.warning("%s", self._warning)
        return self._warning != earlier

    def _is_time_to_judge(self, repair: Repair) -> bool:
        """A subtraction may be over while its job still replays the rounds of marking."""
        state, tally = self._state, self._loop.chain.tally
        if state.position().plan_round < repair.goal.plan_round or self.catch_ups.are_expected():
            return False
        is_out = all(
            case.phase == Phase.UNLEARNING
            and not tally.unproven
            and "weights" not in tally.held(case.key, case.segment)
            for case in self._under_way()
        )
        return is_out and not any(case.is_withdrawal and case.is_open for case in state.cases())

    def _make_up_for(self, lag: int, repair: Repair) -> None:
        """A model that met its goal only in a later round of the plan is behind by the rounds between."""
        count = min(lag, self._budget().left(self._config, self._state.position()))
        why = f"it lacks {lag - count} rounds of training" if count < lag else None
        self._change(repair, lag=lag - count, beyond_cap=why)
        self._go_back(count, repeated=repair.repeated)

    def _cannot_judge(self, repair: Repair) -> bool:
        panel = repair.goal.without(self._gone()).on_members.keys()
        return self._is_short() or bool(panel and not panel & self._there())

    def _shortfall(self, repair: Repair) -> Generator[Action, None, str | None]:
        """Why the model has not recovered. A retrained one is the standard, and need only be no wreck."""
        goal = repair.goal.without(self._gone())
        names = sorted(goal.on_members.keys() & self._there())
        scores = (yield from self._scorer(names, self._state.model())) if self._scorer and names else {}
        if repair.is_retrained:
            pair, tolerated = goal.beside(scores, Scores()), self._config.unlearning.tolerated_drop
            return shortfall(*pair) if pair and is_damaged(*pair, tolerated, None) else None
        if goal.is_known and not goal.on_members:
            yield Measure(force=True)
        if not (pair := goal.beside(scores, self._loop.scores())):
            return UNMEASURED
        return "its BatchNorm statistics are blank" if self._loop.buffers.are_empty() else shortfall(*pair)

    def _go_further(self, repair: Repair, why: str) -> None:
        state, position, chain = self._state, self._state.position(), self._loop.chain
        state.budget.put(budget := self._budget())
        least = max(SETTLING_ROUNDS, repair.repeated)
        wanted = 2 * least + position.plan_round - repair.goal.plan_round
        count = budget.rounds_back(None if why == UNMEASURED else wanted, least, self._config, position)
        self._change(repair, beyond_cap=None if count != 0 else why)
        checking = state.cases_in(Phase.CHECKING)
        if count:
            log.info(
                "The model has not recovered, since %s. The last %d rounds are played again.", why, count
            )
            self._go_back(count, repeated=count)
        # A verdict is about the method that the leaver's claim names, so an inexact one is judged first.
        elif count is None and not chain.owed() and all(map(self._is_out, checking)):
            log.warning("The model is retrained, since %s.", why)
            state.apply(lifecycle.Noted(text=f"The model was then retrained, since {why}."), *checking)
            self._loop.rewind(0)

    def _go_back_to_catch_up(self, wanted: int) -> bool:
        state, position = self._state, self._state.position()
        with state.transaction():
            budget = self._budget()
            budget = budget.model_copy(update={"beside_replay": budget.beside_replay + wanted})
            state.budget.put(budget)
            if count := min(wanted, budget.left(self._config, position)):
                self._go_back(count, repeated=0)
            else:
                self.catch_ups.count_round(self.catch_ups.present(), is_last=True)
        return bool(count)

    def _go_back(self, count: int, *, repeated: int) -> None:
        with self._state.editing_position() as position:
            position.behind += min(count, position.plan_round)
        if repair := self._state.repair():
            self._change(repair, repeated=repeated)

    def _budget(self) -> Budget:
        """An earlier release kept none."""
        return self._state.budget() or Budget(began_at=self._state.position().plan_round)

    def _change(self, repair: Repair, **changes: object) -> Repair:
        if (changed := repair.model_copy(update=changes)) != repair:
            self._state.repair.put(changed)
        return changed

    def _is_out(self, case: Case) -> bool:
        return not (self._loop.chain.flaw or self._loop.chain.tally.held(case.key, case.segment))

    def _under_way(self) -> list[Case]:
        return self._state.cases_in(Phase.MARKING, Phase.MARKED, Phase.UNLEARNING)

    def _gone(self) -> set[str]:
        return self._state.joined() - set(self._state.current_members())

    def _there(self) -> set[str]:
        return members_there(self._state, self._presence) - self._presence.too_slow()

    def _wanted_cohort(self) -> int:
        """While the plan goes on, it does so with those who are there, as it would have without the case."""
        federation, smallest = self._config.federation, self._methods.smallest_cohort
        if self._state.position().reached < federation.rounds:
            return smallest
        return max(smallest, min(self.per_round, len(self._state.members_in(federation.rounds))))

    def _is_short(self) -> bool:
        return len(self._there()) < self._wanted_cohort()
