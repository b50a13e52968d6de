"""Builds a configuration from a preset, a YAML file and overrides, and says where a mistake was made."""

import difflib
import itertools
import json
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from pydantic import ValidationError

from ..core.config import Config
from ..core.errors import ConfigError, suggest
from ..storage.text_file import read_text
from .presets import PRESETS

Overrides = Mapping[str, Any] | Iterable[str]

MOST_YAML_VALUES = 100_000

_CASELESS_VALUES = {
    "preset",
    "data.partition",
    "data.source",
    "federation.aggregation",
    "federation.weighting",
    "model.name",
    "model.norm",
    "training.augment",
    "training.optimizer",
    "training.schedule",
    "unlearning.enabled_at",
    "unlearning.method",
}

_TYPED_SCALAR = re.compile(r"true|false|-?(0|[1-9][0-9]{0,30})(\.[0-9]+)?(e[-+]?[0-9]{1,2})?")


class Setting(NamedTuple):
    """Holds a value for a key, and where it was given, so that an error can point there."""

    key: str
    value: Any
    origin: str

    def refusal(self, fix: str) -> ConfigError:
        shown = "empty" if self.value is None else f"{self.value!r:.80}"
        return ConfigError(f"{self.origin}: {self.key} cannot be {shown}.", fix)


def load_config(source: str | Path | Config = "demo", overrides: Overrides = ()) -> Config:
    """A validated configuration.

    `source` is a preset's name, a YAML file or a `Config`. `overrides` maps dotted keys to values,
    or lists `KEY=VALUE` texts. A relative path is looked for beside the YAML file that holds it,
    and then in the working folder.
    """
    settings, changes = read_settings(source, overrides)
    return build_config(changes, source) if isinstance(source, Config) else build_config(settings + changes)


def read_settings(source: str | Path | Config, overrides: Overrides) -> tuple[list[Setting], list[Setting]]:
    """What the source itself sets, and what the overrides do."""
    changes = [anchored(setting, Path()) for setting in parse_overrides(overrides)]
    if isinstance(source, Config):
        return parse_overrides(source.flat()), changes
    if is_preset(source):
        return [Setting("preset", source, "CONFIG")], changes
    path = Path(source)
    if not path.exists() or path.is_dir():
        raise ConfigError(
            f"{str(source)!r} is neither a preset nor a YAML file.", suggest(path.stem, PRESETS)
        )
    settings = parse_yaml(read_text(path), str(path))
    return [anchored(setting, path.parent) for setting in settings], changes


def is_preset(source: object) -> bool:
    return isinstance(source, str) and source.lower() in PRESETS


def anchored(setting: Setting, folder: Path) -> Setting:
    is_path = setting.key.lower() in ("data.path", "model.weights")
    if not (is_path and isinstance(setting.value, str | Path)):
        return setting
    try:
        path = Path(setting.value).expanduser()
        return setting._replace(value=str((folder / path if (folder / path).exists() else path).resolve()))
    except (OSError, ValueError, RuntimeError) as error:
        raise ConfigError(f"{setting.origin}: {setting.key} is not a usable path.", "Check it.") from error


def build_config(settings: Iterable[Setting], base: Config | None = None) -> Config:
    """Apply settings in order, over `base` or over the preset that one of them names."""
    chosen = {setting.key: setting for setting in map(_normalised, settings)}
    values: dict[str, Any] = base.flat() if base else {}
    if preset := chosen.pop("preset", None):
        if preset.value is None:
            raise preset.refusal(suggest("", PRESETS))
        if (name := str(preset.value)) not in PRESETS:
            raise ConfigError(f"{preset.origin}: no preset is named {name!r}.", suggest(name, PRESETS))
        values |= PRESETS[name]
    known = Config().flat()
    for key, value, origin in chosen.values():
        parent, _, option = key.rpartition(".")
        if parent in known and parent.endswith(".options"):
            values[parent] = values.get(parent, {}) | {option: value}
        elif key in known:
            values[key] = value
        else:
            raise ConfigError(f"{origin}: there is no setting {key!r}.", _nearest(key, list(known)))
    nested: dict[str, Any] = {}
    for key, value in values.items():
        section, _, name = key.rpartition(".")
        (nested.setdefault(section, {}) if section else nested)[name] = value
    try:
        return Config.model_validate(nested)
    except ValidationError as error:
        raise _explained(error, chosen) from None


def split_settings(text: str, origin: str) -> list[str]:
    """The `KEY=VALUE` words of one line, quoted as for a shell. Backslashes stay, for Windows paths."""
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.escape, words.commenters = True, "", ""
    try:
        return list(words)
    except ValueError as error:
        raise ConfigError(f"{origin} has an unclosed quote.", "Close it.") from error


def parse_overrides(overrides: Overrides) -> list[Setting]:
    """Settings from `KEY=VALUE` texts, or from a mapping of dotted keys."""
    if isinstance(overrides, Mapping):
        return [Setting(key, value, "The settings") for key, value in overrides.items()]
    settings = []
    for text in overrides:
        key, equals, value = (part.strip() for part in text.partition("="))
        origin = f"--set {text}"
        if not (key and equals):
            raise ConfigError(f"{origin} is not of the form KEY=VALUE.", "For example: --set seed=1")
        is_collection = value.startswith(("[", "{")) and not key.endswith((".path", ".label", ".weights"))
        node = compose_yaml(value, origin) if is_collection else None
        typed = "options" in key
        parsed = yaml_value(node, origin, typed=typed) if node else _scalar(value, typed)
        settings.append(Setting(key, parsed, origin))
    return settings


