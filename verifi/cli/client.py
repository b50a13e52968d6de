"""A client's commands: client and check."""

import re
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..core.errors import UsageError
from .arguments import (
    DEVICE_HELP,
    MARKER_HELP,
    NO_TRACER_HELP,
    Accept,
    AsJson,
    ClientFolder,
    MembersFile,
    RequireProof,
    TaskOption,
)
from .display import (
    say,
    say_audit_command,
    say_fact,
    say_how_to_settle,
    say_verdict,
    showing_progress,
    when_interrupted,
)

if TYPE_CHECKING:
    from ..core.evidence.verdict import Verdict


def client(
    state: ClientFolder,
    invite: Annotated[
        Path | None, typer.Option(metavar="PATH", help="An invitation, or a folder of them. Needed once.")
    ] = None,
    server: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="The server, if insecure or if it has moved.")
    ] = None,
    insecure: Annotated[bool, typer.Option("--insecure", help="No TLS and no invitation.")] = False,
    name: Annotated[
        str | None,
        typer.Option("--name", metavar="NAME", help="The client's name. Among several: which one leaves."),
    ] = None,
    data: Annotated[str | None, typer.Option(metavar="PATH", help="This client's data.")] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="How its files are read, as in data.header=false. Repeats."
        ),
    ] = None,
    task: TaskOption = None,
    partition: Annotated[
        str | None,
        typer.Option(metavar="I|I-J", help="Train on partition I, as client-I. A range hosts several."),
    ] = None,
    workers: Annotated[
        int,
        typer.Option(min=1, metavar="N", help="Processes that share the work of a range. Not remembered."),
    ] = 1,
    device: Annotated[str | None, typer.Option(metavar="D", help=DEVICE_HELP)] = None,
    marker: Annotated[str | None, typer.Option(metavar="M", help=MARKER_HELP)] = None,
    no_tracer: Annotated[bool, typer.Option("--no-tracer", help=NO_TRACER_HELP)] = False,
    tolerance: Annotated[
        float | None,
        typer.Option(metavar="FRACTION", help="'Erased' needs a bound below this. At most 0.5, the default."),
    ] = None,
    require_proof: RequireProof = False,
    members: MembersFile = None,
    accept: Accept = None,
    metric: Annotated[
        list[str] | None,
        typer.Option(metavar="M", help="Report accuracy, loss, loss_variance, kl or influence. Repeats."),
    ] = None,
    leave: Annotated[
        bool, typer.Option("--leave", help="Give notice now, and wait for the verdict.")
    ] = False,
    leave_at: Annotated[
        int | None, typer.Option(min=1, metavar="ROUND", help="Give notice in this round.")
    ] = None,
    withdraw: Annotated[
        bool,
        typer.Option("--withdraw", help="Have the records that you removed from the data erased, and stay."),
    ] = False,
    reference: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TEXT", help="Bind a ticket number or the like to a withdrawal, hashed. Repeats."
        ),
    ] = None,
    records: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="How many you withdraw in all, where VeriFi cannot count them."
        ),
    ] = None,
    give_up: Annotated[
        bool, typer.Option("--give-up", help="End an open case now, without the server's claim.")
    ] = False,
    patience: Annotated[
        float | None,
        typer.Option(min=0, metavar="SECONDS", help="Fail after this long without a connection."),
    ] = None,
) -> None:
    """Join a federation, train, withdraw records, or leave. A client remembers its options.

    Exits with 0 if erased, 3 if retained, 4 if inconclusive and 5 if unproven.

    Example: verifi client --state alice --invite alice.json --data photos

    Example: verifi client --state alice --withdraw --reference "ticket 4711"

    Example: verifi client --state alice --leave
    """
    from ..client import running
    from ..client.setup import ClientOptions, hosted_clients, withdrawing_client
    from ..client.withdrawal_request import Particulars
    from ..learning.allocator import keep_freed_memory
    from ..learning.user_code import NamedTask

    if (reference or records) and not withdraw:
        raise UsageError("--reference and --records belong to a withdrawal.", "Add --withdraw.")
    keep_freed_memory()
    metrics: Any = tuple(metric) if metric else None
    options = ClientOptions(
        invite=invite,
        server=server,
        insecure=insecure or None,
        name=name,
        data=data,
        settings=overrides or (),
        task=NamedTask.parse(task) if task else None,
        partition=_parse_partition(partition) if partition else None,
        device=device,
        marker=marker,
        tracer=False if no_tracer else None,
        tolerance=tolerance,
        require_proof=require_proof or None,
        members=members,
        accept=accept or (),
        metrics=metrics,
        leave=leave,
        leave_at=leave_at,
    )
    stopped = "Stopped. That ends no membership and no case: run the command again to go on."
    with when_interrupted(stopped), showing_progress():
        if give_up:
            folder = hosted_clients(state, ClientOptions(name=name, leave=True))[0].folder
            verdicts = {folder: running.give_up(folder)}
        elif withdraw:
            member, said = withdrawing_client(state, options), Particulars(reference or (), records)
            verdicts = {member.folder: running.withdraw(member, said, patience=patience)}
        else:
            verdicts = running.run_clients(state, options, patience=patience, workers=workers)
    for own_folder, verdict in verdicts.items():
        folder = own_folder / verdict.folder
        say_verdict(verdict)
        say_fact("Receipt", folder / "receipt.json")
        for label, page in (("Report", "report.html"), ("Pass on", "certificate.html")):
            if (folder / page).exists():
                say_fact(label, folder / page)
        say_audit_command(folder, verdict)
        say_how_to_settle(own_folder, verdict)
        if verdict.withdrawal:
            _say_how_it_goes_on(own_folder, verdict)
    if not (verdicts or options.only_accepts):
        say("Training has finished, and the server has stopped.")
        say("Keep the folder and the data: when a member leaves, the others must train to repair the model.")
    statuses = {verdict.exit_status for verdict in verdicts.values()} - {0}
    raise typer.Exit(min(statuses, default=0))


def check(
    state: ClientFolder,
    model: Annotated[Path, typer.Option(metavar="FILE", help="A model of the federation, in safetensors.")],
    withdrawal: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Test for this withdrawal, and not the latest case."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Test any later model for a leaver's or a withdrawal's tracer. The case's own verdict stays as it is.

    Exits with 0 if erased, 3 if retained, 4 if inconclusive and 5 if unproven.

    Example: verifi check --state alice --model model.safetensors
    """
    from ..client.running import check_model

    with showing_progress():
        verdict = check_model(state, model, withdrawal=withdrawal)
    if as_json:
        print(verdict.model_dump_json(indent=1, ensure_ascii=True))
    else:
        say_verdict(verdict)
        say_how_to_settle(state, verdict)
    raise typer.Exit(verdict.exit_status)


def _say_how_it_goes_on(folder: Path, verdict: "Verdict") -> None:
    from ..client.state import ClientState
    from ..storage.folder import is_locked

    with ClientState(folder) as state:
        is_running = state.settings().run_by_flower or is_locked(folder)
    command = shlex.join(["verifi", "client", "--state", str(folder)])
    say(
        f"{verdict.name} is still a member."
        + ("" if is_running else f" Repairs and proofs need it running: {command}")
    )


def _parse_partition(text: str) -> int | range:
    match = re.fullmatch(r"([0-9]{1,6})(?:-([0-9]{1,6}))?", text.strip())
    if not match or int(match[2] or match[1]) < int(match[1]):
        raise UsageError(f"--partition {text} is neither a number nor a range.", "For example: 3, or 0-24.")
    return range(int(match[1]), int(match[2]) + 1) if match[2] else int(match[1])
