"""Simulates runs in three shared stages: a trunk up to the notice, a branch by marker, and one by method."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...core.config import Config
from ...core.layout import Vector
from ...core.record import Record
from ...core.summary import Summary
from ...learning.task_spec import TaskSpec
from ...markers.marker import Marker
from ...markers.registry import MARKERS
from ...server.state import ServerState
from ...strategies.registry import METHODS
from ..branching import branch
from ..misbehaviour import misbehaviour_named
from ..simulation import Scenario, SimulationOptions, run_simulation
from .measures import measure, measure_planted, require_suitable_marker, stored_bytes
from .names import METHOD
from .plan import Run, key_of, with_settings
from .planting import PlantedTaskSpec
from .recording import Recorder
from .replay_cache import TrainingCache
from .results import Measurements, Result, load, save

# Settings that have no effect until then. Any other setting gives a run rounds of its own.
_OF_METHODS = "slices tolerated_drop subtraction_rate epsilon delta noise alpha beta"
_FROM_UNLEARNING = tuple(f"unlearning.{name}" for name in _OF_METHODS.split())
_FROM_NOTICE = ("marking.", "unlearning.marking_rounds", "unlearning.checking_rounds")


class TrunkHistory(Record):
    """What the shared rounds must have recorded, for each run to go on as if it had run them itself."""

    methods: dict[str, str]
    """Those whose history is kept, with the digests of their files."""
    observer: tuple[str, str] | None
    """Likewise, a marker that watches the models from the first round on."""

    def covers(self, other: "TrunkHistory") -> bool:
        return other.observer in (None, self.observer) and other.methods.items() <= self.methods.items()


def until_unlearning(run: Run) -> Run:
    """The run that stands for all those which are like this one until unlearning begins."""
    cheats = bool(run.misbehave and misbehaviour_named(run.misbehave).cheat)
    # All cheats store the same history, under the name of the method that they claim.
    config = with_settings(_reset(run.config, _FROM_UNLEARNING), {} if cheats else {METHOD: "nf"})
    return run.model_copy(update={"config": config, "misbehave": "nothing" if cheats else None})


def until_notice(run: Run) -> Run:
    common = until_unlearning(run)
    config = _reset(common.config, _FROM_NOTICE)
    return common.model_copy(update={"config": config, "marker": "none", "leaves": True})


def history_for(*runs: Run) -> TrunkHistory:
    """For the first run, and for as many as possible of the others."""
    methods = {each.config.method for each in runs}
    if any(METHODS[name].falls_back_to_default for name in methods):
        methods.add(runs[0].config.default_method)
    kept = {name: METHODS.code_digest(name) for name in methods if METHODS[name].keeps_history}
    name = next((each.marker for each in runs if MARKERS[each.marker].observe is not Marker.observe), None)
    return TrunkHistory(methods=kept, observer=(name, MARKERS.code_digest(name)) if name else None)


def _reset(config: Config, prefixes: tuple[str, ...]) -> Config:
    defaults = {key: value for key, value in Config().flat().items() if key.startswith(prefixes)}
    return with_settings(config, defaults)


class MarkingRecord(Record):
    """Says how a shared marking stage ended. It is written last, so a folder without it is unfinished."""

    paused: bool
    """False if the case ended with nothing to unlearn."""
    leaver_seconds: float | None


class RunGroup:
    """Simulates runs that are the same until the notice, and keeps what they share in one folder."""

    def __init__(self, root: Path, runs: list[Run], workers: int | None, device: str, timed: bool) -> None:
        self._runs = runs
        self._common = until_notice(runs[0])
        self.folder = root / self._common.key
        self._workers = 1 if timed else workers
        self._device = device
        self._timed = timed
        self._spec = PlantedTaskSpec(leaver=runs[0].leaver) if runs[0].planted else TaskSpec()

    def run(self, run: Run) -> Result:
        # Data that nothing can be planted in is refused before any training.
        self._spec.partitions(run.config, None)
        trunk, history = self._trunk(run)
        start, marking = trunk / "paused", None
        require_suitable_marker(run, start, self._spec)
        # A client that replays an old model must have been there to see it.
        if run.leaves and (not run.misbehave or misbehaviour_named(run.misbehave).cheat):
            marked, marking = self._marked(until_unlearning(run), trunk, history)
            start = marked if marking.paused else start
        recorder = Recorder(run, self.folder / "playing")
        is_cached = METHODS[run.config.method].replays and not self._timed
        branch(start, recorder.folder, run.config)
        try:
            summary = self._simulate(recorder, is_cached, after_round=recorder.after_round)
            more = {"history_bytes": stored_bytes(start, run.config), **self._planted(recorder, summary)}
            result = measure(recorder, summary, self._spec, self._device, more)
        finally:
            shutil.rmtree(recorder.folder, ignore_errors=True)
        times = recorder.times | {
            "leaver_marking_cpu_seconds": marking.leaver_seconds if marking else None,
            "leaver_later_cpu_seconds": recorder.leaver_seconds if marking else None,
        }
        return result.model_copy(update={"times": times}) if self._workers == 1 and not is_cached else result

    def _planted(self, recorder: Recorder, summary: Summary) -> Measurements:
        if not isinstance(self._spec, PlantedTaskSpec):
            return {}
        began, judged = next((c.unlearning_began_after for c in summary.cases), None), recorder.judged_round
        models = {
            "before": None if began is None else recorder.shown("baseline", began),
            "equal": recorder.equal,
            "judged": recorder.judged,
            "judged_rt": self._retrained(judged) if judged and judged > recorder.equal_round else None,
        }
        found = measure_planted(self._spec, recorder.run.config, models)
        return {**recorder.cost, "judged_round": judged, **found}

    def _retrained(self, rounds: int) -> Vector:
        """For methods that end later than `rt`: a federation without the leaver, which `rt` equals."""
        config, folder = self._common.config, self.folder / f"retrained-{rounds}"
        changes = {"federation.rounds": rounds, "federation.evaluate_every": rounds}
        if config.training.schedule != "constant":
            changes["training.schedule_rounds"] = config.training.schedule_rounds or config.federation.rounds
        stayers = self._common.model_copy(update={"config": with_settings(config, changes), "leaves": False})
        self._simulate(Recorder(stayers, folder), is_cached=True, without=[stayers.leaver])
        with ServerState(folder) as server:
            return server.store.vector("model").copy()

    def _trunk(self, run: Run) -> tuple[Path, TrunkHistory]:
        shared, own = history_for(run, *self._runs), history_for(run)
        for path in sorted(self.folder.glob("*/books.json")):
            if (history := load(path, TrunkHistory)) and history.covers(own):
                return path.parent, history
        # Another run's marker may not suit the data, or its method be faulty. That must not fail this run.
        for history in (shared, shared.model_copy(update={"observer": own.observer})):
            if history != own:
                with suppress(Exception):
                    return self._train_trunk(history), history
        return self._train_trunk(own), own

    def _train_trunk(self, history: TrunkHistory) -> Path:
        """An interrupted trunk goes on from where it was."""
        trunk = self.folder / key_of(history.methods, history.observer)
        marker, _ = history.observer or ("none", "")
        common = self._common.model_copy(update={"marker": marker})
        recorder = Recorder(common, trunk / "paused")
        self._simulate(recorder, pause_after=common.leave_at - 1, also_keep=tuple(history.methods))
        save(trunk / "books.json", history)
        return trunk

    def _marked(self, common: Run, trunk: Path, history: TrunkHistory) -> tuple[Path, MarkingRecord]:
        folder, record = trunk / common.key, trunk / f"{common.key}.json"
        marking = load(record, MarkingRecord)
        if marking is None or (self._timed and marking.leaver_seconds is None):
            record.unlink(missing_ok=True)
            branch(trunk / "paused", folder, common.config)
            recorder = Recorder(common, folder)
            summary = self._simulate(recorder, pause_before_unlearning=True, also_keep=tuple(history.methods))
            seconds = recorder.leaver_seconds if self._workers == 1 else None
            marking = MarkingRecord(paused=not summary.finished, leaver_seconds=seconds)
            save(record, marking)
        return folder, marking

    def _simulate(
        self, recorder: Recorder, is_cached: bool = False, without: Sequence[str] = (), **choices: Any
    ) -> Summary:
        spec = replace(self._spec, train_with=TrainingCache(self.folder / "memo") if is_cached else None)
        choices |= {"on_task": recorder.on_task, "on_reply": recorder.on_reply}
        run, options = (
            recorder.run,
            SimulationOptions(spec=spec, writes_report=False, recovers=False, **choices),
        )
        scenario = Scenario(
            leave={run.leaver: run.leave_at} if run.leaves else {},
            without=without,
            marker=run.marker,
            only_leavers_mark=True,
            device=self._device,
            misbehave=run.misbehave,
        )
        return run_simulation(run.config, recorder.folder, scenario, options, self._workers)
