import pytest

from verifi.core.evidence.verdict import Doubt
from verifi.core.member.conclusions import alarm_level, doubt, judge_with_tracer, judge_without_tracer
from verifi.core.member.detector import BEFORE_NOTICE, GROUPS, Amount, Detection


def reading(z=0.0, *, group=BEFORE_NOTICE, error=0.05, overlap=1.0):
    groups = {name: Amount(z=z if name == group else 0, error=error) for name in GROUPS}
    return Detection(groups=groups, rounds={}, overlaps={"first": 10, "second": 10 * overlap}, layers={})


CLEAR = reading(20)


def judge(*readings, baseline=CLEAR, doubts=(), tolerance=0.5):
    tested = [(f"model {index}", each) for index, each in enumerate(readings)]
    return judge_with_tracer(baseline, tested, 3, doubts, tolerance)


def test_the_false_alarm_rate_is_shared_among_groups_and_models():
    assert alarm_level(1) == pytest.approx(3.4808, abs=1e-4)  # 1 in 4,000
    assert alarm_level(25) == pytest.approx(4.2649, abs=1e-4)  # 1 in 100,000


def test_erased_when_every_test_passes():
    assert judge(reading(3.7), reading(-1), reading(2.8)).verdict == "erased"


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("position", range(3))
def test_an_alarm_in_any_group_of_any_model_is_retained_whatever_else_is_wrong(group, position):
    readings = [reading(), None, reading()]
    readings[position] = reading(3.8, group=group)
    assert judge(*readings, baseline=None, doubts=["No claim."]).verdict == "retained"


@pytest.mark.parametrize(
    ("last", "changes", "reason"),
    [
        (reading(), {"doubts": [doubt(Doubt.INCOMPLETE, "A model is missing.")]}, "A model is missing."),
        (reading(), {"baseline": None}, "no usable model"),
        (reading(), {"baseline": reading(4.9)}, "too faint"),
        (None, {}, "Nothing can be measured"),
        (reading(2.85), {}, "faint sign"),
        (reading().model_copy(update={"rounds": dict.fromkeys(range(4), 1.9)}), {}, "counted equally"),
        (reading(2.85, group="marking"), {}, "faint sign"),
        (reading(1), {"baseline": reading(5.5)}, "not within the tolerance"),
        (reading(), {"tolerance": 0.1}, "not within the tolerance of 10%"),
        (reading(-20), {}, "subtracting too much"),
        (reading(error=0.076), {}, "1.5 times as noisy"),
        (reading(overlap=0.69), {}, "second no longer lines up"),
        (reading(overlap=1.41), {}, "second no longer lines up"),
    ],
)
def test_any_doubt_is_inconclusive_with_its_reason(last, changes, reason):
    conclusion = judge(reading(), reading(), last, **changes)
    assert conclusion.verdict == "inconclusive"
    assert reason in conclusion.reason


def test_no_model_or_one_unreadable_model_is_inconclusive():
    assert judge().verdict == judge(reading(), None, reading()).verdict == "inconclusive"


def test_without_a_tracer_there_is_no_erased():
    outcomes = [judge_without_tracer(passed, stays, []).verdict for passed, stays in ((1, 0), (0, 0), (0, 1))]
    assert outcomes == ["inconclusive", "inconclusive", "retained"]
