"""Other losses and optimisers for the built-in task, its schedule and augmentation, and regression."""

import copy
from functools import partial

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from sklearn.datasets import load_diabetes
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

import verifi
from support import AS_IT_IS, SHORT_CASE, simulate, tiny
from support import verifi as command
from verifi.core.config import TrainingConfig
from verifi.core.evidence.step import survival_of
from verifi.data.merging import merge_schemas
from verifi.learning.feed import augmented
from verifi.learning.task_spec import TaskSpec

INPUTS = torch.randn(240, 8, generator=torch.Generator().manual_seed(0))
NUMBERS, CLASSES = INPUTS[:, 0] - INPUTS[:, 1], (INPUTS[:, 0] > 0).long()


def mlp(outputs):
    return nn.Sequential(nn.Linear(8, 200), nn.ReLU(), nn.Linear(200, outputs))


def run(out, targets, outputs, settings=(), **spec):
    short = {"federation.rounds": 8, "training.batch_size": 8, "training.learning_rate": 0.02} | SHORT_CASE
    spec = TaskSpec(model=partial(mlp, outputs), train=TensorDataset(INPUTS, targets), **spec)
    config = verifi.load_config("custom", short | dict(settings))
    return simulate(config, out, options={"spec": spec} | AS_IT_IS, leave={"client-1": 9})


@pytest.mark.parametrize(
    ("loss", "targets", "outputs", "metric", "is_marked"),
    [
        (functional.l1_loss, NUMBERS, 1, "r2", False),
        (nn.HuberLoss(), INPUTS[:, :3], 3, "r2", False),
        (nn.BCEWithLogitsLoss(), CLASSES, 1, "accuracy", False),
        (nn.CrossEntropyLoss(label_smoothing=0.1), CLASSES, 2, "accuracy", True),
        (lambda outputs, signs: (1 - signs * outputs[:, 0]).relu(), 2 * CLASSES - 1, 1, None, False),
    ],
    ids=["squared error", "three targets", "binary", "label smoothing", "hinge"],
)
def test_a_loss_trains_has_its_metrics_and_is_marked_only_for_a_classifier(
    tmp_path, loss, targets, outputs, metric, is_marked
):
    summary = run(tmp_path, targets, outputs, loss=loss)
    assert summary.metrics[metric] > 0.8 if metric else summary.metrics.keys() == {"loss"}
    assert summary.loss < summary.history[0].loss
    assert (summary.leavers[0].is_proven, summary.leavers[0].marker is not None) == (True, is_marked)


def test_a_loss_that_fails_is_named_with_its_line(tmp_path):
    with pytest.raises(verifi.ConfigError, match=r"or its loss fails .*\n.*line \d+: .*outputs.sofmax"):
        run(tmp_path, CLASSES, 2, loss=lambda outputs, targets: outputs.sofmax())


def test_an_optimiser_of_ones_own_is_used_and_follows_the_schedule(tmp_path):
    made = []

    def optimizer(parameters):
        made.append(torch.optim.RMSprop(parameters, lr=0.002))
        return made[-1]

    summary = run(tmp_path, CLASSES, 2, {"training.schedule": "linear"}, optimizer=optimizer)
    assert (summary.leavers[0].is_proven, summary.accuracy > 0.9) == (True, True)
    rates = [each.param_groups[0]["lr"] for each in made]
    assert (max(rates), min(rates)) == pytest.approx((0.002, 0.0002))
    with pytest.raises(verifi.ConfigError, match="an optimiser of your own cannot apply it"):
        run(tmp_path / "decay", CLASSES, 2, {"training.weight_decay": 0.1}, optimizer=optimizer)


def test_under_an_optimiser_of_ones_own_erased_needs_the_proof(tmp_path):
    class Unprovable(verifi.METHODS["unwind"]):
        pass

    spec = TaskSpec(optimizer=partial(torch.optim.SGD, lr=0.05))
    options = {"spec": spec, "strategy": Unprovable(verifi.RULES["fedavg"]())}
    [verdict] = simulate(tiny(), tmp_path, options=options, leave={"client-2": 6}).leavers
    assert (verdict.verdict, verdict.doubts) == ("unproven", ("no-proof",)), verdict


def test_adamw_takes_pytorchs_steps_and_the_proof_knows_its_decay():
    settings = TrainingConfig(optimizer="adamw", learning_rate=0.01, weight_decay=0.5, batch_size=10)
    ours = mlp(2)
    ours.unused = nn.Parameter(torch.ones(1))
    theirs, descent = copy.deepcopy(ours), verifi.Descent(list(ours.parameters()), settings)
    optimizer = torch.optim.AdamW(theirs.parameters(), lr=0.01, weight_decay=0.5)
    for _ in range(5):
        descent.step(functional.cross_entropy(ours(INPUTS), CLASSES))
        optimizer.zero_grad()
        functional.cross_entropy(theirs(INPUTS), CLASSES).backward()
        optimizer.step()
    torch.testing.assert_close(ours[0].weight, theirs[0].weight)
    assert ours.unused.item() == pytest.approx(survival_of(50, verifi.Config(training=settings), 1))


