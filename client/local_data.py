"""The built-in task's data, which is read once for all clients in a process."""

import logging
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import torch

from ..core.config import Config
from ..core.description import LocalModelInfo
from ..core.errors import UsageError
from ..core.layout import Schema
from ..core.member.state import FederationInfo
from ..core.seeds import repeatable
from ..data import SOURCES
from ..data.record_hashes import record_hashes
from ..data.samples import DatasetSplits
from ..data.splits import hold_out, without_rows
from ..learning.task_spec import TaskSpec
from ..storage.files import delete
from ..transport.address import Address
from .inventory import Inventory, Reading
from .state import ClientSettings, ClientState

log = logging.getLogger(__name__)


class LocalData:
    """Gives each client its samples, and lists the records that it trains on."""

    def __init__(self, spec: TaskSpec, lock: AbstractContextManager[object]) -> None:
        self.left_out: dict[str, Sequence[int]] = {}
        """For a simulated client: the positions of its withdrawn records, before the set was split."""
        self._spec, self._lock = spec, lock
        self._partitions: dict[tuple[str | None, bool], list[DatasetSplits]] = {}
        self._noted: dict[Path, tuple[int, str | None]] = {}
        """The segment and the path for which each client's records were last listed."""

    def forget(self) -> None:
        self._partitions.clear()
        self._spec.forget_data()
        self._noted.clear()

    def whole(self, settings: ClientSettings, config: Config, schema: Schema | None) -> DatasetSplits:
        with self._lock:
            return self._spec.splits(local_config(config, settings), schema)

    def own(self, settings: ClientSettings, federation: FederationInfo) -> DatasetSplits:
        config, schema = local_config(federation.config, settings), federation.data_schema
        is_whole, clients = settings.partition is None, config.federation.clients
        with self._lock:
            if (key := (config.data.path, is_whole)) not in self._partitions:
                self._partitions[key] = (
                    [hold_out(self._spec.splits(config, schema), config.data, config.seed)]
                    if is_whole
                    else self._spec.partitions(config, schema)
                )
            partitions = self._partitions[key]
        if (settings.partition or 0) >= clients:
            raise UsageError(
                f"The data is split among {clients} clients, so there is no partition {settings.partition}.",
                f"Use --partition 0 to {clients - 1}, or bring data of your own with --data.",
            )
        partition = partitions[settings.partition or 0]
        if positions := self.left_out.get(settings.name):
            dataset = self.whole(settings, federation.config, schema)
            rows = dataset.train.rows[torch.tensor(positions)]
            return without_rows(partition, rows, are_held_out=dataset.test is None)
        return partition

    def reading(self, settings: ClientSettings, federation: FederationInfo, key: bytes) -> Reading:
        """Of a client with data of its own. Held-out samples count, since a change holds others out."""
        config, is_programs = local_config(federation.config, settings), self._spec.train is not None
        with self._lock:
            samples = self._spec.splits(config, federation.data_schema).train
            with repeatable(0):
                hashes = record_hashes(samples, key, may_be_random=is_programs)
        return Reading(hashes, None if is_programs else config.data.path, is_programs)

    def clear_cache(self, settings: ClientSettings, federation: FederationInfo, paths: Sequence[str]) -> None:
        """Delete what was decoded from these paths, unless it is the data as it is now."""
        config = local_config(federation.config, settings)
        if self._spec.train is None:
            in_use = self._spec.splits(config, federation.data_schema).cache_files
            for path in paths:
                cached = SOURCES[config.data.source].cache_files(config.with_paths(path).data, config.seed)
                for file in set(cached) - set(in_use):
                    delete(file)

    def note(self, state: ClientState, federation: FederationInfo, suspect: Callable[[str], None]) -> None:
        """Once for each reading of the data, before anything is learned from it. `suspect` may refuse it."""
        settings, segment = state.settings(), state.segment()
        if self._noted.get(state.path) == (segment, settings.data):
            return
        if settings.partition is None:
            name, reading = settings.name, self.reading(settings, federation, state.secret_for("records"))
            with state.transaction():
                added = Inventory(state, segment).add(reading)
                if reading.is_programs and (added or reading.hashes is None):
                    suspect("this process still has the train= from before")
            if added and segment > 1:
                log.warning(
                    "The data of %s has gained records since its withdrawal: %d. Any that it withdrew and "
                    "has put back will be learned again.",
                    *(name, added),
                )
        stored = LocalModelInfo.slot(state.store)
        if (info := self._spec.model_info(self.own(settings, federation).train)) != stored():
            stored.put(info)
        self._noted[state.path] = segment, settings.data


def local_config(config: Config, settings: ClientSettings) -> Config:
    """A server must not choose which of a client's files are read, unless both are on one machine."""
    server = settings.server if settings.insecure and settings.partition is not None else None
    trusts_server = server is not None and Address.parse(server).is_loopback
    local = config.with_paths(settings.data or (config.data.path if trusts_server else None))
    return local.with_data(**settings.reading) if settings.reading else local
