"""Retraining on request: a case is switched, or reopened for a second attempt."""

import pytest

from in_memory import WITH_BUFFERS, Federation
from verifi.core import messages
from verifi.core.coordinator.goal import score_on_members
from verifi.core.coordinator.members import may_return, refusal_of
from verifi.core.errors import RefusedError, SignatureError
from verifi.core.evidence.receipt import CLAIM_TYPE, JUDGEMENT_TYPE, open_claim, verify_receipt
from verifi.core.evidence.verdict import Withdrawal
from verifi.core.lifecycle import Phase
from verifi.core.member.attempts import ask_to_retrain
from verifi.core.member.state import WithdrawalRequest


def trained(method="nf", **options):
    return Federation(unlearning__method=method, federation__rounds=8, **options).play(8)


def retained(**options):
    federation = trained(**options)
    assert federation.leave("ada").verdict == "retained"
    return federation


def ask(federation, name="ada"):
    ask_to_retrain(federation.clients[name])
    federation.coordinator.heard_from(federation.status_of(name))
    return federation


def order(federation, name="ada"):
    federation.server.add_removal(name, "rt")
    return federation


def play_until(federation, phase):
    while federation.case("ada").phase != phase:
        federation.play()
    return federation


def methods_of(federation):
    return [attempt.method for attempt in federation.case("ada").attempts]


def refusal(federation):
    status = federation.status_of("ada")
    return refusal_of(federation.server, "ada", federation.case("ada").key, status.segment, status.retrain)


@pytest.mark.parametrize("request_by", [ask, order])
@pytest.mark.parametrize("options", [{}, {"layout": WITH_BUFFERS}], ids=["weights", "buffers"])
def test_a_retained_leaver_is_erased_in_a_second_attempt_and_the_first_is_kept(request_by, options):
    federation = retained(**options)
    first, claimed = federation.state_of("ada").receipt(), federation.case("ada").attempt
    verdict = request_by(federation).finish().verdict("ada")

    assert (verdict.verdict, verdict.method, verdict.attempt, verdict.may_retrain) == (
        "erased",
        "rt",
        2,
        False,
    )
    assert verdict.tracer.baseline_z == verify_receipt(first).judgement.verdict.tracer.baseline_z
    assert federation.state_of("ada").first_attempt().receipt() == first
    kept, latest = federation.case("ada").attempts
    assert (kept.claim, kept.verdict) == (claimed.claim, claimed.verdict)
    assert open_claim(latest.claim).contributed_rounds == open_claim(kept.claim).contributed_rounds != ()
    assert federation.audit(federation.receipt("ada"), federation.server.published()).exit_status == 0


@pytest.mark.parametrize("request_by", [ask, order])
@pytest.mark.parametrize(
    ("phase", "methods"), [(Phase.MARKING, ["rt"]), (Phase.CHECKING, ["nf", "rt"])], ids=str
)
def test_an_open_case_is_switched_or_else_followed_by_a_second_attempt(request_by, phase, methods):
    federation = trained()
    federation.give_notice("ada")
    request_by(play_until(federation, phase)).finish().play()
    assert (methods_of(federation), federation.verdict("ada").verdict) == (methods, "erased")
    assert all(attempt.verdict for attempt in federation.case("ada").attempts)
    assert not federation.clients["ada"].wants_retraining()


def test_a_leaver_that_left_in_the_free_stage_gets_its_retraining():
    federation = Federation(unlearning__free_stage=True, unlearning__enabled_at=6).play(3)
    assert federation.leave("ada").verdict == "inconclusive"
    assert ask(federation).finish().verdict("ada").verdict == "erased"


def test_a_member_that_never_trained_costs_no_retraining():
    federation = Federation()
    ask_to_retrain(federation.clients["ada"])
    assert federation.leave("ada").verdict == "erased"
    assert (len(federation.case("ada").attempts), federation.server.position().generation) == (1, 0)


def test_a_leaver_comes_back_only_for_its_second_attempt_and_only_once():
    federation = retained()
    assert "has left" in refusal(federation) and may_return(federation.server, "ada")
    ask_to_retrain(federation.clients["ada"])
    asking = federation.status_of("ada")
    assert refusal(federation) is None
    generation = ask(federation).finish().server.position().generation

    federation.coordinator.heard_from(asking)
    assert order(federation).finish().play(3).server.position().generation == generation
    key = federation.case("ada").key
    assert "has had its second attempt" in refusal_of(federation.server, "ada", key, 1, asking.retrain)
    assert not may_return(federation.server, "ada") and "ada" not in federation.server.current_members()


def test_a_removal_is_reopened_by_the_operator_alone():
    federation = trained()
    federation.server.add_removal("ada", "nf")
    federation.finish().coordinator.heard_from(federation.status_of("ada").model_copy(update={"retrain": 2}))
    assert methods_of(federation) == ["nf"] and not may_return(federation.server, "ada")
    audits = [each.audit.status for each in order(federation).finish().play().case("ada").attempts]
    assert audits == ["unavailable", "verified"]


