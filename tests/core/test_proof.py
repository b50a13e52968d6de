"""The proof of an honest server, in memory: under each rule and method, and whoever is away."""

import logging

import numpy as np
import pytest
from flwr.serverapp import strategy as flower

from fault_simulation.members import NoMarker
from in_memory import LAYOUT, NAMES, WITH_BATCH_NORM, WITH_BUFFERS, Federation
from verifi.core import messages
from verifi.core.coordinator.members import refusal_of
from verifi.core.coordinator.prover import AWAITING_WITNESS, awaiting_witness, model_of
from verifi.core.errors import RefusedError
from verifi.core.evidence.chain import Link, name_of, opened
from verifi.core.evidence.proof import attestation_of
from verifi.core.evidence.receipt import open_claim
from verifi.core.evidence.signing import fingerprint
from verifi.core.evidence.step import survival_of
from verifi.core.evidence.verdict import Doubt
from verifi.core.layout import TASK_SCHEMA, norm
from verifi.core.member.state import DataMetrics
from verifi.core.member.verifier import Verifier
from verifi.strategies.method import Method
from verifi.strategies.rt import Retrain
from verifi.strategies.rule import FedAvg
from verifi.strategies.unwind import Unwind

FIVE = (*NAMES, "ed")
SEVEN = (*FIVE, "flo", "gus")


def trained(names=NAMES, rounds=6, kind=Federation, **changes):
    return kind(names, federation__rounds=rounds, **changes).play(rounds)


def last_audit(federation, leaver=None):
    """Of the published model, with its own proof."""
    receipt = federation.receipt(leaver) if leaver else None
    return federation.audit(receipt, federation.server.published(), proof=federation.proof())


def links_of(federation):
    return [opened(Link, text)[1] for text in federation.proof().links]


class Recording(Federation):
    """Keeps each task with its answer."""

    def __init__(self, *arguments, **changes):
        self.log = []
        super().__init__(*arguments, **changes)

    def answer(self, name, task, model):
        said, update = super().answer(name, task, model)
        self.log.append((name, task, said, update))
        return said, update

    def updates_of(self, number):
        return [each for _, task, _, each in self.log if task.kind == "train" and task.round == number]


@pytest.mark.parametrize("method", ["unwind", "rt", "rtb", "federaser"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"federation__aggregation": "krum", "federation__faulty": 0},
        {"training__weight_decay": 0.01, "federation__weighting": "samples", "federation__server_lr": 0.7},
        {"layout": WITH_BATCH_NORM},
    ],
    ids=["plain", "krum", "decay", "batch-norm"],
)
def test_a_latecomer_and_then_a_founder_are_erased_and_every_later_model_audits(method, settings):
    federation = trained(FIVE, 4, unlearning__method=method, **settings)
    federation.join("late", b"late")
    federation.coordinator.recovery.last_planned_round = 7
    federation.play(3)
    for client in federation.clients.values():
        client.settings.put(client.settings().model_copy(update={"accept": ("late",)}))
    for name in ("late", "ada"):
        verdict = federation.leave(name)
        assert (verdict.verdict, verdict.method, verdict.caveats) == ("erased", method, ()), verdict.reason
        assert verdict.best_bound < 1e-3
    federation.coordinator.recovery.last_planned_round = federation.server.position().latest + 2
    federation.play(2)
    for name in ("late", "ada"):
        assert last_audit(federation, name).exit_status == 0
    assert set(last_audit(federation).members) <= set(FIVE[1:]) and not federation.refusals


def test_what_is_left_after_a_take_back_is_the_others_sums_to_rounding():
    federation = trained(kind=Recording)
    verdict, ledger = federation.leave("ada"), federation.context.ledger
    own = (
        sum(update for name, task, _, update in federation.log if name == "ada" and task.kind == "train") / 4
    )
    rest = federation.server.published() - federation.first - ledger.total(NAMES[1:])
    assert 0 < norm(rest) / norm(own) < verdict.proof.unexplained_upper < 1e-3


@pytest.mark.parametrize("later_by", range(6))
@pytest.mark.parametrize("method", ["unwind", "rt"])
def test_a_case_is_proven_whatever_phase_another_is_in(later_by, method):
    federation = trained(unlearning__method=method, layout=WITH_BATCH_NORM)
    federation.give_notice("ada")
    federation.play(later_by).leave("bo")
    assert [federation.verdict(name).verdict for name in ("ada", "bo")] == ["erased"] * 2
    assert last_audit(federation).members == ("cy", "di")


