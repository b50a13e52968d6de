"""Runs what a study still lacks, one run after another, whatever happens to any of them."""

import logging
import shutil
import time
import traceback
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from pathlib import Path

from ...configuration.loading import parse_overrides
from ...core.errors import ConfigError, UsageError, VerifiError, suggest
from ...core.progress import report_progress
from ...learning.devices import pick_device
from ...learning.task_spec import TaskSpec
from ...storage.folder import database_of, lock_folder
from ...storage.own_files import require_own_folder
from . import PLAN_FILE
from .built_in import STUDIES
from .names import REFERENCE
from .outputs import write_outputs
from .plan import Run, plan_of
from .results import Plan, Result, UnsuitableError, load, load_result, result_path, save
from .stages import RunGroup, until_notice
from .study_file import beside, read_study

log = logging.getLogger(__name__)


def run_study(
    source: str,
    out: Path,
    overrides: Iterable[str] = (),
    *,
    cache: Path | None = None,
    workers: int | None = None,
    device: str = "auto",
) -> Counter[str]:
    """Returns how many runs ended in each way. A `cache` keeps results and shared rounds for others."""
    name, path = source.lower(), Path(source)
    if name not in STUDIES and not path.is_file():
        raise ConfigError(f"{source!r} is neither a study nor a YAML file.", suggest(path.stem, STUDIES))
    study, settings = (STUDIES[name], []) if name in STUDIES else read_study(path)
    plan, runs = plan_of(study, [*settings, *(beside(each, Path()) for each in parse_overrides(overrides))])
    store = cache or out
    _check_folders(out, store, study.name)
    pick_device(device)
    sources = {run.config.data.model_dump_json(exclude={"partition", "alpha"}) for run in runs}
    if len(sources) == 1 and not any(_known(out, run, study.timed) for run in runs):
        # Data that every run needs is the user's to fix, and no run's failure.
        TaskSpec().splits(runs[0].config, None)
    with lock_folder(out), nullcontext() if store.resolve() == out.resolve() else lock_folder(store):
        save(out / PLAN_FILE, plan)
        groups: dict[str, list[Run]] = {}
        for run in (run for run in runs if not _known(out, run, study.timed)):
            if result := _known(store, run, study.timed):
                save(result_path(out, run.key), result)
            else:
                groups.setdefault(until_notice(run).key, []).append(run)
        progress = _ProgressLog(plan, len(runs), groups.values())
        for siblings in groups.values():
            group = RunGroup(store / "shared", siblings, workers, device, study.timed)
            for run in siblings:
                result = _result_of(group, run)
                for folder in {store, out}:
                    save(result_path(folder, run.key), result)
                progress.count(run, result)
            if cache is None:
                shutil.rmtree(group.folder, ignore_errors=True)
        if cache is None:
            shutil.rmtree(store / "shared", ignore_errors=True)
    return write_outputs(out)


def _check_folders(out: Path, store: Path, name: str) -> None:
    # Only its content tells a study that has run nothing yet from a study.json of someone else's.
    plans = {folder: load(folder / PLAN_FILE, Plan) for folder in (out, store)}
    if new := [str(each) for each, plan in plans.items() if not plan and require_own_folder(each, "study")]:
        log.info("Making %s for a new study.", " and ".join(new))
    if (earlier := plans[out]) and earlier.name != name:
        fix = "Choose a new folder. Studies share runs through --cache."
        raise UsageError(f"{out} holds the study {earlier.name!r}.", fix)
    # The study would overwrite or delete these.
    own = [database_of(out, "server").name, "shared", "report.html", "results.csv", "curves.csv"]
    if not (out / PLAN_FILE).exists() and (taken := [name for name in own if (out / name).exists()]):
        raise UsageError(f"{out} holds no study, but already has {taken[0]} in it.", "Choose a new folder.")


def _known(folder: Path, run: Run, timed: bool) -> Result | None:
    """A failure may have been the machine's, so such a run is tried again."""
    result = load_result(folder, run.key)
    if result is None or result.status == "failed":
        return None
    return None if timed and result.figures and not result.times else result


def _result_of(group: RunGroup, run: Run) -> Result:
    try:
        return group.run(run)
    except VerifiError as error:
        return Result(status="unsuitable" if isinstance(error, UnsuitableError) else "failed", why=str(error))
    except Exception as error:
        # Methods and markers may come from other packages, and can fail in any way.
        log.debug("A run failed.", exc_info=True)
        frame = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{Path(frame.filename).name}, line {frame.lineno}, in {frame.name}"
        return Result(status="failed", why=f"{type(error).__name__}: {str(error).strip()[-500:]} ({where})")


class _ProgressLog:
    """Logs each result, and estimates the time left from rounds, since runs differ greatly in those."""

    def __init__(self, plan: Plan, total: int, groups: Iterable[Sequence[Run]]) -> None:
        self._labels = {trial.key: trial.labels for trial in plan.trials}
        self._total = total
        self._left = {run.key: _rounds_of(run, run is siblings[0]) for siblings in groups for run in siblings}
        self._rounds_done = 0.0
        self._began = time.monotonic()
        log.info("%s has %d runs, of which %d are still to do.", plan.name, total, len(self._left))
        report_progress("Runs", total - len(self._left), total)

    def count(self, run: Run, result: Result) -> None:
        self._rounds_done += self._left.pop(run.key)
        name = ", ".join(f"{key.rpartition('.')[2]} {value}" for key, value in self._labels[run.key].items())
        if result.status == "finished":
            log.info("%s: %s", name, result.verdict.headline() if result.verdict else "never left")
        else:
            log.warning("%s: %s. %s", name, result.status, result.why)
        seconds = (time.monotonic() - self._began) * sum(self._left.values()) / self._rounds_done
        left = f"about {max(1, round(seconds / 60))} min left" if self._left else ""
        report_progress("Runs", self._total - len(self._left), self._total, left)


def _rounds_of(run: Run, trains_trunk: bool) -> float:
    own = max(run.config.federation.rounds - run.leave_at, run.config.unlearning.checking_rounds)
    return own + run.leave_at * (trains_trunk + 0.5 * (run.method == REFERENCE))
