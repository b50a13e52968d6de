"""Checks and times VeriFi on one GPU, in one process and with no download. Run it on an idle machine."""

import argparse
import gc
import importlib.util
import logging
import os
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import median
from timeit import timeit
from typing import Any

import gpu_workloads
import torch
from common import print_now, print_table
from flwr.app import Message
from gpu_workloads import PlainLoop, Workload
from torch.profiler import ProfilerActivity, profile

import verifi
from verifi.lab.simulation import Scenario, SimulationOptions, run_simulation
from verifi.learning.allocator import keep_freed_memory
from verifi.learning.devices import pick_device

CASE = {
    "federation.clients": 4,
    "federation.per_round": 4,
    "federation.rounds": 8,
    "data.limit": 1200,
    "data.test_limit": 200,
    "unlearning.enabled_at": 2,
    "unlearning.marking_rounds": 3,
    "unlearning.checking_rounds": 2,
    "unlearning.slices": 3,
}
UPDATE_SECONDS = 3
"""A slow card gets fewer epochs."""
LAST_START_SECONDS = 380
"""No row is begun after this, so that a slow card still ends in about eight minutes."""
Row = Sequence[object]


def whole_case(marker: str, device: torch.device, folder: Path) -> Row:
    config, cast = (
        verifi.load_config("demo", CASE),
        Scenario(leave={"client-1": 8}, marker=marker, device=str(device)),
    )
    summary = run_simulation(config, folder, cast, SimulationOptions(writes_report=False), workers=1)
    return _checked(summary, summary.leavers[0])


def mixed_case(device: torch.device, folder: Path) -> Row:
    """Over gRPC. The leaver and one other member train on the device, and two on the CPU."""
    with socket.socket() as finder:
        finder.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{finder.getsockname()[1]}"
    with ThreadPoolExecutor(4) as threads, ExitStack() as afterwards:
        afterwards.callback((stop := threading.Event()).set)

        def join(partition: int, where: str, leave_at: int | None = None) -> verifi.Verdict | None:
            try:
                own: dict[str, Any] = {"partition": partition, "device": where, "leave_at": leave_at}
                return verifi.join(folder / str(partition), server=address, insecure=True, stop=stop, **own)
            except Exception:
                stop.set()
                raise

        members = threads.map(join, range(4), [str(device), "cpu"] * 2, [8, None, None, None])
        serve = partial(verifi.serve, listen=address, insecure=True, exit_when_done=True, stop=stop)
        summary = serve(verifi.load_config("demo", CASE), folder / "server", device=str(device))
        verdict, *_ = members
    return _checked(summary, verdict)


def _checked(summary: verifi.Summary, verdict: verifi.Verdict | None) -> Row:
    if not (verdict and verdict.is_proven and verdict.method == "unwind"):
        raise AssertionError(f"the case ended in {verdict and (verdict.method, verdict.headline())}")
    if not (verdict.marker and None not in (verdict.marker.before, verdict.marker.after)):
        raise AssertionError("the marker was not measured")
    if not (summary.accuracy and summary.accuracy > 0.8):
        raise AssertionError(f"the accuracy is {summary.accuracy}")
    marker = verdict.marker
    figures = ", ".join(
        f"{each:.3g}" for each in (marker.unmarked, marker.before, marker.after) if each is not None
    )
    return "erased, proven", f"{summary.accuracy:.1%}", f"{marker.metric}: {figures}"


@dataclass
class Meter:
    """Measures work again and again: to warm up, then for memory and under the profiler, then for time."""

    device: torch.device
    seconds: list[float] = field(default_factory=list)
    """Of the times after those."""
    peak_bytes: int = 0
    busy_seconds: float = 0
    _count: int = 0
    _held: int = 0
    UNTIMED = 2

    @contextmanager
    def measuring(self) -> Iterator[None]:
        self._count += 1
        is_cuda = self.device.type == "cuda"
        if self._count > self.UNTIMED:
            began = time.perf_counter()
            yield
            self.seconds.append(time.perf_counter() - began)
        elif self._count == 1:
            yield
        else:
            # cuDNN's search for kernels took memory that no later update needs.
            if is_cuda:
                torch.cuda.empty_cache()
                torch.cuda.reset_peak_memory_stats()
            with profile(activities=[ProfilerActivity.CUDA if is_cuda else ProfilerActivity.CPU]) as profiler:
                yield
            self.peak_bytes = torch.cuda.max_memory_reserved() - self._held if is_cuda else 0
            assert profiler.profiler and profiler.profiler.kineto_results
            events = profiler.profiler.kineto_results.events()
            kind = self.device.type.upper()
            self.busy_seconds = _covered(
                (e.start_ns(), e.end_ns()) for e in events if e.device_type().name == kind
            )

    def begin(self) -> None:
        """What the device holds now is not this work's."""
        gc.collect()
        if self.device.type == "cuda":
            torch.cuda.empty_cache()
            self._held = torch.cuda.memory_reserved()

    def figures(self, samples: int) -> Row:
        seconds = median(self.seconds)
        busy = f"{min(1, self.busy_seconds / seconds):.0%}" if self.busy_seconds else "-"
        return f"{samples / seconds:,.0f}", busy, f"{self.peak_bytes >> 20:,}" if self.peak_bytes else "-"


def _covered(spans: Iterable[tuple[int, int]]) -> float:
    total = reached = 0
    for start, end in sorted(spans):
        total, reached = total + max(0, end - max(start, reached)), max(reached, end)
    return total / 1e9