def parse_yaml(text: str, source: str) -> list[Setting]:
    """Settings from a YAML document with sections, dotted keys or both."""
    root = compose_yaml(text, source)
    if not isinstance(root, yaml.MappingNode):
        raise ConfigError(
            f"{source} holds no settings.", "Write lines such as `preset: mnist` and `seed: 1`."
        )
    sections = {key.partition(".")[0] for key in Config().flat() if "." in key}
    settings: dict[str, Setting] = {}
    for setting in _settings_in(root, source, sections):
        if earlier := settings.get(setting.key):
            where = earlier.origin.rpartition(", ")[2]
            raise ConfigError(f"{setting.origin}: {setting.key} was already set in {where}.", "Keep one.")
        settings[setting.key] = setting
    return list(settings.values())


def compose_yaml(text: str, source: str) -> yaml.Node | None:
    """The document's tree, with line numbers and without YAML 1.1's guesses at types."""
    try:
        node: yaml.Node | None = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        if "'\\t'" in str(error.problem):
            raise ConfigError(f"{source}, line {line}: YAML allows no tab here.", "Use spaces.") from None
        raise ConfigError(f"{source}, line {line}: {error.problem}.", "Fix the YAML.") from None
    except (yaml.YAMLError, RecursionError, ValueError, OverflowError) as error:
        raise ConfigError(f"{source} is not YAML: {str(error).splitlines()[0]}.", "Fix the file.") from None
    return node


def yaml_value(node: yaml.Node, source: str, *, typed: bool) -> Any:
    """Scalars stay text unless `typed`, so that each setting's own type decides what `no` or `1e-3` is."""
    visited = itertools.count()

    def convert(node: yaml.Node, depth: int) -> Any:
        # Aliases can make a small file endless.
        if next(visited) > MOST_YAML_VALUES or depth > 20:
            raise ConfigError(f"{source}: this value is too large or too deeply nested.", "Simplify it.")
        if isinstance(node, yaml.SequenceNode):
            return [convert(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return {_key_text(key, source): convert(value, depth + 1) for key, value in node.value}
        return node.value if getattr(node, "style", None) else _scalar(node.value, typed)

    return convert(node, 0)


def _settings_in(node: yaml.Node, source: str, sections: set[str], prefix: str = "") -> Iterator[Setting]:
    seen: set[str] = set()
    for key_node, value in node.value:
        origin = f"{source}, line {key_node.start_mark.line + 1}"
        key = prefix + spelled(_key_text(key_node, origin))
        if key not in sections:
            yield Setting(key, yaml_value(value, origin, typed="options" in key), origin)
        elif key in seen:
            raise ConfigError(f"{origin}: the section {key} is repeated.", "Join the two.")
        elif isinstance(value, yaml.MappingNode):
            yield from _settings_in(value, source, sections, f"{key}.")
        elif value.value:
            raise ConfigError(
                f"{origin}: {key} is a section.", "Put its settings on indented lines below it."
            )
        seen.add(key)


def _key_text(node: yaml.Node, origin: str) -> str:
    if not isinstance(node, yaml.ScalarNode):
        raise ConfigError(f"{origin}: a key must be a word.", "Fix the YAML.")
    return str(node.value)


def _scalar(text: str, typed: bool) -> Any:
    if text.lower() in ("", "~", "null"):
        return None
    return json.loads(text.lower()) if typed and _TYPED_SCALAR.fullmatch(text.lower()) else text


def spelled(key: str) -> str:
    section, options, option = key.strip().partition(".options.")
    return section.lower().replace("-", "_") + options + option


def _normalised(setting: Setting) -> Setting:
    key, value = spelled(setting.key), setting.value
    if isinstance(value, str) and key in _CASELESS_VALUES:
        value = value.strip().lower()
    return Setting(key, value, setting.origin)


def _nearest(key: str, known: list[str]) -> str:
    if same_name := [each for each in known if each.endswith(f".{key.rpartition('.')[2]}")]:
        return f"Did you mean {' or '.join(same_name)}?"
    close = difflib.get_close_matches(key.lower(), [*known, "preset"], n=1)
    fix = f"Did you mean {close[0]}?" if close else "docs/configuration.md lists the settings."
    section, _, name = key.partition(".")
    is_extensible = section in ("unlearning", "marking")
    return f"{fix} A parameter of your own is {section}.options.{name}." if is_extensible else fix


def _explained(error: ValidationError, chosen: Mapping[str, Setting]) -> ConfigError:
    faults = error.errors()
    key = ".".join(str(part) for part in faults[0]["loc"][:2])
    wanted = " or ".join(fault["msg"] for fault in faults if fault["loc"][:2] == faults[0]["loc"][:2])
    wanted = wanted.removeprefix("Value error, ").replace(" or Input should be", " or")
    if key not in chosen:
        return ConfigError(f"{wanted}.", "Change the settings so that they agree.")
    return chosen[key].refusal(f"{wanted.replace('Input', 'It', 1)}.")
