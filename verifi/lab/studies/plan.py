"""What a study is, and the runs that it comes to."""

import hashlib
import itertools
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ...configuration.loading import Setting, build_config, spelled
from ...core.config import Config
from ...core.errors import ConfigError, UsageError
from ...core.record import Record, partition_name, partition_of
from ...learning.models import MODELS
from ...markers.registry import MARKERS
from ...reports.page import Section
from ...strategies.registry import METHODS, RULES
from ..misbehaviour import misbehaviour_named
from .analysis import ResultSet
from .names import METHOD, NEVER_LEAVES, REFERENCE
from .results import Plan, Trial

SEED_KEYS = ("seed", "seeds")
"""Seeds are no axis: results are averaged over them."""
MOST_RUNS = 10_000

_DEFAULT_SEEDS = Setting("seeds", "0,1", "")
_Sections = Callable[[ResultSet], Sequence[Section]]
_SCENARIO_KEYS = ("leaver", "leave_at", "marker", "misbehave")
_LISTS_BY_NATURE = ("data.classes", "data.ignore", "data.categories")


def key_of(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:16]


class Run(Record):
    """Describes one simulation with one leaver, as `verifi simulate` would run it."""

    config: Config
    leaver: str
    leave_at: int
    leaves: bool = True
    marker: str
    misbehave: str | None = None
    planted: bool = False
    """The leaver holds a class, a backdoor and random records of its own."""

    @property
    def key(self) -> str:
        """It covers the parts' code, so that an edited method is not shown with its old results."""
        code = (
            METHODS.code_digest(self.config.method),
            MARKERS.code_digest(self.marker),
            RULES.code_digest(self.config.federation.aggregation),
            MODELS.code_digest(self.config.model.name),
        )
        return key_of(self.model_dump(mode="json"), code)

    @property
    def method(self) -> str:
        return self.config.method if self.leaves else NEVER_LEAVES


@dataclass(frozen=True)
class Sweep:
    """Every combination of some settings' values. `part` names it in the study's table."""

    part: str
    axes: Mapping[str, Sequence[Any] | Callable[[Run], Sequence[Any]]]
    """A function takes the run that the settings alone describe."""
    origins: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Study:
    """Defines an experiment: which runs it needs, and how its page shows their results."""

    name: str
    question: str = ""
    """Only a built-in study has one."""
    sweeps: Sequence[Sweep]
    sections: _Sections
    settings: Mapping[str, Any] = field(default_factory=dict)
    """They replace the preset's. The user's replace them."""
    defaults: Callable[[Run], Mapping[str, Any]] = lambda run: {}
    """More of those, which follow from the run that the settings alone describe."""
    warnings: Callable[[ResultSet], Iterable[str]] | None = None
    """For the top of its page, in place of those about unequal rounds."""
    planted: bool = False
    """Its runs are measured against those of `rt`, which is run even if the user's list lacks it."""
    timed: bool = False
    """Its runs have one worker and repeat every replay, so that their cost is known."""


def built_in(question: str, *sweeps: Sweep, **options: Any) -> Callable[[_Sections], Study]:
    """Makes a built-in study of the function that lays out its page, and names it after that."""
    return lambda page: Study(name=page.__name__, question=question, sweeps=sweeps, sections=page, **options)


def like_the_paper(run: Run) -> dict[str, Any]:
    """By default `rtb` gives the model of `rt`, bit for bit. The paper's goes back only a little."""
    return {"unlearning.rounds_back": max(1, 2 * run.config.unlearning.marking_rounds)}


def plan_of(study: Study, settings: Sequence[Setting]) -> tuple[Plan, list[Run]]:
    """A setting that names an axis replaces that axis's values."""
    given = {spelled(each.key): each._replace(key=spelled(each.key)) for each in settings}
    seeds = _seeds([_DEFAULT_SEEDS, *(given.pop(key) for key in list(given) if key in SEED_KEYS)][-1])
    if study.planted and METHOD in given and REFERENCE not in map(_word, methods := _values(given[METHOD])):
        given[METHOD] = given[METHOD]._replace(value=[REFERENCE, *methods])
    chosen = {key: [each._replace(value=value) for value in _values(each)] for key, each in given.items()}
    single = [values[0] for key, values in chosen.items() if len(values) == 1 and given[key].value != [None]]
    defaults = [Setting(key, value, study.name) for key, value in study.settings.items()]
    base = _run([*defaults, *single])
    defaults += [Setting(key, value, study.name) for key, value in study.defaults(base).items()]
    trials: list[Trial] = []
    runs: dict[str, Run] = {}
    for sweep in study.sweeps:
        axes = {}
        for key, values in sweep.axes.items():
            origin = sweep.origins.get(key, study.name)
            axes[key] = [Setting(key, one, origin) for one in (values(base) if callable(values) else values)]
        varied = list(axes | {key: values for key, values in chosen.items() if len(values) > 1})
        axes |= chosen
        if len(trials) + len(seeds) * math.prod(map(len, axes.values())) > MOST_RUNS:
            raise ConfigError(f"This study has more than {MOST_RUNS:,} runs.", "Use fewer values or seeds.")
        for seed, point in itertools.product(seeds, itertools.product(*axes.values())):
            run = _run([*defaults, *point, Setting("seed", seed, "seeds")], planted=study.planted)
            labels = {each.key: _label(each.value) for each in point if each.key in varied}
            labels |= {METHOD: run.method, "marker": run.marker, "seed": str(seed)}
            trial = Trial(part=sweep.part, labels=labels, key=run.key)
            if run.key not in runs or trial not in trials:
                trials.append(trial)
            runs[run.key] = run
    first, *rest = ({"leaver": r.leaver, "leave_at": r.leave_at} | r.config.flat() for r in runs.values())
    common = {key: value for key, value in first.items() if all(other[key] == value for other in rest)}
    plan = Plan(name=study.name, built_in=bool(study.question), seeds=seeds, settings=common, trials=trials)
    return plan, list(runs.values())


