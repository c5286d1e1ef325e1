"""Words on the plots of the comparison and the benchmark: the system's name, durations, and a name at each point."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from unrolled.plotting import captions
from unrolled.system.problem import Problem

UNITS = {
    "sum_rate": "weighted sum rate (bit/s/Hz)",
    "energy_efficiency": "energy efficiency (bit/s/Hz per unit power)",
    "proportional_fair": "weighted geometric mean of the rates (bit/s/Hz)",
    "max_min": "least rate over weight (bit/s/Hz)",
    "min_power": "one over the total transmit power",
}
_SIDES = ((0, 1), (0, -1), (1, 0), (-1, 0), (1, -1), (-1, 1), (1, 1), (-1, -1))
_GAPS = (7, 20, 34)
"""From a point to its name, in typographic points. A line joins them beyond the first."""
_ACROSS, _UP = {-1: "right", 0: "center", 1: "left"}, {-1: "top", 0: "center", 1: "bottom"}


class Point(NamedTuple):
    """A place in data coordinates, and what to write there."""

    x: float
    y: float
    name: str
    color: str


def title(problem: Problem, source: str) -> str:
    """The system in words. `source` says where its channels are from."""
    return f"{captions.literal(source)}\n{captions.system(problem)}"


def entitle(figure: Figure, text: str) -> None:
    """Put a `title` above the panels."""
    figure.suptitle(text, fontsize=10)


def duration(seconds: float) -> str:
    """Three digits in a fitting unit."""
    unit, scale = ("µs", 1e6) if seconds < 9.995e-4 else ("ms", 1e3) if seconds < 0.9995 else ("s", 1)
    return f"{seconds * scale:.3g} {unit}" if seconds < 999.5 else f"{seconds:,.0f} s"


def time_axis(panel: Any, unit: float = 1.0) -> None:
    """Mark a logarithmic x axis, whose values count in `unit` seconds, with durations."""
    low, high = panel.get_xlim()
    # Under two decades, the decades alone would leave the axis almost bare.
    between = ("2", "5") if high < 100 * low else ()
    panel.xaxis.set_major_formatter(lambda x, _: duration(x * unit))
    panel.xaxis.set_minor_formatter(lambda x, _: duration(x * unit) if f"{x:.0e}".startswith(between) else "")


def _shared_area(one: Bbox, other: Bbox) -> float:
    both = Bbox.intersection(one, other)
    return 0.0 if both is None else both.width * both.height


def name_points(panel: Any, points: Sequence[Point]) -> None:
    """Write each name where it covers the least of the lines, points and other names. Call it last."""
    panel.figure.draw_without_rendering()
    curves = [
        line.get_transform().transform(line.get_xydata()) for line in panel.lines if line.get_linestyle() != "None"
    ]
    ink = np.concatenate([np.empty((0, 2)), *(np.linspace(a, b, 40) for curve in curves for a, b in pairwise(curve))])
    points = [point for point in points if np.isfinite([point.x, point.y]).all()]
    taken = [Bbox([at, at]).padded(7) for at in (panel.transData.transform(point[:2]) for point in points)]
    for x, y, name, color in points:
        style = {"textcoords": "offset points", "color": color, "fontsize": 9, "in_layout": False}
        options = []
        for gap in _GAPS:
            for across, up in _SIDES:
                place = {"xytext": (gap * across, gap * up), "ha": _ACROSS[across], "va": _UP[up]}
                text = panel.annotate(name, (x, y), **place, **style)
                box = text.get_window_extent().padded(2)
                text.remove()
                outside = box.width * box.height - _shared_area(box, panel.bbox)
                covered = sum(_shared_area(box, other) for other in taken) + 20 * box.count_contains(ink)
                options.append((round(outside + covered) + 4 * gap, gap, place, box))
        _, gap, place, box = min(options, key=lambda option: option[0])
        leader = {"arrowstyle": "-", "color": color, "linewidth": 0.5, "shrinkB": 5} if gap > _GAPS[0] else None
        panel.annotate(name, (x, y), arrowprops=leader, **place, **style)
        taken.append(box)
