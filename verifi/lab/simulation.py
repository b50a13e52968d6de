"""Runs a whole federation on this machine: the real server and the real clients, over worker processes."""

import os
import shutil
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from flwr.app import Message

from ..client.driver import ClientDriver
from ..client.state import ClientSettings, ClientState, Metric, is_client_folder
from ..client.trainer import TrainingRuntime
from ..core.config import Config
from ..core.description import MODEL_FILE
from ..core.errors import RefusedError, UsageError
from ..core.evidence.members import accepted
from ..core.layout import Schema
from ..core.messages import MemberStatus, Noted, Reply
from ..core.record import partition_name, partition_of
from ..core.seeds import derive_bytes
from ..core.summary import Summary
from ..learning.task import check_device
from ..learning.task_spec import TaskSpec
from ..markers.registry import MARKERS
from ..server.driver import ServerDriver
from ..server.state import ServerState
from ..storage.files import write_atomically
from ..storage.folder import database_of, lock_folder
from ..storage.own_files import require_own_folder
from ..transport.grpc_grid import MailboxGrid
from ..transport.pool import WorkerPool
from ..transport.wire import pack
from .misbehaviour import MISBEHAVIOUR_FILE, cheating_strategy, misbehaviour_named
from .run_report import add_leavers_to_report
from .simulated_server import Handler, PoolGrid, simulate_on
from .simulated_server import SimulationOptions as SimulationOptions
from .withdrawals import checked_plans, schedule

_THREADED_FRAMEWORKS = {"jax", "tensorflow"}


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Says who takes part in a simulation, and how they behave."""

    leave: Mapping[str, int] = field(default_factory=dict)
    """The round in which each leaver gives notice."""
    withdraw: Mapping[str, tuple[int, Iterable[int]]] = field(default_factory=dict)
    """The round in which each withdraws records, and their positions in the training set."""
    without: Sequence[str] = ()
    marker: str = "em"
    marker_is_chosen: bool = False
    only_leavers_mark: bool = False
    """Spares the others a marker's work, at the price that they cannot use it if they leave later."""
    tracer: bool = True
    require_proof: bool = False
    accept: Sequence[str] = ()
    metrics: tuple[Metric, ...] = ClientSettings.model_fields["metrics"].default
    device: str = "auto"
    misbehave: str | None = None


def run_simulation(
    config: Config,
    out: Path,
    scenario: Scenario,
    options: SimulationOptions | None = None,
    workers: int | None = None,
    interceptor: Callable[[MailboxGrid, Config], MailboxGrid] = lambda grid, config: grid,
) -> Summary:
    """Goes on from wherever the run in `out` had got to. `interceptor` puts a grid in the messages' way."""
    options = options or SimulationOptions()
    partitions = _partitions(config, scenario)
    require_own_folder(out, "server")
    misbehaviour = misbehaviour_named(scenario.misbehave) if scenario.misbehave else None
    if misbehaviour and misbehaviour.earlier_run:
        config = _after_earlier_run(config, out, scenario, options.spec, workers)
    if misbehaviour and misbehaviour.cheat:
        leavers = [*scenario.leave, *scenario.withdraw]
        cheat = cheating_strategy(misbehaviour.cheat, config, leavers, options.spec, options.strategy)
        options = replace(options, strategy=cheat, recovers=False)
    options = replace(options, device=scenario.device, first_members=len(partitions), secret=_secret(config))
    server = ServerDriver(config, out, options)
    MARKERS.require(scenario.marker)
    check_device(scenario.device)
    if options.spec.task is None:
        # Before anything is written, and before workers are forked so that they share the data.
        options.spec.partitions(config, _agreed_schema(config, out))
    plans = checked_plans(scenario.withdraw, config, options.spec)
    fork = _survives_fork(config)
    with lock_folder(out / "clients"):
        _keep_misbehaviour(out, scenario.misbehave or "none")
        _create_clients(out / "clients", config, scenario, partitions)
        withdrawn = schedule(out / "clients", plans, config, options.spec)
        spec = options.spec if fork else options.spec.unloaded()
        make_runtime = partial(TrainingRuntime, spec, scenario.device, withdrawn=withdrawn)
        make_handler = partial(_handler, out / "clients", make_runtime, options.writes_report)
        count = workers or _default_workers(config, scenario)
        with closing(WorkerPool(make_handler, count if count > 1 else 0, fork=fork)) as pool, server:
            grid = interceptor(PoolGrid(partitions, pool if count > 1 else make_handler(0), options), config)
            grid = misbehaviour.interceptor(grid, config, out) if misbehaviour else grid
            server.run(grid, follow=partial(simulate_on, options))
    if options.writes_report:
        add_leavers_to_report(out)
    return Summary.model_validate_json((out / "summary.json").read_bytes())


def _after_earlier_run(
    config: Config, out: Path, scenario: Scenario, spec: TaskSpec, workers: int | None
) -> Config:
    """The settings of a run that starts from the model of another, which is kept beside it."""
    cheat = misbehaviour_named(scenario.misbehave or "")
    assert cheat.earlier_run
    earlier = out.with_name(f"{out.name}-earlier")
    if not database_of(out, "server").exists():
        # New members have new secrets, and a simulation's derive from its seed.
        settings = config if cheat.keeps_members else config.model_copy(update={"seed": config.seed + 1})
        staying = replace(scenario, leave={}, withdraw={}, misbehave=None)
        quiet = SimulationOptions(spec=spec, writes_report=False)
        run_simulation(settings, earlier, staying, quiet, workers, cheat.earlier_run)
        if cheat.keeps_members:
            ServerState.create(out, _secret(config), durable=False)
            shutil.copytree(earlier / "clients", out / "clients", dirs_exist_ok=True)
    return config.with_paths(config.data.path, str(earlier / MODEL_FILE))


