"""A client's commands: client and check."""

import re
import shlex
from pathlib import Path
from typing import Annotated

import typer

from ..core.errors import UsageError
from ..core.evidence.next_step import next_step
from . import arguments
from .arguments import Accept, AsJson, ClientFolder, MembersFile, ProofFile, RequireProof, TaskOption, option
from .display import say, say_case, say_step, say_verdict, showing_progress, when_interrupted


def client(
    state: ClientFolder,
    invite: Annotated[Path | None, option("PATH", "An invitation, or a folder of them. Needed once.")] = None,
    server: Annotated[str | None, option("HOST:PORT", "The server, if insecure or if it has moved.")] = None,
    insecure: Annotated[bool, typer.Option("--insecure", help="No TLS and no invitation.")] = False,
    name: Annotated[
        str | None, option("NAME", "The client's name. Among several: which one leaves.", "--name")
    ] = None,
    data: Annotated[str | None, option("PATH", "This client's data.")] = None,
    settings: Annotated[
        list[str] | None,
        option("KEY=VALUE", "How its files are read, as in data.header=false. Repeats.", "--set"),
    ] = None,
    task: TaskOption = None,
    partition: Annotated[
        str | None, option("I|I-J", "Train on partition I, as client-I. A range hosts several.")
    ] = None,
    workers: Annotated[
        int, option("N", "Processes that share the work of a range. Not remembered.", min=1)
    ] = 1,
    device: Annotated[str | None, option("D", arguments.DEVICE_HELP)] = None,
    marker: Annotated[str | None, option("M", arguments.MARKER_HELP)] = None,
    no_tracer: Annotated[bool, typer.Option("--no-tracer", help=arguments.NO_TRACER_HELP)] = False,
    tolerance: Annotated[
        float | None, option("FRACTION", "'Erased' needs a bound below this. At most 0.5, the default.")
    ] = None,
    require_proof: RequireProof = False,
    members: MembersFile = None,
    accept: Accept = None,
    metric: Annotated[
        list[str] | None, option("M", "Report accuracy, loss, loss_variance, kl or influence. Repeats.")
    ] = None,
    leave: Annotated[
        bool, typer.Option("--leave", help="Give notice now, and wait for the verdict.")
    ] = False,
    leave_at: Annotated[int | None, option("ROUND", "Give notice in this round.", min=1)] = None,
    withdraw: Annotated[
        bool,
        typer.Option("--withdraw", help="Have the records that you removed from the data erased, and stay."),
    ] = False,
    retrain: Annotated[
        bool,
        typer.Option(
            "--retrain", help="With --leave or --withdraw: ask for retraining, also after a verdict."
        ),
    ] = False,
    reference: Annotated[
        list[str] | None, option("TEXT", "Bind a ticket number or the like to a withdrawal, hashed. Repeats.")
    ] = None,
    records: Annotated[
        int | None, option("N", "How many you withdraw in all, where VeriFi cannot count them.", min=1)
    ] = None,
    give_up: Annotated[
        bool, typer.Option("--give-up", help="End an open case now, without the server's claim.")
    ] = False,
    patience: Annotated[
        float | None, option("SECONDS", "Fail after this long without a connection.", min=0)
    ] = None,
) -> None:
    """Join a federation, train, withdraw records, or leave. A client remembers its options.

    Exits with 0 if erased, 3 if retained, 4 if inconclusive and 5 if unproven.

    Example: verifi client --state alice --invite alice.json --data photos

    Example: verifi client --state alice --withdraw --reference "ticket 4711"

    Example: verifi client --state alice --leave

    Example: verifi client --state alice --leave --retrain
    """
    from ..api.arguments import filled
    from ..client import running
    from ..client.setup import ClientOptions, hosted_clients
    from ..learning.allocator import keep_freed_memory
    from ..learning.user_code import NamedTask

    if (reference or records) and not withdraw:
        raise UsageError("--reference and --records belong to a withdrawal.", "Add --withdraw.")
    keep_freed_memory()
    parsed = {
        "task": NamedTask.parse(task) if task else None,
        "partition": _parse_partition(partition) if partition else None,
        "tracer": False if no_tracer else None,
        "require_proof": require_proof or None,
        "metrics": metric,
    }
    options = filled(ClientOptions, locals() | parsed)
    stopped = "Stopped. That ends no membership and no case: run the command again to go on."
    with when_interrupted(stopped), showing_progress():
        if give_up:
            folder = hosted_clients(state, ClientOptions(name=name, leave=True))[0].folder
            verdicts = {folder: running.give_up(folder)}
        else:
            verdicts = running.run_clients(state, options)
    for folder, verdict in verdicts.items():
        say_case(folder, verdict)
        if verdict.withdrawal:
            command = shlex.join(["verifi", "client", "--state", str(folder)])
            advice = "" if running.is_running(folder) else f" Repairs need it running: {command}"
            say(f"{verdict.name} is still a member.{advice}")
    if not (verdicts or options.only_accepts):
        say("Training has finished, and the server has stopped.")
        say("Keep the folder and the data: when a member leaves, the others must train to repair the model.")
    raise typer.Exit(min({verdict.exit_status for verdict in verdicts.values()} - {0}, default=0))


def check(
    state: ClientFolder,
    model: Annotated[Path, option("FILE", "A model of the federation, in safetensors.")],
    proof: ProofFile = None,
    withdrawal: Annotated[
        int | None, option("N", "Test for this withdrawal, and not the latest case.", min=1)
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Test any later model for a leaver or a withdrawal, by its proof and the tracer. The verdict stays.

    Exits with 0 if erased, 3 if retained, 4 if inconclusive and 5 if unproven.

    Example: verifi check --state alice --model model.safetensors
    """
    from ..client.running import check_model

    with showing_progress():
        verdict = check_model(state, model, None, withdrawal, proof)
    if as_json:
        print(verdict.model_dump_json(indent=1, ensure_ascii=True))
    else:
        say_verdict(verdict)
        say_step(next_step(verdict, state, of_check=True))
    raise typer.Exit(verdict.exit_status)


def _parse_partition(text: str) -> int | range:
    match = re.fullmatch(r"([0-9]{1,6})(?:-([0-9]{1,6}))?", text.strip())
    if not match or int(match[2] or match[1]) < int(match[1]):
        raise UsageError(f"--partition {text} is neither a number nor a range.", "For example: 3, or 0-24.")
    return range(int(match[1]), int(match[2]) + 1) if match[2] else int(match[1])
