"""The commands that run whole federations on one machine: demo, simulate and study."""

import itertools
from pathlib import Path
from typing import Annotated, Any

import typer

from ..core.errors import UsageError
from .arguments import (
    MARKER_HELP,
    NO_TRACER_HELP,
    Accept,
    ConfigArgument,
    DeviceOption,
    RequireProof,
    SetOptions,
    TaskOption,
    Workers,
    option,
)
from .display import say, say_paragraph, say_summary, showing_progress


def demo(
    out: Annotated[Path | None, option("DIR", "By default a new folder under runs/.")] = None,
    device: DeviceOption = "auto",
    overrides: SetOptions = None,
) -> None:
    """Start a real server and real clients on this machine, train, and have one client leave.

    Example: verifi demo --set unlearning.method=nf
    """
    from ..core.evidence.verdict import LIMITS_OF_ERASED
    from ..lab.demo import run_demo

    folders = (Path("runs", f"demo-{number}") for number in itertools.count(1))
    out = out or next(folder for folder in folders if not folder.exists())
    with showing_progress():
        summary, leaver = run_demo(out, overrides or [], device)
    say()
    say_paragraph(
        "A client hides secret noise, its tracer, in every update. When it leaves, it tests the server's "
        "models for that noise, in its own process. Members sign for every round, which proves whose "
        "updates the last model holds. The marker is the paper's check, which a server that does nothing can "
        f"pass too. {LIMITS_OF_ERASED}"
    )
    say(f"\nReport:   {out / 'clients' / leaver / 'report.html'}")
    say(f"Receipt:  verifi receipt {out / 'clients' / leaver / 'receipt.json'}")
    say("Compare:  verifi demo --set unlearning.method=nf\n")
    say_summary(summary, out / "clients")


def simulate(
    config: ConfigArgument,
    out: Annotated[Path, option("DIR", "Where the run is kept. An unfinished one goes on.")],
    leave: Annotated[
        list[str] | None, option("NAME@ROUND", "This client gives notice then. Repeats.")
    ] = None,
    task: TaskOption = None,
    marker: Annotated[str | None, option("M", MARKER_HELP)] = None,
    no_tracer: Annotated[bool, typer.Option("--no-tracer", help=NO_TRACER_HELP)] = False,
    require_proof: RequireProof = False,
    accept: Accept = None,
    without: Annotated[
        list[str] | None, option("NAME", "Keep the split, and leave this client out. Repeats.")
    ] = None,
    misbehave: Annotated[
        str | None, option("HOW", "Cheat: nothing, half, scrub, launder, withhold, ...")
    ] = None,
    device: DeviceOption = "auto",
    workers: Workers = None,
    overrides: SetOptions = None,
) -> None:
    """Run a whole federation on this machine, without a network.

    Example: verifi simulate demo --out runs/first --leave client-3@35
    """
    given: dict[str, Any] = {name: value for name, value in locals().items() if value is not None}

    from ..configuration.loading import load_config

    given["config"] = load_config(config, given.pop("overrides", ()))
    given |= {"leave": _parse_leavers(leave or []), "tracer": not given.pop("no_tracer")}

    from ..api import simulation

    with showing_progress("verifi.client"):
        summary = simulation.simulate(**given)
    say_summary(summary, out / "clients")
    say(f"\nReport: {out / 'report.html'}")


def _parse_leavers(texts: list[str]) -> dict[str, int]:
    """A client that is to leave twice has one case, from the earlier round."""
    leavers: dict[str, int] = {}
    for text in texts:
        name, _, when = text.rpartition("@")
        if not (name and when.isascii() and when.isdigit() and len(when) < 10):
            raise UsageError(f"--leave {text} is not of the form NAME@ROUND.", "For example: client-3@35")
        leavers[name] = min(int(when), leavers.get(name, int(when)))
    return leavers


def study(
    source: Annotated[str, typer.Argument(metavar="STUDY", help="A study's name, or a YAML file.")],
    out: Annotated[Path, option("DIR", "Where the results go. An unfinished study goes on.")],
    cache: Annotated[
        Path | None, option("DIR", "Share rounds and runs with other studies through this folder.")
    ] = None,
    device: DeviceOption = "auto",
    workers: Workers = None,
    overrides: SetOptions = None,
) -> None:
    """Run a built-in experiment, or a grid of your own, and write CSV and a report.

    STUDY is a YAML file with a grid, or one of these:

    \b
    necessity   Does a model forget a client by itself?
    matrix      Which methods work, and which markers can tell?
    robustness  Do markers and the tracer survive robust aggregation?
    cost        What does each method and each marker cost?
    attacks     Does a leaver notice a server that cheats?
    parameters  What do timing, cohort size and skewed data change?
    baselines   Can distances or membership inference show erasure?
    forgetting  How close does each method come to retraining, and at what cost?

    --set also takes preset, seeds, leaver, leave_at, marker and misbehave, and lists such as marker=[em,bn].
    Exits with 1 if every run failed.

    Example: verifi study matrix --out matrix --set preset=mnist --set seeds=0,1,2
    """
    from ..lab.studies.outputs import in_words
    from ..lab.studies.study import run_study

    # Every run waits for its clients and checks its models, which is no news in a study.
    with showing_progress("verifi.client", "verifi.server", waits=False):
        counts = run_study(source, out, overrides or (), cache=cache, workers=workers, device=device)
    say(f"{in_words(counts)}\n\nReport: {out / 'report.html'}\nTable:  {out / 'results.csv'}")
    raise typer.Exit(0 if counts["finished"] or counts["diverged"] or counts["gave way"] else 1)
