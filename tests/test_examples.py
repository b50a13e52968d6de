"""Every example runs. Those with a pretrained model run small, and download it from Hugging Face."""

import importlib
import itertools
import logging
import runpy
import sys
from functools import partial

import pytest
from flwr.app import Context, RecordDict
from PIL import Image
from sklearn.datasets import load_digits

import verifi
from flower_apps import Nodes
from support import AS_IT_IS, ROOT, Metered, simulate
from verifi.learning.task_spec import TaskSpec

EXAMPLES = ROOT / "examples"
SMALL = [
    "federation.rounds=5",
    "unlearning.slices=1",
    "unlearning.checking_rounds=1",
]

pytestmark = pytest.mark.usefixtures("blank_reports")


@pytest.mark.parametrize("name", ["own_model", "new_marker", "new_method", "sklearn_regression"])
def test_an_example_ends_in_its_verdict(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name])
    monkeypatch.setattr(verifi, "simulate", partial(verifi.simulate, workers=1))
    for registry in (verifi.MARKERS, verifi.METHODS):
        monkeypatch.setattr(registry, "_loaded", dict(registry._loaded))
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    # That method keeps no ledger, and so offers no proof.
    assert f"{'unproven' if name == 'new_method' else 'erased'}; at most" in capsys.readouterr().out


def test_an_own_model_takes_at_most_twenty_lines():
    assert len((EXAMPLES / "own_model.py").read_text().splitlines()) <= 20


def leaves_with(task, folder, trainable_weights):
    try:
        task(None)
    except OSError as error:
        pytest.skip(f"needs the pretrained model: {error}")
    meter, config = Metered.factory(), verifi.load_config("custom", SMALL)
    options = {"spec": TaskSpec(task=task)} | AS_IT_IS
    [verdict] = simulate(config, folder, options=options, interceptor=meter, leave={"client-1": 6}).leavers
    assert (verdict.is_proven, verdict.method) == (True, "unwind"), verdict
    # The witness of a slice gets the total in 64 bits, the model and the sum.
    assert (min(meter.sizes), max(meter.sizes)) == (4 * trainable_weights, 16 * trainable_weights)


def test_lora_moves_only_its_adapters_and_its_head(tmp_path, monkeypatch):
    pytest.importorskip("peft")
    words = {"great": 1, "lovely": 1, "perfect": 1, "awful": 0, "broken": 0, "boring": 0}
    for thing in ("phone", "film", "soup"):
        rows = [
            f"{start} {thing}: {word}\t{words[word]}" for start, word in itertools.product(("My", "A"), words)
        ]
        (tmp_path / f"{thing}.tsv").write_text("\n".join(["review\tpositive", *rows]))
    monkeypatch.setenv("REVIEWS", str(tmp_path))
    task = runpy.run_path(str(EXAMPLES / "lora_text.py"))["Sentiment"]
    leaves_with(task, tmp_path / "run", 12 * 2 * 8 * 384 + 2 * 385)


def test_a_pretrained_resnet_moves_only_its_head(tmp_path, monkeypatch):
    pytest.importorskip("timm")
    images, labels = load_digits(return_X_y=True)
    for index in range(40):
        (folder := tmp_path / "images" / str(labels[index])).mkdir(parents=True, exist_ok=True)
        Image.fromarray((15 * images[index]).astype("uint8").reshape(8, 8)).save(folder / f"{index}.png")
    monkeypatch.setenv("IMAGES", str(tmp_path / "images"))
    leaves_with(runpy.run_path(str(EXAMPLES / "timm_head.py"))["NewHead"], tmp_path / "run", 10 * 513)


def test_a_node_leaves_the_flower_app(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "flower_app")
    monkeypatch.setattr(logging.getLogger("verifi"), "handlers", [logging.NullHandler()])
    nodes = Nodes(tmp_path, num_partitions=3).leave_at(5)
    nodes.app = importlib.import_module("digits.client_app").app
    run = {"num-rounds": 5, "min-nodes": 3, "fraction": 1, "server-state": str(tmp_path / "server")}
    importlib.import_module("digits.server_app").app(nodes, Context(1, 0, {}, RecordDict(), run))
    assert nodes.verdict().proof.status == "verified" and nodes.summary().accuracy > 0.85
