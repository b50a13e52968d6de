"""How the model gets back to its goal. Each member pulls it towards a point, so every loss is known."""

import re
from functools import cache

import numpy as np
import pytest

from in_memory import LAYOUT, Federation
from verifi.core import messages
from verifi.core.coordinator.goal import score_on_members, shortfall
from verifi.core.coordinator.stalls import waiting_warning
from verifi.core.evidence.receipt import open_claim
from verifi.core.scores import Scores

NAMES = tuple(f"member-{number}" for number in range(16))
LEAVER, ROUNDS = NAMES[0], 40
TARGET = np.random.default_rng(3).standard_normal(LAYOUT.size, np.float32)


class Learning(Federation):
    scorer = score_on_members

    def __init__(self, names=NAMES, **changes):
        self.trained, self.penalty = [], lambda federation: 0
        usual = {"federation__rounds": ROUNDS, "federation__per_round": 3, "unlearning__slices": 10}
        super().__init__(names, **usual | changes)

    def answer(self, name, task, model):
        if isinstance(task, messages.Evaluate):
            loss = None if (penalty := self.penalty(self)) is None else self.loss(model) + penalty
            return messages.Scored(loss=loss, samples=1), None
        if isinstance(task, messages.Train | messages.Mark):
            self._rate = self.config.training.in_round(task.trains_as).learning_rate
            self.trained.append((task.trains_as, name))
        return super().answer(name, task, model)

    def update_of(self, name, model, samples):
        return np.float32(self._rate) * (TARGET - model)

    def loss(self, model=None):
        return float(np.mean((TARGET - (self.server.published() if model is None else model)) ** 2))

    def settle(self):
        """Until the server is idle."""
        for _ in range(300):
            before = self.server.position(), self.server.repair()
            if before == (self.play().server.position(), self.server.repair()) and not self.server.is_busy():
                return self
        raise AssertionError("It never ends.")

    def case_after(self, rounds):
        self.play(rounds).give_notice(LEAVER)
        return self.settle()

    def added(self):
        return sum(bool(each.updates) for each in self.server.history()) - ROUNDS

    def is_retrained(self):
        return any(each.generation and each.round == 1 for each in self.server.history())


@cache
def never(**changes):
    return Learning(NAMES[1:], **changes).settle()


def worse_once_unwound(federation):
    return 0 if LEAVER in federation.context.ledger.names() or federation.is_retrained() else 1


@pytest.mark.parametrize("schedule", ["constant", "cosine"])
@pytest.mark.parametrize("notice", [24, ROUNDS - 1, ROUNDS + 1])
def test_the_model_is_as_good_as_without_the_leaver_whenever_the_notice_comes(notice, schedule):
    settings = {"training__schedule": schedule, "training__schedule_rounds": ROUNDS}
    federation, reference = Learning(**settings).case_after(notice), never(**settings)
    assert federation.verdict(LEAVER).is_proven and federation.server.repair() is None
    assert federation.loss() < 1.01 * reference.loss()
    assert 0 < federation.added() <= ROUNDS / 2 and not federation.is_retrained()
    # It ends with the plan's last cohorts, at their learning rates.
    assert federation.trained[-12:] == reference.trained[-12:]


@pytest.mark.parametrize("way", ["withdraws", "negation"])
def test_the_plans_own_later_rounds_do_not_hide_the_damage(way):
    federation = Learning().play(20)
    federation.withdraw(LEAVER) if way == "withdraws" else federation.server.add_removal(LEAVER, way)
    assert federation.settle().server.repair() is None
    assert federation.loss() < 1.01 * never().loss()


def test_a_model_that_is_behind_the_plan_stays_unrepaired_if_no_round_may_be_added():
    federation = Learning(unlearning__extra_rounds=0).case_after(20)
    assert federation.loss() > 1.1 * never().loss() and federation.added() == 0
    assert re.search(r"it lacks \d+ rounds of training", waiting_warning(federation.server))


