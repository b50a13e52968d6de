"""What an honest server's proof says, in every way that a case can go."""

import numpy as np
import pytest
from flwr.serverapp import strategy as flower
from pydantic import ValidationError

import independent_audit
import verifi
from in_memory import LAYOUT, Federation
from verifi.core import messages
from verifi.core.coordinator.methods import Plan
from verifi.core.evidence.proof import ATTESTATION_TYPE, open_attestation
from verifi.core.evidence.receipt import open_claim
from verifi.core.evidence.signing import fingerprint
from verifi.core.member.verifier import Verifier
from verifi.strategies.rule import FedAvg
from verifi.strategies.unwind import Unwind

SIX = ("ada", "bo", "cy", "di", "edda", "flo")
# Samples go by the length of a name. With weight decay, Krum never picks a member with unusually many.
FOUNDERS = ("ada", "bob", "cyd", "di", "edda")
DECAY = {"training__weight_decay": 0.02}
KRUM = {"federation__aggregation": "krum", "federation__faulty": 0}


def outcome(verdict):
    return verdict.verdict, verdict.proof.status


def stored_arrays(federation, part):
    return [key for key in federation.server.disk["arrays"] if part in key.split("/")]


@pytest.mark.parametrize("method", ["unwind", "rt", "rtb"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        DECAY,
        KRUM,
        KRUM | DECAY,
        DECAY
        | {"federation__weighting": "samples", "federation__server_lr": 0.7, "federation__per_round": 3},
    ],
    ids=["plain", "decay", "krum", "krum and decay", "weighted"],
)
def test_a_latecomer_and_then_a_founder_are_proven_erased(method, settings):
    federation = Federation(FOUNDERS, unlearning__method=method, **settings).play(6)
    federation.join("flo", b"flo")
    federation.play(24)
    for name in ("flo", "ada"):
        verdict = federation.leave(name)
        assert outcome(verdict) == ("erased", "verified"), verdict
        assert verdict.proof.unexplained_upper < 0.002
        assert name not in verdict.proof.members
        assert not stored_arrays(federation, name)
    receipt, model = federation.clients["ada"].receipt(), federation.models[verdict.model_sha256]
    assert receipt == federation.receipt("ada")
    assert dict(federation.audit(receipt, model)).items() > dict(verdict.proof, verdict="erased").items()
    files = (b"".join(LAYOUT.file_parts(each)) for each in (model, federation.first))
    found = independent_audit.unexplained_upper(receipt.model_dump_json(), *files)
    assert found == pytest.approx(verdict.proof.unexplained_upper, rel=1e-3)


@pytest.mark.parametrize("settings", [{}, DECAY], ids=["plain", "decay"])
@pytest.mark.parametrize("later_by", range(7))
def test_a_case_is_proven_whatever_phase_another_is_in(later_by, settings):
    federation = Federation(unlearning__slices=3, unlearning__checking_rounds=3, **settings).play(8)
    federation.give_notice("ada")
    federation.play(later_by).give_notice("bo")
    federation.finish()
    assert [outcome(federation.verdict(name)) for name in ("ada", "bo")] == [("erased", "verified")] * 2


def test_flowers_own_krum_is_a_sum_too():
    federation = Federation(SIX, strategy=flower.Krum(num_malicious_nodes=0)).play(20)
    assert outcome(federation.leave("ada")) == ("erased", "verified")


def test_retraining_keeps_a_ledger_only_during_a_case():
    federation = Federation(unlearning__method="rt").play(5)
    assert not stored_arrays(federation, "ledger")
    assert federation.leave("ada").is_proven
    assert not stored_arrays(federation, "books")


class AtOnce(verifi.Method):
    name, keeps_history, provable, fraction = "at-once", True, True, 1

    def correct(self, job, played):
        return played.step - self.fraction * sum(self.loop.ledger.take(name) for name in job.leavers)


class Almost(AtOnce):
    provable, fraction = True, 0.99


class WrittenBeforeTheProof(Unwind):
    def correct(self, job, played):
        return super().correct(job, played) + np.float32(1e-4)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        (AtOnce, ("erased", "verified")),
        (Almost, ("inconclusive", "failed")),
        (WrittenBeforeTheProof, ("unproven", "unavailable")),
    ],
)
def test_a_method_opts_in_and_a_subclass_does_not_inherit_that(method, expected):
    verdict = Federation(strategy=method(FedAvg()), training__weight_decay=0.001).play(8).leave("ada")
    assert outcome(verdict) == expected, verdict.reason


