"""The nine result figures of section V of the paper: which points each holds, and how it is drawn."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from unrolled.studies import output, statistics
from unrolled.studies.figures.points import UPLINK_NOISES, Point

Results = Mapping[Point, Mapping[str, np.ndarray]]

_RATE, _EFFICIENCY = "sum_rate", "energy_efficiency"
_STYLES = {
    "network": ("network", "o"),
    "reference": ("reference", "s"),
    "fully_digital": ("fully digital (drops unit modulus, RF chains)", "^"),
    "reduced_rank": ("reduced rank (drops unit modulus)", "v"),
    "random_rf": ("random RF", "x"),
    "zero_forcing": ("regularised zero forcing", "D"),
    "min_estimation_error": ("least estimation error", "+"),
}
_LABELS = {
    "round": "round of the reference, or layer and then step of the network",
    "snr_db": "SNR (dB)",
    "capacity": "fronthaul capacity C (bit/s/Hz)",
    "rf_chains": "RF chains N",
    "antennas": "antennas M",
    _RATE: "sum rate (bit/s/Hz)",
    _EFFICIENCY: "energy efficiency (bit/s/Hz per unit power)",
}
_PANEL_TITLES = {"snr_db": "SNR = {:g} dB", "capacity": "C = {:g} bit/s/Hz", "uplink_noise": "uplink noise σ_U² = {:g}"}


@dataclass(frozen=True)
class PaperFigure:
    """`metric` against `axis`, with a panel for each value of `panel` and a curve for each (method, objective)."""

    name: str
    metric: str
    axis: str
    panel: str
    panels: tuple[float, ...]
    curves: tuple[tuple[str, str], ...]
    base: Point = Point("")

    def cells(self, grid: Mapping[str, list[float]]) -> Iterator[tuple[float, float, Point]]:
        """Each point, after its panel's value and its value on the axis."""
        for panel in self.panels:
            cells = [
                (value, self._point(method, objective, panel, value))
                for method, objective in self.curves
                for value in grid.get(self.axis, [0])
            ]
            for value, point in cells:
                yield panel, value, _with_hybrids(point, [other for _, other in cells])

    def _point(self, method: str, objective: str, panel: float, value: float) -> Point:
        changes: dict[str, Any] = {self.panel: panel, self.axis: value}
        changes = {name: value for name, value in changes.items() if hasattr(self.base, name)}
        if method == "fully_digital":
            changes.pop("rf_chains", None)
        return replace(self.base, method=method, objective=objective, **changes)


def _with_hybrids(point: Point, panel: list[Point]) -> Point:
    """`point`, told of the hybrid points in its `panel` that it must reach: those on its system, with any N.

    Under imperfect CSI each analog stage gives other estimates, so there are none.
    """
    if point.estimated or (point.method, point.objective) != ("fully_digital", _RATE):
        return point
    hybrids = (
        other
        for other in panel
        if other.method != point.method
        and replace(other, method=point.method, objective=point.objective, rf_chains=point.rf_chains) == point
    )
    return replace(point, hybrids=tuple(hybrids))


def _curves(objective: str, *methods: str) -> tuple[tuple[str, str], ...]:
    return tuple((method, objective) for method in ("network", "reference", *methods))


_DIGITAL = ("fully_digital", "random_rf")
_RATE_CURVES = _curves(_RATE, *_DIGITAL) + _curves(_EFFICIENCY)
_EFFICIENCY_CURVES = _curves(_EFFICIENCY, *_DIGITAL) + _curves(_RATE)
_ROBUST_CURVES = _curves(_RATE, *_DIGITAL, "zero_forcing", "min_estimation_error")
_ESTIMATED = Point("", estimated=True)
_UPLINK = ("uplink_noise", UPLINK_NOISES)

