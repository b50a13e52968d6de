"""From a study's name or file to its report."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import yaml

from ...configuration.loading import (
    Setting,
    anchored,
    compose_yaml,
    parse_overrides,
    parse_yaml,
    spelled,
    yaml_value,
)
from ...core.errors import ConfigError, suggest
from ...storage.own_files import require_own_folder
from ...storage.text_file import read_text
from . import PLAN_FILE
from .built_in import STUDIES
from .outputs import grid_sections, write_outputs
from .plan import Study, Sweep, plan_of
from .results import Plan, load

log = logging.getLogger(__name__)

_EXAMPLE = "Write `grid:`, and below it indented lines such as `unlearning.method: [nf, rt, unwind]`."


def run_study(
    source: str,
    out: Path,
    overrides: Iterable[str] = (),
    *,
    cache: Path | None = None,
    workers: int | None = None,
    device: str = "auto",
) -> Counter[str]:
    """Returns how many runs ended in each way."""
    settings: list[Setting] = []
    if built_in := source.lower() in STUDIES:
        study = STUDIES[source.lower()]
    elif Path(source).is_file():
        study, settings = read_study(Path(source))
    else:
        fix = suggest(Path(source).stem, STUDIES)
        raise ConfigError(f"{source!r} is neither a study nor a YAML file.", fix)
    changes = [beside(each, Path()) for each in parse_overrides(overrides)]
    plan, runs = plan_of(study, [*settings, *changes], built_in=built_in)
    # Only its content tells a study that has run nothing yet from a study.json of someone else's.
    folders = [each for each in dict.fromkeys((out, cache or out)) if not load(each / PLAN_FILE, Plan)]
    if new := [str(each) for each in folders if require_own_folder(each, "study")]:
        log.info("Making %s for a new study.", " and ".join(new))

    # Only now PyTorch, so that a mistake is reported at once.
    from .runner import run_missing

    run_missing(plan, runs, out, timed=study.timed, cache=cache, workers=workers, device=device)
    return write_outputs(out)


def read_study(path: Path) -> tuple[Study, list[Setting]]:
    """From YAML: settings as in any configuration, with `seeds` and a `grid`."""
    text, source = read_text(path), str(path)
    settings = [beside(each, path.parent) for each in parse_yaml(text, source) if each.key != "grid"]
    root = compose_yaml(text, source)
    assert root
    grid = next((value for key, value in root.value if spelled(key.value) == "grid"), None)
    if not (isinstance(grid, yaml.MappingNode) and grid.value):
        raise ConfigError(f"{source} has no grid.", _EXAMPLE)
    known = {each.key: each for each in settings}
    axes = []
    for axis in _axes(grid, source):
        if axis.key in known:
            where = known[axis.key].origin.rpartition(", ")[2]
            raise ConfigError(f"{axis.origin}: {axis.key} is also set in {where}.", "Keep one.")
        known[axis.key] = axis
        axes.append(beside(axis, path.parent))
    # Seeds are no axis: results are averaged over them.
    settings += [each for each in axes if each.key in ("seed", "seeds")]
    axes = [each for each in axes if each.key not in ("seed", "seeds")]
    whole = Sweep("grid", {each.key: each.value for each in axes}, {each.key: each.origin for each in axes})
    return Study(name=path.stem, question="", sweeps=lambda run: [whole], sections=grid_sections), settings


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
