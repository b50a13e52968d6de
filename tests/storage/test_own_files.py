"""No command writes over a file that is not its own, or makes a state folder among other files."""

import logging
import os
import threading
from pathlib import Path

import pytest
from flwr.app import Context, Message, RecordDict
from flwr.serverapp.strategy import FedAvg
from typer.testing import CliRunner

import verifi
from support import simulate, tiny, tiny_flags
from verifi.cli.main import app
from verifi.client import flower_app, host
from verifi.flower import Unlearning, setup
from verifi.transport.wire import allow_messages

TABLE = "name,kind,diagnosis\nbob,patient,benign\n"
SHORT = tiny_flags(federation__rounds=1, federation__clients=2, federation__per_round=2)
ADDRESS = "--address", "127.0.0.1:9400"
JOIN = "--server", "127.0.0.1:9400", "--insecure"


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def put(name, text=TABLE):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)
    return Path(name)


def said(caplog):
    return [text for text in caplog.messages if text.startswith(("Made ", "Making "))]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch, blank_reports, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO, "verifi")
    # Everything here is over before a client connects.
    monkeypatch.setattr(host, "host_clients", lambda *_, **__: None)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    for module in (setup, flower_app):
        monkeypatch.setattr(module, "log_to_flower", lambda **_: None)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    simulate(tiny(federation__rounds=3), folder, leave={"client-1": 3}, marker="none")
    return folder


@pytest.fixture(params=["register.csv", "page.html", "alice.json"])
def export(request, run):
    """The arguments of a command, which end in the file that it writes."""
    arguments = {
        "register.csv": ("status", run, "--csv"),
        "page.html": ("receipt", run / "clients/client-1/receipt.json", "--certificate"),
        "alice.json": ("invite", "alice", "--state", run, *ADDRESS, "--out"),
    }
    return *arguments[request.param], Path(request.param)


def test_an_export_replaces_an_empty_file_and_its_own(export):
    file = put(export[-1], "")
    command(*export)
    put(file, file.read_text() + "stale")
    command(*export)
    assert file.read_text() and not file.read_text().endswith("stale")


@pytest.mark.parametrize(
    "other", [TABLE, '"source","prediction"\n', "<!DOCTYPE html><title>Ours</title>", "{}"]
)
def test_an_export_replaces_nothing_else(export, other):
    file = put(export[-1], other)
    with pytest.raises(verifi.UsageError, match="would replace a file"):
        command(*export)
    assert file.read_text() == other


@pytest.mark.skipif(os.name != "posix", reason="needs links and pipes")
@pytest.mark.parametrize("make", [lambda path: path.symlink_to("absent"), lambda path: os.mkfifo(path)])
def test_an_export_replaces_no_link_or_pipe(export, make):
    make(file := export[-1])
    with pytest.raises(verifi.UsageError):
        command(*export)
    assert list(contents(".")) == [file] and not file.is_file()


@pytest.mark.parametrize("name", ["server.db", "summary.json", "tls/authority.sqlite"])
def test_an_invitation_replaces_no_state(run, name):
    verifi.invite("bob", run, "bob.json")
    before = contents(run)
    with pytest.raises(verifi.UsageError):
        verifi.invite("alice", run, run / name)
    assert contents(run) == before


@pytest.mark.parametrize(
    ("names", "out"),
    [(["alice", "bob"], "out"), ("alice", "server/server.db"), ("alice", "server/tls/authority.sqlite")],
)
def test_a_refused_invitation_makes_nothing(names, out):
    put("out/bob.json")
    with pytest.raises(verifi.UsageError):
        verifi.invite(names, "server", out)
    assert set(contents(".")) == {Path("out"), Path("out/bob.json")}


# The slow ones lack their data or device, and so end at once even if the folder is accepted.
MAKERS = {
    "invite": ("invite", "alice", "--out", "alice.json", *ADDRESS, "--state"),
    "server": ("server", "demo", *SHORT, "--set", "data.path=absent", "--listen", "127.0.0.1:0", "--state"),
    "client": ("client", *JOIN, "--name", "alice", "--state"),
    "range": ("client", *JOIN, "--partition", "0-2", "--state"),
    "simulate": ("simulate", "demo", *SHORT, "--workers", "1", "--out"),
    "demo": ("demo", "--device", "none", "--out"),
    "study": ("study", "necessity", "--device", "none", "--out"),
    "cache": ("study", "necessity", "--device", "none", "--out", "study", "--cache"),
}


@pytest.mark.parametrize("maker", MAKERS)
@pytest.mark.parametrize("name", ["report.html", "study.json", "clients/client-0/bills.csv"])
def test_no_folder_is_made_among_other_files(maker, name):
    put(Path("mine", name))
    before = contents(".")
    with pytest.raises(verifi.UsageError, match="mine holds other files, such as"):
        command(*MAKERS[maker], "mine")
    assert contents(".") == before


def test_the_demo_keeps_a_log_that_is_not_its_own():
    log = put("mine/logs/server.log")
    with pytest.raises(verifi.UsageError, match="would replace a file"):
        command(*MAKERS["demo"], "mine")
    assert log.read_text() == TABLE


def test_a_clients_folder_gets_no_authority(run):
    with pytest.raises(verifi.UsageError, match="another kind of state"):
        verifi.invite("alice", run / "clients/client-0", "alice.json")
    assert not (run / "clients/client-0/tls").exists()


def greet(state):
    allow_messages()
    context = Context(1, 1, {"state": str(Path(state).absolute()), "name": "alice"}, RecordDict(), {})
    return flower_app.app(Message(RecordDict(), 1, "query"), context)


def test_nor_does_flower_make_one_among_other_files(caplog):
    file = put("mine/model.json")
    with pytest.raises(verifi.UsageError, match="holds other files"):
        Unlearning(FedAvg(), state="mine")
    assert "holds other files" in greet("mine").error.reason
    assert list(contents("mine")) == [file]
    for state in ("nodes/0", "nodes/0", "nodes/1"):
        greet(state)
    assert said(caplog) == [f"Made a state folder for a new node: {Path('nodes/0').absolute()}"]


@pytest.mark.parametrize("maker", ["invite", "client", "range", "simulate"])
def test_making_one_is_said_once_and_it_then_opens_whatever_lies_in_it(maker, caplog):
    for name in (".DS_Store", "lost+found/#12", ".cache/verifi/decoded", ".lock", ".0a.partial"):
        put(Path("volume", name))
    assert "Made " in command(*MAKERS[maker], "volume").stderr
    put("volume/notes.txt")
    assert command(*MAKERS[maker], "volume").exit_code == 0
    [line] = said(caplog)
    assert "volume" in line and ("new federation" in line) == (maker == "invite")


@pytest.mark.parametrize("invites", [False, True])
def test_a_server_starts_beside_its_own_invitations_and_events(invites):
    if invites:
        verifi.invite(["alice", "bob"], "server", "server/invitations")
    (stop := threading.Event()).set()
    verifi.serve(tiny(), "server", listen="127.0.0.1:0", tensorboard="server/events", stop=stop)
    assert Path("server/server.db").exists()
