"""One federation, in a process of its own: when each round ended, and the server's memory and disk."""

import argparse
import importlib
import json
import logging
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

from peers.models import MODELS

import verifi

CORES = os.cpu_count() or 1


def timed_run(preset: str, settings: Sequence[str], *flags: str, package: Path | None = None) -> Any:
    """`package` is a folder with another `verifi` in it, such as an earlier release's."""
    environment = os.environ | ({"PYTHONPATH": str(package)} if package else {})
    command = [sys.executable, __file__, preset, *flags, *(f"--set={each}" for each in settings)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, env=environment).stdout)


def seconds_a_round(result: dict[str, Any]) -> float:
    """Without the first fifth of the rounds, in which caches fill."""
    ends = result["round_ends"][len(result["round_ends"]) // 5 :]
    return float(ends[-1] - ends[0]) / (len(ends) - 1)


@contextmanager
def running(*command: object, **options: Any) -> Iterator[None]:
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, **options) as process:
        try:
            yield
        finally:
            process.terminate()


class _Stopwatch(logging.Handler):
    def __init__(self, state: Path) -> None:
        super().__init__()
        self._state = state
        self.round_ends: list[float] = []
        self.memory: list[int] = []
        self.disk: list[int] = []

    def emit(self, record: logging.LogRecord) -> None:
        progress = getattr(record, "progress", None)
        if progress and progress.label == "Round":
            self.round_ends.append(time.monotonic())
            self.memory.append(_take_peak_memory())
            self.disk.append(sum(file.stat().st_size for file in os.scandir(self._state / "arrays")))


def _over_grpc(config: verifi.Config, folder: Path, host_count: int, task: str | None) -> verifi.Summary:
    with socket.socket() as finder:
        finder.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{finder.getsockname()[1]}"
    count, invitations = config.federation.clients, folder / "invitations"
    verifi.invite(
        [f"client-{index}" for index in range(count)], folder / "server", invitations, address=address
    )
    with ExitStack() as hosts:
        for first, end in pairwise(count * host // host_count for host in range(host_count + 1)):
            options = [
                "--state",
                folder / "clients",
                "--invite",
                invitations,
                f"--partition={first}-{end - 1}",
                f"--workers={CORES // host_count}",
            ]
            options += ["--data", config.data.path] if config.data.path else []
            if task:
                options += ["--task", task]
                options += ["--name=client-0", f"--leave-at={config.federation.rounds + 1}"] * (not first)
            command = sys.executable, "-P", "-m", "verifi.cli.main", "client", *options
            hosts.enter_context(running(*command, stderr=subprocess.DEVNULL))
        own: dict[str, Any] = {"task": task} if task else {}
        return verifi.serve(config, folder / "server", listen=address, exit_when_done=True, **own)


def _take_peak_memory() -> int:
    """The most that this process has held since the last call."""
    peak = 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    Path("/proc/self/clear_refs").write_text("5")
    return peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("preset")
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--task", help="Over gRPC, with client-0 leaving after the last round.")
    parser.add_argument("--model", choices=MODELS, help="One of the peers', passed as a user's own.")
    for flag in ("--grpc", "--separate-hosts", "--no-tracer"):
        parser.add_argument(flag, action="store_true")
    given, began = parser.parse_args(), time.monotonic()
    logging.getLogger("verifi").setLevel(logging.INFO)
    # Peers are not timed while they evaluate either.
    config = verifi.load_config(given.preset, ["federation.evaluate_every=1000000", *given.set])
    if given.task:
        importlib.import_module(given.task.partition(":")[0])
    after_imports = _take_peak_memory()
    with tempfile.TemporaryDirectory() as scratch:
        state = Path(scratch, "server")
        logging.getLogger("verifi").addHandler(stopwatch := _Stopwatch(state))
        if given.grpc:
            summary = _over_grpc(config, Path(scratch), CORES if given.separate_hosts else 1, given.task)
        else:
            model = MODELS.get(given.model)
            summary = verifi.simulate(config, state, model=model, tracer=not given.no_tracer, workers=CORES)
    result = {
        "round_ends": [end - began for end in stopwatch.round_ends],
        "accuracy": summary.accuracy,
        "updates": sum(each.updates for each in summary.history),
        "memory": stopwatch.memory,
        "peak_memory": max(*stopwatch.memory, _take_peak_memory()),
        "memory_after_imports": after_imports,
        "disk": stopwatch.disk,
        "seconds": time.monotonic() - began,
        "verdicts": [verdict.headline() for verdict in summary.leavers],
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main()
