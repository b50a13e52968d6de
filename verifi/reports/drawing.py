"""Draws what a page embeds: charts as SVG that follows its light or dark scheme, and samples as PNG.

verifi-fl-slim has no Matplotlib, so only the functions that draw import it.
"""

import io
import re
import threading
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
from markupsafe import Markup, escape
from numpy.typing import NDArray

from ..core.layout import Schema
from .page import PALETTE, Chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Charts are drawn in the light colours, which then become the page's variables of these names.
INK, FAINT, LINE, PAPER, BLUE, ORANGE, GREEN, PURPLE, RED, GOLD = (light for light, _ in PALETTE.values())
SERIES = (BLUE, ORANGE, GREEN, PURPLE, RED, GOLD, FAINT)

# At this width a phone shows the text at about its own size, and a desktop shows two charts abreast.
WIDTH_INCHES = 4.8

_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.size": 9,
    "text.color": INK,
    "axes.labelcolor": FAINT,
    "axes.edgecolor": FAINT,
    "axes.facecolor": "none",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.titlesize": 9,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": f"cycler(color={list(SERIES)})",
    "xtick.color": FAINT,
    "ytick.color": FAINT,
    "grid.color": LINE,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "legend.handlelength": 1.4,
    "legend.columnspacing": 1.1,
    "legend.handletextpad": 0.5,
    "lines.linewidth": 1.6,
    "lines.markersize": 3.5,
    "savefig.transparent": True,
}
_VARIABLES = {light: f"var(--{name})" for name, (light, _) in PALETTE.items()}

# Matplotlib's settings belong to the whole process, and a hundred clients may share one.
_settings = threading.Lock()

_LARGEST_SIDE = 160


def draw(
    title: str, caption: str, paint: Callable[["Axes"], None], *, height: float = 2.9, polar: bool = False
) -> Chart:
    """`paint` fills the axes. Whatever it gives a label goes into a legend above them."""
    if not find_spec("matplotlib"):
        return Chart(title, "To draw this chart, install Matplotlib and run `verifi report`.", Markup())
    import matplotlib.style
    from matplotlib.figure import Figure

    with _settings, matplotlib.style.context(["default", _STYLE | {"svg.hashsalt": title}]):
        figure = Figure(figsize=(WIDTH_INCHES, height), layout="constrained")
        axes = figure.add_subplot(polar=polar)
        paint(axes)
        handles, labels = axes.get_legend_handles_labels()
        if named := dict(zip(labels, handles, strict=True)):
            per_row = max(1, 60 // (max(map(len, named)) + 5))
            figure.legend(named.values(), named.keys(), loc="outside upper center", ncols=per_row)
        text = io.StringIO()
        with warnings.catch_warnings():
            # The browser draws the text, with fonts of its own.
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(text, format="svg")
    return Chart(title, caption, _inline(text.getvalue(), title))


def in_percent(axes: "Axes") -> None:
    from matplotlib.ticker import PercentFormatter

    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _inline(document: str, title: str) -> Markup:
    view_box = re.findall(r'viewBox="([^"]+)"', document)[0]
    body = document[document.index('<g id="figure_1">') :]
    body = re.sub(r"<!--.*?-->", "", body, flags=re.DOTALL)
    # Several charts share a page, where these ids would repeat.
    body = re.sub(r'<g id="[^"]*"', "<g", body)
    body = re.sub(r"; font-family: [^;\"]*", "", body)
    body = re.sub(r"(?<=: )#[0-9a-f]{6}", lambda colour: _VARIABLES.get(colour[0], colour[0]), body)
    body = re.sub(r"\s*\n\s*", " ", body)
    return Markup(f'<svg viewBox="{view_box}" role="img" aria-label="{escape(title)}">{body}')


def png_of(sample: NDArray[Any], schema: Schema, heat: NDArray[Any] | None = None) -> bytes:
    """`heat`, between 0 and 1 and of the sample's height and width, is laid over it in colour."""
    from matplotlib import colormaps
    from PIL import Image

    planes = np.nan_to_num(sample.astype(np.float64)).reshape(-1, *sample.shape[-2:])
    black, white = schema.value_range or (planes.min(), planes.max())
    planes = planes if len(planes) == 3 else planes.mean(0, keepdims=True).repeat(3, 0)
    colours = ((planes - black) / (white - black or 1)).clip(0, 1).transpose(1, 2, 0)
    if heat is not None:
        colours = 0.4 * colours + 0.6 * colormaps["inferno"](heat)[..., :3]
    # A spectrogram's first row is its lowest pitch.
    colours = colours[::-1] if schema.kind == "audio" else colours
    image = Image.fromarray((255 * colours).round().astype(np.uint8))
    image.thumbnail((_LARGEST_SIDE, _LARGEST_SIDE))
    content = io.BytesIO()
    image.save(content, "PNG")
    return content.getvalue()
