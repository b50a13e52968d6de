"""Notices at awkward times, and several at once."""

import pytest

from support import AS_IT_IS, few, simulate, tiny, verdicts
from verifi import audit, check, forget, read_receipt
from verifi.core.errors import ConfigError, UsageError
from verifi.core.lifecycle import Assigned
from verifi.lab.intercepting import InterceptingGrid
from verifi.server.state import ServerState
from verifi.server.status import server_status
from verifi.strategies.registry import METHODS


def claim_of(folder, name):
    return read_receipt(next((folder / "receipts").glob(f"*-{name}.json"))).claim


class Vanishing(InterceptingGrid):
    """client-2 stops answering when it is asked to mark."""

    gone = False

    def send(self, message):
        if message.metadata.dst_node_id == 2:
            self.gone |= '"mark"' in message.content["verifi"]["json"]
            if self.gone:
                return
        super().send(message)


def test_an_early_notice_waits_for_enabled_at_and_is_not_sampled_meanwhile(tmp_path):
    summary = simulate(tiny(unlearning__enabled_at=6), tmp_path, leave={"client-2": 3}, options=AS_IT_IS)
    claim = claim_of(tmp_path, "client-2")
    assert (claim.notice_round, claim.marking_rounds, claim.unlearned_at_round) == (3, (7,), 9)
    assert max(claim.contributed_rounds) < 3
    assert (summary.rounds, verdicts(summary)) == (11, {"client-2": "erased"})


def test_in_the_free_stage_a_client_goes_at_once_and_is_told_so(tmp_path):
    summary = simulate(
        tiny(unlearning__enabled_at=5, unlearning__free_stage=True), tmp_path, leave={"client-2": 3}
    )
    [verdict] = summary.leavers
    assert (verdict.verdict, summary.cases[0].closed_at, summary.rounds) == ("inconclusive", 2, 6)
    assert "nothing was unlearned" in verdict.reason


def test_auto_enables_unlearning_once_the_steps_have_settled(tmp_path):
    summary = simulate(
        tiny(unlearning__enabled_at="auto", federation__rounds=90),
        tmp_path,
        leave={"client-2": 3},
        options={"pause_before_unlearning": True},
    )
    lengths = [each.step_length for each in summary.history[: summary.enabled_at]]
    assert 10 < summary.enabled_at < 90
    assert sum(lengths[-5:]) == pytest.approx(sum(lengths[-10:-5]), rel=0.1)
    assert summary.cases[0].marking_began_after == summary.enabled_at


def test_leaving_before_ever_training(tmp_path):
    [verdict] = simulate(tiny(), tmp_path, leave={"client-2": 1}).leavers
    assert (verdict.verdict, verdict.proof.every_round) == ("erased", True)
    assert claim_of(tmp_path, "client-2").ending == "nothing-to-unlearn"


def test_leaving_after_training_has_finished_adds_rounds(tmp_path):
    assert simulate(tiny(), tmp_path).finished
    summary = simulate(tiny(), tmp_path, leave={"client-2": 999})
    assert (summary.cases[0].notice_round, summary.rounds, verdicts(summary)) == (
        7,
        summary.cases[0].unlearned_at + 2,
        {"client-2": "erased"},
    )


@pytest.mark.parametrize("method", ["unwind", "rt", "rtb"])
def test_leavers_together_and_overlapping_each_get_their_own_verdict(tmp_path, method):
    leave = {"client-1": 6, "client-2": 6, "client-4": 7, "client-5": 8}
    summary = simulate(tiny(unlearning__method=method, unlearning__marking_rounds=2), tmp_path, leave=leave)
    assert verdicts(summary) == dict.fromkeys(leave, "erased")


# Those that edit the final model keep no old round that could bring a leaver back.
@pytest.mark.parametrize("method", sorted(METHODS.built_in.keys() - {"pga", "puf", "negation"}))
def test_later_leavers_do_not_bring_an_erased_one_back(tmp_path, method):
    size = {"federation__clients": 6, "federation__per_round": 3, "federation__rounds": 16}
    config = tiny(**size, data__limit=240, unlearning__method=method, unlearning__rounds_back=20)
    # The first is erased by retraining, which every federation can do, whatever history it keeps.
    paused = simulate(config, tmp_path, leave={"client-2": 6}, options={"pause_before_unlearning": True})
    with ServerState(tmp_path) as state:
        state.apply(Assigned(method="unwind" if method == "unwind" else "rt"), state.cases()[0])
    assert not paused.leavers
    summary = simulate(
        config, tmp_path, leave={"client-2": 6, "client-1": 13, "client-4": 16}, options=AS_IT_IS
    )
    assert verdicts(summary)["client-2"] == "erased"
    assert [case.method for case in summary.cases[1:]] == [method, method]
    later = check(tmp_path / "clients" / "client-2", tmp_path / "model.safetensors")
    assert max(later.tracer.groups.values()) < 2.8
    assert later.tracer.baseline_z > 10
    if method in ("nf", "rt", "rtb", "unwind", "federaser"):
        expected = "erased", False
    else:
        # So small a federation is still learning fast, and most methods leave it too noisy to compare.
        expected = ("unproven", False) if method == "s2u" else ("inconclusive", True)
    assert (later.verdict, "times as noisy" in later.reason) == expected