@pytest.mark.parametrize("required", [False, True])
def test_without_a_proof_the_verdict_is_unproven_and_says_why(required):
    federation = Federation(federation__aggregation="median", member={"require_proof": required}).play(8)
    assert "median" in federation.coordinator.why_no_proof()
    verdict = federation.leave("ada")
    assert outcome(verdict) == ("unproven", "unavailable")
    assert "median" in verdict.proof.reason
    assert "tracer alone" in verdict.qualified() and "median" in verdict.headline()


def test_a_proof_makes_up_for_a_weak_tracer_up_to_the_tolerance_and_not_for_a_missing_one():
    def leaving(**member):
        return outcome(Federation(member=member).play(8).leave("ada"))

    assert leaving(tolerance=0.01) == ("erased", "verified")
    assert leaving(tolerance=1e-6) == ("inconclusive", "verified")
    assert leaving(tracer=False) == ("inconclusive", "verified")


def test_a_list_of_members_is_checked_and_another_key_fails_the_proof():
    keys = {name: fingerprint(client.signing_key().public) for name, client in Federation().clients.items()}
    verdict = Federation(member={"members": keys}).play(8).leave("ada")
    assert verdict.is_proven and verdict.proof.keys_checked
    assert "not checked" in Federation().play(8).leave("ada").proof.in_words()
    verdict = Federation(member={"members": keys | {"bo": keys["cy"]}}).play(8).leave("ada")
    assert outcome(verdict) == ("inconclusive", "failed") and "bo" in verdict.reason


def test_an_absent_member_is_named_and_the_leaver_gets_the_completed_receipt_later():
    federation = Federation(member={"require_proof": True}).play(8)
    federation.switch("bo", on=False)
    verdict = federation.leave("ada")
    assert (outcome(verdict), verdict.proof.missing) == (("unproven", "pending"), ("bo",))
    assert stored_arrays(federation, "proofs") == ["server/proofs/1/books/sum/bo"]
    federation.switch("ada", on=False)
    federation.switch("bo", on=True)
    assert not federation.play(3).case("ada").settled
    federation.switch("ada", on=True)
    assert federation.play().case("ada").settled
    assert outcome(federation.verdict("ada")) == ("erased", "verified")
    assert not stored_arrays(federation, "proofs")


def test_a_sum_that_is_kept_for_a_proof_does_not_outlive_its_owner():
    federation = Federation().play(8)
    federation.switch("bo", on=False)
    assert outcome(federation.leave("ada")) == ("unproven", "pending")
    federation.server.add_removal("bo", "unwind")
    federation.finish().play()
    assert not stored_arrays(federation, "bo")
    assert federation.case("ada").settled and federation.verdict("ada").proof.missing == ("bo",)
    assert federation.case("bo").attempt.audit.status == "verified"


def test_a_removal_ends_in_a_receipt_that_audits_and_its_model_goes_with_the_next_leaver():
    federation = Federation().play(8)
    federation.server.add_removal("bo", "unwind")
    model = federation.finish().play(3).server.store.vector("receipt-models/1")
    result = federation.audit(federation.receipt("bo"), model)
    assert (result.status, result.members) == ("verified", ("ada", "cy", "di"))
    assert dict(federation.case("bo").attempt.audit, verdict=None).items() < dict(result).items()
    federation.leave("ada")
    assert not stored_arrays(federation, "receipt-models")
    stored = " ".join(open_claim(federation.case("ada").attempt.claim).still_stored)
    assert "chain of rounds" in stored and "attestations" in stored


def test_a_member_that_was_restored_from_a_backup_cannot_attest_and_that_is_no_refusal():
    federation = Federation().play(3)
    backup = federation.clients["bo"].disk.tables
    federation.play(3).clients["bo"].disk.tables = backup
    verdict = federation.play(2).leave("ada")
    assert (outcome(verdict), verdict.proof.missing) == (("unproven", "pending"), ("bo",))
    assert "bo cannot attest" in verdict.proof.reason and "backup" in verdict.proof.reason
    assert federation.case("ada").settled
    federation.server.add_removal("cy", "rt")
    assert federation.finish().case("cy").attempt.audit.status == "verified"


