"""Withdrawals in memory: the real coordinator, methods and verifiers, with honest servers and cheats."""

import numpy as np
import pytest

from fault_simulation.members import NoMarker
from in_memory import LAYOUT, NAMES, Federation
from verifi.core import messages
from verifi.core.coordinator.members import refusal_of
from verifi.core.errors import ProtocolError, SignatureError
from verifi.core.evidence.receipt import CLAIM_TYPE, JUDGEMENT_TYPE, Receipt, claim_digest, verify_receipt
from verifi.core.evidence.verdict import Withdrawal
from verifi.core.member.state import DataMetrics, WithdrawalRequest
from verifi.core.member.verifier import Verifier, case_to_check
from verifi.strategies.rule import FedAvg
from verifi.strategies.unwind import Unwind

ROUNDS = 10


def trained(**changes):
    return Federation(**{"federation__rounds": ROUNDS} | changes).play(ROUNDS)


def audit_of(federation, name, withdrawal=None):
    state = federation.state_of(name, withdrawal)
    return federation.audit(state.receipt(), state.store.vector("judged"))


def check(federation, name, withdrawal):
    """Of the model as it is now."""
    case, model = (
        case_to_check(federation.clients[name], withdrawal),
        federation.server.store.vector("published"),
    )
    return Verifier(case).check(model, DataMetrics(), None, dict)


class Keeping(Unwind):
    """Subtracts only a fraction, for as many jobs as there are fractions, and is honest afterwards."""

    def is_provable(self, config):
        return True

    def __init__(self, *fractions):
        super().__init__(FedAvg())
        self.fractions = list(fractions)

    def correct(self, job, played):
        if not self.fractions:
            return super().correct(job, played)
        owed = sum(map(self.ledger.contribution, job.leavers))
        return played.step - np.float32(self.fractions[0] / self.settings.slices) * owed

    def forget(self, leavers):
        self.fractions = self.fractions[1:]
        super().forget(leavers)


@pytest.mark.parametrize("method", ["unwind", "rt", "rtb"])
def test_three_withdrawals_and_a_departure_give_four_receipts_that_audit(method):
    federation = trained(names=(*NAMES, "eve"), unlearning__method=method, training__weight_decay=0.001)
    for number in (1, 2, 3):
        verdict = federation.withdraw("ada")
        assert (verdict.is_proven, verdict.withdrawal.number, verdict.marker) == (True, number, None)
        assert "ada" in federation.catch_up().server.current_members()
        if number == 1:
            assert federation.leave("bo").is_proven
            assert "ada" in federation.verdict("bo").proof.members
    assert federation.leave("ada").is_proven

    assert [audit_of(federation, "ada", each).status for each in (1, 2, 3, None)] == ["verified"] * 4
    claims = [federation.state_of("ada", each).claim() for each in (1, 2, 3, None)]
    assert [(claim.segment, claim.is_withdrawal) for claim in claims] == [
        (1, True),
        (2, True),
        (3, True),
        (4, False),
    ]
    assert [bool(claim.marking_rounds) for claim in claims] == [False, False, False, True]
    assert not federation.server.cases()
    assert "has left" in refusal_of(federation.server, "ada", claims[0].client_key)


def test_two_members_withdraw_at_once_and_each_attests_for_the_other_later():
    federation = trained().begin_withdrawal("ada", "bo").finish()
    assert [federation.verdict(name, 1).proof.members for name in ("ada", "bo")] == [("cy", "di")] * 2
    assert all(federation.verdict(name, 1).is_proven for name in ("ada", "bo"))
    verdict = federation.catch_up().withdraw("ada")
    assert (verdict.is_proven, verdict.proof.members) == (True, ("bo", "cy", "di"))


@pytest.mark.parametrize("method", ["rt", "rtb"])
def test_a_replay_trains_the_new_segment_in_the_old_rounds_and_brings_nothing_back(method):
    federation = trained(unlearning__method=method)
    federation.withdraw("ada")
    assert federation.catch_up().leave("bo").is_proven
    assert federation.server.contributed_rounds("ada")[:ROUNDS] == list(range(1, ROUNDS + 1))
    assert abs(check(federation, "ada", 1).tracer.z) < 3


def test_going_back_to_thinner_slices_brings_nothing_back(monkeypatch):
    federation, damaged = trained(), iter([True])
    federation.withdraw("ada")
    monkeypatch.setattr(federation.context, "is_damaged", lambda: next(damaged, False))
    assert federation.play(2).leave("bo").is_proven
    assert federation.server.position().generation == 1
    assert abs(check(federation, "ada", 1).tracer.z) < 3


