import csv

import pytest
import torch

from support import AS_IT_IS, simulate
from verifi.configuration.loading import parse_overrides
from verifi.core.evidence.verdict import Verdict
from verifi.lab.studies import stages
from verifi.lab.studies.analysis import ResultSet, TrialResult
from verifi.lab.studies.built_in import STUDIES
from verifi.lab.studies.built_in.forgetting import gap, with_references
from verifi.lab.studies.measures import measure_planted
from verifi.lab.studies.names import METHOD
from verifi.lab.studies.plan import plan_of
from verifi.lab.studies.planting import TARGET_CLASS, PlantedTaskSpec, accuracy_like, matched_auc
from verifi.lab.studies.results import Plan, Result, Trial, load, load_result
from verifi.lab.studies.study import run_study
from verifi.markers.metrics import METRICS
from verifi.server.state import ServerState
from verifi.strategies.method import Method
from verifi.strategies.registry import METHODS

STUDY = STUDIES["forgetting"]
WEIGHTS = 19_690
# Three clients. Unlearning begins after round 6, and methods are compared in round 9.
SMALL = [
    *("seeds=0", "data.limit=240", "data.test_limit=200", "model.width=24", "training.epochs=4"),
    *("training.batch_size=32", "training.learning_rate=0.05", "federation.clients=3", "federation.rounds=9"),
    *("leave_at=7", "unlearning.checking_rounds=1", "unlearning.slices=2", "unlearning.tolerated_drop=1"),
]


class Idle(Method):
    name = "=<i>idle"


def planned(*overrides):
    return plan_of(STUDY, parse_overrides(overrides))[1]


