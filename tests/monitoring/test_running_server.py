"""`--metrics`, `--tensorboard` and `status` on a server that runs."""

import json
import logging
import re
import shutil
import socket
import subprocess
import time
from contextlib import suppress

import psutil
import pytest
import yaml
from typer.testing import CliRunner

import verifi
from monitoring_tools import curves, get, metrics_address_in, scrape, steps
from numpy_tasks import Line
from support import PATIENCE, ROOT, SHORT_CASE, Running, address_of, until
from verifi.cli.main import app
from verifi.configuration.loading import load_config
from verifi.core.errors import VerifiError
from verifi.learning.task_spec import TaskSpec
from verifi.server.driver import ServerOptions
from verifi.server.serve import run_server
from verifi.server.status import server_status

pytestmark = pytest.mark.usefixtures("blank_reports")

SETTINGS = SHORT_CASE | {"federation.rounds": 4, "unlearning.method": "rt"}
TASK = f"--task={ROOT / 'tests' / 'numpy_tasks.py'}:Line"


class Telling(Line):
    """Is measured by the members, each of which also reports a metric under its own name."""

    def __init__(self, partition):
        super().__init__(partition)
        self.partition = partition

    def evaluate(self):
        if self.partition is not None:
            samples, metrics = super().evaluate()
            return samples, metrics | {"accuracy": 0.5, 'odd "\\ é': 2, f"lossClient_{self.partition}": 1}
        return None


def serve(state, *, stop, insecure, **options):
    config = load_config("custom", SETTINGS)
    options = ServerOptions(spec=TaskSpec(task=Telling), stop=stop, **options)
    return run_server(config, state, "127.0.0.1:0", insecure, options)


def awaiting(state):
    return [each.in_words() for each in server_status(state).awaiting]


def ports_of(process):
    return {each.laddr.port for each in process.net_connections() if each.status == psutil.CONN_LISTEN}


def port_in(address):
    return int(address.rpartition(":")[2])


@pytest.fixture
def start(tmp_path):
    started = []

    def start(*arguments):
        started.append(Running(tmp_path / f"{len(started)}.log", *arguments))
        return started[-1]

    yield start
    for each in started:
        each.kill()


def test_figures_hold_through_waits_a_kill_and_a_replay(tmp_path, start, in_background):
    state, events = tmp_path / "server", tmp_path / "events"
    serving = "server", "custom", "--state", state, "--insecure", "--tensorboard", events
    settings = [f"--set={key}={value}" for key, value in SETTINGS.items()]
    server = start(*serving, TASK, "--listen=127.0.0.1:0", "--metrics=127.0.0.1:0", *settings)
    address, metrics = address_of(state), until(lambda: metrics_address_in(server.output()))
    assert ports_of(psutil.Process(server.process.pid)) == {port_in(address), port_in(metrics)}

    def join(index):
        options = {"server": address, "partition": index, "task": Line, "may_fail": index == 2}
        return in_background(verifi.join, tmp_path / str(index), **options)

    join(0), join(2)
    until(lambda: awaiting(state) == ["For the start of training. Clients that have joined: 2 of 3."])
    until(lambda: scrape(metrics)["connected_members"] == 2)
    assert scrape(metrics)["round"] == 0 and "loss" not in scrape(metrics)

    late = join(1)
    until(lambda: server_status(state).finished and steps(events, "loss") == {".": [1, 2, 3, 4]})
    before = scrape(metrics)
    assert (before["round"], before["members"], before["loss"]) == (4, 3, server_status(state).loss)
    assert min(before["sent_bytes_total"], before["received_bytes_total"]) > 4 * 3 * 5 * 4
    assert awaiting(state) == []

    late.stop()
    server.kill()
    start(*serving, "--listen", address, "--metrics", metrics, "--set=federation.rounds=6")
    until(lambda: awaiting(state) == ["For client-1: round 5."])
    shown = json.loads(CliRunner().invoke(app, ["status", str(state), "--json"]).stdout)
    assert shown["awaiting"] == [{"purpose": "round 5", "names": ["client-1"], "detail": ""}]
    until(lambda: scrape(metrics)["connected_members"] == 2)
    expected = {"round": 4, "planned_rounds": 6, "loss": before["loss"], "awaited_members": 1}
    assert expected.items() <= scrape(metrics).items()

    verifi.forget("client-2", state)
    assert scrape(metrics)["pending_removals"] == 1
    join(1)
    until(lambda: scrape(metrics)["closed_cases_total"] == 1 and server_status(state).finished)
    expected = {".": [1, 2, 3, 4, 5, 6], "replay-1": [1, 2, 3, 4, 5]}
    until(lambda: steps(events) == expected and steps(events, "loss")["."] == expected["."])
    assert curves(events)["."]["loss"][-1] == (6, pytest.approx(server_status(state).loss))
    assert (scrape(metrics)["played_rounds_total"], scrape(metrics)["members"]) == (11, 2)