@pytest.mark.parametrize("names", [FIVE, SEVEN[:6]], ids=["odd", "even"])
@pytest.mark.parametrize(
    ("settings", "cut"),
    [
        ({"federation__aggregation": "median"}, 2),
        ({"federation__aggregation": "trimmed-mean", "federation__trim": 0.25}, 1),
        ({"strategy": lambda: Retrain(flower.FedMedian())}, 2),
        ({"strategy": lambda: Retrain(flower.FedTrimmedAvg(beta=0.25))}, 1),
    ],
)
def test_the_median_and_the_trimmed_mean_are_proven_ties_included(names, settings, cut):
    class WithTies(Recording):
        def update_of(self, name, model, samples):
            return np.round(super().update_of(name, model, samples), 2)

    settings = settings | ({"strategy": settings["strategy"]()} if "strategy" in settings else {})
    federation = trained(names, 1, WithTies, member={"tracer": False}, **settings)
    kept = np.sort(federation.updates_of(1), axis=0)[cut:-cut]
    assert federation.server.model() == pytest.approx(federation.first + kept.mean(axis=0), abs=1e-6)
    assert (verdict := federation.leave("ada")).verdict == "erased" and verdict.method == "rt"


@pytest.mark.parametrize("strategy", [None, flower.Krum(num_malicious_nodes=0)])
def test_a_leaver_that_no_link_lists_is_erased(strategy):
    class Outlying(Federation):
        def update_of(self, name, model, samples):
            return super().update_of(name, model, samples) * (5 if name == "ada" else 1)

    rule = (
        {"strategy": strategy} if strategy else {"federation__aggregation": "krum", "federation__faulty": 0}
    )
    federation = trained(FIVE, kind=Outlying, **rule)
    assert "ada" not in last_audit(federation).members
    assert (verdict := federation.leave("ada")).verdict == "erased" and verdict.best_bound == 0
    federation.join("new", b"new")
    assert federation.leave("new").verdict == "erased"


def test_the_link_applies_weight_decay_and_no_sum_holds_any_of_it():
    federation = trained(rounds=1, kind=Recording, training__weight_decay=0.1)
    factor = np.mean([survival_of(40 * len(name), federation.config, 1) for name in NAMES])
    updates = federation.updates_of(1)
    assert factor < 0.98
    assert federation.server.model() == pytest.approx(
        factor * federation.first + np.mean(updates, 0), abs=1e-6
    )
    assert federation.context.ledger.contribution("ada") == pytest.approx(updates[0] / 4, abs=1e-9)


def test_no_member_wipes_the_model_out_by_the_samples_that_it_claims():
    config = Federation(training__weight_decay=5e-4).config
    assert survival_of(2**31 - 1, config, 1) == survival_of(10_000, config, 1) > 0.9


def test_a_key_is_not_admitted_under_a_second_name_nor_again_after_it_was_erased():
    federation = trained()
    ada, bo = (federation.clients[name].signing_key().public for name in ("ada", "bo"))
    federation.leave("ada")
    federation.server.drop_member("ada")
    for name, key in (("ada", ada), ("twin", bo)):
        assert "another member's" in refusal_of(federation.server, name, key)
    assert refusal_of(federation.server, "ada", "0" * 64) is None


# Buffers


def test_statistics_restart_in_a_case_and_the_members_refill_them():
    federation = trained(layout=WITH_BATCH_NORM)
    for name in NAMES[1:]:
        federation.switch(name, on=False)
    assert federation.leave("ada").verdict == "erased"
    weights = LAYOUT.size
    assert np.array_equal(federation.server.published()[weights:], federation.first[weights:])
    for name in NAMES[1:]:
        federation.switch(name, on=True)
    federation.coordinator.recovery.last_planned_round = 99
    federation.play()
    # Each member's batches have the length of its name for a mean.
    assert WITH_BATCH_NORM.named(federation.server.model())["running_mean"] == pytest.approx(
        [2] * 3, abs=1e-5
    )