def rows_in(folder):
    with (folder / "results.csv").open(newline="") as file:
        return {row[METHOD]: row for row in csv.DictReader(file)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A study that is interrupted once it has trained the late reference for cgs, and then goes on."""
    out = tmp_path_factory.mktemp("forgetting")
    overrides = [*SMALL, f"{METHOD}=[unwind,federaser,cgs,'{Idle.name}']"]

    def interrupted(spec, config, models):
        if models["judged_rt"] is not None:
            raise KeyboardInterrupt
        return measure_planted(spec, config, models)

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(METHODS._loaded, Idle.name, Idle)
        # It is slow, and has tests of its own.
        patch.setitem(METRICS, "influence", lambda learner, samples: 0)
        with pytest.MonkeyPatch.context() as inner, pytest.raises(KeyboardInterrupt):
            inner.setattr(stages, "measure_planted", interrupted)
            run_study("forgetting", out, overrides, workers=1, device="cpu")
        run_study("forgetting", out, overrides, workers=1, device="cpu")
    return out


def test_it_runs_every_method_and_always_the_reference():
    runs = planned("seeds=0", "preset=mnist")
    assert [run.method for run in runs] == list(METHODS.built_in)
    assert {(run.leave_at, run.marker, run.config.federation.per_round) for run in runs} == {(101, "none", 5)}
    assert [run.method for run in planned("seeds=0", f"{METHOD}=unwind")] == ["rt", "unwind"]
    assert [run.method for run in planned("seeds=0", f"{METHOD}=[nf,RT]")] == ["nf", "rt"]
    plain = runs[0].model_copy(update={"planted": False})
    assert plain.key != runs[0].key


def test_only_the_leaver_holds_what_is_planted():
    [run] = planned(*SMALL, f"{METHOD}=rt", "data.partition=dirichlet", "leaver=client-1")
    spec = PlantedTaskSpec(leaver=run.leaver)
    data = spec.planted(run.config, None)
    assert [9 in each.train.labels for each in data.partitions] == [False, True, False]
    assert 9 not in spec.server_view(run.config, None)[1].labels
    corner = data.triggered.inputs(torch.arange(1))[..., -5:, -5:]
    for index, each in enumerate(data.partitions):
        inputs = each.train.inputs(torch.arange(len(each.train)))
        has_patch = (inputs[..., -5:, -5:] == corner).flatten(1).all(1)
        assert set(each.train.labels[has_patch].tolist()) == ({TARGET_CLASS} if index == 1 else set())
    test = spec.splits(run.config, None).test
    assert set(test.labels[torch.isin(test.rows, data.triggered.rows)].tolist()) == set(range(1, 9))


def test_a_skewed_split_fakes_no_membership_and_a_member_is_scored_on_its_own_mix():
    # Class 0 is the easy one, and the client holds nothing else.
    scores, labels = torch.tensor([5.0, 7.0, 0.0, 1.0]), torch.tensor([0, 0, 1, 1])
    assert matched_auc(torch.tensor([6.0]), torch.tensor([0]), scores, labels) == 0.5
    assert matched_auc(torch.tensor([8.0, 6.0]), torch.tensor([0, 0]), scores, labels) == 0.75
    assert accuracy_like(torch.tensor([0, 1, 1, 1]), torch.tensor([1.0, 1.0, 1.0, 0.0]), labels) == 0.625


def test_the_plants_stay_when_nothing_is_done_and_go_with_retraining(folder):
    rows = rows_in(folder)
    assert {row["status"] for row in rows.values()} == {"finished"}
    for plant in ("planted_backdoor", "memorised_accuracy", "own_class_accuracy"):
        assert float(rows[f"'{Idle.name}"][f"{plant}_equal"]) > float(rows["rt"][f"{plant}_equal"]) + 0.1
    page = (folder / "report.html").read_text()
    assert "&lt;i&gt;idle" in page and "<i>" not in page
    assert ">cgs *<" in page and "These cases ended in round 13." in page


def test_costs_count_every_training_and_the_ledger(folder):
    rows = rows_in(folder)
    # Two members stay. federaser replays three rounds at half length, and cgs calibrates in each of its six.
    updates = {"rt": 12, "unwind": 4, "federaser": 3, "cgs": 18, f"'{Idle.name}": 0}
    assert {name: float(row["client_updates"]) for name, row in rows.items()} == updates
    assert int(rows["cgs"]["moved_bytes"]) == 24 * 2 * 4 * WEIGHTS
    assert int(rows["unwind"]["history_bytes"]) >= 3 * 4 * WEIGHTS
    assert rows["rt"]["history_bytes"] == "0"


def test_shared_rounds_and_the_late_reference_equal_runs_from_the_start(folder, tmp_path):
    rows, spec = rows_in(folder), PlantedTaskSpec(leaver="client-0")
    trials = load(folder / "study.json", Plan).trials
    judged = {each.labels[METHOD]: load_result(folder, each.key).verdict.model_sha256 for each in trials}
    options = {"leave": {"client-0": 7}, "marker": "none", "options": {"spec": spec} | AS_IT_IS}
    eraser = planned(*SMALL, f"{METHOD}=federaser")[1].config
    rt = planned(*SMALL, f"{METHOD}=rt", "federation.rounds=13")[0].config
    assert simulate(eraser, tmp_path / "a", **options).model_sha256 == rows["federaser"]["model_sha256"]
    simulate(rt, tmp_path / "b", **options)
    with ServerState(tmp_path / "b") as server:
        late = measure_planted(spec, rt, {"judged_rt": server.store.vector("published")})
    assert late == {name: float(rows["cgs"][name]) for name in late}
    # The case of unwind ends in the equal round, and that of rt before it.
    for name, is_same in (("unwind", True), ("rt", False)):
        assert (judged[name] == rows[name]["model_sha256"]) == is_same
        assert (rows[name]["own_class_loss_judged"] == rows[name]["own_class_loss_equal"]) == is_same


def outcome(method, split, verdict="retained", **figures):
    trial = Trial(part="", key="", labels={"data.partition": split, METHOD: method, "seed": "0"})
    said = Verdict(name="client-0", method=method, verdict=verdict, reason="")
    return TrialResult(trial, Result(status="finished", verdict=said, figures={"equal_round": 9, **figures}))


def test_gaps_and_warnings_pair_runs_of_one_split():
    def run(method, split, verdict, before, after):
        backdoor = {"before": before, "equal": after, "judged": after}
        return outcome(method, split, verdict, **{f"planted_backdoor_{k}": v for k, v in backdoor.items()})

    references = [run("rt", "iid", "erased", 1, 0), run("rt", "dirichlet", "erased", 0.5, 0.25)]
    others = [run("a", "iid", "erased", 1, 0.25), run("a", "dirichlet", "erased", 0.5, 0.25)]
    results = ResultSet([*references, *others, run("nf", "iid", "retained", 1, 1)])
    assert with_references(results).values(gap("planted_backdoor", "equal")) == [0, 0, 0.25, 0, 1]
    erased, weak = STUDY.warnings(results)
    assert "still works on 25%" in erased and f"{METHOD}=a, data.partition=iid, seed=0" in erased
    assert "the backdoor did not take hold with data.partition=dirichlet, seed=0." in weak


def test_a_table_is_unsuitable(tmp_path):
    (tmp_path / "rows.csv").write_text("x,label\n" + "".join(f"{n},{'abc'[n % 3]}\n" for n in range(90)))
    overrides = ["seeds=0", "preset=table", f"data.path={tmp_path / 'rows.csv'}", f"{METHOD}=rt"]
    assert run_study("forgetting", tmp_path / "out", overrides, workers=1, device="cpu") == {"unsuitable": 1}
    assert "only be planted in images, and this is table data" in rows_in(tmp_path / "out")["rt"]["remarks"]
