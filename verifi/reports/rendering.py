"""Fills the templates, as HTML that holds no script and loads nothing. It needs no Matplotlib.

Every text is escaped, except a chart's SVG.
"""

import base64
import unicodedata
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from .palette import PALETTE


def fill(template: str, **values: object) -> bytes:
    return _environment().get_template(template).render(palette=PALETTE, **values).encode(errors="replace")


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
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("verifi.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_visible,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda content: Markup(base64.b64encode(content).decode())
    return environment
