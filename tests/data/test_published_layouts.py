"""The four sets of 224 pixels cannot be shipped, so digits stand in for them in each set's own layout."""

import itertools
import math
import os
import re
import tarfile

import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

from support import simulate, warnings_in
from verifi.configuration.loading import build_config, parse_overrides
from verifi.core.errors import DataError
from verifi.core.seeds import sample_cohort
from verifi.data import load_splits
from verifi.data.survey import guess_preset, survey
from verifi.lab.simulation import Scenario, SimulationOptions, run_simulation


def save(path, pixels):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).resize((60, 45)).save(path)


def isic(root, digits):
    diagnoses = ["MEL", "NV", "BCC", "AK", "BKL", "DF", "VASC", "SCC", "UNK"]
    lines = [",".join(["image", *diagnoses])]
    for number in range(30):
        name, label = f"ISIC_{number:07}", number % 6
        save(root / f"ISIC_2019_Training_Input/{name}.jpg", digits[label][number])
        lines.append(",".join([name, *("1.0" if at == label else "0.0" for at in range(9))]))
    (root / "ISIC_2019_Training_GroundTruth.csv").write_text("\n".join(lines))


def covid(root, digits):
    for part, count in (("train", 6), ("test", 3)):
        lines = []
        for number in range(count):
            save(root / part / f"{part}({number}).png", digits[number % 3][number + count])
            patient, label = [("7", "normal"), ("a-1", "pneumonia"), ("COVID 12", "COVID-19")][number % 3]
            lines.append(f"{patient} {part}({number}).png {label} {'sirm' if ' ' in patient else 'rsna'}")
        (root / f"{part}_COVIDx8A.txt").write_text("\n".join(lines))
        (root / f"{part}_COVIDx8B.txt").write_text(f"7 {part}(0).png negative rsna")


def imagenet(root, digits):
    images, lines = root / "ILSVRC/Data/CLS-LOC", ["ImageId,PredictionString"]
    for number in range(12):
        synset, name = f"n{number:08}", f"ILSVRC2012_val_{number:08}"
        for take in range(2):
            save(images / f"train/{synset}/{synset}_{take}.JPEG", digits[number % 10][number + take])
        save(images / f"val/{name}.JPEG", digits[number % 10][number + 2])
        lines.append(f"{name},{synset} 1 2 30 40 ")
    save(images / "test/ILSVRC2012_test_00000001.JPEG", digits[0][9])
    (root / "LOC_val_solution.csv").write_text("\n".join(lines))


def vggface(root, digits):
    for number in range(24):
        for take in range(3):
            part = "train" if number > 1 else "test"
            save(root / f"{part}/n{number:06}/{take:04}_01.jpg", digits[number % 10][number + take])


STAND_INS = {"isic": isic, "covid": covid, "imagenet-mini": imagenet, "vggface-mini": vggface}


def configured(preset, root, settings=None):
    return build_config(parse_overrides({"preset": preset, "data.path": str(root)} | (settings or {})))


@pytest.mark.parametrize(
    ("preset", "classes", "train", "test"),
    [("isic", 4, 4, 1), ("covid", 3, 2, 1), ("imagenet-mini", 10, 2, 1), ("vggface-mini", 20, 2, 1)],
)
def test_a_published_layout_gives_the_papers_classes(tmp_path, digits, preset, classes, train, test):
    STAND_INS[preset](tmp_path, digits)
    data = configured(preset, tmp_path).data
    corpus = load_splits(data, 0)
    assert corpus.schema.shape == (3, 224, 224)
    assert corpus.train.labels.bincount().tolist() == [train] * classes
    assert corpus.test.labels.bincount().tolist() == [test] * classes
    assert corpus.skipped == ()
    assert load_splits(data, 0, corpus.schema).test.labels.equal(corpus.test.labels)


@pytest.mark.parametrize("preset", [*STAND_INS, "cifar10"])
def test_class_folders_serve_in_place_of_a_published_layout(tmp_path, digits, preset):
    for part in ("train", "test"):
        for digit in (0, 1):
            save(tmp_path / f"{part}/kind {digit}/a.png", digits[digit][len(part)])
    found = survey(configured(preset, tmp_path).data)
    assert (found.classes, found.test_samples) == ({"kind 0": 2, "kind 1": 2}, 2)


def test_the_long_cifar_recipe_trains_a_resnet(tmp_path, digits):
    for part, digit, number in itertools.product(("train", "test"), (0, 1), range(4)):
        save(tmp_path / f"cifar/{part}/{digit}/{number}.png", digits[digit][number])
    brief = {"federation.clients": 1, "federation.per_round": 1, "federation.rounds": 3, "data.image_size": 8}
    # Five epochs on eight images diverge, by an amount that the last bits decide.
    brief |= {"federation.evaluate_every": 1, "training.epochs": 1}
    config = configured("cifar10-long", tmp_path / "cifar", brief)
    summary = simulate(config, tmp_path / "run")
    assert (config.training.augment, config.training.in_round(1).learning_rate) == (
        "crop-flip",
        0.1 * (1 / 11),
    )
    assert [each.step_length > 0 and each.loss < 10 for each in summary.history] == [True] * 3


def small_survey(root, settings=None):
    return survey(configured(guess_preset(str(root)), root, {"data.image_size": 32} | (settings or {})).data)


