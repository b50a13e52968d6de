"""What a report is made of."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from pydantic import JsonValue

from ..core.config import APP_SETTINGS, FLOWER_APP
from ..core.evidence.verdict import LIMITS_OF_ERASED, Verdict
from .drawing import Chart
from .overview import Overview
from .rendering import fill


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
    overview: Overview | None = None
    """It comes before all else."""
    verdicts: Sequence[Verdict] = ()
    explains_erased: bool = False
    """For a page whose verdicts are in its tables."""
    warnings: Sequence[str] = ()
    links: dict[str, str] = field(default_factory=dict)
    """Labels of files beside this one, and their relative paths."""
    sections: Sequence[Section] = ()


def render(page: Page) -> bytes:
    return fill("page.html", page=page, title=page.title, overview=page.overview, limits=LIMITS_OF_ERASED)


def settings_section(settings: Mapping[str, JsonValue], text: str = "") -> Section:
    is_app = settings.get("data.source") == FLOWER_APP
    rows = [
        (key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))
        for key, value in settings.items()
        if value not in (None, [], {}) and not (is_app and "." in key and key not in APP_SETTINGS)
    ]
    return Section("Settings", text, Table("All settings", ("Setting", "Value"), rows, folded=True))
