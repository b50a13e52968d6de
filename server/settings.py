"""A server remembers its settings, so that a restart changes only what it is told to change."""

import logging
from contextlib import suppress
from functools import partial
from pathlib import Path

from pydantic import Field
from pydantic_core import to_json

from ..configuration.loading import (
    Overrides,
    Setting,
    build_config,
    is_preset,
    parse_overrides,
    read_settings,
)
from ..core.config import Config
from ..core.coordinator.chain import CHAIN
from ..core.errors import ConfigError
from ..core.member.checks import newly_unsafe
from ..core.record import Record
from ..storage.folder import database_of
from .state import ServerState

log = logging.getLogger(__name__)

# Replays repeat old rounds, so whatever shapes a round is fixed once one has been played.
_ALWAYS_FREE = (
    "unlearning.extra_rounds",
    "data.path",
    "model.weights",
    "federation.rounds",
    "federation.round_timeout",
)
_FREE_BETWEEN_CASES = ("federation.evaluate_every", "unlearning.", "marking.")
_FIXED_BY_MEMBERS = "unlearning.calibration_share"


class GivenSettings(Record):
    """Records what a server was started with, which is the base of its next start."""

    config: Config
    """Before a default or a strategy has filled in the method's name."""
    in_source: dict[str, str] = Field(default_factory=dict)
    """What its CONFIG said, as JSON. That tells an edit of the file from a `--set` that was left out."""
    is_file: bool = False


def settings_for(folder: Path, source: str | Path | Config, overrides: Overrides) -> GivenSettings:
    """Those of the last start, changed by the overrides and by whatever was edited in the file since."""
    settings, changes = read_settings(source, overrides)
    in_source = {each.key: to_json(each.value).decode() for each in settings}
    presets = [each for each in (*settings, *changes) if each.key == "preset"]
    is_file = not (isinstance(source, Config) or is_preset(source))
    given = partial(GivenSettings, in_source=in_source, is_file=is_file)
    earlier = None
    if database_of(folder, "server").exists():
        with ServerState(folder) as state:
            earlier = earlier_settings(state)
    if earlier is None or _is_other_preset(presets, earlier):
        return given(config=build_config([*settings, *changes]))
    edited = [each for each in settings if in_source[each.key] != earlier.in_source.get(each.key)]
    if is_file and earlier.is_file:
        edited = _deleted_lines(in_source, earlier, presets) + edited
    config = build_config([each for each in (*edited, *changes) if each not in presets], base=earlier.config)
    # By themselves, this start's settings need not even agree with each other.
    with suppress(ConfigError):
        alone, now = build_config([*settings, *changes]).flat(), config.flat()
        if alone["unlearning.method"] is None and config.method == config.default_method:
            del alone["unlearning.method"]
        if kept := [f"{key}={now[key]}" for key, value in alone.items() if value != now[key]]:
            log.info("Remembered from the last start: %s.", ", ".join(kept))
    return given(config=config)


def earlier_settings(state: ServerState) -> GivenSettings | None:
    config = state.config()
    return state.store.record("given", GivenSettings) or (GivenSettings(config=config) if config else None)


def remember(state: ServerState, given: GivenSettings | None) -> None:
    with state.transaction():
        if given:
            state.store.put_record("given", given)
        elif not state.ever_joined():
            state.store.drop("given")
            state.store.drop("config")


def adopt(state: ServerState, config: Config, histories: list[str], *, fixes_unlearning: bool) -> None:
    """Store this start's settings, unless the federation in the folder cannot go on under them."""
    if stored := state.config() if state.ever_joined() or state.position().latest else None:
        _check_changes(state, stored, config, fixes_unlearning)
    else:
        for key in ("schema", "layout", "first", "model", "published", CHAIN):
            state.store.drop(key)
    if why := newly_unsafe(config, stored):
        raise ConfigError(f"Members would refuse these settings: {why}.", "Change them.")
    lacking = set(histories) - set(state.kept_histories())
    if lacking and state.position().latest:
        raise ConfigError(
            f"{lacking.pop()} needs a history of every round, which the run in {state.path} has not kept.",
            "Keep the earlier unlearning.method, or choose rt.",
        )
    for name in set(state.kept_histories()) - set(histories):
        state.method_store(name).drop()
    state.store.put_record("histories", histories)
    state.store.put_record("config", config)


def _check_changes(state: ServerState, before: Config, config: Config, fixes_unlearning: bool) -> None:
    """Refuse, or else say, what this start does to a federation that has already begun."""
    is_busy, played, planned = state.is_busy(), state.position().reached, config.federation.rounds
    free = _ALWAYS_FREE + (() if is_busy or fixes_unlearning else _FREE_BETWEEN_CASES)
    free += () if is_busy else ("federation.evaluate_every",)
    free += () if played else ("federation.per_round",)
    old = before.flat()
    changed = {key: value for key, value in config.flat().items() if value != old[key]}
    for key, value in changed.items():
        if key == _FIXED_BY_MEMBERS or not key.startswith(free):
            is_temporary = is_busy and key.startswith(_FREE_BETWEEN_CASES) and key != _FIXED_BY_MEMBERS
            when = "while a case is open" if is_temporary else "any more"
            raise ConfigError(
                f"{state.path} holds a run with {key} = {old[key]}, which cannot be {value} {when}.",
                "Give the earlier settings, or a new folder.",
            )
    for key, value in changed.items():
        log.info("This start changes %s from %s to %s.", key, old[key], value)
    if planned != before.federation.rounds and planned <= played:
        log.warning(
            "federation.rounds=%d adds no training: %d rounds have been played. "
            "To train on, set it above %d.",
            *(planned, played, played),
        )
    elif before.federation.rounds <= played < planned:
        log.warning("Training had finished. It now goes on to round %d, and replaces the model.", planned)


def _is_other_preset(presets: list[Setting], earlier: GivenSettings) -> bool:
    """That is another federation, which takes nothing from this one."""
    if not presets or to_json(presets[-1].value).decode() == earlier.in_source.get("preset"):
        return False
    return build_config(presets).data.source != earlier.config.data.source


def _deleted_lines(
    in_source: dict[str, str], earlier: GivenSettings, presets: list[Setting]
) -> list[Setting]:
    """Settings that take back what the file no longer says."""
    deleted = earlier.in_source.keys() - in_source.keys() - {"preset"}
    defaults, before = build_config(presets).flat(), earlier.config.flat()
    values = {key: defaults[key] for key in deleted & defaults.keys()}
    for key, options in before.items():
        if isinstance(options, dict) and key not in values:
            values[key] = {name: value for name, value in options.items() if f"{key}.{name}" not in deleted}
    return parse_overrides(values)
