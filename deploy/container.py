"""What each container of docker-compose.yml runs. Compose cannot leave out an option by itself."""

import os
import shlex
import sys
from datetime import timedelta
from pathlib import Path

from verifi.core.errors import UsageError, VerifiError
from verifi.core.record import partition_name
from verifi.storage.own_files import require_own_folder
from verifi.transport.address import Address
from verifi.transport.authority import Authority
from verifi.transport.health import check_health

STATE = Path("/state")
EVENTS = "/events"
HAS_DATA = bool(os.environ.get("VERIFI_DATA"))
IS_MONITORED = not {"monitoring", "*"}.isdisjoint(
    map(str.strip, os.environ.get("VERIFI_PROFILES", "").split(","))
)


def server() -> None:
    preset = os.environ.get("VERIFI_PRESET", "demo")
    settings = ["federation.clients=100"]
    # Shared among 100 clients and not 20, the demo's digits need more rounds.
    settings += ["federation.rounds=150"] if preset == "demo" else []
    settings += ["data.path=/data"] if HAS_DATA else []
    try:
        settings += shlex.split(os.environ.get("VERIFI_SET", ""))
    except ValueError as error:
        raise UsageError("VERIFI_SET has an unclosed quote.", "Close it.") from error
    options = [word for setting in settings for word in ("--set", setting)]
    # Compose does not publish this port: only its own network reaches it.
    options += ["--metrics", "0.0.0.0:9401", "--tensorboard", EVENTS] if IS_MONITORED else []
    _become("server", preset, "--listen", "0.0.0.0:9400", *options)


def client(*options: str) -> None:
    if number := os.environ.get("VERIFI_GPU"):
        _put_gpu_first(number)
    _become("client", *options, *(["--data", "/data"] if HAS_DATA else []))


def invite(*groups: str) -> None:
    """Each group is CONTAINER=FIRST-LAST. Nobody is invited twice: that would let a leaver back in."""
    authority = _authority()
    for group in groups:
        container, _, shares = group.partition("=")
        first, last = map(int, shares.split("-"))
        paths = [Path("/outbox", container, f"{partition_name(i)}.json") for i in range(first, last + 1)]
        missing = [path for path in paths if not path.exists()]
        for path in missing:
            authority.invite(path.stem, Address("server"), timedelta(days=30)).write(path)
        print(f"{container}: {len(missing)} of {len(paths)} invitations are new.")


def health() -> None:
    sys.exit(0 if check_health(Address("127.0.0.1"), _authority()) else 1)


def tensorboard() -> None:
    if not IS_MONITORED:
        raise UsageError(
            "The server writes no metrics or events, since --profile does not reach its container.",
            "Start with COMPOSE_PROFILES=monitoring in the environment or in .env instead.",
        )
    os.execvp("tensorboard", ["tensorboard", "--logdir", EVENTS, "--host", "0.0.0.0", "--port", "6006"])


def _authority() -> Authority:
    """These commands may come before the server, and then make its folder."""
    if require_own_folder(STATE, "server"):
        print(f"Making a new federation in {STATE}, with its own certificate authority.")
    return Authority(STATE / "tls")


def _put_gpu_first(number: str) -> None:
    """`--device auto` takes the first GPU. A named device would stay in the client's folder."""
    if not number.isdecimal():
        raise UsageError(f"VERIFI_GPU is {number!r}.", "Give a whole number, counting from 0.")
    # Imported late, as the health check also runs this file.
    import torch

    if count := torch.cuda.device_count():
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        gpus = visible.split(",")[:count] if visible else [str(index) for index in range(count)]
        first = int(number) % count
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(gpus[first:] + gpus[:first])


def _become(*arguments: str) -> None:
    os.execvp("verifi", ["verifi", *arguments, "--state", str(STATE)])


if __name__ == "__main__":
    try:
        commands = {each.__name__: each for each in (server, client, invite, health, tensorboard)}
        commands[sys.argv[1]](*sys.argv[2:])
    except VerifiError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