def test_a_schedule_warms_up_falls_to_its_floor_and_stays_there():
    settings = TrainingConfig(learning_rate=1, schedule="cosine", schedule_rounds=6, warmup_rounds=1)
    rates = [settings.in_round(number).learning_rate for number in (1, 2, 4, 6, 60)]
    assert rates == pytest.approx([0.5, 1, 0.55, 0.1, 0.1])


def test_adamw_with_decay_a_schedule_and_augmentation_is_proven_also_after_more_rounds(tmp_path):
    settings = {"optimizer": "adamw", "learning_rate": 0.003, "weight_decay": 1, "schedule": "cosine"}
    settings = {f"training__{key}": value for key, value in (settings | {"augment": "crop"}).items()}
    simulate(tiny(**settings), tmp_path)
    summary = simulate(tiny(**settings, federation__rounds=9), tmp_path, leave={"client-2": 9})
    assert (summary.leavers[0].is_proven, summary.settings["training.schedule_rounds"]) == (True, 6)


def test_each_image_is_shifted_by_up_to_an_eighth_and_half_are_mirrored():
    torch.manual_seed(0)
    images = torch.zeros(400, 2, 16, 16)
    images[:, :, 8, 4] = 1

    def places(how):
        return {tuple(place) for place in augmented(images, how)[:, 1].nonzero()[:, 1:].tolist()}

    assert places("flip") == {(8, 4), (8, 11)}
    assert places("crop") == {(row, column) for row in range(6, 11) for column in range(2, 7)}
    with pytest.raises(verifi.ConfigError, match="needs images"):
        augmented(INPUTS, "flip")


def test_images_are_not_moved_away_from_targets_that_are_images(tmp_path):
    images = TensorDataset(*[INPUTS.reshape(-1, 1, 2, 4)] * 2)
    spec = {"model": nn.Conv2d(1, 1, 1), "train": images, "loss": nn.MSELoss(), "workers": 1}
    with pytest.raises(verifi.ConfigError, match="and not their targets"):
        verifi.simulate("custom", tmp_path, settings=["training.augment=flip"], **spec)


def test_labels_that_float32_cannot_tell_apart_are_refused(tmp_path):
    (tmp_path / "times.csv").write_text("a,time\n1,1700000001\n2,1700000004\n3,1700000002")
    with pytest.raises(verifi.DataError, match="varies too little"):
        TaskSpec().splits(verifi.load_config("regression", {"data.path": str(tmp_path / "times.csv")}), None)


@pytest.fixture
def patients(tmp_path):
    inputs, targets = load_diabetes(return_X_y=True, scaled=False)
    rows = [",".join(map(str, row)) for row in np.column_stack([inputs, 1000 * targets + 0.5])]
    path = tmp_path / "patients.csv"
    path.write_text("\n".join([",".join("abcdefghij") + ",cost", *rows, "1,1,1,1,1,1,1,1,1,1,NA"]))
    return path


def test_a_tables_numbers_are_predicted_in_their_own_units_and_shown(tmp_path, patients, caplog):
    settings = {"data.path": str(patients), "federation.rounds": 8} | SHORT_CASE
    summary = verifi.simulate(
        "regression", tmp_path / "run", settings=settings, leave={"client-1": 9}, workers=1
    )
    assert (summary.leavers[0].is_proven, summary.accuracy, summary.metrics["r2"] > 0.3) == (True, None, True)
    assert 30_000 < summary.metrics["mae"] < summary.metrics["rmse"] < 70_000
    assert load_file(tmp_path / "run" / "model.safetensors")["units.scale"].tolist() == [2 * 2**16, 2**16]
    assert "it has no label" in caplog.text
    claim, _ = verifi.read_receipt(tmp_path / "run" / "clients" / "client-1" / "receipt.json")
    assert any("centre and spread" in text for text in claim.still_stored)
    for shown in (command("status", tmp_path / "run").stdout, (tmp_path / "run" / "report.html").read_text()):
        assert f"r2 {summary.metrics['r2']:.4g}" in " ".join(shown.split())


def test_a_table_of_numbers_to_predict_is_offered_a_regression(patients):
    def read(**data):
        settings = {f"data.{key}": value for key, value in ({"path": str(patients)} | data).items()}
        return TaskSpec().splits(verifi.load_config("table", settings), None)

    with pytest.raises(verifi.DataError, match=r"data\.regression=true"):
        read()
    with pytest.raises(verifi.DataError, match=r"measurements and not classes.*data\.regression=true"):
        read(label="c")
    schemas = [read(regression=True, scales={"cost": (centre, 2)}).schema for centre in (9, 1, 5)]
    assert merge_schemas(schemas, verifi.Config().data).label_scale == (5, 2)
