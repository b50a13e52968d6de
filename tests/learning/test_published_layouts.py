"""The four sets of 224 pixels cannot be shipped, so digits stand in for them in each set's own layout."""

import math
import os

import pytest
from PIL import Image

from verifi.lab.simulation import Cast, run_simulation
from verifi.learning.data import load_corpus
from verifi.learning.survey import survey
from verifi.protocol.config_parser import build_config, parse_overrides
from verifi.protocol.seeds import draw_cohort
from verifi.server.options import ServerOptions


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
    corpus = load_corpus(data, 0)
    assert corpus.schema.shape == (3, 224, 224)
    assert corpus.train.labels.bincount().tolist() == [train] * classes
    assert corpus.test.labels.bincount().tolist() == [test] * classes
    assert corpus.skipped == ()
    assert load_corpus(data, 0, corpus.schema).test.labels.equal(corpus.test.labels)


@pytest.mark.parametrize("preset", [*STAND_INS, "cifar10"])
def test_class_folders_serve_in_place_of_a_published_layout(tmp_path, digits, preset):
    for part in ("train", "test"):
        for digit in (0, 1):
            save(tmp_path / f"{part}/kind {digit}/a.png", digits[digit][len(part)])
    found = survey(configured(preset, tmp_path).data)
    assert (found.classes, found.test_samples) == ({"kind 0": 2, "kind 1": 2}, 2)


# Two clients with two images each, and one round for each stage. Testing a tracer on millions of weights
# would take most of the time, and other tests cover it.
SHORTEST_CASE = {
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
    (leaver,) = draw_cohort(config.seed, 1, ["client-0", "client-1"], 1)
    cast = Cast(leave={leaver: 2}, marker="none", tracer=False, device="cpu")
    summary = run_simulation(config, tmp_path / "out", cast, ServerOptions(writes_report=False), workers=1)
    (case,) = summary.cases
    assert (case.method, case.contributed_rounds) == ("unwind", (1,))
    assert case.unlearned_at < case.closed_at
    assert [each.verdict for each in summary.leavers] == ["inconclusive"]
    assert math.isfinite(summary.loss)