def imagenet_from_its_publisher(root, digits, train="train", val="val"):
    """The pictures of `imagenet`, as the three archives unpack. The kit numbers the classes backwards."""
    imagenet(root / "kaggle", digits)
    images, kit = root / "kaggle/ILSVRC/Data/CLS-LOC", root / "own/ILSVRC2012_devkit_t12/data"
    kit.mkdir(parents=True)
    (root / "own" / train).mkdir()
    synsets = sorted(folder.name for folder in (images / "train").iterdir())
    for number, synset in enumerate(synsets):
        with tarfile.open(root / "own" / train / f"{synset}.tar", "w") as archive:
            archive.add(images / "train" / synset, arcname="")
        (root / "own" / val).mkdir(exist_ok=True)
        picture = (images / f"val/ILSVRC2012_val_{number:08}.JPEG").read_bytes()
        (root / "own" / val / f"ILSVRC2012_val_{number + 1:08}.JPEG").write_bytes(picture)
    rows = [[(12 - number, synset, "a thing")] for number, synset in reversed(list(enumerate(synsets)))]
    fields = [("ILSVRC2012_ID", object), ("WNID", object), ("words", object)]
    savemat(kit / "meta.mat", {"synsets": np.array(rows, fields)})
    (kit / "ILSVRC2012_validation_ground_truth.txt").write_text("".join(f"{12 - n}\n" for n in range(12)))
    return root / "own"


def unpack(train, synsets):
    for synset in synsets:
        with tarfile.open(train / f"{synset}.tar") as archive:
            archive.extractall(train / synset, filter="data")


@pytest.mark.parametrize(("train", "val"), [("train", "val"), ("ILSVRC2012_img_train", "ILSVRC2012_img_val")])
def test_imagenet_from_its_publisher_is_the_same_set_as_kaggles(tmp_path, digits, train, val):
    root = imagenet_from_its_publisher(tmp_path, digits, train, val)
    with pytest.raises(DataError, match="none is unpacked") as caught:
        small_survey(root)
    unpack(root / train, re.findall(r"n\d{8}", caught.value.fix))
    found = small_survey(root)
    assert (found.samples, found.test_samples, found.skipped) == (30, 10, ())
    assert found == small_survey(tmp_path / "kaggle")


def test_what_imagenet_lacks_is_named(tmp_path, digits):
    root = imagenet_from_its_publisher(tmp_path, digits)
    unpack(root / "train", ["n00000001"])
    [skipped] = small_survey(root, {"data.classes": ["n00000001", "n00000002"]}).skipped
    assert skipped.path.endswith("n00000002.tar")
    kit = root / "ILSVRC2012_devkit_t12"
    (kit / "data/ILSVRC2012_validation_ground_truth.txt").write_text("1\n0\n")
    with pytest.raises(DataError, match="names a class '0'"):
        small_survey(root)
    os.truncate(kit / "data/meta.mat", 200)
    with pytest.raises(DataError, match=r"meta\.mat' is missing or damaged"):
        small_survey(root)
    kit.rename(root / "ILSVRC2012_devkit_t12.tar.gz")
    [skipped] = small_survey(root).skipped
    assert "unpack ILSVRC2012_devkit_t12.tar.gz" in skipped.why


def test_covidx_advice_pairs_the_download_with_its_lists(tmp_path):
    with pytest.raises(DataError, match=r"version 5 .* train_COVIDx9A\.txt and test_COVIDx9A\.txt"):
        survey(configured("covid", tmp_path).data)


def test_covidx_lists_of_another_version_get_a_warning(tmp_path, digits, caplog):
    covid(tmp_path, digits)
    small_survey(tmp_path)
    assert warnings_in(caplog) == []
    (tmp_path / "train/train(1).png").unlink()
    assert small_survey(tmp_path).samples == 8
    [warning] = warnings_in(caplog)
    assert "1 are missing" in warning and "version 5" in warning


def test_covidx_as_kaggle_has_it_is_read_with_a_word_on_its_two_classes(tmp_path, digits, caplog):
    for part in ("train", "test"):
        for digit in (0, 1):
            save(tmp_path / part / f"{digit}.png", digits[digit][len(part)])
        (tmp_path / f"{part}.txt").write_text("5 0.png negative cohen\nA7 1.png positive stonybrook\n")
    found = small_survey(tmp_path)
    assert (found.source, found.classes, found.test_samples) == ("covid", {"negative": 2, "positive": 2}, 2)
    assert "two classes, where the paper has three" in warnings_in(caplog)[0]


# Two clients with two small images each, and one round for each stage. Testing a tracer on millions of
# weights would take most of the time, and other tests cover it.
SHORTEST_CASE = {
    "data.image_size": 64,
    "data.limit": 4,
    "data.test_limit": 1,
    "training.epochs": 1,
    "federation.clients": 2,
    "federation.per_round": 1,
    "federation.rounds": 1,
    "unlearning.enabled_at": 1,
    "unlearning.marking_rounds": 0,
    "unlearning.slices": 1,
    "unlearning.checking_rounds": 1,
    "unlearning.tolerated_drop": 1,
}


@pytest.mark.parametrize("preset", STAND_INS)
def test_each_preset_goes_through_a_whole_case(tmp_path, digits, preset):
    if preset != "isic" and not os.environ.get("VERIFI_SLOW_TESTS"):
        pytest.skip("moves hundreds of megabytes: set VERIFI_SLOW_TESTS=1")
    STAND_INS[preset](tmp_path / "data", digits)
    config = configured(preset, tmp_path / "data", SHORTEST_CASE)
    (leaver,) = sample_cohort(config.seed, 1, ["client-0", "client-1"], 1)
    cast = Scenario(leave={leaver: 2}, marker="none", tracer=False, device="cpu")
    summary = run_simulation(
        config, tmp_path / "out", cast, SimulationOptions(writes_report=False, recovers=False), workers=1
    )
    (case,) = summary.cases
    assert (case.method, case.contributed_rounds) == ("unwind", (1,))
    assert case.unlearned_at < case.closed_at
    assert [(each.verdict, each.doubts) for each in summary.leavers] == [("unproven", ("unweighed",))]
    assert math.isfinite(summary.loss)
