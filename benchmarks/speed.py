"""Seconds a round on the `mnist` preset, for VeriFi and its peers in turn. Run it on an idle machine."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import mean, median
from typing import Any

import numpy as np
import torch
from common import arguments, print_table, remembered
from peers.models import MODELS
from timed_run import CORES, running, seconds_a_round, timed_run

from verifi import load_config
from verifi.data.splits import split
from verifi.learning.task_spec import TaskSpec

PEERS = Path(__file__).resolve().parent / "peers"
OURS = "`verifi simulate`"


def lay_out_work(folder: Path, settings: Sequence[str], model: str) -> None:
    """The peers get the same shares, already standardised."""
    config = load_config("mnist", settings)
    corpus = TaskSpec().splits(config, None)
    shares = split(corpus, config.data, config.seed, config.federation.clients)
    assert corpus.test
    for owner, samples in (*enumerate(share.train for share in shares), ("test", corpus.test)):
        inputs = samples.inputs(torch.arange(len(samples)))
        np.savez(folder / f"{owner}.npz", inputs=inputs.numpy(), labels=samples.labels.numpy())
    (folder / "settings.json").write_text(json.dumps(config.flat() | {"model": model}))


def peer(work: Path, *command: object) -> Any:
    (work / "result.json").unlink(missing_ok=True)
    subprocess.run(list(map(str, command)), env=_environment(work), check=True, stdout=subprocess.DEVNULL)
    return json.loads((work / "result.json").read_text())


def on_ray(work: Path, clients: int) -> Any:
    (work / "config.toml").write_text('[superlink.own]\naddress = "127.0.0.1:8000"\ninsecure = true\n')
    resources = f"num-supernodes={clients} client-resources-num-cpus=1 init-args-num-cpus={CORES}"
    superlink = "flower-superlink", "--insecure", "--simulation"
    with running(*superlink, env=_environment(work), stderr=subprocess.DEVNULL):
        for _ in range(600):
            with socket.socket() as detector:
                if detector.connect_ex(("127.0.0.1", 8000)) == 0:
                    break
            time.sleep(0.1)
        return peer(work, "flwr", "run", PEERS, "own", "--stream", "--federation-config", resources)


def _environment(work: Path) -> dict[str, str]:
    return os.environ | {
        "VERIFI_WORK": str(work),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "FLWR_HOME": str(work),
        "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    }


def spread(values: Sequence[float], digits: int) -> str:
    return f"{median(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--pfl", metavar="PYTHON", help="The interpreter of an environment that has pfl.")
    parser.add_argument("--ray", action="store_true", help="Needs a network namespace with only loopback.")
    parser.add_argument("--overheads", action="store_true", help="Time the tracer and gRPC instead.")
    parser.add_argument("--model", choices=MODELS, default="lenet")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    if given.ray and any(not each.startswith("lo") for _, each in socket.if_nameindex()):
        parser.error("Ray contacts cloud metadata addresses. Run this in a network namespace of its own.")
    settings = ["federation.rounds=25", *given.set]
    with tempfile.TemporaryDirectory() as scratch:
        work, ours = Path(scratch), partial(timed_run, "mnist", settings)
        lay_out_work(work, settings, given.model)
        contenders: dict[str, Callable[[], Any]] = {OURS: partial(ours, f"--model={given.model}")}
        if given.overheads:
            contenders = {
                OURS: ours,
                "the same, with `--no-tracer`": partial(ours, "--no-tracer"),
                "gRPC with TLS, one `client` with `--workers`": partial(ours, "--grpc"),
                "gRPC with TLS, a `client` for each core": partial(ours, "--grpc", "--separate-hosts"),
            }
        else:
            contenders["a plain PyTorch loop"] = partial(peer, work, sys.executable, PEERS / "plain_loop.py")
            if given.model == "lenet":
                contenders["`verifi simulate` with its own `lenet5`"] = ours
        if given.pfl:
            contenders["pfl"] = partial(peer, work, given.pfl, PEERS / "with_pfl.py")
        if given.ray:
            contenders["Flower on Ray"] = partial(
                on_ray, work, load_config("mnist", settings).federation.clients
            )
        results: dict[str, list[Any]] = {name: [] for name in contenders}
        for repeat in range(given.repeats):
            # Each takes every place in the order, since the one before it may have heated the machine.
            order = deque(contenders.items())
            order.rotate(repeat)
            for name, measure in order:
                file = "".join(filter(str.isalnum, name))
                results[name].append(remembered(given.out / f"{file}-{repeat}.json", measure))
    seconds = {name: list(map(seconds_a_round, runs)) for name, runs in results.items()}
    print_table(
        ["", "seconds a round", f"times {OURS}", "accuracy"],
        (
            [
                name,
                spread(seconds[name], 3),
                spread([theirs / own for theirs, own in zip(seconds[name], seconds[OURS], strict=True)], 2),
                f"{mean(run['accuracy'] for run in runs):.1%}",
            ]
            for name, runs in results.items()
        ),
    )


if __name__ == "__main__":
    main()
