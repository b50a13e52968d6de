"""Predicting from a model's two files, copied to an empty folder."""

import csv
import json
import shutil

import numpy as np
import pandas as pd
import pytest
import soundfile
import torch
from own_images import write_images
from PIL import Image
from sklearn.datasets import load_breast_cancer, load_diabetes
from typer.testing import CliRunner

import verifi
from support import simulate, tiny, warnings_in
from verifi.cli.main import app
from verifi.configuration.loading import load_config
from verifi.data import load_splits
from verifi.learning.task_spec import TaskSpec

SMALL = {"federation.clients": 2, "federation.per_round": 2, "federation.rounds": 3, "model.width": 16}
FORMULA = "=1+1"


def two_files(run):
    (folder := run.with_name(f"{run.name}-copy")).mkdir()
    for name in ("model.safetensors", "model.json"):
        shutil.copy(run / name, folder)
    return folder


def trained(root, preset, settings=(), spec=None):
    """The folder of the two files, and the figures that the server reported."""
    config = load_config(preset, SMALL | {"data.path": str(root / "data")} | dict(settings))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("VERIFI_CACHE", str(root / "cache"))
        summary = simulate(config, root / "run", options={"spec": spec or TaskSpec()})
    return two_files(root / "run"), summary.metrics


def write_table(root, table):
    (root / "data").mkdir()
    table = table.sample(frac=1, random_state=0)
    table[100:].to_csv(root / "data/train.csv", index=False)
    table[:100].to_csv(root / "data/test.csv", index=False)
    return table[:100]


def write_digits(root):
    write_images(root, ["train", "test"], each=150)
    (root / "data").mkdir()
    for part in ("train", "test"):
        (root / f"{part}-data").rename(root / "data" / part)
    return root / "data/test"


def answers(found):
    return [each.prediction for each in found.predictions]


def chances(found):
    return [each.probability for each in found.predictions]