def test_catching_up_after_the_plans_end_keeps_to_the_cap():
    federation = Learning(unlearning__extra_rounds=0).play(15)
    federation.withdraw(LEAVER)
    federation.switch(LEAVER, on=False)
    federation.settle().switch(LEAVER, on=True)
    assert federation.settle().added() == 0


def test_no_goal_keeps_the_loss_of_a_member_that_had_nothing_to_unlearn():
    federation = Learning(federation__rounds=1).settle()
    idle = min(federation.server.goal().on_members.keys() - {name for _, name in federation.trained})
    federation.leave(idle)
    assert federation.case(idle).attempt.ending == "nothing-to-unlearn"
    assert idle not in federation.server.goal().on_members


def test_a_retraining_is_whole_without_those_who_had_not_joined_yet():
    federation = Learning(NAMES[:3]).play(20)
    federation.penalty = lambda federation: None
    federation.join("late", b"late")
    assert federation.case_after(20).server.repair() is None
    assert federation.added() == 1 + ROUNDS


def test_under_a_schedule_the_repair_trains_at_a_rate_that_can_repair():
    settings = {"training__schedule": "cosine", "training__schedule_rounds": ROUNDS}
    federation = Learning(**settings, training__schedule_floor=0.001).settle()
    federation.trained.clear()
    rates = [
        federation.config.training.in_round(n).learning_rate for n, _ in federation.case_after(0).trained
    ]
    assert max(rates) > 200 * min(rates)


def test_checking_leaves_a_recovered_model_as_it_is():
    federation = Learning(unlearning__checking_rounds=30).case_after(ROUNDS)
    assert federation.added() <= ROUNDS / 2 and federation.server.history()[-1].updates == 0
    assert federation.verdict(LEAVER).is_proven


def test_the_model_is_unrepaired_from_the_first_mark_until_its_loss_is_back():
    federation = Learning().settle()
    goal, losses = federation.loss(), []
    federation.give_notice(LEAVER)
    while federation.play().server.repair():
        assert "unrepaired since member-0 left" in waiting_warning(federation.server)
        assert LEAVER not in federation.server.repair().goal.on_members
        losses.append(federation.loss())
    assert max(losses) > 1.1 * goal and federation.loss() <= 1.01 * goal


@pytest.mark.parametrize("notice", [20, ROUNDS])
def test_a_model_that_does_not_come_back_is_retrained_within_the_cap(notice):
    federation = Learning()
    federation.penalty = worse_once_unwound
    federation.case_after(notice)
    assert federation.verdict(LEAVER).method == "unwind" and federation.verdict(LEAVER).is_proven
    assert federation.trained[-3 * ROUNDS :] == never().trained
    assert notice < federation.added() <= 1.5 * (notice + 1) and federation.server.repair() is None
    checked = federation.audit(
        federation.receipt(LEAVER), federation.server.published(), proof=federation.proof()
    )
    assert checked.exit_status == 0


def test_a_retraining_that_ends_in_a_wreck_is_not_called_recovered():
    federation = Learning(unlearning__method="rt")
    federation.penalty = lambda federation: int(federation.is_retrained())
    federation.case_after(ROUNDS)
    assert "unrepaired since member-0 left: its loss is 1, and was 0.03" in waiting_warning(federation.server)


def test_a_leaver_that_is_most_of_the_model_is_retrained_out_at_once():
    federation = Learning(NAMES[:2], federation__per_round=2).case_after(ROUNDS)
    assert federation.case(LEAVER).attempt.notes == (
        "unwind gave way to rt, because subtracting and recovering could cost more.",
    )
    assert federation.added() == 1 + ROUNDS


def test_without_any_loss_the_model_is_retrained():
    federation = Learning()
    federation.penalty = lambda federation: None
    federation.case_after(ROUNDS)
    assert (federation.verdict(LEAVER).method, federation.server.repair()) == ("rt", None)


