"""The picture of one instance's design."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure, SubFigure

from unrolled.plotting import captions, panels
from unrolled.plotting.breakdown import Breakdown
from unrolled.plotting.canvas import NotebookFigure
from unrolled.plotting.geometry import View
from unrolled.system.design import Design
from unrolled.system.problem import Problem

_BEAMS_PER_ROW = 3
_WIDTH, _HEADING, _LINE, _USAGE, _BEAM_ROW = 11.0, 1.05, 0.2, 1.15, 3.2
"""In inches."""
_KEY: dict[str, Any] = {"frameon": False, "borderaxespad": 0, "handlelength": 1.5}
_NEVER_DROPPED = ("power", "antenna_power", "total_power", "fronthaul", "serving")
_METHODS = {
    "network": "Design by the unrolled network",
    "reference": "Design by the algorithm of Kim et al.",
    "fully_digital": "Fully digital design",
    "reduced_rank": "Design with analog moduli up to 1",
    "random_rf": "Design with random analog phases",
    "zero_forcing": "Design by regularised zero forcing",
    "min_estimation_error": "Design with the least estimation error",
    "mrt": "Design by maximum-ratio transmission",
    "rzf": "Design by textbook RZF",
    "local_mmse": "Design by local MMSE",
    "wmmse": "Design by WMMSE",
}


def _heading(parts: Breakdown, method: str, instance: int) -> str:
    problem, report = parts.problem, parts.report
    value = f"objective ${captions.number(report.objective.item())}$ bit/s/Hz"
    if problem.objective == "min_power":
        value = f"total power ${captions.number((1 / report.objective).item())}$"
    value += " per unit power" if problem.objective == "energy_efficiency" else ""
    # What a baseline drops on purpose is in its name already.
    broken = [name for name in report.broken if not report.relaxed or name in _NEVER_DROPPED]
    value += f"; infeasible ({', '.join(broken)})" if broken else ""
    if not report.satisfied.item():
        value += f"; only {np.floor(100 * report.rate_share.item()):.0f}% of the minimum rates"
    name = _METHODS.get(method, f"Design by {captions.literal(method)}")
    return f"{name} for {captions.OBJECTIVE_NAMES[problem.objective]}, instance {instance}: {value}"


def _draw_allocation(area: SubFigure, parts: Breakdown, service_height: float) -> None:
    grid = area.add_gridspec(3, 2, width_ratios=(3.3, 1), height_ratios=(service_height, _USAGE, _USAGE))
    service = area.add_subplot(grid[0, 0], label="service")
    rates = area.add_subplot(grid[0, 1], label="rates", sharey=service)
    power = area.add_subplot(grid[1, 0], label="power", sharex=service)
    fronthaul = area.add_subplot(grid[2, 0], label="fronthaul", sharex=service)
    key = area.add_subplot(grid[1:, 1], label="key")
    key.set_axis_off()
    panels.rates(rates, parts)
    panels.power(power, parts)
    panels.fronthaul(fronthaul, parts)
    panels.service(service, key.inset_axes((0.03, 0.94, 0.94, 0.05)), parts)
    entries = {
        label: handle
        for panel in (service, power, fronthaul, rates)
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    key.legend(entries.values(), entries.keys(), loc="lower left", fontsize=9, **_KEY)


def _draw_beams(area: SubFigure, parts: Breakdown, view: View, rrhs: list[int]) -> None:
    columns = min(len(rrhs), _BEAMS_PER_ROW)
    rows = math.ceil(len(rrhs) / columns)
    grid = area.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
    for place, rrh in enumerate(rrhs):
        row, column = divmod(place, columns)
        panel = area.add_subplot(grid[2 * row, column], label=f"beams {rrh}")
        panels.beams(panel, parts, view.geometry, rrh)
        key = area.add_subplot(grid[2 * row + 1, column], label=f"key {rrh}")
        key.set_axis_off()
        key.legend(handles=panel.lines, loc="upper center", ncols=3, fontsize=8, columnspacing=0.8, **_KEY)
        if not column:
            panel.set_ylabel("gain (dBi)")
    whose = f" of the {len(rrhs)} busiest RRHs" if view.rrhs is None and len(rrhs) < parts.problem.rrhs else ""
    mean = ", as means over subcarriers" if parts.problem.subcarriers > 1 else ""
    area.suptitle(f"Beam patterns{whose}{mean}, assuming {view.geometry.description}", fontsize=10)


def draw(problem: Problem, design: Design, view: View, instance: int, figure: Figure | None = None) -> Figure:
    """The picture of a problem and a design of length 1, which the heading calls number `instance`."""
    parts = Breakdown(problem, design)
    rrhs = parts.busiest(_BEAMS_PER_ROW) if view.rrhs is None else view.rrhs
    rrhs = rrhs if problem.antennas > 1 else []
    service_height = min(max(0.24 * problem.users, 1.3), 4.5)
    system = captions.system(problem, parts.rf_chains)
    heights = [_HEADING + _LINE * (system.count("\n") > 2), service_height + 2 * _USAGE + 1.7]
    if rrhs:
        heights.append(_BEAM_ROW * math.ceil(len(rrhs) / _BEAMS_PER_ROW))

    figure = NotebookFigure() if figure is None else figure
    figure.set_size_inches(_WIDTH, sum(heights))
    figure.set_layout_engine("constrained")
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    heading, allocation = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    heading.text(0.5, 0.92, _heading(parts, design.method, instance), ha="center", va="top", fontsize=12)
    heading.text(0.5, 1 - 0.36 * _HEADING / heights[0], system, ha="center", va="top", fontsize=9)
    _draw_allocation(allocation, parts, service_height)
    if rrhs:
        _draw_beams(figure.add_subfigure(grid[2]), parts, view, rrhs)
    return figure