def test_the_audit_knows_that_another_buffer_holds_a_leaver():
    class Careless(Unwind):
        name, retrains_for_buffers = "careless", False

        def is_provable(self, config):
            return True

    federation = trained(layout=WITH_BUFFERS, strategy=Careless(FedAvg()))
    verdict = federation.leave("ada")
    assert verdict.verdict == "inconclusive" and "in the model's buffers" in verdict.proof.reason
    assert "ada" in last_audit(federation).members
    assert (
        verdict := trained(layout=WITH_BUFFERS).leave("ada")
    ).verdict == "erased" and verdict.method == "rt"


def test_a_huge_buffer_gets_coarser_units_and_the_other_tensors_do_not():
    class Raw(Federation):
        def update_of(self, name, model, samples):
            update = super().update_of(name, model, samples)
            self.layout.named(update)["running_var"][...] = 1e17
            return update

    federation = trained(rounds=2, kind=Raw, layout=WITH_BATCH_NORM)
    assert [set(link.shifts) for link in links_of(federation)] == [{"running_var"}] * 2
    assert WITH_BATCH_NORM.named(federation.server.model())["running_var"] == pytest.approx([2e17] * 3)
    assert last_audit(federation).status == "verified"


def test_an_update_that_does_not_fit_is_refused_by_name(caplog):
    class Outlying(Federation):
        def update_of(self, name, model, samples):
            update = super().update_of(name, model, samples)
            self.layout.named(update)["running_var"][...] += 1e17 * (name == "bo")
            return update

    federation = trained(FIVE, 1, Outlying, layout=WITH_BATCH_NORM, federation__aggregation="median")
    assert "The update of bo does not fit in 64 bits" in caplog.text
    assert last_audit(federation).members == ("ada", "cy", "di", "ed")


# Who is there


def test_a_leaver_needs_nobody_else():
    federation = trained()
    for name in NAMES[1:]:
        federation.switch(name, on=False)
    assert federation.leave("ada").verdict == "erased"
    assert {link.witnesses[0].name for link in links_of(federation)[6:] if link.witnesses} == {"ada"}


def test_with_nobody_there_a_removal_is_witnessed_later_and_nobody_trains_until_then():
    federation = trained(kind=Recording, layout=WITH_BATCH_NORM)
    for name in NAMES:
        federation.switch(name, on=False)
    federation.server.add_removal("ada", "unwind")
    case = federation.finish().case("ada")
    assert (case.attempt.audit.status, awaiting_witness(federation.server)) == ("unavailable", [case])
    assert AWAITING_WITNESS in open_claim(case.attempt.claim).still_stored
    assert last_audit(federation).exit_status == 4

    federation.log.clear()
    federation.switch("bo", on=True)
    federation.coordinator.recovery.last_planned_round = 99
    federation.play()
    assert [task.kind for _, task, _, _ in federation.log[:2]] == ["attest", "train"]
    assert federation.case("ada").attempt.audit.status == "verified"
    assert federation.audit(federation.receipt("ada"), model_of(federation.server, case)()).exit_status == 0
    assert not federation.server.store.children("chain/owed")


def test_the_model_of_a_removals_receipt_goes_with_the_next_leaver():
    federation = trained()
    federation.server.add_removal("ada", "unwind")
    kept = model_of(federation.server, federation.finish().case("ada"))
    assert federation.audit(federation.receipt("ada"), kept()).members == NAMES[1:]
    federation.leave("bo")
    assert not kept.exists() and last_audit(federation, "ada").exit_status == 0


@pytest.mark.parametrize("fault", ["silent", "false", "false as witness", "unsigned"])
def test_one_that_does_not_attest_truly_is_named_and_left_out(fault, caplog):
    class Faulty(Federation):
        def answer(self, name, task, model):
            said, update = super().answer(name, task, model)
            if name != "bo" or task.kind != "attest":
                return said, update
            key, link = (
                self.clients["cy" if fault == "unsigned" else name].signing_key(),
                name_of(task.links[-1]),
            )
            role = "witness" if "witness" in fault else "member"
            false = said.model_copy(update={f"as_{role}": attestation_of(key, role, link, 1)})
            return messages.Noted() if fault == "silent" else false, None

    federation = trained(kind=Faulty, rounds=12)
    assert federation.server.position().latest == 12 and last_audit(federation).status == "verified"
    without = [
        link for link in links_of(federation) if [each.name for each in link.members] == ["ada", "cy", "di"]
    ]
    assert len(without) == 12 or (fault == "false as witness" and without)
    assert caplog.text.count("bo did not attest") + caplog.text.count("bo attested round") == len(without)
    assert federation.leave("ada").verdict == "erased"


