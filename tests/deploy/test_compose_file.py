"""What docker-compose.yml promises, as far as that can be read without a Docker engine."""

import os
import re
import runpy
import subprocess
import sys
import zipfile
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
import yaml

from verifi.core.errors import UsageError

ROOT = Path(__file__).parents[2]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
PROMETHEUS = SERVICES.pop("prometheus")
"""The one service that is not VeriFi's image."""
OVERRIDES = yaml.safe_load((ROOT / "docker-compose.gpu.yml").read_text())["services"]
CLIENTS = {name: service for name, service in SERVICES.items() if service["command"][0] == "client"}


def volumes(service):
    """Each named volume by its mount point."""
    return {
        each.split(":")[1]: each.split(":")[0] for each in service["volumes"] if "VERIFI_DATA" not in each
    }


def shares(text):
    ends = [int(end) for end in text.split("-")]
    return list(range(ends[0], ends[-1] + 1))


def test_no_two_running_containers_share_a_volume():
    mounted = [
        each for service in (SERVICES["server"], *CLIENTS.values()) for each in volumes(service).values()
    ]
    assert len(mounted) == len(set(mounted)) == 10


def test_each_of_100_clients_gets_its_invitation_and_no_other():
    invited = dict(group.split("=") for group in SERVICES["invite"]["command"][1:])
    for name, service in CLIENTS.items():
        command = service["command"]
        assert shares(command[command.index("--partition") + 1]) == shares(invited[name])
        assert volumes(service)["/invitations"] == volumes(SERVICES["invite"])[f"/outbox/{name}"]
        assert f"/outbox/{name}" in (ROOT / "Dockerfile").read_text()
    assert sorted(share for name in CLIENTS for share in shares(invited[name])) == list(range(100))


def test_monitoring_is_off_by_default_stays_on_loopback_and_sees_no_secret():
    for service, mounted in (
        (PROMETHEUS, {"./deploy/prometheus.yml", "prometheus"}),
        (SERVICES["tensorboard"], {"events"}),
    ):
        assert service["profiles"] == ["monitoring"]
        assert [port.startswith("127.0.0.1:") for port in service["ports"]] == [True]
        assert set(volumes(service).values()) == mounted
    assert volumes(SERVICES["server"])["/events"] == "events"
    assert len(SERVICES["server"]["ports"]) == 1
    assert re.fullmatch(r"prom/prometheus:v[\d.]+", PROMETHEUS["image"])


@pytest.mark.parametrize(("profiles", "is_on"), [("", False), ("other", False), ("other, monitoring", True)])
def test_the_profile_gives_the_server_both_flags(monkeypatch, profiles, is_on):
    started = []
    monkeypatch.setattr(os, "execvp", lambda _, arguments: started.append(" ".join(arguments)))
    assert SERVICES["server"]["environment"]["VERIFI_PROFILES"] == "${COMPOSE_PROFILES:-}"
    monkeypatch.setenv("VERIFI_PROFILES", profiles)
    container = runpy.run_path(str(ROOT / "deploy" / "container.py"))
    container["server"]()
    [job] = yaml.safe_load((ROOT / "deploy" / "prometheus.yml").read_text())["scrape_configs"]
    [target] = job["static_configs"][0]["targets"]
    assert (f"--metrics {target.replace('server', '0.0.0.0')} --tensorboard /events" in started[0]) == is_on
    with nullcontext() if is_on else pytest.raises(UsageError, match="COMPOSE_PROFILES=monitoring"):
        container["tensorboard"]()


def test_the_gpu_override_covers_every_client_container():
    assert yaml.safe_load((ROOT / "docker-compose.gpu.yml").read_text())["services"].keys() == CLIENTS.keys()


def test_the_image_gets_every_package():
    admitted = {line.removeprefix("!") for line in (ROOT / ".dockerignore").read_text().splitlines()}
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} - {"tests"} <= admitted


@pytest.mark.parametrize(("overrides", "n_images"), [({}, 1), (OVERRIDES, 2)], ids=["cpu", "gpu"])
def test_each_image_is_built_once_before_it_is_needed_and_never_pulled(overrides, n_images):
    services = {name: service | overrides.get(name, {}) for name, service in SERVICES.items()}
    builders = [name for name, service in services.items() if "build" in service]
    assert len(builders) == n_images
    builder_of = {services[name]["image"]: name for name in builders}
    assert len(builder_of) == n_images
    for name, service in services.items():
        assert builder_of[service["image"]] in (name, *service.get("depends_on", ()))
        assert service["pull_policy"] == "never"
        assert service["image"].split("/")[0].endswith(".invalid")


def test_clients_reach_the_server_without_dockers_proxy():
    for service in CLIENTS.values():
        assert "server" in service["environment"]["no_proxy"].split(",")


@pytest.mark.parametrize(
    ("count", "visible", "expected"),
    [(0, None, [None] * 4), (1, None, "0000"), (2, None, "0101"), (4, None, "0123"), (2, "5,3", "5353")],
)
def test_client_containers_are_spread_over_the_gpus(monkeypatch, count, visible, expected):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
    started_with = []
    monkeypatch.setattr(os, "execvp", lambda *_: started_with.append(os.environ.get("CUDA_VISIBLE_DEVICES")))
    for name in sorted(CLIENTS):
        inherited = {"CUDA_VISIBLE_DEVICES": visible} if visible else {}
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", inherited | OVERRIDES[name].get("environment", {}))
            runpy.run_path(str(ROOT / "deploy" / "container.py"))["client"]()
    assert [gpus and gpus.split(",")[0] for gpus in started_with] == list(expected)


def publish(index, name, version, *requirements):
    """An empty wheel, in a folder that pip can read as an index."""
    wheel, info = f"{name}-{version}-py3-none-any.whl", f"{name}-{version}.dist-info"
    (index / name).mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(index / name / wheel, "w") as archive:
        needs = "".join(f"Requires-Dist: {each}\n" for each in requirements)
        archive.writestr(
            f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{needs}"
        )
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        archive.writestr(f"{info}/RECORD", "")
    with (index / name / "index.html").open("a") as page:
        page.write(f'<a href="{wheel}">{wheel}</a>')


def test_pytorchs_index_is_asked_for_no_pins_but_pytorchs(tmp_path):
    constraints = (ROOT / "constraints.txt").read_text()
    (tmp_path / "constraints.txt").write_text(constraints)
    pins = re.findall(r"^(torch\w*)==(.*)", constraints, re.MULTILINE)
    others = ("numpy", "pillow", "filelock", "jinja2")
    for name in others:
        publish(tmp_path / "index", name, "1.0")
    for name, version in pins:
        publish(tmp_path / "index", name, f"{version}+cpu", *others)
        publish(tmp_path / "index", name, "99.0+cpu", *others)

    [step] = re.findall(
        r"^RUN (.*TORCH_INDEX.*)", (ROOT / "Dockerfile").read_text().replace("\\\n", ""), re.M
    )
    step = step.replace("python -m venv /opt/verifi", "true").replace("/tmp/", "./")
    environment = {
        "PATH": os.environ["PATH"],
        "PYTHON": sys.executable,
        "TORCH_INDEX": (tmp_path / "index").as_uri(),
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
        "PIP_NO_CACHE_DIR": "1",
        "PIP_TARGET": "installed",
    }
    command = step.replace("pip install", '"$PYTHON" -m pip install')
    subprocess.run(["sh", "-c", command], cwd=tmp_path, env=environment, check=True)
    for name, version in pins:
        assert (tmp_path / "installed" / f"{name}-{version}+cpu.dist-info").exists()
