"""What the measurements share. Each keeps its results in --out, and goes on where it stopped."""

import argparse
import json
import shutil
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from verifi import Config, Summary, load_config
from verifi.lab.branching import branch
from verifi.lab.simulation import Scenario, SimulationOptions, run_simulation
from verifi.learning.task_spec import TaskSpec


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--workers", type=int)
    return parser


def remembered(path: Path, measure: Callable[[], Any]) -> Any:
    if not path.exists():
        result = measure()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".partial").write_text(json.dumps(result))
        path.with_suffix(".partial").replace(path)
    return json.loads(path.read_text())


print_now = partial(print, flush=True)


def print_table(
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    say: Callable[[str], None] = print_now,
) -> None:
    for row in chain([header, ["---"] * len(header)], rows):
        say(f"| {' | '.join(map(str, row))} |")


class Trunk:
    """A federation trained and marked once, from which each method or misbehaviour goes its own way."""

    def __init__(
        self,
        folder: Path,
        config: Config,
        cast: Scenario,
        workers: int | None,
        spec: TaskSpec | None = None,
    ) -> None:
        self.folder = folder
        self.config = config
        self._cast = cast
        self._workers = workers
        self._options = SimulationOptions(spec=spec or TaskSpec(), writes_report=False, recovers=False)

    def run(
        self, method: str | None, misbehave: str | None = None, settings: dict[str, object] | None = None
    ) -> tuple[Summary, Path]:
        trunk, target = self.folder / "trunk", self.folder / (misbehave or method or "default")
        if not (self.folder / "marked").exists():
            # The cheat that does nothing keeps the books that every other cheat needs.
            options = replace(self._options, pause_before_unlearning=True, also_keep=("unwind", "s2u"))
            config = load_config(self.config, {"unlearning.method": "nf"})
            run_simulation(config, trunk, replace(self._cast, misbehave="nothing"), options, self._workers)
            (self.folder / "marked").touch()
        config = load_config(self.config, {"unlearning.method": method, **(settings or {})})
        shutil.rmtree(target, ignore_errors=True)
        branch(trunk, target, config)
        cast = replace(self._cast, misbehave=misbehave)
        return run_simulation(config, target, cast, self._options, self._workers), target
