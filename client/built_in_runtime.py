"""The data and the model of the built-in task, which all clients in one process share."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

import torch

from ..core.config import Config
from ..core.description import LocalModelInfo
from ..core.errors import ConfigError, UsageError
from ..core.layout import Layout, Schema, Vector
from ..core.member.state import FederationInfo
from ..core.seeds import first_model_seed
from ..data import SOURCES
from ..data.record_hashes import record_hashes
from ..data.repeatability import repeatable
from ..data.samples import DatasetSplits
from ..data.splits import hold_out, without_rows
from ..learning.built_in_task import BuiltInTask
from ..learning.devices import pick_device, spread
from ..learning.learner import Learner
from ..learning.task_spec import TaskSpec
from ..markers.marker import Bench
from ..storage.files import delete
from ..transport.address import Address
from .inventory import Reading
from .state import ClientSettings


class BuiltInRuntime:
    """Loads the data and the model once for all clients in a process, which take turns at that model."""

    def __init__(
        self, spec: TaskSpec, device: str | None, worker: int, lock: AbstractContextManager[object]
    ) -> None:
        self._worker = worker
        self._spec = spec
        self._device = device
        self._lock = lock
        self._learners: dict[str, Learner] = {}
        self._partitions: dict[tuple[str | None, bool], list[DatasetSplits]] = {}
        self._left_out: dict[str, Sequence[int]] = {}
        self.inventoried: dict[str, tuple[int, str | None]] = {}
        """The segment and the path for which each client's records were last listed."""

    def forget_data(self) -> None:
        self._partitions.clear()
        self._spec.forget_data()
        self.inventoried.clear()

    def leave_out(self, name: str, positions: Sequence[int]) -> None:
        """Of the training set, before it was split."""
        self._left_out[name] = positions

    def reading(self, settings: ClientSettings, federation: FederationInfo, key: bytes) -> Reading:
        """Of a client with data of its own. Held-out samples count, since a change holds others out."""
        config, is_programs = _local(federation.config, settings), self._spec.train is not None
        with self._lock:
            samples = self._spec.splits(config, federation.data_schema).train
            with repeatable(0):
                hashes = record_hashes(samples, key, may_be_random=is_programs)
        return Reading(hashes, None if is_programs else config.data.path, is_programs)

    def clear_cache(self, settings: ClientSettings, federation: FederationInfo, paths: Sequence[str]) -> None:
        """Delete what was decoded from these paths, unless it is the data as it is now."""
        config = _local(federation.config, settings)
        if self._spec.train is None:
            in_use = self._spec.splits(config, federation.data_schema).cache_files
            for path in paths:
                cached = SOURCES[config.data.source].cache_files(config.with_paths(path).data, config.seed)
                for file in set(cached) - set(in_use):
                    delete(file)

    def describe(self, settings: ClientSettings, config: Config) -> Schema:
        with self._lock:
            return self._spec.splits(_local(config, settings), None).schema

    def task(self, settings: ClientSettings, federation: FederationInfo, fraction: float) -> BuiltInTask:
        """The caller holds the lock."""
        config = _local(federation.config, settings)
        data, learner = self._data(settings, config, federation), self._learner(settings, federation)
        return BuiltInTask(learner, config.training, data.train, data.test, fraction)

    def model_info(self, settings: ClientSettings, federation: FederationInfo) -> LocalModelInfo:
        with self._lock:
            data = self._data(settings, _local(federation.config, settings), federation)
        return self._spec.model_info(data.train)

    def own_first_model(self, settings: ClientSettings, federation: FederationInfo) -> Vector:
        """As the server would make it, had it this client's model."""
        assert federation.data_schema
        with self._lock, repeatable(first_model_seed(federation.config.seed)):
            self._learner(settings, federation)
            return self._spec.new_learner(federation.config, federation.data_schema).vector()

    @contextmanager
    def bench(
        self, settings: ClientSettings, federation: FederationInfo, model: Vector, seed: int
    ) -> Iterator[Bench]:
        """A turn at the model, with these weights loaded and the generator seeded."""
        config = _local(federation.config, settings)
        with self._lock:
            data, learner = self._data(settings, config, federation), self._learner(settings, federation)
            with repeatable(seed, config.training.threads):
                learner.load_afresh(model)
                yield Bench(learner, data, config)

    def layout(self, settings: ClientSettings, federation: FederationInfo) -> Layout:
        """Of this client's own model. It needs no data."""
        with self._lock:
            return self._learner(settings, federation).layout

    def _data(self, settings: ClientSettings, config: Config, federation: FederationInfo) -> DatasetSplits:
        whole, clients = settings.partition is None, config.federation.clients
        key = config.data.path, whole
        if key not in self._partitions:
            dataset = self._spec.splits(config, federation.data_schema)
            partitions = [hold_out(dataset, config.data, config.seed)] if whole else None
            self._partitions[key] = partitions or self._spec.partitions(config, federation.data_schema)
        if (settings.partition or 0) >= clients:
            raise UsageError(
                f"The data is split among {clients} clients, so there is no partition {settings.partition}.",
                f"Use --partition 0 to {clients - 1}, or bring data of your own with --data.",
            )
        partition = self._partitions[key][settings.partition or 0]
        if positions := self._left_out.get(settings.name):
            dataset = self._spec.splits(config, federation.data_schema)
            rows = dataset.train.rows[torch.tensor(positions)]
            return without_rows(partition, rows, are_held_out=dataset.test is None)
        return partition

    def _learner(self, settings: ClientSettings, federation: FederationInfo) -> Learner:
        choice = self._device or settings.device
        if choice not in self._learners:
            assert federation.data_schema
            with repeatable(0):
                self._learners[choice] = self._spec.new_learner(
                    federation.config, federation.data_schema, pick_device(spread(choice, self._worker))
                )
        learner = self._learners[choice]
        assert federation.layout
        if difference := learner.layout.difference_from(federation.layout):
            raise ConfigError(
                f"The model of {settings.name} has other tensors than the federation's: {difference}.",
                "Use the same model, and the same release of VeriFi, as the server.",
            )
        return learner


def _local(config: Config, settings: ClientSettings) -> Config:
    """A server must not choose which of a client's files are read, unless both are on one machine."""
    trusts_server = settings.insecure and settings.partition is not None and _is_loopback(settings.server)
    local = config.with_paths(settings.data or (config.data.path if trusts_server else None))
    return local.with_data(**settings.reading) if settings.reading else local


def _is_loopback(server: str | None) -> bool:
    return server is not None and Address.parse(server).is_loopback