def test_each_segment_has_a_tracer_of_its_own():
    federation = trained(unlearning__method="rt")
    federation.withdraw("ada")
    verifier = Verifier(federation.clients["ada"])
    old, new = (verifier._tracer_of(segment).noise(1) for segment in (1, 2))
    assert abs(np.corrcoef(old, new)[0, 1]) < 0.05


@pytest.mark.parametrize(("fraction", "outcome"), [(0, "retained"), (0.5, "retained"), (0.98, "unproven")])
def test_a_server_that_keeps_the_old_segment_is_never_erased(fraction, outcome):
    federation = trained(strategy=Keeping(fraction))
    assert (federation.withdraw("ada").verdict, audit_of(federation, "ada", 1).status) == (
        outcome,
        "unavailable",
    )


def test_the_receipt_of_a_withdrawal_fails_the_old_segment_and_passes_the_new():
    federation = trained()
    before = federation.server.published(), None, federation.proof()
    assert federation.withdraw("ada").is_proven
    receipt = federation.catch_up().receipt("ada")
    now = federation.audit(receipt, federation.server.published(), proof=federation.proof())
    assert (now.exit_status, now.members, federation.audit(receipt, *before).exit_status) == (0, NAMES, 3)


def test_a_departure_is_not_erased_while_the_model_holds_a_withdrawn_segment():
    federation = trained(strategy=Keeping(0))
    assert federation.withdraw("ada").verdict == "retained"
    federation.context.chain.note_flaw("No proof is offered.")
    verdict = federation.catch_up().leave("ada")
    assert abs(verdict.tracer.z) < 3
    assert (verdict.verdict, "before this client's withdrawal 1" in verdict.reason) == ("retained", True)


@pytest.mark.parametrize(("is_proven", "outcome"), [(False, "inconclusive"), (True, "erased")])
def test_only_a_proof_makes_up_for_a_withdrawal_that_was_not_erased(is_proven, outcome):
    rule = {} if is_proven else {"federation__aggregation": "bulyan", "federation__faulty": 0}
    federation = trained(unlearning__method="rt", **rule).begin_withdrawal("ada").play(2)
    Verifier(federation.clients["ada"]).conclude(messages.Close(claim=None), NoMarker(), dict)
    assert federation.verdict("ada", 1).verdict == "inconclusive"
    federation.finish().catch_up()
    verdict = federation.leave("ada")
    assert (verdict.verdict, "withdrawal 1 did not end" in verdict.reason) == (outcome, not is_proven)


def test_a_withdrawal_that_the_server_missed_is_carried_out_before_a_departure():
    federation = trained()
    verifier = Verifier(federation.clients["ada"])
    federation.clients["ada"].withdrawal_request.put(WithdrawalRequest(withdrawal=Withdrawal(number=1)))
    verifier.give_notice(withdraws=True)
    verifier.conclude(messages.Close(claim=None), NoMarker(), dict)
    assert federation.leave("ada").verdict == "erased"
    assert [case.attempt.ending for case in federation.server.cases(settled_too=True)] == [
        "unlearned",
        "nothing-to-unlearn",
    ]


def test_a_withdrawal_waits_for_the_free_stage_to_end():
    federation = Federation(unlearning__free_stage=True, unlearning__enabled_at=12).play(8)
    assert federation.withdraw("ada").is_proven


def test_a_member_neither_keeps_nor_attests_nor_trains_on_the_old_segment(monkeypatch):
    federation, tasks = Federation(federation__rounds=ROUNDS).play(ROUNDS - 1), []
    answer = federation.answer
    monkeypatch.setattr(federation, "answer", lambda *task: tasks.append(task) or answer(*task))
    proof, model = federation.proof(), federation.server.model()
    [(_, late, packed)] = [
        each for each in federation.play() and tasks if each[0] == "ada" and each[1].kind == "attest"
    ]
    ada, old = federation.clients["ada"], set(federation.clients["ada"].store.children("sums"))
    federation.withdraw("ada")
    assert len(old) == 2 and old.isdisjoint(ada.store.children("sums")) and ada.term().segment == 2
    for task, vector in ((late, packed), (messages.Train(round=ROUNDS, generation=0, proof=proof), model)):
        with pytest.raises(ProtocolError, match="whom this client has seen erased"):
            answer("ada", task.model_copy(update={"proof": proof}), vector)


def test_an_update_of_the_old_segment_is_never_booked_under_the_new_one():
    federation = trained()
    old = Verifier(federation.clients["ada"]).status()
    federation.withdraw("ada")
    before, send = federation.server.contributed_rounds("ada"), next(federation.coordinator.train())
    task = send.tasks["ada"][0]
    update = messages.Update(round=task.round, generation=task.generation, samples=1)
    with pytest.raises(ProtocolError, match="another segment"):
        send.receive(messages.Reply(status=old, answer=update), np.zeros(LAYOUT.size, np.float32))
    assert federation.server.contributed_rounds("ada") == before


