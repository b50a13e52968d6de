"""The public API: everything that `verifi` exports and that needs no PyTorch."""

import logging
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flwr.serverapp.strategy import Strategy
from pydantic import ValidationError

from .client.running import check_model, run_clients
from .client.running import withdraw as withdraw_records
from .client.setup import ClientOptions, withdrawing_client
from .client.withdrawal_request import Particulars
from .configuration.descriptions import describe_settings
from .configuration.loading import Overrides, load_config
from .core.config import Config, ModelConfig
from .core.errors import (
    ConfigError,
    DataError,
    NetworkError,
    RefusedError,
    SignatureError,
    StateError,
    TaskError,
    UsageError,
    VerifiError,
)
from .core.evidence.audit import Audit
from .core.evidence.audit import audit as audit_receipt
from .core.evidence.receipt import Claim, Judgement
from .core.evidence.verdict import ProofResult, Verdict, Withdrawal
from .core.layout import Arrays, Schema, Vector
from .core.store import Store
from .core.summary import Summary
from .learning.task import MakeTask, Task
from .learning.task_spec import TaskSpec, function_of
from .markers.registry import MARKERS
from .server.driver import ServerOptions
from .server.membership import forget, invite
from .server.serve import run_server
from .server.settings import settings_for
from .storage.model_file import open_model
from .storage.text_file import read_members, read_receipt, read_unverified
from .strategies.method import GiveWay, Job, Loop, Method, Round
from .strategies.registry import METHODS, RULES
from .strategies.rule import Rule
from .strategies.updates import ClientUpdate

if TYPE_CHECKING:
    from torch import nn
    from torch.utils.data import Dataset

    from .learning.descent import MakeOptimizer
    from .learning.objective import Loss

    Model = nn.Module | Callable[[], nn.Module]

__all__ = [
    "MARKERS",
    "METHODS",
    "RULES",
    "Arrays",
    "Audit",
    "Claim",
    "ClientUpdate",
    "Config",
    "ConfigError",
    "DataError",
    "GiveWay",
    "Job",
    "Judgement",
    "Loop",
    "Method",
    "ModelConfig",
    "NetworkError",
    "ProofResult",
    "RefusedError",
    "Round",
    "Rule",
    "Schema",
    "SignatureError",
    "StateError",
    "Store",
    "Summary",
    "Task",
    "TaskError",
    "UsageError",
    "Vector",
    "Verdict",
    "VerifiError",
    "Withdrawal",
    "audit",
    "check",
    "forget",
    "invite",
    "join",
    "leave",
    "load_config",
    "partitions",
    "read_receipt",
    "serve",
    "simulate",
    "withdraw",
]

describe_settings()

log = logging.getLogger(__name__)

"""The older spelling."""


class _Default(str):
    """Marks a value that the caller did not choose."""


DEFAULT_MARKER = _Default("em")


def _listed(words: str | Sequence[str]) -> tuple[str, ...]:
    return tuple(map(str, [words] if isinstance(words, str | int) else words))


