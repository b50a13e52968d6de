"""A server remembers its settings, and says what a restart changes."""

import shutil
import threading

import pytest
import torch

import verifi
from support import TINY, peek, simulate, tiny, warnings_in
from verifi.server.state import ServerState


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    simulate(tiny(), folder)
    return folder


@pytest.fixture
def restart(trained, tmp_path, caplog):
    """Starts and at once stops a server on a federation that has played six rounds."""
    shutil.copytree(trained, tmp_path / "server")
    caplog.set_level("INFO", "verifi")

    def restart(source="demo", **changes):
        caplog.clear()
        stop = threading.Event()
        stop.set()
        settings = {key.replace("__", "."): value for key, value in changes.items()}
        options = {"listen": "127.0.0.1:0", "insecure": True, "stop": stop}
        return verifi.serve(source, tmp_path / "server", settings=settings, **options)

    return restart


@pytest.mark.parametrize("released", [False, True], ids=["its own folder", "a folder that has only a config"])
def test_a_finished_server_stays_finished_without_its_overrides(restart, tmp_path, caplog, released):
    if released:
        with ServerState(tmp_path / "server") as state:
            state.store.drop("given")
    summary = restart()
    assert (summary.finished, summary.planned_rounds, summary.settings["model.width"]) == (True, 6, 24)
    assert any("Remembered" in text and "federation.rounds=6" in text for text in caplog.messages)
    assert not any("This start changes" in text or "unlearning.method" in text for text in caplog.messages)


def test_more_rounds_are_announced_and_remembered(restart, caplog):
    assert restart(federation__rounds=9).planned_rounds == 9
    assert "This start changes federation.rounds from 6 to 9." in caplog.messages
    assert "goes on to round 9, and replaces the model" in warnings_in(caplog)[0]
    assert restart(unlearning__slices=7).planned_rounds == 9
    assert (restart().settings["unlearning.slices"], warnings_in(caplog)) == (7, [])


def test_the_rounds_that_a_case_added_do_not_use_up_the_plan(restart, tmp_path, caplog):
    played = simulate(tiny(), tmp_path / "server", leave={"client-2": 99}).rounds
    assert restart(federation__rounds=5).finished
    assert played > 8 and "adds no training: 6 rounds have been played" in warnings_in(caplog)[0]
    assert not restart(federation__rounds=8).finished


def test_an_edit_of_the_file_counts_and_an_override_outlasts_the_unedited_line(restart, tmp_path):
    file = tmp_path / "federation.yaml"

    def write(rounds):
        file.write_text(
            "".join(f"{key}: {value}\n" for key, value in (TINY | {"federation.rounds": rounds}).items())
        )

    write(30)
    assert restart(file, federation__rounds=6).planned_rounds == 6
    assert restart(file).planned_rounds == 6
    write(40)
    assert restart(file).planned_rounds == 40
    file.write_text(file.read_text() + "unlearning.options.share: 2\n")
    assert restart(file).settings["unlearning.options"] == {"share": 2}
    file.write_text(file.read_text().replace("unlearning.", "# "))
    found = restart(file).settings
    assert (found["unlearning.slices"], found["unlearning.options"], found["federation.rounds"]) == (
        10,
        {},
        40,
    )


def test_settings_with_which_it_could_not_start_are_not_remembered(restart, tmp_path):
    with pytest.raises(verifi.ConfigError, match="resnet"):
        verifi.serve("demo", tmp_path / "new", settings={"model.name": "resnet"}, listen="127.0.0.1:0")
    assert peek(tmp_path / "new", lambda state: state.config()) is None
    with pytest.raises(verifi.ConfigError, match="not that of the federation"):
        other = {"model": torch.nn.Linear(2, 2), "listen": "127.0.0.1:0"}
        verifi.serve("demo", tmp_path / "server", settings={"federation.rounds": 9}, **other)
    assert restart().planned_rounds == 6


def test_another_preset_or_a_fixed_setting_is_still_refused_and_not_remembered(restart, tmp_path):
    for source, changes in (("table", {}), ("demo", {"seed": 1})):
        with pytest.raises(verifi.ConfigError, match="holds a run with"):
            restart(source, **changes)
    assert restart().settings["seed"] == 0
    assert peek(tmp_path / "server", lambda state: state.config().data.source) == "digits"
