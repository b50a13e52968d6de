"""Charts that compare runs. Every value is one seed's, so that the spread stays in view."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle, product
from statistics import fmean

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter
from matplotlib.transforms import Bbox

from .case_charts import over_rounds
from .drawing import BLUE, FAINT, LINE, SERIES, draw
from .page import Chart

Seeds = Mapping[str, Sequence[float]]
"""For each category, one value for each seed."""
Curve = Sequence[tuple[float, float]]

_LONGEST_LABEL = 24
_SHAPES = "osD^v"
# In points. The layout is settled only after painting, so labels are placed by these estimates.
_SCATTER_SIZE = np.array([285, 185])
_LETTER_WIDTH, _LABEL_HEIGHT = 5.2, 11


def dots(title: str, caption: str, groups: Mapping[str, Seeds], unit: str, percent: bool) -> Chart | None:
    """A row for each category, and a colour for each group. A lone group goes without a legend."""
    rows = list(dict.fromkeys(name for seeds in groups.values() for name in seeds))
    if not any(values for seeds in groups.values() for values in seeds.values()):
        return None

    def paint(axes: Axes) -> None:
        for index, (group, seeds) in enumerate(groups.items()):
            colour, shape = SERIES[index % len(SERIES)], _SHAPES[index % len(_SHAPES)]
            shift = 0.7 * (index - (len(groups) - 1) / 2) / len(groups)
            for name, values in seeds.items():
                height, label = rows.index(name) + shift, _short(group) if len(groups) > 1 else None
                axes.plot(sorted(values), [height] * len(values), color=colour, alpha=0.4, linewidth=3)
                axes.plot(values, [height] * len(values), shape, color=colour, markersize=4.5, label=label)
        axes.set_yticks(range(len(rows)), map(_short, rows))
        axes.set_yticks(np.arange(len(rows)) + 0.5, minor=True)
        axes.tick_params(axis="y", which="both", length=0)
        axes.grid(axis="y", which="minor")
        axes.grid(axis="x")
        axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=unit)
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        if percent:
            axes.xaxis.set_major_formatter(PercentFormatter(1))

    row_inches = max(0.24, 0.12 * len(groups))
    return draw(title, caption, paint, height=0.75 + 0.25 * (len(groups) > 1) + row_inches * len(rows))


def heat_map(title: str, caption: str, cells: Mapping[str, Seeds]) -> Chart | None:
    """Means between 0 and 1, with half of their range beneath."""
    columns = list(dict.fromkeys(name for row in cells.values() for name in row))
    if not any(values for row in cells.values() for values in row.values()):
        return None

    def paint(axes: Axes) -> None:
        for y, row in enumerate(cells.values()):
            for x, column in enumerate(columns):
                if values := row.get(column):
                    _cell(axes, x, y, values)
                else:
                    axes.text(x, y, "none", ha="center", va="center", color=FAINT, fontsize=7.5)
        axes.set_xticks(range(len(columns)), map(_short, columns), fontsize=8.5)
        axes.set_yticks(range(len(cells)), map(_short, cells))
        axes.tick_params(length=0, labeltop=True, labelbottom=False)
        axes.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(cells) - 0.5, -0.5), frame_on=False)

    return draw(title, caption, paint, height=0.4 + 0.42 * len(cells))


def _cell(axes: Axes, x: int, y: int, values: Sequence[float]) -> None:
    shade = min(1, max(0, fmean(values)))
    # A cell has its own background, so its text is the same in dark mode.
    ink = "#ffffff" if shade > 0.65 else "#0b1526"
    fill = colormaps["Blues"](0.05 + 0.9 * shade)
    axes.add_patch(Rectangle((x - 0.48, y - 0.48), 0.96, 0.96, facecolor=fill))
    lift = 0.14 if len(values) > 1 else 0
    axes.text(x, y - lift, f"{fmean(values):z.2f}", ha="center", va="center", color=ink)
    if lift:
        spread = f"\N{PLUS-MINUS SIGN}{(max(values) - min(values)) / 2:.2f}"
        axes.text(x, y + 0.23, spread, ha="center", va="center", color=ink, fontsize=7)


def radar(title: str, caption: str, spokes: Seeds) -> Chart | None:
    """Values between 0 and 1. The line joins the means."""
    known = {name: values for name, values in spokes.items() if values}
    if len(known) < 3:
        return None
    angles = [math.pi / 2 - math.tau * index / len(known) for index in range(len(known))]

    def paint(axes: Axes) -> None:
        means = [fmean(values) for values in known.values()]
        axes.fill(angles, means, color=BLUE, alpha=0.2)
        axes.plot([*angles, angles[0] - math.tau], [*means, means[0]], color=BLUE)
        for angle, values in zip(angles, known.values(), strict=True):
            axes.plot([angle] * len(values), values, "o", color=BLUE, clip_on=False)
        axes.set_xticks([angle % math.tau for angle in angles], map(_short, known))
        axes.set_yticks([0, 0.5, 1], ["", "", ""])
        axes.set(xlim=(0, math.tau), ylim=(-0.1, 1))
        axes.spines["polar"].set_color(LINE)

    return draw(title, caption, paint, height=2.3, polar=True)


def curves(title: str, caption: str, groups: Mapping[str, Sequence[Curve]], unit: str) -> Chart | None:
    """Over the rounds, with one line for each seed."""

    def paint(axes: Axes) -> None:
        for (group, seeds), colour, shape in zip(groups.items(), cycle(SERIES), cycle(_SHAPES)):
            for curve in filter(None, seeds):
                [line] = axes.plot(*zip(*curve, strict=True), f"{shape}-", label=_short(group))
                line.set(color=colour, linewidth=1, markersize=2.5)
        over_rounds(axes, [], unit)

    return draw(title, caption, paint) if any(any(seeds) for seeds in groups.values()) else None


def scatter(
    title: str,
    caption: str,
    groups: Mapping[str, Mapping[str, Curve]],
    units: tuple[str, str],
    *,
    percent: bool = False,
    level: float | None = None,
) -> Chart | None:
    """A labelled dot at each category's mean, in its group's colour. x is a count, on a log scale with 0."""
    means = {name: np.mean(seeds, 0) for group in groups.values() for name, seeds in group.items() if seeds}
    if not means:
        return None

    def paint(axes: Axes) -> None:
        for (group, categories), colour, shape in zip(groups.items(), cycle(SERIES), cycle(_SHAPES)):
            for name in (name for name in categories if name in means):
                seeds = zip(*categories[name], strict=True)
                axes.plot(*seeds, shape, color=colour, alpha=0.4, markersize=2.5)
                axes.plot(*means[name], shape, color=colour, markersize=5.5, label=_short(group))
        if level is not None:
            axes.axhline(level, color=FAINT, linewidth=0.8, linestyle=":")
        axes.set_xscale("symlog", linthresh=1, linscale=0.4)
        axes.set(xlim=(-0.5, 4 * max(1, *(x for x, _ in means.values()))), xlabel=units[0], ylabel=units[1])
        axes.margins(y=0.12)
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        if percent:
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.grid()
        _label_points(axes, {name: (x, y) for name, (x, y) in means.items()})

    return draw(title, caption, paint, height=3.5)


def _label_points(axes: Axes, points: Mapping[str, tuple[float, float]]) -> None:
    """Each label takes the nearest free place, with a line to its dot if that is not beside it."""
    axes.autoscale_view()
    spots = (axes.transScale + axes.transLimits).transform(list(points.values())) * _SCATTER_SIZE
    frame, taken = Bbox.from_bounds(0, 0, *_SCATTER_SIZE), [Bbox([spot - 3, spot + 3]) for spot in spots]
    offsets = sorted(product((6, -6, 22, -22), range(-66, 67, 6)), key=lambda offset: math.hypot(*offset))
    for (name, point), (x, y) in zip(points.items(), spots, strict=True):
        width = _LETTER_WIDTH * len(label := _short(name))
        corners = {(dx, dy): (x + dx - width * (dx < 0), y + dy - _LABEL_HEIGHT / 2) for dx, dy in offsets}
        boxes = {at: Bbox.from_bounds(*corner, width, _LABEL_HEIGHT) for at, corner in corners.items()}
        inside = [at for at, box in boxes.items() if frame.contains(*box.min) and frame.contains(*box.max)]
        dx, dy = min(inside or offsets, key=lambda at: boxes[at].count_overlaps(taken))
        taken.append(boxes[dx, dy])
        line = {"arrowstyle": "-", "color": FAINT, "linewidth": 0.5, "shrinkA": 0, "relpos": (dx < 0, 0.5)}
        arrow = line if math.hypot(dx, dy) > 9 else None
        text = axes.annotate(label, point, (dx, dy), textcoords="offset points", arrowprops=arrow)
        text.set(ha="right" if dx < 0 else "left", va="center", fontsize=8.5)


def _short(label: str) -> str:
    label = "".join(char if char.isprintable() else "?" for char in label)
    if len(label) <= _LONGEST_LABEL:
        return label
    half = _LONGEST_LABEL // 2
    return f"{label[: half - 1]}\N{HORIZONTAL ELLIPSIS}{label[-half:]}"