@pytest.mark.parametrize(
    ("notice", "cap"), [(ROUNDS, 0), (ROUNDS - 1, 1), (ROUNDS - 1, 5), (ROUNDS, ROUNDS - 1)]
)
def test_no_more_rounds_are_added_than_the_cap_allows(notice, cap):
    federation = Learning(unlearning__extra_rounds=cap, unlearning__marking_rounds=3)
    federation.penalty = worse_once_unwound
    federation.case_after(notice)
    assert federation.verdict(LEAVER).is_proven
    assert federation.added() == cap
    assert "unlearning.extra_rounds allows no more" in waiting_warning(federation.server)


def test_a_removal_that_closes_with_its_retraining_does_not_call_the_model_unrepaired():
    federation = Learning().settle()
    federation.server.add_removal(LEAVER, "rt")
    assert not open_claim(federation.settle().case(LEAVER).attempt.claim).unrepaired


def test_an_order_to_retrain_is_not_lost_in_the_free_stage():
    federation = Federation(unlearning__free_stage=True, unlearning__enabled_at=4).play(2)
    federation.give_notice("ada")
    federation.server.add_removal("ada", "rt")
    assert (federation.finish().verdict("ada").verdict, federation.verdict("ada").method) == ("erased", "rt")


def test_a_retraining_finishes_whatever_the_cap():
    federation = Learning(unlearning__extra_rounds=2, unlearning__method="rt").case_after(ROUNDS)
    assert np.array_equal(federation.server.published(), never().server.published())
    assert federation.server.repair() is None


def test_the_goal_is_taken_when_training_ends_so_members_may_be_away_for_the_case():
    federation = Learning().settle()
    for name in NAMES[1:]:
        federation.switch(name, on=False)
    federation.case_after(0)
    assert federation.verdict(LEAVER).is_proven and federation.server.repair() and not federation.added()
    for name in NAMES[1:]:
        federation.switch(name, on=True)
    assert federation.settle().server.repair() is None
    assert federation.loss() < 1.01 * never().loss() and not federation.is_retrained()


def test_a_repair_names_those_who_gave_the_goal_if_only_others_are_there():
    federation = Learning().settle()
    panel = sorted(federation.server.goal().on_members.keys() - {LEAVER})
    for name in panel:
        federation.switch(name, on=False)
    assert federation.case_after(0).server.repair() and not federation.is_retrained()
    assert list(federation.server.waiting().members) == panel


@pytest.mark.parametrize("notice", [ROUNDS - 2, ROUNDS])
def test_a_retraining_that_most_members_missed_does_not_pass_for_one(notice):
    federation = Learning(unlearning__method="rt")
    federation.penalty = lambda federation: 0.01 * federation.is_retrained()
    federation.play(notice + (notice == ROUNDS))
    for name in NAMES[2:]:
        federation.switch(name, on=False)
    federation.give_notice(LEAVER)
    assert not federation.finish().server.repair().is_retrained


def test_a_withdrawal_after_a_schedule_has_ended_is_caught_up_at_its_rates():
    federation = Learning(training__schedule="cosine", training__schedule_rounds=ROUNDS).settle()
    goal = federation.loss()
    assert federation.withdraw(LEAVER).is_proven and federation.server.repair()
    federation.settle()
    assert not (federation.server.repair() or federation.server.catch_ups() or federation.server.warnings())
    assert federation.loss() < goal and federation.added() < ROUNDS


@pytest.mark.parametrize(
    ("goal", "now", "is_short"),
    [
        ({"loss": 2}, {"loss": 2.019}, False),
        ({"loss": 2}, {"loss": 2.021}, True),
        ({"loss": -2}, {"loss": -1.99}, False),
        ({"loss": 0.001}, {"loss": 0.002}, True),
        ({"loss": 0.001, "accuracy": 1}, {"loss": 0.005, "accuracy": 1}, False),
        ({"loss": 1, "accuracy": 0.5}, {"accuracy": 0.9}, True),
        ({"accuracy": 0.9}, {"accuracy": 0.899}, False),
        ({"accuracy": 0.9}, {"accuracy": 0.897}, True),
    ],
)
def test_what_counts_as_reaching_the_goal(goal, now, is_short):
    assert bool(shortfall(Scores(**goal), Scores(**now))) == is_short