FIGURES = (
    PaperFigure("fig02_convergence", _RATE, "round", "snr_db", (10,), _curves(_RATE, "reduced_rank")),
    PaperFigure("fig03_rate_snr", _RATE, "snr_db", "capacity", (2, 5), (*_RATE_CURVES, ("reduced_rank", _RATE))),
    PaperFigure("fig04_rate_chains", _RATE, "rf_chains", "snr_db", (0, 20), _RATE_CURVES),
    PaperFigure("fig05_efficiency_snr", _EFFICIENCY, "snr_db", "capacity", (2, 5), _EFFICIENCY_CURVES),
    PaperFigure("fig06_efficiency_chains", _EFFICIENCY, "rf_chains", "snr_db", (20,), _EFFICIENCY_CURVES),
    PaperFigure("fig07_estimated_rate_snr", _RATE, "snr_db", *_UPLINK, _ROBUST_CURVES, _ESTIMATED),
    PaperFigure(
        "fig08_estimated_rate_capacity", _RATE, "capacity", *_UPLINK, _ROBUST_CURVES, replace(_ESTIMATED, snr_db=5)
    ),
    PaperFigure("fig09_estimated_rate_antennas", _RATE, "antennas", *_UPLINK, _ROBUST_CURVES, _ESTIMATED),
    PaperFigure("fig10_estimated_efficiency_snr", _EFFICIENCY, "snr_db", *_UPLINK, _EFFICIENCY_CURVES, _ESTIMATED),
)


def _rows(figure: PaperFigure, grid: Mapping[str, list[float]], results: Results) -> list[dict[str, Any]]:
    def series(point: Point, panel: float, value: float) -> dict[float, np.ndarray]:
        if figure.axis == "round":
            return dict(enumerate(results[point]["history"].T))
        return {value: results[point][f"{figure.metric}_bound_{panel:g}" if point.estimated else figure.metric]}

    cells = list(figure.cells(grid))
    references = {
        (panel, value): point for panel, value, point in cells if (point.method, point.objective) == figure.curves[1]
    }
    rows = []
    for panel, value, point in cells:
        base = series(references[panel, value], panel, value)
        for x, draws in series(point, panel, value).items():
            row = {
                figure.panel: panel,
                figure.axis: x,
                "method": _STYLES[point.method][0],
                "optimised_for": point.objective,
            }
            name = f"{figure.metric}_bound" if point.estimated else figure.metric
            row |= dict(zip((name, "low", "high"), statistics.mean(draws), strict=True))
            if x in base:
                row |= dict(
                    zip(("over_reference", "over_low", "over_high"), statistics.ratio(draws, base[x]), strict=True)
                )
            if point.estimated:
                row[f"{figure.metric}_true_channel"] = float(results[point][f"{figure.metric}_true_{panel:g}"].mean())
            rows.append(row | {"draws": len(draws)})
    return rows


def draw(figure: PaperFigure, grid: Mapping[str, list[float]], results: Results, folder: Path) -> None:
    """Write the figure as CSV, PNG and PDF. Bands are 95% confidence intervals of the mean."""
    rows = _rows(figure, grid, results)
    output.write_csv(folder / f"{figure.name}.csv", rows)
    canvas, axes = output.new_figure(len(figure.panels), height=5)
    estimated = figure.base.estimated
    column = f"{figure.metric}_bound" if estimated else figure.metric
    for panel, axis in zip(figure.panels, axes, strict=True):
        for method, objective in figure.curves:
            label, marker = _STYLES[method]
            own = [r for r in rows if (r[figure.panel], r["method"], r["optimised_for"]) == (panel, label, objective)]
            x, y, low, high = ([row[name] for row in own] for name in (figure.axis, column, "low", "high"))
            color, other = output.COLORS[list(_STYLES).index(method)], objective != figure.metric
            label += f", optimised for {objective.replace('_', ' ')}" if other else ""
            axis.plot(
                x, y, "--" if other else "-", marker=marker, markersize=4, linewidth=1.2, color=color, label=label
            )
            axis.fill_between(x, low, high, color=color, alpha=0.15, linewidth=0)
        if figure.axis in ("antennas", "rf_chains"):
            axis.set_xticks(grid[figure.axis])
        axis.set(xlabel=_LABELS[figure.axis], title=_PANEL_TITLES[figure.panel].format(panel))
    axes[0].set_ylabel(("bound on " if estimated else "") + _LABELS[figure.metric])
    canvas.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=1 + len(axes), frameon=False, fontsize=9
    )
    output.save_figure(canvas, folder / figure.name, ("png", "pdf"))
