from datetime import UTC, datetime

import pytest

from verifi.core import lifecycle
from verifi.core.case import Attempt, Case, Phase
from verifi.core.config import UnlearningConfig
from verifi.core.errors import ProtocolError
from verifi.core.lifecycle import Event, Position, Situation, ready_for, step
from verifi.core.seeds import sample_cohort

SETTINGS = UnlearningConfig(marking_rounds=2, checking_rounds=3)


def case_in(phase, name="ada", method="unwind", **fields):
    attempts = (Attempt(method=method, **fields),)
    return Case(
        id=1, name=name, key="0" * 64, phase=phase, notice_round=5, contributed_rounds=(1,), attempts=attempts
    )


def after_round(latest, *cases, replayed=None, **others):
    return Situation(
        Position(round=replayed or latest, latest=latest, enabled_at=2), cases, SETTINGS, **others
    )


def test_the_long_way_out_passes_every_phase_once():
    case, phases = case_in(Phase.MEMBER), [Phase.MEMBER]
    for number, event in enumerate(each for each in Event if each not in (Event.RELEASE, Event.REOPEN)):
        case = step(case, event, after_round(10 * number, case, is_job_done=True))
        case = lifecycle.apply(case, lifecycle.Shown()) if case.due else case
        phases.append(case.phase)
    assert phases == list(Phase)


def test_a_case_cannot_close_before_it_is_checked():
    case = case_in(Phase.UNLEARNING)
    with pytest.raises(ProtocolError, match="cannot close now, in the phase 'unlearning'"):
        step(case, Event.CLOSE, after_round(99, case))


def test_a_case_closes_after_its_checks_with_the_replay_caught_up_and_the_statistics_cleared():
    case = case_in(Phase.CHECKING, unlearned_at=10)
    assert ready_for(Event.CLOSE, after_round(13, case)) == [case]
    assert not ready_for(Event.CLOSE, after_round(12, case))
    assert not ready_for(Event.CLOSE, after_round(13, case, replayed=4))
    assert not ready_for(Event.CLOSE, after_round(13, case, in_statistics={"ada"}))


def test_nobody_marks_while_a_job_runs_and_no_job_begins_while_somebody_marks():
    waiting = case_in(Phase.NOTICE, "bo")
    assert ready_for(Event.BEGIN_MARKING, after_round(9, waiting, case_in(Phase.MARKING))) == [waiting]
    assert not ready_for(Event.BEGIN_MARKING, after_round(9, waiting, case_in(Phase.UNLEARNING)))
    assert not ready_for(
        Event.BEGIN_UNLEARNING, after_round(9, case_in(Phase.MARKED), case_in(Phase.MARKING))
    )


def test_a_job_takes_the_marked_leavers_of_one_method():
    cases = [
        case_in(Phase.MARKED, name, method=method)
        for name, method in zip("abc", ("rt", "nf", "rt"), strict=True)
    ]
    assert [case.name for case in ready_for(Event.BEGIN_UNLEARNING, after_round(9, *cases))] == ["a", "c"]


def test_a_fact_belongs_to_its_phases_and_changes_only_the_latest_attempt():
    case = case_in(Phase.CHECKING, notes=("first",))
    with pytest.raises(AssertionError, match="does not belong to the phase 'checking'"):
        lifecycle.apply(case, lifecycle.Settled())
    again = case.model_copy(update={"attempts": (case.attempt, Attempt(method="rt"))})
    for fact in (
        lifecycle.Noted(text="second"),
        lifecycle.Noted(text="second"),
        lifecycle.Assigned(method="nf"),
    ):
        again = lifecycle.apply(again, fact)
    assert again.attempts == (case.attempt, Attempt(method="nf", notes=("second",)))


def test_a_closed_case_reopens_once_on_demand_and_keeps_its_first_attempt():
    closed = lifecycle.apply(case_in(Phase.LEFT, closed_at=9), lifecycle.Settled())
    demand = "member", datetime(2030, 1, 1, tzinfo=UTC)
    assert not ready_for(Event.REOPEN, after_round(20, closed))
    again = step(closed, Event.REOPEN, after_round(20, closed, demand=demand))
    assert (again.phase, again.settled, again.notice_round) == (Phase.NOTICE, False, 21)
    assert (again.attempt, again.due.attempt) == (Attempt(method="rt", demanded_by="member"), 2)
    first = again.by_attempt()[0].model_dump(exclude={"attempts": {0: {"standing"}}})
    assert first == closed.model_dump(exclude={"attempts": {0: {"standing"}}})
    for case in (
        again.model_copy(update={"phase": Phase.LEFT}),
        closed.model_copy(update={"is_withdrawal": True}),
    ):
        assert not ready_for(Event.REOPEN, after_round(30, case, demand=demand))


def test_every_fact_sets_fields_that_a_case_has():
    """Pydantic would take any other without a word, and lose it on the way to the disk."""
    facts = [
        each
        for each in vars(lifecycle).values()
        if isinstance(each, type) and issubclass(each, lifecycle.Fact)
    ]
    plain = [each for each in facts if each.applied_to is lifecycle.Fact.applied_to]
    assert len(plain) > 10
    assert {name for each in plain for name in each.model_fields} <= {
        *Case.model_fields,
        *Attempt.model_fields,
    }


def test_removing_a_member_displaces_nobody_else():
    members = [f"client-{index}" for index in range(30)]
    cohorts = [sample_cohort(0, number, members, 5) for number in range(1, 40)]
    assert {name for cohort in cohorts for name in cohort} == set(members)
    for number, cohort in enumerate(cohorts, 1):
        assert set(cohort) - {"client-0"} <= set(sample_cohort(0, number, reversed(members[1:]), 5))
