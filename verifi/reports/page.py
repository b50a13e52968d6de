"""What a page is made of, as HTML that holds no script and loads nothing. It needs no Matplotlib.

Every text is escaped, except a chart's SVG.
"""

import base64
import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from pydantic import JsonValue

from ..core.config import APP_SETTINGS, FLOWER_APP
from ..core.evidence.verdict import LIMITS_OF_ERASED, Verdict
from . import spelled_out
from .overview import Overview

PALETTE = {
    "ink": ("#1c2330", "#e6e9ef"),
    "faint": ("#5d6778", "#a2abbb"),
    "line": ("#dde1e8", "#323a48"),
    "paper": ("#fffffe", "#14181f"),
    "blue": ("#1668c1", "#6cb2ff"),
    "orange": ("#c25a00", "#ffa552"),
    "green": ("#0f7b52", "#4fd1a0"),
    "purple": ("#8250c4", "#c3a0ff"),
    "red": ("#c22f3d", "#ff8089"),
    "gold": ("#8a6d00", "#e8cb58"),
}
"""The colours of pages and charts, by name: each in the light scheme, and in the dark one."""


class Chart(NamedTuple):
    """A block of a page that shows a drawn chart."""

    title: str
    caption: str
    svg: Markup


class Table(NamedTuple):
    """A block of a page that shows rows of cells. A folded one opens on a click."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""
    folded: bool = False


class Gallery(NamedTuple):
    """A block of a page that shows labelled images."""

    title: str
    caption: str
    images: Sequence[tuple[str, bytes]]
    """Each one's label and PNG."""


class Section:
    """Groups blocks under a heading and a paragraph. None stands for a block that had nothing to show."""

    def __init__(self, title: str, text: str, *blocks: Chart | Table | Gallery | None) -> None:
        self.title, self.text, self.blocks = title, text, blocks


def _visible(value: object) -> object:
    if isinstance(value, str) and not isinstance(value, Markup):
        return spelled_out(value)
    return "\N{EN DASH}" if value is None else value


_templates = Environment(
    loader=PackageLoader("verifi.reports"),
    autoescape=True,
    undefined=StrictUndefined,
    finalize=_visible,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters["base64"] = lambda content: Markup(base64.b64encode(content).decode())


def fill(template: str, **values: object) -> bytes:
    return _templates.get_template(template).render(palette=PALETTE, **values).encode(errors="replace")


def render(
    title: str,
    lead: str,
    sections: Sequence[Section],
    links: Mapping[str, str],
    *,
    overview: Overview | None = None,
    verdicts: Sequence[Verdict] = (),
    explains_erased: bool = False,
    warnings: Sequence[str] = (),
) -> bytes:
    """One report. `links` has the labels of files beside it, and their relative paths.

    An `overview` comes before all else. `explains_erased` is for a page whose verdicts are in its tables.
    """
    return fill("page.html", **locals(), limits=LIMITS_OF_ERASED)


def settings_section(settings: Mapping[str, JsonValue], text: str = "") -> Section:
    is_app = settings.get("data.source") == FLOWER_APP
    rows = [
        (key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))
        for key, value in settings.items()
        if value not in (None, [], {}) and not (is_app and "." in key and key not in APP_SETTINGS)
    ]
    return Section("Settings", text, Table("All settings", ("Setting", "Value"), rows, folded=True))