@pytest.mark.parametrize("task", [messages.Mark, messages.Train])
def test_a_member_trains_and_marks_nothing_during_its_withdrawal(task):
    federation = trained().begin_withdrawal("ada")
    said, update = federation.answer(
        "ada", task(round=ROUNDS + 1, generation=0, proof=federation.proof()), federation.server.model()
    )
    assert (said, update) == (messages.Noted(), None)


def test_a_claim_or_a_verdict_of_a_withdrawal_does_not_pass_for_a_departures():
    federation = trained()
    federation.withdraw("ada")
    client, receipt = federation.clients["ada"], federation.state_of("ada", 1).receipt()
    claim, judgement = verify_receipt(receipt)
    departure = federation.server.signing_key().seal(
        claim.model_copy(update={"is_withdrawal": False}), CLAIM_TYPE
    )
    over_it = judgement.model_copy(update={"claim_sha256": claim_digest(departure)})
    with pytest.raises(SignatureError, match="does not belong"):
        verify_receipt(Receipt(claim=departure, verdict=client.signing_key().seal(over_it, JUDGEMENT_TYPE)))

    federation.catch_up().begin_withdrawal("ada")
    federation.answer("ada", messages.Close(claim=departure), None)
    assert federation.state_of("ada", 2).receipt().claim is None


def test_training_is_reopened_until_the_new_segment_has_had_as_much_as_the_old():
    federation = trained(names=[f"m{index}" for index in range(8)], federation__per_round=3)
    erased = len(federation.server.contributed_rounds("m1"))
    federation.withdraw("m1")
    closed = federation.state_of("m1", 1).claim().closed_at_round
    federation.play(3 * ROUNDS)
    assert 1 < erased < ROUNDS
    assert federation.server.contributed_rounds("m1") == list(range(closed + 1, closed + erased + 1))
    assert (federation.server.position().latest, federation.coordinator.poll().catching_up) == (
        closed + erased,
        False,
    )


def test_a_member_whose_verdict_is_on_its_way_is_told_that_it_will_catch_up(monkeypatch):
    federation = trained().begin_withdrawal("ada")
    monkeypatch.setattr(federation.coordinator, "heard_from", lambda status: None)
    assert "ada" not in federation.finish().server.current_members()
    assert federation.coordinator.poll().catching_up


def test_under_a_falling_learning_rate_catching_up_takes_longer_and_has_an_end():
    federation = trained(training__schedule="linear", training__schedule_rounds=ROUNDS)
    federation.withdraw("ada")
    assert len(federation.catch_up().server.contributed_rounds("ada")) == 2 * ROUNDS
    assert "ada, which has had 36% of the training" in federation.server.warnings()[-1]


def test_catching_up_waits_for_the_member_and_ends_with_its_departure():
    federation = trained()
    federation.withdraw("ada")
    federation.switch("ada", on=False)
    latest = federation.server.position().latest
    assert (federation.play(3).server.position().latest, len(federation.server.catch_ups())) == (latest, 1)
    federation.switch("ada", on=True)
    assert federation.play(2).server.position().latest == latest + 2
    federation.leave("ada")
    assert not federation.server.catch_ups()


def test_the_operator_can_remove_a_member_that_vanished_in_its_withdrawal():
    federation = trained().begin_withdrawal("ada").play()
    federation.switch("ada", on=False)
    federation.server.add_removal("ada", "unwind")
    withdrawal, removal = federation.finish().server.cases(settled_too=True)
    assert (withdrawal.attempt.ending, removal.attempt.ending, removal.segment) == (
        "unlearned",
        "nothing-to-unlearn",
        2,
    )
    assert withdrawal.settled and removal.settled


def test_a_member_whose_folder_is_older_than_its_withdrawal_is_refused():
    federation = trained()
    federation.withdraw("ada")
    key = federation.clients["ada"].signing_key().public
    assert "from before its last withdrawal" in refusal_of(federation.server, "ada", key, 1)
    assert refusal_of(federation.server, "ada", key, 2) is None


def test_a_server_that_was_restored_from_before_a_withdrawal_erases_the_segment_again():
    federation = trained()
    backup = federation.server.disk.tables
    federation.withdraw("ada")
    federation.server.disk.tables = backup
    assert check(federation, "ada", 1).verdict == "retained"
    federation.coordinator.heard_from(Verifier(federation.clients["ada"]).status())
    assert abs(check(federation.finish(), "ada", 1).tracer.z) < 3
    assert "ada" in federation.server.current_members()