def _epochs_in_time(work: Workload, device: torch.device) -> int:
    if work.epochs == 1:
        return 1
    (epoch := PlainLoop(replace(work, epochs=1), work.module(), device))()
    return max(1, min(work.epochs, int(UPDATE_SECONDS / timeit(epoch, number=1))))


def update(work: Workload, repeats: int, device: torch.device, folder: Path) -> Row:
    """From the task's arrival to the reply, with the tracer and the proof's record. The two take turns."""
    work = replace(work, epochs=_epochs_in_time(work, device))
    ours, theirs, running = Meter(device), Meter(device), ExitStack()
    loops: list[PlainLoop] = []

    def on_task(message: Message) -> None:
        if message.metadata.message_type == "train":
            running.enter_context(ours.measuring())

    def plain_turn(_: object) -> None:
        if not ours.seconds:
            return
        if not loops:
            theirs.begin()
            loops.append(PlainLoop(work, work.module(), device))
        while len(theirs.seconds) < len(ours.seconds):
            with theirs.measuring():
                loops[0]()

    ours.begin()
    options = SimulationOptions(
        spec=work.spec(),
        writes_report=False,
        on_task=on_task,
        on_reply=lambda *_: running.close(),
        after_round=plain_turn,
    )
    run_simulation(
        work.config(Meter.UNTIMED + repeats), folder, Scenario(device=str(device)), options, workers=1
    )
    ratio = median(own / other for own, other in zip(ours.seconds, theirs.seconds, strict=True))
    samples = work.samples * work.epochs
    return (
        f"{work.samples:,} x {work.epochs}",
        work.batch,
        f"{ratio:.2f}",
        *ours.figures(samples),
        *theirs.figures(samples),
    )


def whole_round(work: Workload, repeats: int, device: torch.device, folder: Path) -> Row:
    ends: list[float] = []
    config = work.config(1 + repeats)
    options = SimulationOptions(
        spec=work.spec(), writes_report=False, after_round=lambda _: ends.append(time.monotonic())
    )
    run_simulation(config, folder, Scenario(device=str(device)), options, workers=1)
    ours, size = _typical(ends), f"{work.clients} x {work.samples:,}"
    if not importlib.util.find_spec("pfl"):
        return size, f"{ours:.3f}", "not installed", "-"
    os.environ["PFL_PYTORCH_DEVICE"] = str(device)
    from peers.pfl_rounds import round_ends

    data = [[each.to(device) for each in work.data(work.samples)] for _ in range(work.clients)]
    module = work.module().to(device)
    with redirect_stdout(sys.stderr):
        theirs = _typical(
            round_ends(module, lambda at: (data[at][0], data[at][1]), work.optimizer(), config.flat())
        )
    return size, f"{ours:.3f}", f"{theirs:.3f}", f"{theirs / ours:.2f}"


def _typical(ends: list[float]) -> float:
    return median(later - earlier for earlier, later in pairwise(ends))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="Far fewer samples, for a CPU.")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--out", type=Path, metavar="FILE", help="Also write the tables there, row by row.")
    parser.add_argument("--only", choices=["cases", "updates", "rounds"])
    given, began, failures = parser.parse_args(), time.monotonic(), []
    device = pick_device(given.device)
    if device.type == "cpu" and not given.small:
        parser.error("There is no GPU to use. Give --small for a CPU.")
    if device.type == "cuda":
        torch.cuda.set_device(device)
    # As in `verifi client`, and for both sides.
    keep_freed_memory()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    if given.out:
        given.out.write_text("")

    def say(line: str) -> None:
        print_now(line)
        if given.out:
            with given.out.open("a") as file:
                print(line, file=file)

    def row(name: str, measure: Callable[[torch.device, Path], Row]) -> Row:
        if time.monotonic() > began + LAST_START_SECONDS:
            return name, "not run, for lack of time"
        try:
            with tempfile.TemporaryDirectory() as folder:
                return name, *measure(device, Path(folder))
        except Exception as error:
            logging.exception("%s failed.", name)
            failures.append(name)
            return name, f"FAILED: {str(error).partition(chr(10))[0]}"

    def table(part: str, header: list[str], rows: dict[str, Callable[[torch.device, Path], Row]]) -> None:
        if given.only in (None, part):
            say("")
            print_table(header, (row(*each) for each in rows.items()), say)

    say(f"{torch.cuda.get_device_name() if device.type == 'cuda' else device}, PyTorch {torch.__version__}")
    cases = {f"Marker `{name}`": partial(whole_case, name) for name in verifi.MARKERS.built_in}
    table(
        "cases",
        ["A whole case", "Verdict", "Accuracy", "Unmarked, marked, unlearned"],
        {**cases, f"Members on {device} and cpu": mixed_case},
    )
    figures = ["samples a second", "busy", "peak MiB"]
    table(
        "updates",
        [
            "An update",
            "Samples x epochs",
            "Batch",
            "Times the loop",
            *(f"{who}: {each}" for who in ("VeriFi", "Loop") for each in figures),
        ],
        {
            each.name: partial(update, each, 40 if each.model == "lenet5" else 3)
            for each in gpu_workloads.updates(small=given.small)
        },
    )
    table(
        "rounds",
        ["A round", "Clients x samples", "VeriFi: seconds", "pfl: seconds", "Times as fast"],
        {
            each.name: partial(whole_round, each, 2 if given.small else 4)
            for each in gpu_workloads.rounds(small=given.small)
        },
    )
    say(f"\n{len(failures)} failed, in {time.monotonic() - began:.0f} s.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