@pytest.mark.parametrize(
    ("method", "used"), [("unwind", "unwind"), ("s2u", "s2u"), ("dp", "dp"), ("ggs", "unwind")]
)
def test_a_leaver_that_vanishes_is_unlearned_and_gets_its_claim_later(tmp_path, method, used):
    config = few(unlearning__method=method)
    simulate(config, tmp_path, leave={"client-2": 6}, interceptor=Vanishing, options=AS_IT_IS)
    claim = claim_of(tmp_path, "client-2")
    assert (claim.method, claim.marking_rounds) == (used, ())
    assert method == "unwind" or any("did not come" in note or "gave way" in note for note in claim.notes)
    [verdict] = simulate(config, tmp_path, leave={"client-2": 6}).leavers
    if used == "unwind":
        # It was away when its sum was to be weighed.
        assert (verdict.verdict, verdict.doubts) == ("unproven", ("unweighed",))
    else:
        assert verdict.verdict == "inconclusive"
        assert "Only 0 of the 3 promised models arrived" in verdict.reason


def test_everyone_may_leave(tmp_path):
    config = tiny(federation__clients=5, federation__aggregation="krum")
    summary = simulate(config, tmp_path, leave={f"client-{index}": 7 for index in range(5)})
    assert summary.finished
    assert list(verdicts(summary).values()) == ["erased"] * 5
    assert (tmp_path / "model.safetensors").read_bytes() == (tmp_path / "first.safetensors").read_bytes()


def test_a_replay_does_not_leave_those_who_stay_with_an_untrained_model(tmp_path):
    with pytest.raises(ConfigError, match="needs 5 members under krum, and has 4"):
        simulate(tiny(federation__clients=5, federation__aggregation="krum"), tmp_path, leave={"client-1": 7})
    assert server_status(tmp_path).accuracy > 0.3


def test_a_simulation_that_runs_out_of_members_ends_and_says_so(tmp_path):
    config = tiny(federation__clients=5, federation__rounds=30, unlearning__method="nf")
    summary = simulate(config, tmp_path, leave={f"client-{index}": 4 for index in range(5)})
    assert len(summary.leavers) == 5
    assert summary.warnings[0] == "Training ended early. Round 6 needs 1 members under fedavg, and has 0."


def test_going_back_over_marking_does_not_spoil_a_case_that_has_closed_meanwhile(tmp_path):
    config = tiny(federation__rounds=22, unlearning__checking_rounds=4, unlearning__marking_rounds=3)
    summary = simulate(config, tmp_path, leave={"client-2": 16, "client-1": 22}, options=AS_IT_IS)
    first, second = summary.cases
    assert second.marking_began_after < first.closed_at <= second.marked_at
    assert verdicts(summary) == {"client-2": "erased", "client-1": "erased"}
    for name in verdicts(summary):
        receipt = tmp_path / "clients" / name / "receipt.json"
        assert audit(receipt, tmp_path / "model.safetensors").exit_status == 0


def test_a_removal_that_waits_keeps_its_methods_history(tmp_path):
    simulate(few(), tmp_path)
    forget("client-2", tmp_path)
    with pytest.raises(ConfigError, match="while a case is open"):
        simulate(few(unlearning__method="rt"), tmp_path)


def test_an_operator_forgets_a_member_exactly(tmp_path):
    simulate(few(), tmp_path / "run")
    with pytest.raises(UsageError, match="s2u needs a history"):
        forget("client-2", tmp_path / "run", method="s2u")
    with pytest.raises(UsageError, match="No member is named"):
        forget("client-99", tmp_path / "run")
    forget("client-2", tmp_path / "run", method="rt")
    summary = simulate(few(), tmp_path / "run")
    assert summary.model_sha256 == simulate(few(), tmp_path / "never", without=["client-2"]).model_sha256
    assert claim_of(tmp_path / "run", "client-2").removed_by_operator
    assert not summary.leavers
    with pytest.raises(UsageError, match="has already left"):
        forget("client-2", tmp_path / "run")


def test_an_impossible_rule_is_refused_at_the_start(tmp_path):
    with pytest.raises(ConfigError, match="bulyan needs 7 updates a round"):
        simulate(tiny(federation__aggregation="bulyan"), tmp_path)
    assert not list(tmp_path.iterdir())


def test_an_unsuitable_marker_is_refused_on_joining(tmp_path):
    with pytest.raises(UsageError, match="Marker bn is of no use here"):
        simulate(tiny(marking__target_class=12), tmp_path, marker="bn")


def test_wreckage_is_reported_to_the_leaver_and_repaired(tmp_path):
    summary = simulate(tiny(unlearning__method="dp", unlearning__noise=3), tmp_path, leave={"client-2": 7})
    assert (summary.leavers[0].method, "fell from" in summary.leavers[0].warnings[0]) == ("dp", True)
    never = simulate(tiny(), tmp_path.with_name("never"), without=["client-2"])
    assert (summary.model_sha256, summary.unrepaired) == (never.model_sha256, False)


def test_a_non_finite_model_never_replaces_a_good_one(tmp_path):
    summary = simulate(tiny(unlearning__method="dp", unlearning__noise=3e38), tmp_path, leave={"client-2": 7})
    assert "non-finite" in summary.warnings[0]
    assert (summary.leavers[0].method, summary.leavers[0].verdict) == ("rt", "erased")