def test_a_member_that_was_restored_from_a_backup_gets_its_sum_and_goes_on():
    federation = trained(rounds=2)
    backup = federation.clients["bo"].disk.tables
    federation.coordinator.recovery.last_planned_round = 6
    federation.play(3).clients["bo"].disk.tables = backup
    assert [len(link.members) for link in links_of(federation.play())] == [4] * 6
    assert [federation.leave(name).verdict for name in ("ada", "bo")] == ["erased"] * 2
    assert not federation.refusals


def test_a_member_that_was_away_for_a_thousand_rounds_catches_up_in_one_exchange():
    federation = trained(NAMES[:2], 1, Recording, member={"tracer": False}, unlearning__method="rt")

    def size():
        return len(str(federation.clients["bo"].disk["records"])), len(
            federation.clients["bo"].disk["arrays"]
        )

    before = size()
    federation.switch("bo", on=False)
    federation.coordinator.recovery.last_planned_round = 1002
    federation.play(1000).log.clear()
    federation.switch("bo", on=True)
    tasks = [task for name, task, _, _ in federation.play().log if name == "bo"]
    assert [(task.kind, len(task.proof.links)) for task in tasks] == [("train", 1001), ("attest", 0)]
    assert len(links_of(federation)[-1].members) == 2
    assert size()[0] < before[0] + 500 and size()[1] == before[1]


def test_members_refuse_a_server_that_was_restored_until_it_retrains_without_the_leaver():
    federation = trained()
    disk = federation.server.disk
    backup, tables = disk.tables, disk._tables.serialize()
    federation.leave("ada")
    federation.coordinator.recovery.last_planned_round = federation.server.position().latest + 1
    federation.play().switch("ada", on=False)
    disk.tables = backup
    disk._tables.deserialize(tables)
    assert federation.play().server.position().latest == 6 and len(federation.refusals) == 3
    federation.server.add_removal("ada", "rt")
    for name in NAMES[1:]:
        federation.switch(name, on=True)
    assert last_audit(federation.finish()).members == NAMES[1:]


@pytest.mark.parametrize("later_by", range(5))
def test_a_closing_link_gets_its_witness_before_the_next_job_rewinds(later_by):
    federation = trained(unlearning__method="rt", unlearning__marking_rounds=0)
    federation.give_notice("ada")
    federation.play(6 + later_by).leave("bo")
    assert federation.verdict("ada").verdict == "erased"


# Methods


class AtOnce(Method):
    name, keeps_history, provable, kept = "at-once", True, True, 0

    def correct(self, job, played):
        step = played.step.copy()
        for name in job.leavers:
            step -= (1 - self.kept) * self.loop.ledger.take(name)
        return step - self.loop.ledger.scale(0.5)


def test_a_plug_in_declares_its_link_through_the_ledger():
    federation = trained(strategy=AtOnce(FedAvg()))
    assert ((verdict := federation.leave("ada")).verdict, verdict.method) == ("erased", "at-once")
    [link] = [each for each in links_of(federation) if each.takes]
    assert (link.scale, link.takes[0].fraction, bool(link.takes[0].notice)) == (0.5, 1, True)


def test_a_plug_in_whose_step_is_not_what_it_declared_gives_way_to_retraining():
    class Leaky(AtOnce):
        provable, kept = True, 0.01

    federation = trained(strategy=Leaky(FedAvg()))
    assert ((verdict := federation.leave("ada")).verdict, verdict.method) == ("erased", "rt")
    assert "members cannot attest" in federation.case("ada").attempt.notes[0]


def test_a_subclass_does_not_inherit_the_promise():
    class Other(AtOnce):
        needs_ledger = True

    verdict = trained(strategy=Other(FedAvg())).leave("ada")
    assert verdict.verdict != "erased" and Doubt.NO_PROOF in verdict.doubts


def test_after_an_inexact_method_members_train_on_and_the_next_case_retrains():
    federation = trained(FIVE)
    federation.server.add_removal("ada", "dp")
    federation.finish().coordinator.recovery.last_planned_round = latest = (
        federation.server.position().latest + 1
    )
    assert federation.play().server.recent_rounds(latest, 1)[0].updates == 4
    assert (result := last_audit(federation)).status == "unavailable" and "dp took a step" in result.reason
    assert ((verdict := federation.leave("bo")).verdict, verdict.method) == ("erased", "rt")
    assert last_audit(federation, "ada").exit_status == 0