def test_after_an_inexact_method_there_is_no_proof_until_a_retraining():
    federation = Federation(SIX).play(8)
    federation.server.add_removal("bo", "nf")
    verdict = federation.finish().leave("ada")
    assert outcome(verdict) == ("unproven", "unavailable") and "nf" in verdict.proof.reason
    federation.server.add_removal("cy", "rt")
    assert federation.finish().leave("di").is_proven


def test_a_member_that_keeps_no_records_is_named_and_nobody_fails():
    class WithAnOldClient(Federation):
        def answer(self, name, task, model):
            is_old = name == "bo" and isinstance(task, messages.Work)
            return super().answer(name, task.model_copy(update={"head": None}) if is_old else task, model)

    verdict = WithAnOldClient().play(8).leave("ada")
    assert outcome(verdict) == ("unproven", "unavailable") and "bo" in verdict.proof.reason
    assert outcome(WithAnOldClient().play(8).leave("bo")) == ("unproven", "unavailable")


def test_an_honest_server_does_not_fail_after_a_member_blew_the_model_up():
    class WithAPoisoner(Federation):
        def update_of(self, name, model, samples):
            is_poison = name == "bo" and self.server.position().round in (2, 3)
            return 500 * model if is_poison else super().update_of(name, model, samples)

    federation = WithAPoisoner().play(8)
    federation.server.add_removal("bo", "unwind")
    assert federation.finish().case("bo").attempt.audit.status == "unavailable"


def test_a_contribution_that_rounding_could_hide_is_not_proven():
    federation = Federation()
    federation.step_size = 1e-6
    verdict = federation.play(8).leave("ada")
    assert verdict.proof.status == "unavailable" and "too small" in verdict.proof.reason


@pytest.mark.parametrize(
    "change", [{"sketch": (0.0,) * 128}, {"tolerance": 1e9}, {"norm": 1e9}], ids=lambda it: str(*it)
)
def test_a_member_that_attests_falsely_is_named_and_the_server_does_not_fail(change):
    class WithALiar(Federation):
        def answer(self, name, task, model):
            said, update = super().answer(name, task, model)
            if name == "bo" and isinstance(task, messages.Attest):
                lie = open_attestation(said.attestation)[0].model_copy(update=change)
                said = messages.Attested(
                    attestation=self.clients[name].signing_key().seal(lie, ATTESTATION_TYPE)
                )
            return said, update

    proof = WithALiar().play(8).leave("ada").proof
    assert (proof.status, proof.missing) == ("pending", ("bo",))


def test_members_attest_nothing_under_a_weight_decay_that_copies_what_the_server_sends():
    federation = Federation(training__weight_decay=41, training__momentum=0).play(2)
    assert not federation.clients["bo"].store.records("updates", dict)

    usual = Federation().play(2)
    greet = messages.Greet(
        nonce="", server_key=usual.server.signing_key().public, config=federation.config, wants_schema=False
    )
    with pytest.raises(verifi.RefusedError):
        Verifier(usual.clients["bo"]).recognise(greet)


def test_no_figure_in_a_leavers_verdict_can_stop_the_server_that_shows_it():
    verdict = Federation().play(8).leave("ada").model_dump()
    for bound in (None, 1e308, -1):
        with pytest.raises(ValidationError):
            verifi.Verdict.model_validate(
                verdict | {"proof": verdict["proof"] | {"unexplained_upper": bound}}
            )
    for bound in (1e308, -1e308):
        odd = verdict | {"verdict": "retained", "tracer": verdict["tracer"] | {"retained_upper": bound}}
        assert "remains" in verifi.Verdict.model_validate(odd).headline()


def test_members_tell_of_an_inflated_model_that_the_server_keeps_quiet_about(monkeypatch):
    federation = Federation().play(4)
    model = federation.server.store.vector("model")
    monkeypatch.setattr("verifi.core.coordinator.prover.LARGEST_SHRINKAGE", 1e9)
    with monkeypatch.context() as inflating:
        inflating.setattr(federation.methods, "plan", lambda _: Plan(50 * model))
        federation.play()
    proof = federation.leave("ada").proof
    assert (proof.status, "a far larger model" in proof.reason) == ("unavailable", True)
