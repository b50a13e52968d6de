"""What a person waits for: commands that must answer at once, and one test of a model for a tracer."""

import argparse
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from common import print_table

from verifi import Learner, ModelConfig, Schema
from verifi.core.member.detector import Detector
from verifi.core.member.tracer import Trace, Tracer
from verifi.core.seeds import repeatable
from verifi.learning.models import build_model

UPDATES = 20


def seconds(work: Callable[[], object], repeats: int) -> str:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return f"{median(times):.4f}"


def command(*arguments: object) -> str:
    words = [str(each) for each in (Path(sys.executable).with_name("verifi"), *arguments)]
    return seconds(partial(subprocess.run, words, check=True, stdout=subprocess.DEVNULL), 7)


def tracing(name: str, shape: tuple[int, ...]) -> list[list[str]]:
    """The time does not depend on what the weights are."""
    schema = Schema(kind="images", shape=shape, classes=tuple("0123456789"))
    learner = Learner(build_model(schema, ModelConfig(name=name)))
    first, tracer = learner.vector(), Tracer(bytes(32), learner.layout.weights)
    model = first + np.random.default_rng(0).normal(0, 0.01, len(first)).astype(np.float32)
    traces = [Trace(number, 0.001, False) for number in range(UPDATES)]

    def test() -> None:
        Detector(model, first, learner.layout, tracer).detect(tracer, traces)

    return [
        [f"Adding the tracer to an update of `{name}`", seconds(partial(tracer.add_to, model.copy(), 1), 7)],
        [f"Testing `{name}` for the tracers of {UPDATES} updates", seconds(test, 3)],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("demo", type=Path, help="The folder of a `verifi demo` that ended in erased.")
    demo = parser.parse_args().demo
    with repeatable(0):
        rows = [*tracing("lenet5", (1, 28, 28)), *tracing("resnet18", (3, 32, 32))]
    rows += [
        ["`verifi --help`", command("--help")],
        ["`verifi status`", command("status", demo)],
        ["`verifi receipt`", command("receipt", demo / "clients" / "client-3" / "receipt.json")],
    ]
    print_table(["", "seconds"], rows)


if __name__ == "__main__":
    main()