@pytest.mark.skipif(not shutil.which("promtool"), reason="prometheus and promtool are not on PATH")
def test_prometheus_scrapes_every_documented_metric_and_no_name(tmp_path, in_background, caplog):
    caplog.set_level(logging.INFO, "verifi.server.metrics")
    state = tmp_path / "server"
    in_background(serve, state, metrics="127.0.0.1:0")
    address, metrics = address_of(state), until(lambda: metrics_address_in(caplog.text))
    config = yaml.safe_load((ROOT / "deploy" / "prometheus.yml").read_text())
    config["global"]["scrape_interval"] = "1s"
    config["scrape_configs"][0]["static_configs"] = [{"targets": [metrics]}]
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
    flags = f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/series"
    prometheus = psutil.Popen(["prometheus", *flags, "--web.listen-address=127.0.0.1:0"])

    def series():
        time.sleep(0.2)
        assert prometheus.poll() is None
        # It answers 503 until it is ready.
        with suppress(OSError):
            for port in ports_of(prometheus):
                answer = get(f"http://127.0.0.1:{port}/api/v1/query?query=%7Bjob%3D%22verifi%22%7D")
                return [(each["metric"], each["value"][1]) for each in json.loads(answer)["data"]["result"]]
        return []

    def labels_after_training():
        found = series()
        is_over = any(
            labels["__name__"] == "verifi_measured_round" and value == "4" for labels, value in found
        )
        return is_over and [labels for labels, _ in found]

    try:
        for index in range(3):
            in_background(verifi.join, tmp_path / str(index), server=address, partition=index, task=Telling)
        scraped = until(labels_after_training)
    finally:
        prometheus.kill()
        prometheus.wait()
    assert "lossClient_1" in server_status(state).metrics
    assert [labels["name"] for labels in scraped if "name" in labels] == ['odd "\\ é']
    assert {key for labels in scraped for key in labels} == {"__name__", "job", "instance", "name"}
    documented = re.findall(r"^\| `(verifi_\w+)", (ROOT / "docs" / "monitoring.md").read_text(), re.M)
    assert sorted(documented) == sorted(each["__name__"] for each in scraped if "verifi" in each["__name__"])
    text = get(f"http://{metrics}/metrics").encode()
    linted = subprocess.run(
        ["promtool", "check", "metrics"], input=text, capture_output=True, timeout=PATIENCE
    )
    assert (linted.returncode, linted.stdout + linted.stderr) == (0, b"")


def test_without_the_flags_there_is_one_port_and_the_invited_are_awaited_by_name(tmp_path, start):
    state = tmp_path / "server"
    verifi.invite(["ada", "bo"], state, tmp_path / "invitations", address="127.0.0.1:9400")
    server = start("server", "custom", "--state", state, "--listen=127.0.0.1:0", TASK)
    address = address_of(state)
    until(
        lambda: awaiting(state) == ["For ada, bo: the start of training. Clients that have joined: 0 of 3."]
    )
    assert ports_of(psutil.Process(server.process.pid)) == {port_in(address)}
    assert not list(tmp_path.rglob("*tfevents*"))
    server.kill()
    assert awaiting(state) == []


@pytest.mark.parametrize(
    ("option", "value", "cause"),
    [
        ("metrics", "127.0.0.1:{taken}", "the port is in use. Choose another address with --metrics"),
        ("metrics", "localhost:9400", "is the port for clients"),
        *(
            ("metrics", text, "is not a host with a port")
            for text in ("", "9401", ":9401", "localhost", "::1", "localhost:70000", "http://localhost:1")
        ),
        ("tensorboard", "{folder}/file", "it is a file. Give --tensorboard a folder"),
        ("tensorboard", "{folder}/file/below", "Not a directory"),
    ],
)
def test_a_bad_option_is_named_before_the_servers_folder_is_made(tmp_path, option, value, cause):
    (tmp_path / "file").touch()
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(VerifiError, match=cause):
        options = ServerOptions(**{option: value.format(taken=taken.getsockname()[1], folder=tmp_path)})
        options.stop.set()
        run_server(load_config("custom", {}), tmp_path / "server", "127.0.0.1:9400", True, options)
    assert not (tmp_path / "server").exists()
