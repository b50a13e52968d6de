"""Expected errors give their cause, their exit status and no traceback."""

import gzip
import os
import socket
import subprocess
import sys

import pytest

from support import few, simulate, tiny, tiny_flags, verifi
from verifi.cli.display import harmless
from verifi.cli.main import app, main
from verifi.storage.folder import lock_folder


@pytest.fixture
def fails(monkeypatch, capsys, tmp_path):
    """Runs the real entry point in this process, which spares each case PyTorch's start."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def fails(line, status, cause):
        monkeypatch.setattr(sys, "argv", ["verifi", *line.split()])
        with pytest.raises(SystemExit) as ending:
            main()
        output = capsys.readouterr()
        assert (ending.value.code, output.out) == (status, "")
        *_, message, fix = output.err.strip().splitlines()
        assert message.startswith("Error: ")
        assert cause in f"{message} {fix}"

    return fails


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("simulate mnsit --out o", "Did you mean mnist"),
        ("simulate demo --out o --set federation.round=3", "Did you mean federation.rounds"),
        ("simulate demo --out o --set unlearning.method=unwnd", "Did you mean unwind"),
        ("simulate demo --out o --set federation.aggregation=mean", "No aggregation rule"),
        ("simulate demo --out o --set model.name=lenet", "Did you mean lenet5"),
        ("simulate demo --out o --marker xx", "No marker is named"),
        ("simulate demo --out o --misbehave halve", "Did you mean half"),
        ("simulate demo --out o --leave client-3", "NAME@ROUND"),
        ("simulate demo --out o --leave client-20@3", "client-0 to client-19"),
        ("simulate demo --out o --device cuda:63", "There is no cuda:63"),
        ("simulate mnist --out o --set data.path=nowhere", "nowhere"),
        ("server mnist --state s --insecure --listen 127.0.0.1:0 --set data.path=.", "train-images"),
        ("server demo --state s --listen 127.0.0.1:99999", "99999"),
        ("client --state c", "holds no client yet"),
        ("client --state c --server 127.0.0.1:1 --name a", "takes an invitation"),
        ("client --state c --server 127.0.0.1:1 --insecure", "has no name"),
        ("client --state c --server 127.0.0.1:1 --insecure --name ../a", "cannot be a client's name"),
        ("client --state c --server 127.0.0.1:1 --insecure --partition 3-1", "neither a number nor a range"),
        ("client --state c --server 127.0.0.1:1 --insecure --name a --data nowhere", "nothing at nowhere"),
        ("client --state c --leave --leave-at 3", "contradict"),
        ("client --state c --invite missing.json", "missing.json"),
        ("invite a/b --state s --out i.json", "cannot be a client's name"),
        ("forget a --state s", "holds no server state"),
        ("status .", "holds no server's or client's state"),
        ("check --state c --model m", "holds no client state"),
        ("receipt missing.json", "Cannot read missing.json"),
    ],
)
def test_wrong_usage(fails, line, cause):
    fails(line, 2, cause)


def test_damaged_data(fails, tmp_path):
    (tmp_path / "train-images-idx3-ubyte.gz").write_bytes(gzip.compress(bytes(100))[:-12])
    fails("simulate mnist --out o --set data.path=.", 2, "train-images-idx3-ubyte.gz")


def test_a_port_in_use_and_an_unreachable_server(fails):
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{holder.getsockname()[1]}"
        fails(f"client --state c --server {address} --insecure --partition 0 --patience 0.5", 1, address)
        holder.listen()
        fails(f"server demo --state s --insecure --listen {address}", 1, "in use")


def test_a_second_process_on_the_same_folder(fails, tmp_path):
    with lock_folder(tmp_path / "s"):
        fails("server demo --state s --insecure --listen 127.0.0.1:0", 1, "Another process is using s")
        fails("client --state s --server 127.0.0.1:1 --insecure --name a", 1, "Another process is using s")


WITH_LITTLE_ROOM = """
import resource
from verifi.cli.main import main

resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))
main()
"""


def test_a_full_disk_loses_nothing(tmp_path):
    """A limit on file size makes writes fail as a full disk does, without the rights to mount one."""
    # The database stays below the limit, and a model's file does not.
    wide = tiny(model__width=96)
    simulate(tiny(model__width=96, federation__rounds=3), tmp_path / "run")
    full = verifi(
        *("simulate", "demo", "--out", tmp_path / "run", "--workers", "1", *tiny_flags(model__width=96)),
        program=WITH_LITTLE_ROOM,
    )
    assert full.returncode == 1
    assert "is full" in full.stderr
    assert simulate(wide, tmp_path / "run").model_sha256 == simulate(wide, tmp_path / "calm").model_sha256


def test_other_peoples_text_cannot_steer_the_terminal():
    assert harmless("Zoë\x1b[2J\r\u202e\n") == "Zoë\\x1b[2J\\r\\u202e\n"


def test_every_command_shows_an_example():
    for command in app.registered_commands:
        assert f"Example: verifi {command.callback.__name__}" in command.callback.__doc__


def test_quick_commands_do_not_import_pytorch(tmp_path):
    simulate(few(), tmp_path, leave={"client-2": 6})
    leaver = tmp_path / "clients" / "client-2"
    for arguments in (
        ["--help"],
        ["status", tmp_path],
        ["status", leaver],
        ["receipt", leaver / "receipt.json"],
    ):
        command = [sys.executable, "-P", "-X", "importtime", "-m", "verifi.cli.main", *arguments]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        assert result.returncode == 0, result.stderr[-500:]
        imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
        assert "typer" in imported
        assert not imported & {"torch", "flwr", "matplotlib"}


def test_a_terminal_without_unicode_still_shows_every_name(tmp_path):
    (tmp_path / "rows.csv").write_text("age,kind\n1,é\n2,b\n3,é\n", encoding="utf-8")
    result = verifi("data", tmp_path / "rows.csv", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (result.returncode, "\\xe9" in result.stdout) == (0, True)
