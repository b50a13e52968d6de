"""Servers that only claim to unlearn, and what catches each."""

import numpy as np
import pytest
import torch
from safetensors.numpy import save_file

from support import simulate, tiny, weights_of
from support import verifi as command
from verifi import Claim, DataError, audit, check, read_receipt
from verifi.client.running import give_up
from verifi.core.layout import Schema
from verifi.core.seeds import repeatable
from verifi.data.samples import Samples
from verifi.lab.branching import branch
from verifi.lab.cheats import permuted, rescaled
from verifi.lab.intercepting import InterceptingGrid
from verifi.lab.misbehaviour import MISBEHAVIOURS
from verifi.learning.task_spec import TaskSpec
from verifi.server.state import ServerState
from verifi.transport.wire import from_arrays, to_arrays

LEAVE = {"client-2": 10}
CONFIG = tiny(model__width=48)
FALSE_STARTS = [name for name, each in MISBEHAVIOURS.items() if each.is_false_start]


@pytest.fixture(scope="module")
def trunk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trunk")
    pause = {"pause_before_unlearning": True, "also_keep": ("unwind",)}
    config = tiny(model__width=48, federation__rounds=10, unlearning__method="nf")
    simulate(config, folder, leave=LEAVE, misbehave="nothing", options=pause)
    return folder


def go_on(trunk, folder, **cast):
    branch(trunk, folder, CONFIG)
    return simulate(CONFIG, folder, leave=LEAVE, **cast).leavers[0]


@pytest.fixture(scope="module")
def honest(trunk, tmp_path_factory):
    folder = tmp_path_factory.mktemp("honest") / "run"
    assert go_on(trunk, folder).verdict == "erased"
    return folder


EVASIONS = {
    "scrub": "failed",
    "distil": "failed",
    "one-percent": "failed",
    "launder": "failed",
    "withhold": "unavailable",
}


@pytest.mark.parametrize("how", EVASIONS)
def test_a_server_that_knows_the_tracer_gets_no_proof(trunk, tmp_path, how):
    verdict = go_on(trunk, tmp_path / "run", misbehave=how)
    assert (verdict.method, verdict.proof.status) == ("unwind", EVASIONS[how])
    assert verdict.verdict != "erased"


def test_an_invented_member_is_caught_by_an_auditors_list_of_keys(trunk, tmp_path):
    proof, leaver = (
        go_on(trunk, tmp_path / "run", misbehave="invented").proof,
        tmp_path / "run/clients/client-2",
    )
    assert (proof.status, proof.keys_checked, "client-8" in proof.members) == ("verified", False, True)
    (tmp_path / "members").write_text(command("key", leaver.parent).stdout)
    files = [leaver / name for name in ("receipt.json", "model.safetensors", "first.safetensors")]
    checked = audit(*files, members=tmp_path / "members")
    assert (checked.status, "client-8" in checked.reason) == ("failed", True)


def test_steering_is_beyond_the_proof(trunk, honest, tmp_path):
    verdict = go_on(trunk, tmp_path / "run", misbehave="steer")
    assert verdict.proof.status == "verified"
    assert verdict.model_sha256 != read_receipt(honest / "receipts" / "1-client-2.json").claim.model_after


@pytest.mark.parametrize(
    "how", sorted(MISBEHAVIOURS.keys() - {*EVASIONS, *FALSE_STARTS, "invented", "steer"})
)
def test_a_misbehaving_server_claims_to_unlearn_and_is_not_believed(trunk, tmp_path, how):
    verdict = go_on(trunk, tmp_path / "run", misbehave=how)
    assert verdict.method == "unwind"
    assert verdict.proof.status == ("unavailable" if how.startswith(("silent", "replay")) else "failed")
    assert verdict.verdict == (
        "inconclusive" if how in ("permute", "silent", "noise", "rescale") else "retained"
    )
    if share := {"nothing": 1, "marking-only": 1, "wrong-client": 1, "half": 0.5, "quarter": 0.25}.get(how):
        assert verdict.tracer.retained == pytest.approx(share, abs=0.15)


def swapping(kind, change):
    class Swapper(InterceptingGrid):
        def send(self, message):
            if kind in message.content["verifi"]["json"]:
                change(message.content)
            super().send(message)

    return Swapper


def nudge(content):
    content["arrays"] = to_arrays(from_arrays(content["arrays"]) * np.float32(1.001))


def unsign(content):
    content["verifi"]["json"] = '{"task": {"kind": "close", "claim": null}}'


def forge(content):
    content["verifi"]["json"] = content["verifi"]["json"].replace('"sig":"', '"sig":"AAAA')