def run(*arguments):
    return CliRunner().invoke(app, ["predict", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    test = write_digits(root := tmp_path_factory.mktemp("images"))
    return test, *trained(root, "images", {"data.image_size": 12, "model.norm": "batch"})


@pytest.fixture(scope="module")
def biopsies(tmp_path_factory):
    table = load_breast_cancer(as_frame=True).frame
    table["site"] = np.where(table["mean radius"] > 14, "Zürich", "Bern")
    table["diagnosis"] = table.pop("target").map({0: FORMULA, 1: "-1"})
    return write_table(root := tmp_path_factory.mktemp("biopsies"), table), *trained(root, "table")


def test_images_give_the_servers_accuracy_and_one_file_the_same_answer(images, private_cache):
    test, folder, reported = images
    found, files = verifi.predict(folder, test), sorted(test.rglob("*.png"))
    assert [each.source for each in found.predictions] == list(map(str, files))
    right = [file.parent.name == answer for file, answer in zip(files, answers(found), strict=True)]
    assert 0.3 < np.mean(right) == reported["accuracy"] == found.metrics["accuracy"]
    [alone] = verifi.predict(folder, files[7]).predictions
    assert (alone.prediction, alone.probability) == (
        answers(found)[7],
        pytest.approx(chances(found)[7], 1e-4),
    )
    assert not list(private_cache.iterdir())


def test_unreadable_files_are_listed_as_skipped(images, tmp_path):
    test, folder, _ = images
    shutil.copy(next(test.rglob("*.png")), tmp_path / "good.png")
    for name, content in {"broken.png": b"\x89PNG", "empty.jpg": b"", "notes.txt": b"hello"}.items():
        (tmp_path / name).write_bytes(content)
    printed = json.loads(run(folder, tmp_path, "--json").stdout)
    assert list(printed) == ["predictions", "skipped"]
    assert [list(each) for each in printed["predictions"]] == [["source", "prediction", "probability"]]
    whys = {each["path"].rpartition("/")[2]: each["why"] for each in printed["skipped"]}
    assert (len(whys), whys["empty.jpg"], "damaged" in whys["broken.png"]) == (3, "it is empty", True)
    with pytest.raises(verifi.DataError, match=r"broken\.png.*damaged"):
        verifi.predict(folder, tmp_path / "broken.png")


def test_a_benchmarks_model_reads_files_under_its_own_normalisation(tmp_path):
    config = tiny(federation__rounds=2, model__name="lenet5", model__width=None)
    reported, test = simulate(config, tmp_path / "run").accuracy, load_splits(config.data, config.seed).test
    inputs = test.inputs(torch.arange(len(test)))
    for number, (image, label) in enumerate(zip(inputs, test.labels.tolist(), strict=True)):
        (tmp_path / f"test/{label}").mkdir(parents=True, exist_ok=True)
        pixels = ((image[0] * 0.3081 + 0.1307) * 255).round().byte().numpy()
        Image.fromarray(pixels).save(tmp_path / f"test/{label}/{number:03}.png")
    found = verifi.predict(two_files(tmp_path / "run"), tmp_path / "test")
    module = verifi.load_model(tmp_path / "run")
    by_number = sorted(found.predictions, key=lambda each: each.source[-7:])
    expected = module(inputs).softmax(1).amax(1).tolist()
    assert [each.probability for each in by_number] == pytest.approx(expected, 1e-5)
    assert (found.metrics["accuracy"], module.training) == (reported, False)


def test_a_dark_scan_alone_is_read_on_the_scale_of_the_training_data(tmp_path, caplog):
    noise = np.random.default_rng(0)
    for part, label, number in np.ndindex(2, 2, 10):
        path = tmp_path / "data" / ("train", "test")[part] / ("dark", "bright")[label] / f"{number}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray((noise.random((8, 8)) * (700, 4000)[label]).astype(np.uint16)).save(path)
    folder, _ = trained(tmp_path, "images", {"data.image_size": 8, "model.name": "mlp"})
    dark = tmp_path / "data/test/dark/0.png"
    [in_the_set] = [
        each for each in verifi.predict(folder, dark.parents[1]).predictions if each.source == str(dark)
    ]
    assert chances(verifi.predict(folder, dark)) == [pytest.approx(in_the_set.probability, 1e-5)]
    assert not [each for each in warnings_in(caplog) if "no scale" in each]
    # As on a server without data.
    description = json.loads((folder / "model.json").read_text())
    (folder / "model.json").write_text(json.dumps(description | {"pixel_ranges": {}}))
    assert chances(verifi.predict(folder, dark)) != [pytest.approx(in_the_set.probability, 1e-5)]
    assert "data.pixel_range" in warnings_in(caplog)[-1]
    given = verifi.predict(folder, dark, settings=["data.pixel_range=0,4095"])
    assert chances(given) == [pytest.approx(in_the_set.probability, 1e-5)]


def test_audio_gives_the_servers_loss(tmp_path):
    noise, time = np.random.default_rng(0), np.arange(2000) / 4000
    for part, label, number in np.ndindex(2, 2, 12):
        path = tmp_path / "data" / ("train", "test")[part] / ("rising", "falling")[label] / f"{number}.wav"
        path.parent.mkdir(parents=True, exist_ok=True)
        sweep = np.sin(2000 * time**2 * np.pi)[:: 1 - 2 * label]
        soundfile.write(path, (sweep + noise.normal(0, 0.5, 2000)) / 4, 4000)
    settings = {"data.sample_rate": 8000, "data.seconds": 0.5, "model.name": "mlp"}
    folder, reported = trained(tmp_path, "audio", settings)
    found = verifi.predict(folder, tmp_path / "data/test")
    of_truth = [
        each.probability if each.prediction in each.source else 1 - each.probability
        for each in found.predictions
    ]
    assert -np.log(of_truth).mean() == pytest.approx(reported["loss"], 1e-3)
    assert found.metrics["accuracy"] == reported["accuracy"]


def test_a_table_gives_the_servers_accuracy_however_it_is_saved(biopsies, tmp_path):
    table, folder, reported = biopsies
    found = verifi.predict(folder, folder.with_name("data") / "test.csv")
    assert (
        0.8 < np.mean(answers(found) == table.diagnosis) == reported["accuracy"] == found.metrics["accuracy"]
    )
    unlabelled = table.drop(columns="diagnosis").iloc[:, ::-1].assign(patient=range(100))
    unlabelled.to_csv(tmp_path / "german.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    unlabelled.to_excel(tmp_path / "book.xlsx", index=False)
    unlabelled.to_parquet(tmp_path / "rows.parquet", index=False)
    table.assign(diagnosis="").to_csv(tmp_path / "to-fill-in.csv", index=False)
    for path in tmp_path.iterdir():
        again = verifi.predict(folder, path)
        assert (chances(again), again.metrics, again.skipped) == (pytest.approx(chances(found)), {}, ())
    table[5:6].to_csv(tmp_path / "one.csv", index=False)
    [alone] = verifi.predict(folder, tmp_path / "one.csv").predictions
    assert (alone.source, alone.probability) == (
        f"{tmp_path}/one.csv:2",
        pytest.approx(chances(found)[5], 1e-5),
    )


def test_a_missing_column_and_a_bad_cell_are_named(biopsies, tmp_path):
    table, folder, _ = biopsies
    table.drop(columns="mean area").to_csv(tmp_path / "short.csv", index=False)
    table[:3].assign(**{"mean area": [1, "big", 3]}).to_csv(tmp_path / "typo.csv", index=False)
    with pytest.raises(verifi.DataError, match="no column 'mean area'"):
        verifi.predict(folder, tmp_path / "short.csv")
    with pytest.raises(verifi.DataError, match=r"line 3.*'big' under 'mean area'") as refusal:
        verifi.predict(folder, tmp_path / "typo.csv")
    assert refusal.value.fix == "Correct or empty the cell."
    table.to_csv(tmp_path / "whole.csv", index=False)
    found = verifi.predict(folder, tmp_path)
    assert (len(found.predictions), ["mean area" in each.why for each in found.skipped]) == (
        100,
        [True, True],
    )


def test_a_row_without_values_is_skipped_and_a_missing_number_is_warned_of(biopsies, tmp_path, caplog):
    table, folder, _ = biopsies
    rows = table[:3].astype(object)
    rows.iloc[0, :-2], rows.iloc[0, -2], rows.iloc[1, 0] = "-", "", ""
    rows.to_csv(tmp_path / "gaps.csv", index=False)
    found = verifi.predict(folder, tmp_path / "gaps.csv")
    assert ([each.source[-1] for each in found.predictions], [each.path[-1] for each in found.skipped]) == (
        ["3", "4"],
        ["2"],
    )
    assert "lacks numbers under 'mean radius'. " in warnings_in(caplog)[-1]


def test_a_label_that_is_no_class_is_not_scored(biopsies, tmp_path, caplog):
    table, folder, reported = biopsies
    pd.concat([table, table.assign(diagnosis="tbd")]).to_csv(tmp_path / "half.csv", index=False)
    found = verifi.predict(folder, tmp_path / "half.csv")
    assert (len(found.predictions), found.labelled) == (200, 100)
    assert found.metrics["accuracy"] == reported["accuracy"]
    assert "100 rows" in warnings_in(caplog)[-1] and "no class 'tbd'" in warnings_in(caplog)[-1]


def test_formulas_stay_text_in_the_csv_and_no_input_is_written_over(biopsies, tmp_path, monkeypatch):
    table, folder, _ = biopsies
    monkeypatch.chdir(tmp_path)
    table.to_csv("=rows.csv", index=False)
    assert "100 predictions in out.csv" in run(folder, "=rows.csv", "--out", "out.csv").stdout
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert rows[0]["source"] == "'=rows.csv:2"
    assert {row["prediction"] for row in rows} == {f"'{FORMULA}", "-1"}
    for data in ("=rows.csv", ".", "out.csv"):
        with pytest.raises(verifi.UsageError, match="would replace a file"):
            run(folder, data, "--out", "=rows.csv")
    assert run(folder, ".", "--out", "out.csv").exit_code == 0


@pytest.mark.parametrize("columns", [slice(None), ["bmi", "target"]])
def test_a_regression_gives_the_servers_errors_in_the_labels_units(tmp_path, columns):
    table = write_table(tmp_path, load_diabetes(as_frame=True, scaled=False).frame.loc[:, columns])
    folder, reported = trained(tmp_path, "regression")
    table.drop(columns="target").to_csv(tmp_path / "new.csv", index=False)
    found = verifi.predict(folder, tmp_path / "new.csv")
    assert np.abs(answers(found) - table.target).mean() == pytest.approx(reported["mae"], 1e-5)
    assert set(chances(found)) == {None}
    del reported["loss"]
    assert verifi.predict(folder, tmp_path / "data/test.csv").metrics == pytest.approx(reported, 1e-4)


def test_a_table_without_a_header_may_lack_its_label(tmp_path):
    table = pd.DataFrame({"sick": ["yes", "no"] * 20, "dose": [1.5, 7.5] * 20, "age": range(40)})
    (tmp_path / "data").mkdir()
    table.to_csv(tmp_path / "data/train.csv", index=False, header=False)
    folder, _ = trained(tmp_path, "table", {"data.header": "sick,dose,age", "data.label": "sick"})
    table.drop(columns="sick").to_csv(tmp_path / "new.csv", index=False, header=False)
    with_labels = verifi.predict(folder, tmp_path / "data/train.csv")
    assert chances(verifi.predict(folder, tmp_path / "new.csv")) == chances(with_labels)
    table[["age", "sick", "dose"]].to_csv(tmp_path / "named.csv", index=False)
    assert chances(verifi.predict(folder, tmp_path / "named.csv")) == chances(with_labels)
    with pytest.raises(verifi.ConfigError, match=r"data\.scales is no setting"):
        verifi.predict(folder, tmp_path / "new.csv", settings=["data.scales={age: [0, 1]}"])


def one_layer():
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(3 * 8 * 8, 10))


def test_a_module_of_ones_own_is_named_by_the_user_and_never_by_the_file(tmp_path, monkeypatch):
    test = write_digits(tmp_path)
    folder, reported = trained(tmp_path, "images", {"data.image_size": 8}, TaskSpec(model=one_layer))
    with pytest.raises(verifi.UsageError, match="--model MODULE:FUNCTION"):
        verifi.load_model(folder)
    assert verifi.predict(folder, test, model=one_layer).metrics["accuracy"] == reported["accuracy"]
    monkeypatch.syspath_prepend(tmp_path)
    code = "from torch.nn import *\nmake = lambda: Sequential(Flatten(), Linear(192, 10))\n"
    code += "open(__file__ + '.ran', 'w').close()"
    (tmp_path / "my_layers.py").write_text(code)
    description = json.loads((folder / "model.json").read_text())
    (folder / "model.json").write_text(json.dumps(description | {"architecture": {"name": "my_layers:make"}}))
    with pytest.raises(verifi.ConfigError, match="No model is named"):
        verifi.load_model(folder)
    assert not (tmp_path / "my_layers.py.ran").exists()
    printed = run(
        folder, test, "--model", f"{tmp_path}/my_layers.py:make", "--out", tmp_path / "out.csv"
    ).stdout
    assert f"{reported['accuracy']:.2%} accuracy" in printed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "Upgrade"),
        ({"shape": [3, -1, 12]}, "no input has the shape"),
        ({"shape": [3, 20_000, 20_000], "architecture": {"name": "mlp"}}, "too small for the architecture"),
        ({"shape": [3, 10**18, 10**18], "architecture": {"name": "mlp"}}, "no input has the shape"),
        ({"classes": ["a", "b"]}, "has the shape"),
        ({"value_range": None}, "damaged"),
        ({"preprocessing": {"grey": "perhaps"}}, "damaged"),
        ({"kind": "video"}, "damaged"),
    ],
)
def test_a_damaged_description_is_refused(images, tmp_path, change, message):
    test, folder, _ = images
    shutil.copy(folder / "model.safetensors", tmp_path)
    with pytest.raises(verifi.UsageError, match=r"lacks model\.json"):
        verifi.load_model(tmp_path)
    (tmp_path / "model.json").write_text(json.dumps(json.loads((folder / "model.json").read_text()) | change))
    with pytest.raises(verifi.UsageError, match=message):
        verifi.predict(tmp_path, test)