def simulate(
    config: str | Path | Config,
    out: str | Path,
    *,
    settings: Overrides = (),
    task: MakeTask | str | None = None,
    model: "Model | None" = None,
    train: "Dataset[Any] | None" = None,
    test: "Dataset[Any] | None" = None,
    loss: "Loss | None" = None,
    optimizer: "MakeOptimizer | None" = None,
    classes: Sequence[str] | None = None,
    strategy: Strategy | None = None,
    leave: Mapping[str, int] | None = None,
    withdraw: Mapping[str, tuple[int, Iterable[int]]] | None = None,
    without: Sequence[str] = (),
    marker: str = DEFAULT_MARKER,
    tracer: bool = True,
    require_proof: bool = False,
    accept: str | Sequence[str] = (),
    misbehave: str | None = None,
    device: str = "auto",
    workers: int | None = None,
) -> Summary:
    """Run a whole federation on this machine, or go on with the one in `out`.

    `config` is a preset's name, a YAML file or a `Config`, and `settings` overrides its dotted keys.
    `task` is a function of the partition that returns a `Task`, or its name as MODULE:FUNCTION.

    Without a task, `model` is a module, or a function that makes one under the run's seed. `train` is split
    among client-0, client-1 and so on; its items are (input, label) pairs. `loss` is a function of outputs
    and targets, and `optimizer` a function of the trainable parameters.

    `strategy` is a rule, a stock Flower strategy, or a method around either. `leave` maps names to their
    rounds of notice. `withdraw` maps a name to a round, and to the positions in the training set of the
    records that it then withdraws. The default `marker` is left out where there is no classifier.
    """
    # Only here, since nothing that a deployment runs may import the lab.
    from .lab.simulation import Scenario, SimulationOptions, run_simulation

    spec = TaskSpec(
        task=function_of(task),
        model=model,
        train=train,
        test=test,
        classes=classes,
        loss=loss,
        optimizer=optimizer,
    )
    scenario = Scenario(
        leave=leave or {},
        withdraw=withdraw or {},
        without=without,
        marker=str(marker),
        marker_is_chosen=marker is not DEFAULT_MARKER,
        tracer=tracer,
        device=device,
        misbehave=misbehave,
        accept=_listed(accept),
        require_proof=require_proof,
    )
    options = SimulationOptions(spec=spec, strategy=strategy)
    earlier = None
    with suppress(OSError, ValidationError):
        earlier = Summary.model_validate_json(Path(out, "summary.json").read_bytes())
    summary = run_simulation(load_config(config, settings), Path(out), scenario, options, workers)
    if (
        earlier
        and earlier.finished
        and all(
            getattr(earlier, part) == getattr(summary, part) for part in ("rounds", "cases", "withdrawals")
        )
    ):
        log.warning("The run in %s had already finished. After changing code or data, use a new folder.", out)
    return summary


def partitions(
    config: str | Path | Config,
    *,
    settings: Overrides = (),
    train: "Dataset[Any] | None" = None,
    test: "Dataset[Any] | None" = None,
    loss: "Loss | None" = None,
) -> dict[str, list[int]]:
    """The positions in the training set that `simulate` gives each client, with any that it holds out."""
    from .lab.withdrawals import positions_by_client

    return positions_by_client(load_config(config, settings), TaskSpec(train=train, test=test, loss=loss))


def serve(
    config: str | Path | Config,
    state: str | Path,
    *,
    settings: Overrides = (),
    task: MakeTask | str | None = None,
    model: "Model | None" = None,
    test: "Dataset[Any] | None" = None,
    loss: "Loss | None" = None,
    optimizer: "MakeOptimizer | None" = None,
    classes: Sequence[str] | None = None,
    strategy: Strategy | None = None,
    listen: str | None = None,
    insecure: bool = False,
    exit_when_done: bool = False,
    device: str = "auto",
    metrics: str | None = None,
    tensorboard: str | Path | None = None,
    stop: threading.Event | None = None,
) -> Summary:
    """Run a server until `stop` is set or, with `exit_when_done`, until the last round and case are over.

    The arguments are those of `simulate` and of `verifi server`. No code is ever sent, so
    every client must pass its own model or task to `join`. The settings are remembered in `state`.
    """
    spec = TaskSpec(
        task=function_of(task), model=model, test=test, classes=classes, loss=loss, optimizer=optimizer
    )
    given = settings_for(Path(state), config, settings)
    options = ServerOptions(
        spec=spec,
        strategy=strategy,
        device=device,
        given=given,
        exit_when_done=exit_when_done,
        metrics=metrics,
        tensorboard=tensorboard,
        stop=stop or threading.Event(),
    )
    return run_server(given.config, Path(state), listen, insecure, options)


def join(
    state: str | Path,
    *,
    invite: str | Path | None = None,
    server: str | None = None,
    insecure: bool = False,
    name: str | None = None,
    task: MakeTask | str | None = None,
    model: "Model | None" = None,
    train: "Dataset[Any] | None" = None,
    test: "Dataset[Any] | None" = None,
    loss: "Loss | None" = None,
    optimizer: "MakeOptimizer | None" = None,
    classes: Sequence[str] | None = None,
    data: str | Path | None = None,
    settings: Overrides = (),
    partition: int | None = None,
    marker: str | None = None,
    tracer: bool | None = None,
    tolerance: float | None = None,
    require_proof: bool | None = None,
    members: str | Path | None = None,
    accept: str | Sequence[str] = (),
    device: str | None = None,
    leave_at: int | None = None,
    patience: float | None = None,
    stop: threading.Event | None = None,
) -> Verdict | None:
    """Run a client until it has left, the server is done, or `stop` is set. Returns any verdict.

    The arguments are those of `verifi client`, and are remembered in `state`: all but `task`, `model`,
    `train`, `test`, `loss`, `optimizer` and `classes`, which must be passed every time.

    With `accept` alone, a member that has a verdict, as on a withdrawal, only signs it again and returns it.
    """
    options = ClientOptions(
        invite=Path(invite) if invite else None,
        server=server,
        insecure=insecure or None,
        name=name,
        data=str(data) if data else None,
        settings=settings,
        partition=partition,
        marker=marker,
        tracer=tracer,
        tolerance=tolerance,
        require_proof=require_proof,
        members=Path(members) if members else None,
        accept=_listed(accept),
        device=device,
        leave_at=leave_at,
    )
    spec = TaskSpec(
        task=function_of(task),
        model=model,
        train=train,
        test=test,
        classes=classes,
        loss=loss,
        optimizer=optimizer,
    )
    return next(iter(run_clients(Path(state), options, spec, stop, patience).values()), None)