@pytest.mark.parametrize(
    ("kind", "change", "reason"),
    [
        ('"index":2', nudge, "not the one that the server signed for"),
        ('"index":1', lambda content: content.pop("arrays"), "Only 2 of the 3 promised models"),
        ('"close"', unsign, "signed nothing"),
        ('"close"', forge, "signed nothing"),
    ],
)
def test_honest_unlearning_without_honest_papers_is_inconclusive(trunk, tmp_path, kind, change, reason):
    branch(trunk, tmp_path / "run", CONFIG)
    simulate(CONFIG, tmp_path / "run", leave=LEAVE, interceptor=swapping(kind, change))
    claim, judgement = read_receipt(tmp_path / "run" / "clients" / "client-2" / "receipt.json")
    assert judgement.verdict.verdict == "inconclusive"
    assert reason in judgement.verdict.reason
    assert (claim is None) == (kind == '"close"')


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"model_before": "0" * 64}, "from before unlearning is not the one that the server signed for"),
        ({"unlearned_at_round": None}, "did not declare that unlearning was complete"),
    ],
)
def test_a_signed_claim_that_promises_something_else_is_inconclusive(
    trunk, tmp_path, monkeypatch, change, reason
):
    monkeypatch.setattr("verifi.core.coordinator.claims.Claim", lambda **fields: Claim(**fields | change))
    verdict = go_on(trunk, tmp_path / "run")
    assert verdict.verdict == "inconclusive"
    assert reason in verdict.reason


def test_a_leaver_can_give_up_on_a_server_that_never_closes(trunk, tmp_path):
    branch(trunk, tmp_path / "run", CONFIG)
    folder = tmp_path / "run" / "clients" / "client-2"
    assert give_up(folder).verdict == "inconclusive"
    assert read_receipt(folder / "receipt.json").claim is None


def test_check_tells_the_old_model_from_the_new_and_leaves_the_verdict_alone(trunk, honest):
    leaver = honest / "clients" / "client-2"
    before = (leaver / "verdict.json").read_bytes()
    assert check(leaver, trunk / "model.safetensors").verdict == "retained"
    assert check(leaver, honest / "model.safetensors").verdict == "erased"
    assert (leaver / "verdict.json").read_bytes() == before


@pytest.mark.parametrize("fill", [np.nan, np.inf, 0, 3e38])
def test_a_senseless_model_is_never_erased(honest, tmp_path, fill):
    weights = weights_of(honest)
    weights["fc2.weight"][...] = fill
    save_file(weights, tmp_path / "model.safetensors")
    assert check(honest / "clients" / "client-2", tmp_path / "model.safetensors").verdict == "inconclusive"


def test_a_damaged_or_foreign_model_file_is_an_error(honest, tmp_path):
    weights, path = weights_of(honest), tmp_path / "model.safetensors"
    for spoil, complaint in (
        (lambda: path.write_bytes((honest / "model.safetensors").read_bytes()[:-9]), "damaged"),
        (lambda: save_file(weights | {"fc3.bias": np.zeros(11, np.float32)}, path), "shape"),
        (lambda: save_file(weights | {"extra": np.zeros(1, np.float32)}, path), "unknown tensor"),
    ):
        spoil()
        with pytest.raises(DataError, match=complaint):
            check(honest / "clients" / "client-2", path)


@pytest.mark.parametrize("disguise", [permuted, rescaled])
@pytest.mark.parametrize("model", ["lenet5", "small-cnn", "mlp"])
def test_a_disguised_model_computes_the_same_function(model, disguise):
    with repeatable(0):
        config = tiny(model__name=model)
        learner = TaskSpec().new_learner(
            config, Schema(kind="images", shape=(1, 28, 28), classes=tuple("abc"))
        )
        samples = Samples.of(torch.randn(40, 1, 28, 28), torch.randint(3, (40,)))
        learner.train(samples, config.training)
        before, outputs = learner.vector(), learner.logits(samples)
        learner.load(disguise(before, learner.layout, np.random.default_rng(0)))
        torch.testing.assert_close(learner.logits(samples), outputs, atol=1e-3, rtol=0)
    assert np.linalg.norm(learner.vector() - before) > 0.1 * np.linalg.norm(before[: learner.layout.weights])


@pytest.mark.parametrize("how", [None, "permute", "rescale"])
def test_a_batch_norm_model_is_erased_unless_it_is_only_disguised(tmp_path, how):
    config = tiny(model__name="small-cnn", model__width=8)
    [verdict] = simulate(config, tmp_path, leave={"client-2": 6}, misbehave=how).leavers
    assert (verdict.verdict == "erased") == (how is None)


def barely_moved(name, rows=slice(None)):
    def spoil(weights, first):
        noise = np.random.default_rng(0).standard_normal(first[name][rows].shape, np.float32)
        weights[name][rows] = first[name][rows] + 1e-5 * noise

    return spoil


def halved_precision(weights, first):
    weights["fc2.weight"] = first["fc2.weight"]
    weights.update({name: values.astype(np.float16) for name, values in weights.items()})


@pytest.mark.parametrize(
    ("spoil", "share"),
    [
        (barely_moved("fc3.bias"), 1),
        (barely_moved("fc2.weight"), 0.95),
        (barely_moved("fc1.weight", slice(16)), 0.5),
        (halved_precision, 0.95),
    ],
)
def test_a_part_that_was_reset_does_not_hide_the_rest(trunk, honest, tmp_path, spoil, share):
    with ServerState(trunk) as state:
        first = {layer.name: values for layer, values in state.layout().views(state.store.vector("first"))}
    weights = weights_of(trunk)
    spoil(weights, first)
    save_file(weights, tmp_path / "model.safetensors")
    verdict = check(honest / "clients" / "client-2", tmp_path / "model.safetensors")
    assert verdict.verdict == "retained"
    assert verdict.tracer.retained == pytest.approx(share, abs=0.2)