def test_after_natural_forgetting_the_proof_goes_on_and_names_the_leaver():
    federation = trained()
    federation.server.add_removal("ada", "nf")
    assert ((verdict := federation.finish().leave("bo")).verdict, verdict.method) == ("erased", "unwind")
    assert last_audit(federation).members == ("ada", "cy", "di")
    assert last_audit(federation, "ada").exit_status == 3


def test_under_another_rule_the_verdict_is_unproven_and_says_why():
    verdict = trained(rounds=12, federation__aggregation="bulyan", federation__faulty=0).leave("ada")
    assert (verdict.verdict, verdict.doubts) == ("unproven", (Doubt.NO_PROOF,))
    assert "Under bulyan" in verdict.proof.reason


def test_a_member_that_requires_a_proof_neither_joins_nor_trains_without_one(caplog):
    caplog.set_level(logging.ERROR)
    federation = trained(member={"require_proof": True})
    assert not federation.refusals
    federation.context.chain.note_flaw("Because.")
    federation.coordinator.recovery.last_planned_round = 7
    assert federation.play().server.position().latest == 6
    assert {
        name for name, why in federation.refusals if "--require-proof" in why and "Because." in why
    } == set(NAMES)

    fresh = Federation(member={"require_proof": True}, unlearning__method="s2u")
    welcome = messages.Welcome(
        data_schema=TASK_SCHEMA, layout=LAYOUT, no_proof=fresh.coordinator.why_no_proof()
    )
    with pytest.raises(RefusedError, match="s2u does not take a member out exactly"):
        Verifier(fresh.clients["ada"]).offered(welcome)


# The verdict


@pytest.mark.parametrize(("method", "expected"), [("rt", "erased"), ("unwind", "unproven")])
def test_without_a_tracer_only_a_retraining_is_erased(method, expected):
    assert trained(member={"tracer": False}, unlearning__method=method).leave("ada").verdict == expected


def test_a_faint_sign_does_not_overrule_the_proof_and_an_alarm_does():
    federation = trained()
    federation.leave("ada")
    ada = federation.clients["ada"]
    for z, expected in ((4.5, "erased"), (5.5, "retained")):
        index, last = (evidence := ada.evidence()).checks[-1]
        groups = {name: each.model_copy(update={"z": z}) for name, each in last.detection.groups.items()}
        seen = last.model_copy(update={"detection": last.detection.model_copy(update={"groups": groups})})
        evidence.checks = (*evidence.checks[:-1], (index, seen))
        ada.evidence.put(evidence)
        Verifier(ada).judge_again(NoMarker(), dict)
        assert ada.verdict().verdict == expected


def test_check_takes_a_later_models_proof():
    federation = trained()
    federation.leave("ada")
    federation.coordinator.recovery.last_planned_round = federation.server.position().latest + 2
    later, ada = federation.play(2).server.published(), Verifier(federation.clients["ada"])
    assert ada.check(later, DataMetrics(), NoMarker(), dict, federation.proof()).verdict == "erased"
    assert ada.check(later, DataMetrics(), NoMarker(), dict).verdict == "unproven"
    assert (
        ada.check(later * 1.0001, DataMetrics(), NoMarker(), dict, federation.proof()).proof.status
        == "failed"
    )


def test_a_newcomer_accepts_those_who_had_left_before_it_and_a_list_must_have_them():
    federation = trained()
    federation.leave("ada")
    federation.join("late", b"late")
    federation.coordinator.recovery.last_planned_round = federation.server.position().latest + 2
    assert federation.play(2).leave("late").verdict == "erased"
    keys = {name: fingerprint(each.signing_key().public) for name, each in federation.clients.items()}
    model, proof = federation.server.published(), federation.proof()
    assert federation.audit(None, model, keys, proof).keys_checked
    keys["ada-until-march"] = keys.pop("ada")
    assert federation.audit(None, model, keys, proof).status == "verified"
    del keys["ada-until-march"]
    assert "lacks the key that signs as ada" in federation.audit(None, model, keys, proof).reason
