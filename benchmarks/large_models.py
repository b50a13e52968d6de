"""What the machinery costs with large models, over gRPC with TLS. Run it on an idle machine."""

import argparse
import multiprocessing
import os
import time
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from common import arguments, print_table, remembered
from grpc_echo import echo_seconds
from speed import spread
from timed_run import CORES, seconds_a_round, timed_run

from verifi import load_config
from verifi.core.seeds import repeatable
from verifi.learning.allocator import keep_freed_memory
from verifi.learning.task_spec import TaskSpec

MEMBERS = 4
FEDERATION = [f"federation.clients={MEMBERS}", f"federation.per_round={MEMBERS}"]
RESNET = [
    "model.name=resnet18",
    "model.stem=large",
    "data.limit=8",
    "data.test_limit=8",
    "federation.rounds=8",
]
RESNET_BYTES = 4 * 11_184_990
CASE = ["federation.rounds=4", "unlearning.slices=2", "unlearning.checking_rounds=2"]
HOSTS = {"a `client` for each core": ["--separate-hosts"], "one `client` with `--workers`": []}


def training_seconds() -> float:
    """The least of a round that is the members' own forward passes, backward passes and optimisers.

    One member trains on an idle machine, and all are taken to share the cores perfectly.
    """
    with multiprocessing.get_context("spawn").Pool(1) as process:
        return process.apply(_one_training) * MEMBERS / min(CORES, MEMBERS)


def _one_training() -> float:
    keep_freed_memory()
    config, spec, seconds = load_config("demo", [*FEDERATION, *RESNET]), TaskSpec(), []
    data = spec.partitions(config, None)[0]
    with repeatable(0, config.training.threads):
        learner = spec.new_learner(config, data.schema)
        model = learner.vector()
        for _ in range(20):
            learner.load_afresh(model)
            began = time.monotonic()
            learner.train(data.train, config.training)
            seconds.append(time.monotonic() - began)
    return median(seconds)


def resnet_rounds(given: argparse.Namespace) -> None:
    packages = {"now": None} | ({"earlier": given.earlier} if given.earlier else {})
    seconds: dict[tuple[str, str], list[float]] = {}
    echoes, trainings = [], []
    for repeat in range(given.repeats):
        echoes.append(
            remembered(given.out / f"echo-{repeat}.json", partial(echo_seconds, RESNET_BYTES, MEMBERS))
        )
        trainings.append(remembered(given.out / f"training-{repeat}.json", training_seconds))
        for number, (hosts, flags) in enumerate(HOSTS.items()):
            for name in sorted(packages, reverse=bool(repeat % 2)):
                run = partial(
                    timed_run, "demo", [*FEDERATION, *RESNET], "--grpc", *flags, package=packages[name]
                )
                result = remembered(given.out / f"resnet-{number}-{name}-{repeat}.json", run)
                seconds.setdefault((hosts, name), []).append(seconds_a_round(result))

    def row(hosts: str) -> list[str]:
        now, earlier = seconds[hosts, "now"], seconds.get((hosts, "earlier"))
        untrained = [whole - training for whole, training in zip(now, trainings, strict=True)]
        ratios = [
            [ours / theirs for ours, theirs in zip(top, bottom, strict=True)]
            for top, bottom in ((now, echoes), (untrained, echoes), (now, earlier))
            if bottom
        ]
        return [hosts, spread(now, 2), *(spread(each, 2) for each in ratios)]

    header = ["ResNet-18", "seconds a round", f"times an echo of {spread(echoes, 2)} s"]
    header.append(f"the same, less {spread(trainings, 3)} s of training")
    print_table(header + ["times the earlier code"] * bool(given.earlier), map(row, HOSTS))


def whole_cases(given: argparse.Namespace) -> None:
    def case(millions: int) -> Any:
        os.environ["VERIFI_MILLIONS"] = str(millions)
        flags = "--grpc", "--separate-hosts", "--task=wide_task:WideTask"
        return timed_run("custom", [*FEDERATION, *CASE], *flags, package=Path(__file__).resolve().parent)

    def row(millions: int) -> list[object]:
        result = remembered(given.out / f"case-{millions}.json", partial(case, millions))
        extra, ends = result["peak_memory"] - result["memory_after_imports"], result["round_ends"]
        seconds = f"{(ends[3] - ends[0]) / 3:.1f}", f"{result['seconds'] - ends[3]:.0f}"
        return [millions, *seconds, extra >> 20, f"{extra / (4e6 * millions):.1f}", *result["verdicts"]]

    header = [
        "million weights",
        "seconds a round",
        "seconds for the case",
        "server's MiB",
        "in models",
        "verdict",
    ]
    print_table(header, map(row, given.millions))


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument(
        "--earlier", type=Path, metavar="DIR", help="A folder with another `verifi` installed."
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--millions", type=int, nargs="+", help="Time whole cases at these sizes instead.")
    options = parser.parse_args()
    whole_cases(options) if options.millions else resnet_rounds(options)
