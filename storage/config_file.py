"""Reads a configuration from a preset's name or a YAML file."""

import codecs
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ..protocol.config import Config
from ..protocol.config_parser import Setting, build_config, parse_overrides, parse_yaml
from ..protocol.errors import ConfigError, UsageError
from ..protocol.presets import PRESETS
from ..protocol.registry import suggest

LARGEST_TEXT_FILE = 1 << 20

Overrides = Mapping[str, Any] | Iterable[str]

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def load_config(source: str | Path | Config = "demo", overrides: Overrides = ()) -> Config:
    """A validated configuration.

    `source` is a preset's name, a YAML file or a `Config`. `overrides` maps dotted keys to values,
    or lists `KEY=VALUE` texts. A relative path is looked for beside the YAML file that holds it,
    and then in the working folder.
    """
    changes = [_anchored(setting, Path()) for setting in parse_overrides(overrides)]
    if isinstance(source, Config):
        return build_config(changes, base=source)
    if isinstance(source, str) and source.lower() in PRESETS:
        return build_config([Setting("preset", source, "CONFIG"), *changes])
    path = Path(source)
    if not path.exists() or path.is_dir():
        raise ConfigError(
            f"{str(source)!r} is neither a preset nor a YAML file.", suggest(path.stem, PRESETS)
        )
    settings = parse_yaml(read_text(path), str(path))
    return build_config([*(_anchored(setting, path.parent) for setting in settings), *changes])


def read_text(path: Path) -> str:
    """A small text file in any Unicode encoding."""
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_TEXT_FILE + 1)
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}.", "Check the path.") from error
    if len(content) > LARGEST_TEXT_FILE:
        raise UsageError(f"{path} is larger than 1 MiB.", "Check that it is the file you meant.")
    try:
        return content.decode(_encoding_of(content)).rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise UsageError(f"{path}, line {line}: this is not Unicode text.", "Save it as UTF-8.") from error


def _encoding_of(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    if b"\0" in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def _anchored(setting: Setting, folder: Path) -> Setting:
    is_path = setting.key.lower() in ("data.path", "model.weights")
    if not (is_path and isinstance(setting.value, str | Path)):
        return setting
    try:
        path = Path(setting.value).expanduser()
        return setting._replace(value=str((folder / path if (folder / path).exists() else path).resolve()))
    except (OSError, ValueError, RuntimeError) as error:
        raise ConfigError(f"{setting.origin}: {setting.key} is no usable path.", "Check it.") from error