def _values(setting: Setting) -> list[Any]:
    if not isinstance(setting.value, list) or setting.key in _LISTS_BY_NATURE:
        return [setting.value]
    if not setting.value:
        raise ConfigError(f"{setting.origin}: {setting.key} has no values.", "List one or more.")
    return setting.value


def _word(value: object) -> str:
    return str(value).strip().lower()


def _label(value: object) -> str:
    return "default" if value is None else value if isinstance(value, str) else json.dumps(value)


def _seeds(setting: Setting) -> tuple[int, ...]:
    words: list[str | None] = []
    for value in _values(setting):
        words += [None] if value is None else map(str.strip, str(value).split(","))
    return tuple(dict.fromkeys(_whole_number(setting._replace(value=word), 0, 2**63) for word in words))


def _whole_number(setting: Setting, least: int, most: int) -> int:
    text = str(setting.value).strip()
    if not (text.isascii() and text.isdigit() and len(text) < 20 and least <= int(text) <= most):
        bounds = f"from {least} to {most}" if most < 2**31 else f"of {least} or more"
        raise setting.refusal(f"Give a whole number {bounds}.")
    return int(text)


def _run(settings: Sequence[Setting], *, planted: bool = False) -> Run:
    chosen = {each.key: each for each in settings}
    given = {key: chosen.pop(key) for key in _SCENARIO_KEYS if key in chosen}
    scenario = {key: each for key, each in given.items() if each.value is not None}
    words = {key: _word(each.value) for key, each in scenario.items()}
    leaves = not (METHOD in chosen and _word(chosen[METHOD].value) == NEVER_LEAVES)
    config = build_config([*chosen.values(), *([] if leaves else [Setting(METHOD, "nf", "")])])
    notice = scenario.get("leave_at")
    run = Run(
        config=with_settings(config, {METHOD: config.method}),
        leaver=words.get("leaver", partition_name(0)),
        leave_at=_whole_number(notice, 1, config.federation.rounds) if notice else _usual_notice(config),
        leaves=leaves,
        marker=words.get("marker", "em") if leaves else "none",
        misbehave=words.get("misbehave") if leaves else None,
        planted=planted,
    )
    _check_names(run, chosen | scenario)
    return run


def _usual_notice(config: Config) -> int:
    """The paper's t_m in its presets: the round from which a case ends with the training."""
    unlearning, rounds = config.unlearning, config.federation.rounds
    case = unlearning.marking_rounds + unlearning.slices + unlearning.checking_rounds
    return max(rounds - case, rounds // 2) + 1


def _check_names(run: Run, settings: Mapping[str, Setting]) -> None:
    lookups: dict[str, Callable[[], object]] = {
        METHOD: lambda: METHODS[run.config.method],
        "federation.aggregation": lambda: RULES[run.config.federation.aggregation],
        "model.name": lambda: MODELS[run.config.model.name],
        "marker": lambda: MARKERS[run.marker],
        "misbehave": lambda: _require_late_cheat(run.misbehave),
        "leaver": lambda: partition_of(run.leaver, run.config.federation.clients),
    }
    for key in lookups.keys() & settings.keys():
        try:
            lookups[key]()
        except UsageError as error:
            raise ConfigError(f"{settings[key].origin}: {error.cause}", error.fix) from None


def with_settings(config: Config, values: Mapping[str, Any]) -> Config:
    return build_config([Setting(key, value, "The study") for key, value in values.items()], base=config)


def _require_late_cheat(how: str | None) -> None:
    if how and misbehaviour_named(how).is_false_start:
        raise UsageError(
            f"A study's runs share their first rounds, and {how} cheats before those.",
            f"Use `verifi simulate --misbehave {how}`.",
        )
