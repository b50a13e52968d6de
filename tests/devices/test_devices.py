"""Choosing a device, and running on one that is not the CPU."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from support import PATIENCE, ROOT, simulate, tiny, tiny_flags, verifi, warnings_in
from verifi import UsageError
from verifi.client.state import ClientState
from verifi.core.messages import Poll
from verifi.learning import devices
from verifi.learning.learner import Learner
from verifi.server.state import ServerState

HAS_GPU = torch.cuda.is_available() or torch.backends.mps.is_available()
without_a_gpu = pytest.mark.skipif(HAS_GPU, reason="a real GPU would be usable")


@pytest.mark.parametrize(
    ("file", "kind"),
    [
        ("on_a_gpu.py", "simulated"),
        ("on_the_simulated_gpu.py", "simulated"),
        pytest.param("on_a_gpu.py", "real", marks=pytest.mark.skipif(not HAS_GPU, reason="no GPU")),
    ],
)
def test_the_product_on_an_accelerator(file, kind, tmp_path):
    tests = Path(__file__).with_name(file)
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", f"--basetemp={tmp_path}", tests],
        cwd=ROOT,
        env=os.environ | {"VERIFI_TEST_DEVICE": kind},
        capture_output=True,
        text=True,
        timeout=2 * PATIENCE,
    )
    assert result.returncode == 0 and "skipped" not in result.stdout, result.stdout + result.stderr


@pytest.fixture
def cards(monkeypatch):
    """PyTorch counts this many cards, and finds out only on use that it cannot drive them."""

    def count(number, usable=()):
        monkeypatch.setattr(torch.cuda, "device_count", lambda: number)
        if usable:
            monkeypatch.setattr(devices, "_fault_of", lambda name: None if name in usable else "old driver")
        devices._first_usable.cache_clear()

    yield count
    devices._first_usable.cache_clear()


@without_a_gpu
def test_auto_falls_back_once_and_says_why_and_a_named_card_is_an_error(cards, caplog):
    cards(1)
    assert devices.pick_device("auto").type == devices.pick_device().type == "cpu"
    [warning] = warnings_in(caplog)
    assert "cannot use cuda:0 (" in warning and "runs on the CPU" in warning
    with pytest.raises(UsageError, match=r"cannot use cuda:0 \(.*--device cpu"):
        devices.pick_device("cuda")


@without_a_gpu
def test_an_apple_gpu_is_tried_too(cards, monkeypatch, caplog):
    cards(0)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert devices.pick_device("auto").type == "cpu"
    assert "cannot use mps" in warnings_in(caplog)[0]


def test_workers_take_the_usable_gpus_in_turn(cards):
    cards(3, usable=("cuda:1", "cuda:2"))
    picked = [devices.pick_device("auto", worker).index for worker in range(6)]
    assert picked == [1, 1, 2, 1, 1, 2]
    assert devices.pick_device("cuda:2", 1).index == 2


@without_a_gpu
def test_the_demo_runs_on_the_cpu_beside_a_card_that_cannot_be_used_and_says_why(tmp_path, blank_reports):
    usual = (ROOT / "tests" / "startup" / "sitecustomize.py").read_text()
    (tmp_path / "sitecustomize.py").write_text(
        f"{usual}\n"
        "import sys\n"
        "if {'server', 'client'} & set(sys.orig_argv):\n"
        "    import torch\n"
        "    torch.cuda.device_count = lambda: 1\n"
    )
    flags = tiny_flags(federation__clients=2, federation__per_round=2)
    result = verifi(
        "demo",
        "--out",
        tmp_path / "run",
        *flags,
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), os.environ["PYTHONPATH"]])},
    )
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("Warning: PyTorch cannot use cuda:0 (") == 1
    assert "runs on the CPU" in result.stderr and "client-1: " in result.stdout


def test_the_server_takes_a_notice_while_it_evaluates(tmp_path, monkeypatch):
    monkeypatch.setattr("verifi.server.evaluation._LISTEN_SECONDS", 0)
    score, taken = Learner.score, []

    def with_a_notice_waiting(learner, samples):
        if hasattr(learner.between_batches, "__self__") and not taken:
            dispatcher = learner.between_batches.__self__._dispatcher
            with ClientState(tmp_path / "clients" / "client-2") as client:
                client.wants_to_leave.put(True)
            dispatcher.post(2, Poll(round=1, finished=False), None, lambda *_: None, "client-2")
            dispatcher.grid.wait(0)
            result = score(learner, samples)
            with ServerState(tmp_path) as state:
                taken.append([case.name for case in state.cases()])
            return result
        return score(learner, samples)

    monkeypatch.setattr(Learner, "score", with_a_notice_waiting)
    simulate(tiny(federation__rounds=1), tmp_path)
    assert taken == [["client-2"]]
