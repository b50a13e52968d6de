"""What programs rely on. A line leaves interface.txt only by way of the changelog. Run this to add more."""

import inspect
from pathlib import Path

import typer.main
from pydantic import BaseModel

import verifi
from verifi.cli.main import app
from verifi.client.status import ClientStatus
from verifi.configuration.presets import PRESETS
from verifi.core.description import ModelDescription
from verifi.data.survey import Survey
from verifi.flower import Unlearning, verifi_mod
from verifi.flower.node_settings import NodeConfig
from verifi.lab.misbehaviour import MISBEHAVIOURS
from verifi.server.status import ServerStatus

PINNED = Path(__file__).with_name("interface.txt")


def arguments(name, function):
    """A new required argument breaks callers, so the required ones share a line."""
    parameters = inspect.signature(function).parameters.values()
    yield f"python {name}({', '.join(each.name for each in parameters if each.default is each.empty)})"
    for position, each in enumerate(parameters):
        if each.default is not each.empty:
            place = "" if each.kind == each.KEYWORD_ONLY else f" at {position}"
            yield f"python {name}: {each.name}={each.default!r}{place}"


def members(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("verifi.")]
    for member in {member for base in ours for member in (*vars(base), *inspect.get_annotations(base))}:
        is_public = not member.startswith("_") and not hasattr(BaseModel, member)
        value = getattr(kind, member, None)
        if member == "__init__" and not kind.__dict__.get("_is_protocol"):
            yield from arguments(name, value)
        elif is_public and inspect.isfunction(value):
            yield from arguments(f"{name}.{member}", value)
        elif is_public:
            yield f"python {name}.{member}"


def interface():
    for name in verifi.__all__:
        yield f"python {name}"
        value = getattr(verifi, name)
        if inspect.isfunction(value):
            yield from arguments(name, value)
        elif inspect.isclass(value):
            yield from members(name, value)
        if name.isupper():
            yield from (f"name {name} {each}" for each in getattr(value, "built_in", value))
    yield from arguments("flower.verifi_mod", verifi_mod)
    yield from members("flower.Unlearning", Unlearning)
    yield from (f"node-config {each.alias}" for each in NodeConfig.model_fields.values())
    yield from (f"name preset {name}" for name in PRESETS)
    yield from (f"name misbehaviour {name}" for name in MISBEHAVIOURS)
    yield from (f"setting {key}" for key in verifi.Config().flat())
    for name, command in typer.main.get_command(app).commands.items():
        yield f"command {name} {' '.join(each.opts[0] for each in command.params if each.required)}".strip()
        yield from (f"command {name} [{each.opts[0]}]" for each in command.params if not each.required)
    records = verifi.Summary, verifi.Claim, verifi.Judgement, ServerStatus, ClientStatus, Survey
    for record in (*records, verifi.Predictions, ModelDescription):
        schema = record.model_json_schema(mode="serialization")
        for name, part in ((record.__name__, schema), *schema.get("$defs", {}).items()):
            yield from (f"json {name}.{field}" for field in part.get("properties", ()))


def pinned():
    return set(PINNED.read_text().splitlines())


def test_nothing_that_was_released_is_gone():
    assert pinned() - set(interface()) == set()


def test_everything_public_is_pinned():
    assert set(interface()) - pinned() == set(), f"run {__file__}"


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted(pinned() | set(interface()))))
