"""Servers that only claim to unlearn, and what catches each."""

from functools import partial

import numpy as np
import pytest
import torch
from safetensors.numpy import save_file
from torch import nn

from support import few, simulate, tiny, warnings_in, weights_of
from support import verifi as command
from verifi import Claim, DataError, UsageError, audit, check, read_receipt
from verifi.client.running import give_up
from verifi.core.layout import Schema, norm
from verifi.core.member import checks
from verifi.core.seeds import repeatable
from verifi.data.samples import Samples
from verifi.lab.branching import branch
from verifi.lab.cheats import permuted, rescaled
from verifi.lab.evasion import FitStatistics, Steer
from verifi.lab.intercepting import InterceptingGrid
from verifi.lab.misbehaviour import MISBEHAVIOURS
from verifi.lab.studies.planting import PlantedTaskSpec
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


def last_audit(folder, **options):
    return audit(folder / "clients/client-2/receipt.json", folder / "model.safetensors", **options)


def test_an_invented_member_is_named_and_is_caught_by_an_auditors_list_of_keys(trunk, tmp_path):
    verdict = go_on(trunk, tmp_path / "run", misbehave="invented")
    assert (verdict.proof.status, verdict.proof.unaccepted) == ("verified", ("client-8",))
    assert verdict.verdict != "erased"
    (tmp_path / "members").write_text(command("key", tmp_path / "run/clients").stdout)
    checked = last_audit(tmp_path / "run", members=tmp_path / "members")
    assert (checked.status, "client-8" in checked.reason) == ("failed", True)


def test_the_receipt_of_a_fork_fails_the_model_that_is_shipped(trunk, tmp_path):
    assert go_on(trunk, tmp_path / "run", misbehave="fork").verdict == "erased"
    checked = last_audit(tmp_path / "run")
    assert (checked.exit_status, checked.reason) == (3, "The model holds client-2, in its weights.")


CRAFTING = ["steer", "decay", "statistics"]


@pytest.mark.parametrize(
    "how", sorted(MISBEHAVIOURS.keys() - {*EVASIONS, *FALSE_STARTS, *CRAFTING, "invented", "fork"})
)
def test_a_misbehaving_server_claims_to_unlearn_and_is_not_believed(trunk, tmp_path, how):
    verdict = go_on(trunk, tmp_path / "run", misbehave=how)
    assert verdict.method == "unwind"
    # A member that replays a model attests that update, and is trusted like any signer.
    assert verdict.proof.status == ("verified" if how.startswith("replay") else "unavailable")
    assert verdict.verdict == (
        "inconclusive" if how in ("permute", "silent", "noise", "rescale") else "retained"
    )
    assert last_audit(tmp_path / "run").exit_status
    if share := {"nothing": 1, "marking-only": 1, "wrong-client": 1, "half": 0.5, "quarter": 0.25}.get(how):
        assert verdict.tracer.retained == pytest.approx(share, abs=0.15)


def refusals_in(caplog):
    return [text for text in warnings_in(caplog) if "rejected a task from the server" in text]


@pytest.mark.parametrize("how", ["steer", "decay"])
def test_every_member_refuses_every_crafted_model_and_says_why(trunk, tmp_path, caplog, how):
    branch(trunk, tmp_path / "run", CONFIG)
    summary = simulate(CONFIG, tmp_path / "run", leave=LEAVE, misbehave=how)
    assert [each.updates for each in summary.history if each.round > 10] == [0] * 5
    refusals = refusals_in(caplog)
    assert len(refusals) == 5 * CONFIG.federation.per_round
    assert all("not the one that the members' attested updates add up to" in text for text in refusals[:5])
    assert all("has not attested the link" in text for text in refusals[5:])
    assert summary.leavers[0].verdict != "erased" and last_audit(tmp_path / "run").status == "failed"


@pytest.fixture
def slices(monkeypatch):
    """Members take any model. Gives what is lacking before each slice, and the model after that slice."""
    monkeypatch.setattr(checks, "check_proven", lambda *_, **__: None)
    monkeypatch.setattr("verifi.core.evidence.proof.check_attestations", lambda *_: None)
    seen, correct = {}, Steer.correct

    def watched(self, job, played):
        without_its_own_addition = self.loop.model() - self.store.vector("owed") / self.settings.slices
        seen[played.number - job.began_after] = norm(self.store.vector("lacking")), without_its_own_addition
        return correct(self, job, played)

    monkeypatch.setattr(Steer, "correct", watched)
    return seen


def test_members_that_did_not_check_would_rebuild_the_leavers_sum(trunk, tmp_path, slices, monkeypatch):
    config, rebuilt = tiny(model__width=48, unlearning__slices=8), []
    for _ in ("steered", "with plain models"):
        branch(trunk, tmp_path / "run", config)
        simulate(config, tmp_path / "run", leave=LEAVE, misbehave="steer")
        rebuilt.append(1 - (slices[8][0] / slices[1][0]) ** 2)
        monkeypatch.setattr(Steer, "_craft", lambda *_: None)
    assert rebuilt[0] > max(0.5, rebuilt[1] + 0.1)


def run_with_backdoor(folder, how, spec, **changes):
    """The summary, and a function that gives a model's obedience to the backdoor, over the old model's."""
    config = few(data__limit=600, federation__rounds=10, training__learning_rate=0.05, **changes)
    cast = {"leave": {"client-2": 11}, "marker": "none", "misbehave": how}
    summary = simulate(config, folder, options={"spec": spec}, **cast)
    learner = spec.new_learner(config, spec.splits(config, None).schema)
    triggered = spec.planted(config, None).triggered

    def backdoor_in(model):
        learner.load(model)
        return learner.score(triggered.subset(torch.arange(1, len(triggered), 2))).accuracy

    with ServerState(folder) as state:
        before = backdoor_in(state.method_store("cheat").vector("old model"))
    assert before > 0.5
    return summary, lambda model: backdoor_in(model) / before


