"""An honest server gets `erased` on real digits, whatever the optimiser, the rule or the method."""

from dataclasses import replace
from functools import partial

import pytest
import torch

import verifi
from support import AS_IT_IS, few, simulate, tiny
from verifi.core.evidence.chain import Link, opened
from verifi.core.evidence.proof import parse_proof
from verifi.learning.task_spec import TaskSpec

LEAVE = {"client-2": 8}


def erased(folder, config, leave=LEAVE, **options):
    """The summary of a run whose leaver is `erased`, and whose last model passes the audit."""
    summary = simulate(config, folder, leave=leave, marker="none", options=options)
    [verdict] = summary.leavers
    assert (verdict.verdict, verdict.proof.every_round, verdict.caveats) == ("erased", True, ()), verdict
    checked = verifi.audit(folder / "clients" / verdict.name / "receipt.json", folder / "model.safetensors")
    assert checked.exit_status == 0 and verdict.name not in checked.members
    return summary


def links_of(folder):
    return [opened(Link, text)[1] for text in parse_proof((folder / "model.proof.json").read_text()).links]


@pytest.mark.parametrize(("decay", "method"), [(0.01, "unwind"), (8, "rt")])
def test_a_leaver_whose_sum_the_optimiser_has_decayed_is_retrained(tmp_path, decay, method):
    spec = TaskSpec(optimizer=partial(torch.optim.AdamW, lr=0.005, weight_decay=decay))
    [case] = erased(tmp_path, few(federation__rounds=8), spec=spec, **AS_IT_IS).cases
    assert case.method == method
    assert any("clearly less than the sum of client-2" in note for note in case.notes) == (method == "rt")


def test_batch_norm_with_weight_decay_gets_its_accuracy_back(tmp_path):
    model = {"model__name": "small-cnn", "model__width": 8, "training__weight_decay": 0.005}
    config = few(**model, data__limit=480, federation__rounds=14, training__learning_rate=0.05)
    summary = erased(tmp_path, config, **AS_IT_IS)
    [case] = summary.cases
    assert case.method == "unwind" and summary.accuracy > case.accuracy_before > 0.7
    links = links_of(tmp_path)
    assert sum(link.restarts for link in links) == 1 and links[0].members[0].survival < 0.995


@pytest.mark.parametrize("rule", ["median", "trimmed-mean"])
def test_retraining_under_a_rule_of_order_statistics_is_proven(tmp_path, rule):
    config = tiny(
        federation__aggregation=rule, unlearning__method="rt", federation__rounds=4, data__limit=160
    )
    [case] = erased(tmp_path, config, {"client-2": 5}).cases
    assert (case.method, bool(case.contributed_rounds)) == ("rt", True)


class OneIsOdd(TaskSpec):
    def partitions(self, config, schema):
        parts = super().partitions(config, schema)
        own = parts[2].train
        parts[2] = replace(parts[2], train=own.subset((own.labels == own.labels[0]).nonzero()[:, 0]))
        return parts


@pytest.mark.parametrize("method", ["rt", "unwind"])
def test_a_leaver_that_krum_never_chose_is_erased(tmp_path, method):
    six = {"federation__clients": 6, "federation__per_round": 6, "data__limit": 240}
    config = tiny(**six, federation__aggregation="krum", unlearning__method=method)
    [case] = erased(tmp_path, config, {"client-2": 5}, spec=OneIsOdd()).cases
    listed = [entry.name for link in links_of(tmp_path) for entry in link.members]
    assert case.method == method and case.contributed_rounds
    assert len(listed) >= 6 and "client-2" not in listed


class HalvesAndTakes(verifi.Method):
    keeps_history = provable = True

    def correct(self, job, played):
        step, ledger = played.step.copy(), self.loop.ledger
        step[: self.loop.layout.weights] -= ledger.scale(0.5) + sum(map(ledger.take, job.leavers))
        return step


def test_a_plug_in_that_scales_and_takes_from_the_ledger_is_proven(tmp_path):
    [case] = erased(tmp_path, few(), strategy=HalvesAndTakes(verifi.RULES["fedavg"]())).cases
    [link] = [each for each in links_of(tmp_path) if each.takes]
    assert (case.method, link.scale, link.takes[0].fraction) == ("HalvesAndTakes", 0.5, 1)
