"""A member's calibration, worked out by hand, and whole cases in memory."""

import numpy as np
import pytest
from pydantic import ValidationError

from in_memory import LAYOUT, Federation
from verifi.core.errors import ProtocolError
from verifi.core.evidence.proof import Proof
from verifi.core.layout import Layer, Layout
from verifi.core.lifecycle import Assigned
from verifi.core.member.rescaling import scale_to, tensor_norms, without_tracer
from verifi.core.messages import TaskMessage, Train

SMALL = Layout(
    layers=(
        *(Layer(name=name, shape=(2,), role="weight") for name in "abcde"),
        Layer(name="mean", shape=(1,), role="buffer"),
    )
)


def calibrate(federation, *norms, is_proven=False):
    """Ada's update to the first model. Only without a proof may the server choose the norms."""
    chain = federation.context.chain
    if not is_proven:
        chain.note_flaw("The test says so.")
    task = Train(round=1, generation=0, proof=chain.proofs(["ada"])["ada"], target_norms=norms)
    return federation.answer("ada", task, federation.first)[1]


def test_each_tensor_is_scaled_to_its_norm_by_at_most_ten():
    update = np.array([3, 4, 0, 0, 3, 4, 3, 4, 0, 2, 7], np.float32)
    scale_to([10, 5, 0, 1e100, 1], update, SMALL)
    assert update.tolist() == pytest.approx([6, 8, 0, 0, 0.3, 0.4, 30, 40, 0, 1, 7])


def test_the_tracers_share_is_taken_out_of_stored_norms():
    # The squares add up to 125, of which a fifth is tracer: 5 in each tensor.
    assert without_tracer(np.sqrt([86, 21, 9, 5, 4]), SMALL) == pytest.approx([9, 4, 2, 0, 0], abs=1e-6)


@pytest.mark.parametrize("tracer", [True, False])
def test_an_update_arrives_with_the_norms_that_were_asked_for(tracer):
    federation = Federation(member={"tracer": tracer}, unlearning__method="federaser")
    update = calibrate(federation, 2, 0.2)
    assert tensor_norms(update, LAYOUT) == pytest.approx([2, 0.2], rel=0.2 if tracer else 1e-6)
    assert np.linalg.norm(update) == pytest.approx(np.hypot(2, 0.2), rel=0.02)


def test_in_a_proven_chain_a_member_scales_only_to_its_own_record():
    federation = Federation(member={"tracer": False}, unlearning__method="federaser")
    recorded = tensor_norms(calibrate(federation, 2, 0.2, is_proven=True), LAYOUT)
    assert recorded[0] == pytest.approx(0.01 * (60 * 68) ** 0.5, rel=0.05)
    federation.step_size /= 2
    assert tensor_norms(calibrate(federation, 2, 0.2, is_proven=True), LAYOUT) == pytest.approx(recorded)


@pytest.mark.parametrize("norm", ["NaN", "Infinity", "-1", "1e200"])
def test_a_norm_that_no_update_has_is_malformed(norm):
    task = Train(round=1, generation=0, proof=Proof(root=""), target_norms=(1, 123))
    text = TaskMessage(task=task).model_dump_json()
    assert TaskMessage.model_validate_json(text).task.target_norms == (1, 123)
    with pytest.raises(ValidationError, match="norms"):
        TaskMessage.model_validate_json(text.replace("123.0", norm))


@pytest.mark.parametrize("norms", [(), (1,), (1, 1, 1)])
def test_a_wrong_number_of_norms_is_rejected(norms):
    with pytest.raises(ProtocolError, match="for 2 trainable tensors"):
        calibrate(Federation(), *norms)


@pytest.mark.parametrize("norm", [0, 1e100])
def test_no_norm_gets_an_update_out_without_its_tracer(norm):
    federation = Federation(unlearning__method="federaser")
    update = calibrate(federation, norm, norm)
    [trace] = federation.clients["ada"].traces()
    assert np.isfinite(update).all() and trace.amplitude > 0


class Watched(Federation):
    def __init__(self, **changes):
        self.replayed = {}
        super().__init__(unlearning__method="federaser", **changes)

    def answer(self, name, task, model):
        self.fraction = 1
        if task.kind == "train" and task.generation and self.server.position().replaying:
            self.replayed[task.generation, task.round, name] = task.target_norms
            self.fraction = 0.5 if task.target_norms else 1
        return super().answer(name, task, model)

    def update_of(self, name, model, samples):
        return np.float32(self.fraction) * super().update_of(name, model, samples)


@pytest.mark.parametrize("weight_decay", [0, 0.005])
def test_one_leaver_after_another_is_erased_with_a_proof(weight_decay):
    federation = Watched(federation__per_round=3, training__weight_decay=weight_decay).play(6)
    first = {number: number in federation.server.contributed_rounds("ada") for number in (1, 3, 5)}
    for name in ("ada", "bo"):
        verdict = federation.leave(name)
        assert (verdict.verdict, verdict.proof.status, verdict.method) == ("erased", "verified", "federaser")
        assert not federation.case(name).attempt.notes
        stored = [value for key, value in federation.server.disk["records"].items() if "federaser" in key]
        assert stored and not any(name in each.members for each in stored)
    assert {number for generation, number, _ in federation.replayed if generation == 1} == {1, 3, 5, 7}
    # Whoever takes the leaver's place in a cohort has no norms. Everyone else has.
    for number, was_sampled in first.items():
        norms = [each for key, each in federation.replayed.items() if key[:2] == (1, number)]
        assert (len(norms), norms.count(None)) == (3, bool(was_sampled))


def test_unwind_can_take_the_next_leaver(monkeypatch):
    monkeypatch.setattr("in_memory.histories_for", lambda *_: ["federaser", "unwind"])
    federation = Watched().play(6)
    federation.leave("ada")
    federation.give_notice("bo")
    federation.server.apply(Assigned(method="unwind"), federation.case("bo"))
    verdict = federation.finish().verdict("bo")
    assert (verdict.verdict, verdict.proof.status, verdict.method) == ("erased", "verified", "unwind")