def _secret(config: Config) -> bytes:
    return derive_bytes(config.seed, "server secret")


def _partitions(config: Config, scenario: Scenario) -> list[int]:
    count = config.federation.clients
    left_out = {partition_of(name, count) for name in scenario.without}
    for name in scenario.leave:
        partition_of(name, count)
    fix = "Drop one of the two."
    if both := sorted(scenario.leave.keys() & set(scenario.without)):
        raise UsageError(f"{both[0]} cannot leave a federation that it is left out of.", fix)
    if both := sorted(scenario.withdraw.keys() & set(scenario.without)):
        raise UsageError(f"{both[0]} is left out, and so has nothing to withdraw.", fix)
    if any(not 1 <= when < 2**31 for when in scenario.leave.values()):
        raise UsageError("Rounds are numbered from 1.", "Give notice in round 1 or later.")
    partitions = [index for index in range(count) if index not in left_out]
    if not partitions:
        raise UsageError("Every client is left out.", "Keep at least one.")
    return partitions


def _keep_misbehaviour(out: Path, how: str) -> None:
    """Or the verdict on an honest server could be shown as one on a cheat."""
    record = out / MISBEHAVIOUR_FILE
    if database_of(out, "server").exists() and record.exists() and (earlier := record.read_text()) != how:
        raise UsageError(
            f"{out} holds a run whose misbehaviour is {earlier}, not {how}.", "Choose a new folder."
        )
    write_atomically(record, how.encode(), durable=False)


def _create_clients(folder: Path, config: Config, scenario: Scenario, partitions: Sequence[int]) -> None:
    names = {partition_name(index) for index in partitions}
    if extra := sorted({each.name for each in folder.iterdir() if each.is_dir()} - names):
        raise UsageError(
            f"{folder.parent} holds another run, which has {extra[0]} in it.", "Choose a new folder."
        )
    newcomers = sorted(name for name in names if not is_client_folder(folder / name))
    for index in partitions:
        name = partition_name(index)
        settings = ClientSettings(
            name=name,
            partition=index,
            data=config.data.path,
            device=scenario.device,
            marker_is_chosen=scenario.marker_is_chosen,
            marker="none" if scenario.only_leavers_mark and name not in scenario.leave else scenario.marker,
            tracer=scenario.tracer,
            require_proof=scenario.require_proof,
            accept=accepted(scenario.accept),
            shares_first_model=config.model.weights is None,
            metrics=scenario.metrics,
            leave_at=scenario.leave.get(name),
        )
        if not is_client_folder(folder / name):
            secret = derive_bytes(config.seed, "secret", name)
            ClientState.create(folder / name, settings, secret, durable=False)
            continue
        with ClientState(folder / name, durable=False) as state:
            # A simulation's members are all its own, also those that a later start adds.
            accept = accepted([*state.settings().accept, *settings.accept, *newcomers])
            settings = settings.model_copy(update={"accept": accept})
            if state.is_leaving() and settings.leave_at != state.settings().leave_at:
                if name in scenario.leave:
                    raise UsageError(
                        f"{name} has already given notice in {folder.parent}, in another round.",
                        "Give the earlier round, or a new folder.",
                    )
                settings = settings.model_copy(update={"leave_at": state.settings().leave_at})
            if state.settings() != settings:
                state.change_settings(settings)


def _agreed_schema(config: Config, out: Path) -> Schema | None:
    """That of a run which goes on, since it settles what its files alone may leave open."""
    if not database_of(out, "server").exists():
        return None
    with ServerState(out) as state:
        stored = state.config()
        return state.schema() if stored and stored.data == config.data else None


def _survives_fork(config: Config) -> bool:
    """Neither several OpenMP threads do, nor those that autograd starts when it sees a GPU."""
    has_gpu = "torch" in sys.modules and sys.modules["torch"].cuda.device_count()
    is_threaded = config.training.threads > 1 or _THREADED_FRAMEWORKS & sys.modules.keys()
    return sys.platform == "linux" and not (has_gpu or is_threaded)


def _default_workers(config: Config, scenario: Scenario) -> int:
    if _THREADED_FRAMEWORKS & sys.modules.keys():
        return 1
    if torch := sys.modules.get("torch"):
        from ..learning.devices import pick_device

        if (device := pick_device(scenario.device)).type != "cpu":
            return torch.cuda.device_count() if device.type == "cuda" and scenario.device == "auto" else 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(cores // config.training.threads, config.federation.per_round))


def _handler(folder: Path, runtime_of: Callable[[int], TrainingRuntime], draws: bool, worker: int) -> Handler:
    runtime = runtime_of(worker)

    def answer(message: Message) -> Message:
        name = partition_name(message.metadata.dst_node_id)
        try:
            return ClientDriver(folder / name, runtime, durable=False, writes_report=draws).answer(message)
        except RefusedError:
            # A run that goes on greets its earlier leavers too, and sends them away.
            with ClientState(folder / name, durable=False) as state:
                if not state.has_joined():
                    raise
            return Message(pack(Reply(status=MemberStatus(name=name), answer=Noted())), reply_to=message)

    return answer
