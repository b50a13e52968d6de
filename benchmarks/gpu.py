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
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stdout
from dataclasses import asdict, dataclass, field, replace
from functools import cache, partial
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
from verifi.core.config import TrainingConfig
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
CASE_SECONDS = 90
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
        afterwards.callback((deadline := threading.Timer(CASE_SECONDS, stop.set)).cancel)
        deadline.start()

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
    """Measures work again and again, but for the first time, which warms it up."""

    device: torch.device
    profiles: bool
    seconds: list[float] = field(default_factory=list)
    peak_bytes: int = 0
    busy_seconds: float = 0
    _is_warm: bool = False
    _held: int = 0

    def begin(self) -> None:
        """What the device holds now is not this work's."""
        gc.collect()
        if self.device.type == "cuda":
            torch.cuda.empty_cache()
            self._held = torch.cuda.memory_reserved()

    @contextmanager
    def measuring(self) -> Iterator[None]:
        is_cuda = self.device.type == "cuda"
        if not self._is_warm:
            yield
            self._is_warm = True
            # cuDNN's search for kernels took memory that no later update needs.
            if is_cuda:
                torch.cuda.empty_cache()
                torch.cuda.reset_peak_memory_stats()
            return
        activity = ProfilerActivity.CUDA if is_cuda else ProfilerActivity.CPU
        with profile(activities=[activity]) if self.profiles else nullcontext() as profiler:
            began = time.perf_counter()
            yield
            self.seconds.append(time.perf_counter() - began)
        if is_cuda and len(self.seconds) == 1:
            self.peak_bytes = torch.cuda.max_memory_reserved() - self._held
        if profiler and profiler.profiler and (results := profiler.profiler.kineto_results):
            ours = (each for each in results.events() if each.device_type().name == self.device.type.upper())
            self.busy_seconds += _covered((each.start_ns(), each.end_ns()) for each in ours)

    def speed(self, samples: int) -> Row:
        return (
            f"{samples / median(self.seconds):,.0f}",
            f"{self.peak_bytes >> 20:,}" if self.peak_bytes else "-",
        )

    def busy(self) -> str:
        return f"{self.busy_seconds / sum(self.seconds):.0%}" if self.busy_seconds else "-"


def _covered(spans: Iterable[tuple[int, int]]) -> float:
    total = reached = 0
    for start, end in sorted(spans):
        total, reached = total + max(0, end - max(start, reached)), max(reached, end)
    return total / 1e9


@cache
def _in_time(work: Workload, device: torch.device) -> Workload:
    if work.epochs == 1:
        return work
    (epoch := PlainLoop(replace(work, epochs=1), work.module(), device))()
    return replace(work, epochs=max(1, min(work.epochs, int(UPDATE_SECONDS / timeit(epoch, number=1)))))


def _in_turns(work: Workload, repeats: int, ours: Meter, theirs: Meter, folder: Path) -> str:
    """Ours runs from the task's arrival to the reply. Returns what the built-in trainer chose."""
    running, loops, chosen = ExitStack(), list[PlainLoop](), dict[str, bool]()

    def on_task(message: Message) -> None:
        if message.metadata.message_type == "train":
            running.enter_context(ours.measuring())

    def train(
        learner: verifi.Learner, samples: verifi.Samples, settings: TrainingConfig, share: float
    ) -> None:
        learner.train(samples, settings, share)
        if not chosen:
            chosen.update(
                asdict(learner.backprop.way_for(samples, settings)), graph=learner.backprop.has_graph
            )

    def plain_turn(_: object) -> None:
        if ours.seconds and not loops:
            theirs.begin()
            loops.append(PlainLoop(work, work.module(), theirs.device))
        while len(theirs.seconds) < len(ours.seconds):
            with theirs.measuring():
                loops[0]()

    ours.begin()
    options = SimulationOptions(
        spec=replace(work.spec(), train_with=train),
        writes_report=False,
        on_task=on_task,
        on_reply=lambda *_: running.close(),
        after_round=plain_turn,
    )
    with running:
        run_simulation(
            work.config(1 + repeats), folder, Scenario(device=str(ours.device)), options, workers=1
        )
    return ", ".join(name.replace("_", "-") for name, is_used in chosen.items() if is_used) or "-"


def update(work: Workload, repeats: int, device: torch.device, folder: Path) -> Row:
    work, ours, theirs = _in_time(work, device), Meter(device, False), Meter(device, False)
    chosen = _in_turns(work, repeats, ours, theirs, folder)
    ratio = median(own / other for own, other in zip(ours.seconds, theirs.seconds, strict=True))
    samples, size = work.samples * work.epochs, f"{work.samples:,} x {work.epochs}"
    return size, work.batch, chosen, f"{ratio:.2f}", *ours.speed(samples), *theirs.speed(samples)


def busy(work: Workload, device: torch.device, folder: Path) -> Row:
    work, ours, theirs = _in_time(work, device), Meter(device, True), Meter(device, True)
    _in_turns(work, 1, ours, theirs, folder)
    return f"{work.samples:,} x {work.epochs}", ours.busy(), theirs.busy()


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
    parser.add_argument("--only", choices=["cases", "updates", "rounds", "busy"])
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
    updates, rounds = gpu_workloads.updates(small=given.small), gpu_workloads.rounds(small=given.small)
    figures = [f"{who}: {each}" for who in ("VeriFi", "Loop") for each in ("samples a second", "peak MiB")]
    table(
        "updates",
        ["An update", "Samples x epochs", "Batch", "Chosen", "Times the loop's time", *figures],
        {each.name: partial(update, each, 40 if each.model == "lenet5" else 3) for each in updates},
    )
    table(
        "rounds",
        ["A round", "Clients x samples", "VeriFi: seconds", "pfl in float32: seconds", "Times as fast"],
        {each.name: partial(whole_round, each, 2 if given.small else 4) for each in rounds},
    )
    # Last, since a process that has been profiled launches kernels more slowly from then on.
    profiled = [replace(each, clients=1) for each in rounds] if given.small else updates
    table(
        "busy",
        ["Under the profiler", "Samples x epochs", "VeriFi: device busy", "Loop: device busy"],
        {each.name: partial(busy, each) for each in profiled},
    )
    say(f"\n{len(failures)} failed, in {time.monotonic() - began:.0f} s.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
