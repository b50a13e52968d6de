"""`--task` over gRPC, in processes that cannot import PyTorch."""

import json
import os

import pytest

from support import ROOT, SHORT_CASE, Running, address_of, peek, until, verifi

TASKS = ROOT / "tests" / "numpy_tasks.py"


@pytest.fixture
def start(tmp_path, monkeypatch, blank_reports):
    (tmp_path / "torch.py").write_text("raise SystemExit('PyTorch was imported')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    started = []

    def start(name, *arguments, **options):
        started.append(Running(tmp_path / f"{name}.log", *arguments, "--state", tmp_path / name, **options))
        return started[-1]

    yield start
    for each in started:
        each.kill()


def test_members_train_a_stranger_is_refused_and_a_restart_remembers_the_task(
    tmp_path, start, seeded_secrets
):
    settings = [f"--set={key}={value}" for key, value in (SHORT_CASE | {"federation.rounds": 8}).items()]
    serving = "server", "custom", "--insecure"
    server = start("server", *serving, "--listen=127.0.0.1:0", f"--task={TASKS}:Network", *settings)
    address = address_of(tmp_path / "server")
    joining = "client", "--server", address, "--insecure"
    stranger = start("eve", *joining, "--name=eve", f"--task={TASKS}:another_base", may_fail=True)
    others = start("others", *joining, "--partition=0-1", "--workers=2", f"--task={TASKS}:Network")
    leaver = start("leaver", *joining, "--partition=2", f"--task={TASKS}:Network")
    assert stranger.wait() == 1
    for log in (stranger.output(), server.output()):
        assert "The task of eve is not the federation's: its base" in log
    until(lambda: peek(tmp_path / "server", lambda state: state.position().latest) == 8)
    leaver.kill()
    server.kill()
    server = start("server", *serving, "--listen", address, "--exit-when-done")
    assert verifi("client", "--state", tmp_path / "leaver", "--leave").returncode == 0
    assert (server.wait(), others.wait()) == (0, 0)
    summary = json.loads((tmp_path / "server" / "summary.json").read_text())
    [verdict] = summary["leavers"]
    assert verdict["verdict"] == "erased"
    assert (verdict["proof"]["status"], summary["metrics"].keys()) == ("verified", {"loss", "mae"})
    assert verdict["metrics"]["held-out"]["mae"]["after"] > 0


def test_simulate_names_the_line_that_failed_and_then_goes_on(tmp_path, start):
    arguments = "simulate", "custom", "--out", tmp_path / "run", "--set=federation.rounds=3"
    (tmp_path / "mine.py").write_text(
        TASKS.read_text().replace("return 60\n", "return 60 // (round_number < 2)\n")
    )
    failed = verifi(*arguments, "--task=mine:Network", cwd=tmp_path)
    assert failed.returncode == 2
    assert "Network.train raised ZeroDivisionError" in failed.stderr
    assert "mine.py, line 36: return 60 // (round_number < 2)" in failed.stderr
    assert "3 rounds, loss " in verifi(*arguments, f"--task={TASKS}:Network").stdout
