"""Reads a study of one's own from a YAML file."""

from collections.abc import Iterator
from pathlib import Path

import yaml

from ...configuration.loading import Setting, anchored, compose_yaml, parse_yaml, spelled, yaml_value
from ...core.errors import ConfigError
from ...storage.text_file import read_text
from .outputs import grid_sections
from .plan import SEED_KEYS, Study, Sweep

_EXAMPLE = "Write `grid:`, and below it indented lines such as `unlearning.method: [nf, rt, unwind]`."


def read_study(path: Path) -> tuple[Study, list[Setting]]:
    """From YAML: settings as in any configuration, with `seeds` and a `grid`."""
    text, source = read_text(path), str(path)
    settings = [beside(each, path.parent) for each in parse_yaml(text, source) if each.key != "grid"]
    root = compose_yaml(text, source)
    assert root
    grid = next((value for key, value in root.value if spelled(key.value) == "grid"), None)
    if not (isinstance(grid, yaml.MappingNode) and grid.value):
        raise ConfigError(f"{source} has no grid.", _EXAMPLE)
    origins, axes = {each.key: each.origin for each in settings}, {}
    for axis in _axes(grid, source):
        if axis.key in origins:
            where = origins[axis.key].rpartition(", ")[2]
            raise ConfigError(f"{axis.origin}: {axis.key} is also set in {where}.", "Keep one.")
        origins[axis.key] = axis.origin
        if axis.key in SEED_KEYS:
            settings.append(axis)
        else:
            axes[axis.key] = beside(axis, path.parent).value
    return Study(name=path.stem, sweeps=[Sweep("grid", axes, origins)], sections=grid_sections), settings


def beside(setting: Setting, folder: Path) -> Setting:
    """With its paths, be they one or a list, looked for in that folder first."""
    if not isinstance(setting.value, list):
        return anchored(setting, folder)
    values = [anchored(setting._replace(value=each), folder).value for each in setting.value]
    return setting._replace(value=values)


def _axes(node: yaml.MappingNode, source: str, prefix: str = "") -> Iterator[Setting]:
    for key_node, value in node.value:
        origin = f"{source}, line {key_node.start_mark.line + 1}"
        key = spelled(prefix + str(key_node.value))
        if isinstance(value, yaml.MappingNode) and key.count(".") < 2:
            yield from _axes(value, source, f"{key}.")
            continue
        values = yaml_value(value, origin, typed="options" in key)
        if values in (None, []):
            raise ConfigError(f"{origin}: {key} has no values.", "List them in brackets, as in [0.1, 0.5].")
        yield Setting(key, values if isinstance(values, list) else [values], origin)
