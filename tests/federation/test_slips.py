"""What people get wrong when they rerun a simulation, write a method or name their classes."""

import pytest
from flwr.serverapp.strategy import FedAvg

import verifi
from support import few, warnings_in
from verifi.core.layout import Schema
from verifi.server.first_model import announce_schema

pytestmark = pytest.mark.usefixtures("blank_reports")


def run(out, config=None, **choices):
    return verifi.simulate(config or few(), out, workers=1, **({"leave": {"client-2": 5}} | choices))


def test_an_old_verdict_is_never_shown_as_that_of_other_settings(tmp_path, caplog):
    first = run(tmp_path)
    for changes, cause in (
        ({"config": few(unlearning__method="nf")}, "unlearning.method = unwind"),
        ({"config": few(unlearning__options={"share": 0})}, "unlearning.options"),
        ({"misbehave": "nothing"}, "misbehaviour is none"),
        ({"leave": {"client-2": 3}}, "already given notice"),
    ):
        with pytest.raises(verifi.UsageError, match=cause):
            run(tmp_path, **changes)
    assert run(tmp_path, leave={}) == run(tmp_path) == first
    assert "had already finished" in warnings_in(caplog)[-1]


def give_way(self, job, played):
    raise verifi.GiveWay("rt", "no")


@pytest.mark.parametrize(
    ("hooks", "cause"),
    [
        ({"correct": lambda self, job, played: None}, "Mine.correct returned None"),
        ({"correct": lambda self, job, played: played.step[1:]}, "Mine.correct returned the shape"),
        ({"correct": give_way}, "Mine.correct gave way"),
        ({"review": lambda self, job: None}, "Mine.review returned None"),
        ({"begin": lambda self, job: self.store.vector("x")}, "methods/Mine .* has no vector 'x'"),
        ({"begin": lambda self, job: self.loop.rewind(2)}, "cannot rewind"),
    ],
)
def test_a_slip_in_a_hook_is_named(tmp_path, hooks, cause):
    with pytest.raises(verifi.VerifiError, match=cause):
        run(tmp_path, strategy=type("Mine", (verifi.Method,), hooks)(FedAvg()))


def test_a_class_is_no_strategy(tmp_path):
    with pytest.raises(verifi.ConfigError, match="Pass an instance"):
        run(tmp_path, strategy=verifi.METHODS["rt"])


def test_a_job_that_goes_on_and_on_is_pointed_out(tmp_path, caplog):
    class Slow(verifi.Method):
        def review(self, job):
            return self.loop.round > job.began_after + 50

    run(tmp_path, few(federation__per_round=2, data__limit=60), strategy=Slow(FedAvg()))
    assert any("Slow has taken 50 rounds" in text for text in warnings_in(caplog))


def test_classes_with_nearly_one_name_are_pointed_out_unless_everyone_has_both(caplog):
    def schema(*classes):
        return Schema(kind="images", shape=(1, 8, 8), classes=classes)

    both = schema("cat", "ship", "ships")
    announce_schema(both, [both, both])
    assert not warnings_in(caplog)
    announce_schema(both, [schema("cat", "ship"), schema("ships")])
    assert "ship, ships." in warnings_in(caplog)[0]
