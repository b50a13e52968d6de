"""What docker-compose.yml promises, as far as that can be read without a Docker engine."""

from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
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
    assert len(mounted) == len(set(mounted)) == 9


def test_each_of_100_clients_gets_its_invitation_and_no_other():
    invited = dict(group.split("=") for group in SERVICES["invite"]["command"][1:])
    for name, service in CLIENTS.items():
        command = service["command"]
        assert shares(command[command.index("--partition") + 1]) == shares(invited[name])
        assert volumes(service)["/invitations"] == volumes(SERVICES["invite"])[f"/outbox/{name}"]
        assert f"/outbox/{name}" in (ROOT / "Dockerfile").read_text()
    assert sorted(share for name in CLIENTS for share in shares(invited[name])) == list(range(100))


def test_the_gpu_override_covers_every_client_container():
    assert yaml.safe_load((ROOT / "docker-compose.gpu.yml").read_text())["services"].keys() == CLIENTS.keys()


def test_the_image_gets_every_package():
    admitted = {line.removeprefix("!") for line in (ROOT / ".dockerignore").read_text().splitlines()}
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} - {"tests"} <= admitted
