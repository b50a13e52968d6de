"""The round as a pipeline: its parts can be exchanged, and each is asked once."""

import ast

import numpy as np
import pytest

import verifi
from in_memory import NAMES, Federation
from support import ROOT
from verifi.core.coordinator.actions import Send
from verifi.core.coordinator.collector import collect_in_the_clear
from verifi.core.coordinator.coordinator import Coordinator
from verifi.core.coordinator.round import Cohort
from verifi.core.messages import Poll
from verifi.strategies import krum

FedAvg, Unwind = verifi.RULES["fedavg"], verifi.METHODS["unwind"]


def with_parts(**parts):
    federation = Federation()
    federation.coordinator = Coordinator(federation.context, federation.methods, federation.presence, **parts)
    return federation


def test_a_round_may_hold_a_second_exchange_and_stores_nothing_until_it_is_over():
    answers = []

    def collect(intake):
        yield from collect_in_the_clear(intake)
        tasks = dict.fromkeys(intake.senders, (Poll(round=1, finished=False), None))
        yield Send("a second exchange", tasks, lambda *_: answers.append(federation.server.position().round))

    federation = with_parts(collect=collect)
    assert np.array_equal(federation.play().server.model(), Federation().play().server.model())
    assert answers == [0] * 4


def test_a_collector_can_keep_a_round_from_being_stored():
    def collect(intake):
        yield from collect_in_the_clear(intake)
        return "Somebody went away."

    federation = with_parts(collect=collect).play(2)
    assert (federation.server.position().round, federation.context.ledger.names()) == (0, [])


def test_a_runtime_may_sample_by_itself():
    federation = with_parts(sample=lambda draw: Cohort({draw.members[draw.number]: draw.model})).play(2)
    assert [federation.server.contributed_rounds(name) for name in ("ada", "bo", "cy")] == [[], [1], [2]]


def test_krum_ranks_a_cohort_once(monkeypatch):
    sizes, ranking = [], krum.krum_ranking
    monkeypatch.setattr(krum, "krum_ranking", lambda each, f: sizes.append(len(each)) or ranking(each, f))
    Federation(federation__aggregation="krum", federation__faulty=0).play(3)
    assert [size for size in sizes if size > 1] == [4, 4, 4]


@pytest.mark.parametrize("hook", ["configure_train", "aggregate_train"])
@pytest.mark.parametrize("is_rule", [True, False])
def test_a_hook_of_flowers_that_the_loop_would_pass_by_is_refused(hook, is_rule):
    kind = type("Mine", (FedAvg if is_rule else Unwind,), {hook: lambda *_: None})
    with pytest.raises(verifi.ConfigError, match=f"overrides {hook}, which the round loop does not call"):
        Federation(strategy=kind() if is_rule else kind(FedAvg()))


def test_a_method_cannot_change_the_step_in_place():
    class Meddling(verifi.Method):
        def remember(self, played):
            played.step[:] = 0

    with pytest.raises(ValueError, match="read-only"):
        Federation(strategy=Meddling(FedAvg())).play()


def test_a_subclass_of_unwind_subtracts_from_the_ledger_and_gets_no_proof():
    federation = Federation(strategy=type("Mine", (Unwind,), {"name": "mine"})(FedAvg())).play(6)
    verdict = federation.leave("ada")
    assert (verdict.verdict, verdict.method, verdict.proof.status) == ("unproven", "mine", "unavailable")
    ledger = federation.context.ledger
    assert ledger.names() == ["bo", "cy", "di"]
    assert federation.server.model() == pytest.approx(
        federation.first + ledger.total(ledger.names()), abs=1e-5
    )


def test_a_subclass_of_rt_does_not_claim_to_have_retrained():
    for kind, claims in ((verifi.METHODS["rt"], True), (type("Mine", (verifi.METHODS["rt"],), {}), False)):
        federation = Federation(strategy=kind(FedAvg())).play(3)
        federation.leave("ada")
        assert (
            verifi.Claim.model_validate_json(federation.receipt("ada").claim.unverified_payload()).retrained
            == claims
        )


def test_a_case_is_stored_only_as_the_lifecycle_or_the_migration_made_it():
    writers = {
        path.name
        for folder in ("verifi", "server", "client", "strategies")
        for path in (ROOT / folder).rglob("*.py")
        if "put_case" in (text := path.read_text())
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Attribute) and node.attr == "put_case"
    }
    assert writers == {"state.py", "coordinator.py", "members.py", "migration.py"}
    federation = Federation().play()
    federation.give_notice("ada")
    with pytest.raises(ValueError, match="frozen"):
        federation.case("ada").attempt.method = "rt"


def test_a_step_of_another_shape_is_refused_and_not_broadcast():
    rule = type("Mine", (verifi.Rule,), {"combine": lambda self, updates: np.ones(1)})()
    with pytest.raises(verifi.UsageError, match=r"The step of Mine has the shape \(1,\)"):
        Federation(strategy=rule).play()


def test_members_that_miss_what_a_method_asks_are_waited_for():
    class Asking(verifi.Method):
        def prepare(self, job):
            federation.presence.connected &= {"ada"}
            self.loop.ask(NAMES, "calibration")

        def correct(self, job, played):
            return played.step

    federation = Federation(strategy=Asking(FedAvg())).play(2)
    federation.give_notice("ada")
    while not (position := federation.server.position()).job:
        federation.play()
    assert position.round == position.job.began_after


def test_the_last_resort_drops_a_step_that_is_not_finite_and_does_not_start_over_again():
    class Wrecking(verifi.METHODS["rt"]):
        def correct(self, job, played):
            return played.step * (np.inf if played.number == 2 else 1)

    federation = Federation(strategy=Wrecking(FedAvg())).play(3)
    federation.give_notice("ada")
    assert not federation.play(15).server.has_open_case()
    assert federation.server.position().generation == 1


def test_a_ledger_that_was_migrated_empty_is_kept_from_then_on():
    federation = Federation(unlearning__method="unwind", federation__aggregation="median").play(2)
    federation.server.store.drop("ledger")
    assert federation.play().context.ledger.names() == list(NAMES)