def test_a_leaver_that_was_away_judges_both_attempts_long_after():
    federation = Federation(unlearning__method="nf", federation__rounds=40).play(8)
    federation.give_notice("ada")
    play_until(federation, Phase.CHECKING).play().switch("ada", on=False)
    order(federation.finish()).finish().play(3).switch("ada", on=True)
    federation.play(2)

    state, case = federation.state_of("ada"), federation.case("ada")
    assert open_claim(case.attempt.claim).closed_at_round < federation.server.position().latest
    assert (state.first_attempt().verdict().verdict, state.verdict().verdict) == ("retained", "erased")
    assert [each.verdict for each in case.attempts] == [
        s.receipt().verdict for s in (state.first_attempt(), state)
    ]


def test_a_leaver_that_gave_up_gets_a_signed_claim_in_its_second_attempt():
    federation = trained("unwind")
    federation.give_notice("ada")
    federation.play(2).answer("ada", messages.Close(claim=None), None)
    assert ask(federation).finish().verdict("ada").verdict == "erased"
    assert federation.state_of("ada").first_attempt().claim() is None


def test_a_second_attempt_that_the_server_has_lost_is_asked_for_again():
    federation = retained()
    backup = federation.case("ada")
    ask(federation).answer("ada", federation.case("ada").due, federation.server.published())
    federation.server.put_case(backup)
    assert (federation.state_of("ada").attempt(), refusal(federation)) == (2, None)
    federation.coordinator.heard_from(federation.status_of("ada"))
    assert federation.finish().verdict("ada").verdict == "erased"


def test_the_first_claim_does_not_pass_for_the_second():
    federation = trained("unwind")
    assert federation.leave("ada").verdict == "erased"
    state, model = federation.state_of("ada"), federation.server.published()
    first = state.receipt()
    ask(federation).play()

    said, _ = federation.answer("ada", messages.Close(claim=first.claim, proof=first.proof), model)
    assert (said.verdict, state.attempt(), state.verdict(), state.evidence().checks) == (
        first.verdict,
        2,
        None,
        (),
    )

    second = verify_receipt(first).judgement
    second = second.model_copy(update={"verdict": second.verdict.model_copy(update={"attempt": 2})})
    with pytest.raises(SignatureError, match="does not belong to this claim"):
        verify_receipt(first.model_copy(update={"verdict": state.signing_key().seal(second, JUDGEMENT_TYPE)}))


def test_a_server_that_only_says_that_it_retrained_is_found_out():
    federation = retained()
    first = federation.state_of("ada").receipt()
    lie = open_claim(first.claim).model_copy(update={"attempt": 2, "method": "rt", "retrained": True})
    close = messages.Close(claim=federation.server.signing_key().seal(lie, CLAIM_TYPE))
    federation.answer("ada", close, federation.server.published())
    assert (federation.verdict("ada").attempt, federation.verdict("ada").verdict) == (2, "retained")


def test_a_server_cannot_drop_what_it_showed_by_skipping_to_a_second_attempt():
    federation = trained()
    federation.give_notice("ada")
    state = play_until(federation, Phase.CHECKING).play().state_of("ada")
    seen, model = state.evidence().checks, federation.server.published()
    federation.answer("ada", messages.Show(stage="notice", round=9, generation=0, attempt=2), model)
    claim = retained().state_of("ada").claim().model_copy(update={"attempt": 2})
    with pytest.raises(RefusedError, match="no verdict on the first"):
        federation.answer(
            "ada", messages.Close(claim=federation.server.signing_key().seal(claim, CLAIM_TYPE)), None
        )
    assert (state.attempt(), state.evidence().checks) == (1, seen) and seen


def test_a_leaver_sends_no_update_in_its_second_attempt():
    federation = ask(retained())
    model, number = federation.server.published(), federation.server.position().round
    federation.answer("ada", federation.case("ada").due, model)
    work = {"round": number + 1, "generation": 0, "proof": federation.context.chain.proofs(["ada"])["ada"]}
    for task in (messages.Train(**work), messages.Mark(**work), messages.LastUpload(of="update", **work)):
        assert federation.answer("ada", task, model) == (messages.Noted(), None)


def test_a_withdrawal_is_made_up_for_once_even_with_no_update_since():
    def withdraw_by_retraining():
        request = WithdrawalRequest(withdrawal=Withdrawal(number=ada.segment()), retrain=True)
        ada.withdrawal_request.put(request)
        federation.answer("ada", messages.Poll(round=99, finished=True), None)
        federation.coordinator.heard_from(federation.status_of("ada"))
        return federation.finish().clients["ada"].past_segments()[-1].claim()

    class WithoutCatchingUp(Federation):
        scorer = score_on_members

    federation = WithoutCatchingUp(unlearning__method="nf", federation__rounds=8, unlearning__extra_rounds=0)
    federation.play(8)
    ada = federation.clients["ada"]
    assert federation.withdraw("ada").verdict == "retained"
    claim = withdraw_by_retraining()
    assert (claim.contributed_rounds, claim.is_retraining, federation.verdict("ada", 2).verdict) == (
        (),
        True,
        "erased",
    )
    assert withdraw_by_retraining().ending == "nothing-to-unlearn"
