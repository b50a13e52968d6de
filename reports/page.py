"""What a page is made of, and its rendering as HTML that holds no script and loads nothing.

The template escapes every text, except a chart's SVG.
"""

import base64
import json
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import ClassVar

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from markupsafe import Markup
from pydantic import JsonValue

from ..core.config import APP_SETTINGS, FLOWER_APP
from ..core.verdict import LIMITS_OF_ERASED, Verdict
from .drawing import PALETTE, Chart


@dataclass(frozen=True)
class Table:
    """A block of a page that shows rows of cells. A folded one opens on a click."""

    kind: ClassVar[str] = "table"
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""
    folded: bool = False


@dataclass(frozen=True)
class Gallery:
    """A block of a page that shows labelled images."""

    kind: ClassVar[str] = "gallery"
    title: str
    caption: str
    images: Sequence[tuple[str, bytes]]
    """Each one's label and PNG."""


Block = Chart | Table | Gallery


class Section:
    """Groups blocks under a heading and a paragraph. None stands for a block that had nothing to show."""

    def __init__(self, title: str, text: str, *blocks: Block | None) -> None:
        self.title, self.text, self.blocks = title, text, blocks


@dataclass(frozen=True, kw_only=True)
class Page:
    """Everything that `render` puts into one report."""

    title: str
    lead: str
    verdicts: Sequence[Verdict] = ()
    explains_erased: bool = False
    """For a page whose verdicts are in its tables."""
    warnings: Sequence[str] = ()
    links: dict[str, str] = field(default_factory=dict)
    """Labels of files beside this one, and their relative paths."""
    sections: Sequence[Section] = ()


def render(page: Page) -> bytes:
    return _template().render(page=page, palette=PALETTE, limits=LIMITS_OF_ERASED).encode(errors="replace")


def settings_section(settings: Mapping[str, JsonValue], text: str = "") -> Section:
    is_app = settings.get("data.source") == FLOWER_APP
    rows = [
        (key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))
        for key, value in settings.items()
        if value not in (None, [], {}) and not (is_app and "." in key and key not in APP_SETTINGS)
    ]
    return Section("Settings", text, Table("All settings", ("Setting", "Value"), rows, folded=True))


def _visible(value: object) -> object:
    """Control characters, such as those that reverse the direction of writing, are spelled out."""
    if value is None:
        return "\N{EN DASH}"
    if isinstance(value, Markup) or not isinstance(value, str):
        return value
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in ("Cc", "Cf", "Cs") else char for char in value
    )


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("verifi.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_visible,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda content: Markup(base64.b64encode(content).decode())
    return environment.get_template("page.html")