def leave(
    state: str | Path,
    *,
    task: MakeTask | str | None = None,
    model: "Model | None" = None,
    train: "Dataset[Any] | None" = None,
    test: "Dataset[Any] | None" = None,
    loss: "Loss | None" = None,
    optimizer: "MakeOptimizer | None" = None,
    require_proof: bool | None = None,
    members: str | Path | None = None,
    accept: str | Sequence[str] = (),
    patience: float | None = None,
) -> Verdict:
    """Give notice and wait for the verdict. A running client gets the request; a stopped one starts.

    After the verdict, `members` and `accept` have it signed again.
    """
    spec = TaskSpec(
        task=function_of(task), model=model, train=train, test=test, loss=loss, optimizer=optimizer
    )
    options = ClientOptions(
        leave=True,
        require_proof=require_proof,
        members=Path(members) if members else None,
        accept=_listed(accept),
    )
    for verdict in run_clients(Path(state), options, spec, patience=patience).values():
        return verdict
    raise VerifiError(f"The client in {state} stopped without a verdict.", "Call `leave` again.")


def withdraw(
    state: str | Path,
    *,
    task: MakeTask | str | None = None,
    model: "Model | None" = None,
    train: "Dataset[Any] | None" = None,
    test: "Dataset[Any] | None" = None,
    loss: "Loss | None" = None,
    optimizer: "MakeOptimizer | None" = None,
    data: str | Path | None = None,
    reference: str | Sequence[str] = (),
    records: int | None = None,
    require_proof: bool | None = None,
    members: str | Path | None = None,
    accept: str | Sequence[str] = (),
    patience: float | None = None,
) -> Verdict:
    """Have the records that were removed from the data erased, wait for the verdict, and stay a member.

    `train`, `data` or the task must have only the records that remain. Each `reference` is signed as a salted
    hash. `records` says how many went, where VeriFi cannot see that. A running client gets the request; a
    stopped one runs until it has caught up.
    """
    spec = TaskSpec(
        task=function_of(task), model=model, train=train, test=test, loss=loss, optimizer=optimizer
    )
    options = ClientOptions(
        data=str(data) if data else None,
        require_proof=require_proof,
        members=Path(members) if members else None,
        accept=_listed(accept),
    )
    said = Particulars(_listed(reference), records)
    return withdraw_records(withdrawing_client(Path(state), options), said, spec, patience)


def check(
    state: str | Path,
    weights: str | Path,
    *,
    task: MakeTask | str | None = None,
    model: "Model | None" = None,
    train: "Dataset[Any] | None" = None,
    test: "Dataset[Any] | None" = None,
    loss: "Loss | None" = None,
    optimizer: "MakeOptimizer | None" = None,
    withdrawal: int | None = None,
) -> Verdict:
    """Test a safetensors file for the tracer of the client's latest case, or of this `withdrawal`.

    Only metrics need the task, or the model and data.
    """
    return check_model(
        Path(state),
        Path(weights),
        TaskSpec(task=function_of(task), model=model, train=train, test=test, loss=loss, optimizer=optimizer),
        withdrawal,
    )


def audit(
    receipt: str | Path, model: str | Path, first: str | Path, *, members: str | Path | None = None
) -> Audit:
    """Check a receipt's proof against two safetensors files, as `verifi audit` does."""
    keys = read_members(Path(members)) if members else None
    return audit_receipt(
        read_unverified(Path(receipt)), open_model(Path(model)), open_model(Path(first)), keys
    )
