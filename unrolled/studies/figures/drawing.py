"""The nine result figures of section V of the paper: which points each holds, and how it is drawn."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unrolled.plotting import captions
from unrolled.studies import output, statistics
from unrolled.studies.figures.points import RRHS, UPLINK_NOISES, USERS, Point

Results = Mapping[Point, Mapping[str, np.ndarray]]


class Style(NamedTuple):
    """A method's name in the CSV, and its legend and marker in the plot."""

    name: str
    legend: str
    marker: str


_RATE, _EFFICIENCY = "sum_rate", "energy_efficiency"
STYLES = {
    "network": Style("network", "unrolled network", "o"),
    "reference": Style("reference", "algorithm of Kim et al.", "s"),
    "fully_digital": Style(
        "fully digital (drops unit modulus, RF chains)", "fully digital: $M$ RF chains and no phase shifters", "^"
    ),
    "reduced_rank": Style(
        "reduced rank (drops unit modulus)", "reduced rank: analog weights of modulus $\\leq 1$, not just 1", "v"
    ),
    "random_rf": Style("random RF", "random analog phases", "x"),
    "zero_forcing": Style("regularised zero forcing", "regularised zero forcing behind statistical analog beams", "D"),
    "min_estimation_error": Style("least estimation error", "analog beams with the least estimation error", "+"),
}
_LABELS = {
    "round": "iteration: a round of the algorithm, or a layer or final step of the network",
    "snr_db": r"SNR $P/\sigma^2$ (dB)",
    "capacity": "fronthaul capacity $C$ of each RRH (bit/s/Hz)",
    "rf_chains": "RF chains $N$ of each RRH",
    "antennas": "antennas $M$ of each RRH",
    _RATE: "sum rate (bit/s/Hz)",
    _EFFICIENCY: "energy efficiency (bit/s/Hz per unit power)",
}
_SETTINGS = {
    "snr_db": r"SNR $P/\sigma^2 = {:g}$ dB",
    "capacity": "fronthaul $C = {:g}$ bit/s/Hz",
    "uplink_noise": r"noise on the uplink pilots $\sigma_U^2 = {:g}$",
}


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

    @property
    def column(self) -> str:
        """The column of the CSV that is drawn."""
        return f"{self.metric}_bound" if self.base.estimated else self.metric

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


def table(figure: PaperFigure, grid: Mapping[str, list[float]], results: Results) -> list[dict[str, Any]]:
    """The rows of the figure's CSV."""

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
                "method": STYLES[point.method].name,
                "optimised_for": point.objective,
            }
            row |= dict(zip((figure.column, "low", "high"), statistics.mean(draws), strict=True))
            if x in base:
                row |= dict(
                    zip(("over_reference", "over_low", "over_high"), statistics.ratio(draws, base[x]), strict=True)
                )
            if point.estimated:
                row[f"{figure.metric}_true_channel"] = float(results[point][f"{figure.metric}_true_{panel:g}"].mean())
            rows.append(row | {"draws": len(draws)})
    return rows


def _caption(figure: PaperFigure, draws: int) -> str:
    """What all of the figure's points share."""
    fixed = {name: value for name, value in vars(figure.base).items() if name not in (figure.axis, figure.panel)}
    settings = [form.format(fixed[name]) for name, form in _SETTINGS.items() if name in fixed]
    if any(objective == _EFFICIENCY for _, objective in figure.curves):
        settings.append(r"circuit power $\sigma^2$ per user and per RF chain")
    estimated = figure.base.estimated
    settings.append("estimated one-ring channels" if estimated else "known one-ring channels")
    return (
        f"{captions.sizes(USERS, RRHS, fixed.get('antennas'), fixed.get('rf_chains'))}\n{', '.join(settings)}\n"
        f"means over {draws} {'geometries' if estimated else 'channels'}, with 95% confidence bands"
    )


def draw(figure: PaperFigure, rows: Sequence[output.Row], folder: Path) -> None:
    """Write the rows of `table` as CSV, PNG and PDF."""
    output.write_csv(folder / f"{figure.name}.csv", rows)
    canvas, axes = output.new_figure(len(figure.panels), height=5.8 if len(figure.panels) > 1 else 6.2)
    for panel, axis in zip(figure.panels, axes, strict=True):
        for method, objective in figure.curves:
            name, label, marker = STYLES[method]
            own = [r for r in rows if (r[figure.panel], r["method"], r["optimised_for"]) == (panel, name, objective)]
            color, other = output.COLORS[list(STYLES).index(method)], objective != figure.metric
            label += f", maximising {captions.OBJECTIVE_NAMES[objective]} instead" if other else ""
            style = {"marker": marker, "color": color, "label": label, "linestyle": "--" if other else "-"}
            output.banded_curve(axis, own, figure.axis, figure.column, **style)
        if figure.axis in ("antennas", "rf_chains"):
            axis.set_xticks(sorted({row[figure.axis] for row in rows}))
        axis.set_xlabel(_LABELS[figure.axis])
        axis.set_title(_SETTINGS[figure.panel].format(panel), fontsize=11)
    axes[0].set_ylabel(("lower bound on the\n" if figure.base.estimated else "") + _LABELS[figure.metric])
    canvas.suptitle(_caption(figure, rows[0]["draws"]), fontsize=10)
    canvas.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(axes), frameon=False, fontsize=9
    )
    output.save_figure(canvas, folder / figure.name, ("png", "pdf"))