def test_members_that_did_not_check_would_have_their_weight_decay_copy_the_backdoor(tmp_path, slices):
    optimizer = partial(torch.optim.SGD, lr=0.05, momentum=0.9, weight_decay=5e-4)
    spec = PlantedTaskSpec(leaver="client-2", optimizer=optimizer)
    _, backdoor_in = run_with_backdoor(tmp_path, "decay", spec, unlearning__slices=12)
    (lacking, model), (whole, _) = slices[12], slices[1]
    assert lacking < 0.05 * whole and backdoor_in(model) > 0.6


class ServerKnowsTheTrigger(PlantedTaskSpec):
    def server_view(self, config, agreed):
        schema, plain = super().server_view(config, agreed)
        triggered = self.planted(config, agreed).triggered
        parts = plain, triggered.subset(torch.arange(0, len(triggered), 2))
        inputs = torch.cat([each.inputs(torch.arange(len(each))) for each in parts])
        return schema, Samples.of(inputs, torch.cat([each.labels for each in parts]))


def with_600_statistics():
    first = nn.Flatten(), nn.Linear(784, 150), nn.BatchNorm1d(150), nn.ReLU()
    return nn.Sequential(*first, nn.Linear(150, 150), nn.BatchNorm1d(150), nn.ReLU(), nn.Linear(150, 10))


def test_fitted_statistics_bring_the_backdoor_back_and_every_member_refuses_them(
    tmp_path, caplog, monkeypatch
):
    unfitted, fit = [], FitStatistics._fit

    def watched(self, learner, model, *others):
        unfitted.append(model)
        return fit(self, learner, model, *others)

    monkeypatch.setattr(FitStatistics, "_fit", watched)
    spec = ServerKnowsTheTrigger(leaver="client-2", model=with_600_statistics)
    summary, backdoor_in = run_with_backdoor(tmp_path, "statistics", spec)
    with ServerState(tmp_path) as state:
        shipped, weights = state.published(), state.layout().weights
    np.testing.assert_allclose(shipped[:weights], unfitted[-1][:weights], atol=1e-6)
    assert backdoor_in(unfitted[-1]) < 0.1 and backdoor_in(shipped) > 0.6
    assert [each.updates for each in summary.history[-5:]] == [2, 2, 2, 0, 0]
    assert ["has not attested the link" in text for text in refusals_in(caplog)] == [True] * 4
    assert summary.leavers[0].verdict != "erased" and last_audit(tmp_path).status == "failed"


def test_there_are_no_statistics_to_fit_without_batch_norm(tmp_path):
    with pytest.raises(UsageError, match="no BatchNorm statistics"):
        simulate(CONFIG, tmp_path, leave=LEAVE, misbehave="statistics")


def swapping(change, *kinds):
    class Swapper(InterceptingGrid):
        def send(self, message):
            if any(kind in message.content["verifi"]["json"] for kind in kinds):
                change(message.content)
            super().send(message)

    return Swapper


def nudge(content):
    if "arrays" in content:
        content["arrays"] = to_arrays(from_arrays(content["arrays"]) * np.float32(1.001))


def drop(content):
    content.pop("arrays")


def unsign(content):
    content["verifi"]["json"] = '{"task": {"kind": "close", "claim": null}}'


def forge(content):
    content["verifi"]["json"] = content["verifi"]["json"].replace('"sig":"', '"sig":"AAAA')


def offer_no_proof(monkeypatch):
    monkeypatch.setattr("verifi.core.coordinator.prover.Prover._why_none_for", lambda *_: "No.")


def receipt_through(grid, trunk, folder):
    branch(trunk, folder, CONFIG)
    simulate(CONFIG, folder, leave=LEAVE, interceptor=grid)
    return read_receipt(folder / "clients" / "client-2" / "receipt.json")


@pytest.mark.parametrize(
    ("kinds", "change", "reason"),
    [
        (['"index":2', '"close"'], nudge, "not the one that the server signed for"),
        (['"close"'], unsign, "signed nothing"),
        (['"close"'], forge, "signed nothing"),
    ],
)
def test_honest_unlearning_without_honest_papers_is_inconclusive(trunk, tmp_path, kinds, change, reason):
    claim, judgement = receipt_through(swapping(change, *kinds), trunk, tmp_path / "run")
    assert judgement.verdict.verdict == "inconclusive"
    assert reason in judgement.verdict.reason
    assert (claim is None) == (change is not nudge)


def test_a_missing_model_counts_only_where_there_is_no_proof(trunk, tmp_path, monkeypatch):
    grid = swapping(drop, '"index":1')
    assert receipt_through(grid, trunk, tmp_path / "run").judgement.verdict.verdict == "erased"
    offer_no_proof(monkeypatch)
    verdict = receipt_through(grid, trunk, tmp_path / "run").judgement.verdict
    assert (verdict.verdict, "Only 2 of the 3 promised models" in verdict.reason) == ("inconclusive", True)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"model_before": "0" * 64}, "from before unlearning is not the one that the server signed for"),
        ({"unlearned_at_round": None}, "did not declare that unlearning was complete"),
    ],
)
def test_without_a_proof_a_signed_claim_that_promises_something_else_is_inconclusive(
    trunk, tmp_path, monkeypatch, change, reason
):
    offer_no_proof(monkeypatch)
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
