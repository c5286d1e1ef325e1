"""Four figures beyond the paper: what several antennas, fairness, sub-arrays and multivariate compression buy."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.channels.scenarios import scenario
from unrolled.plotting import captions
from unrolled.studies import output, statistics
from unrolled.studies.figures.points import Simulation, by_network, cached_point
from unrolled.system import advice
from unrolled.system.report import evaluate

_AXES = {
    "user_antennas": "antennas $A$ of each user",
    "phase_bits": "bits of each phase shifter",
    "rrhs": "number of RRHs $R$",
}
_Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class FeaturePoint:
    """The network on `draws` one-ring channels. `system` holds the changes to `scenario=paper`."""

    system: tuple[tuple[str, Any], ...]
    draws: int


def feature_results(point: FeaturePoint, run: Simulation, fingerprint: str, folder: Path) -> dict[str, np.ndarray]:
    """Each draw's `sum_rate`, and its users' `rates`, kept in `folder`."""

    def simulate() -> dict[str, Tensor]:
        problem = scenario("paper", point.draws, seed=(run.seed, 4), **dict(point.system)).to(run.device)
        report = evaluate(problem, by_network(problem, run))
        return {"sum_rate": report.sum_rate, "rates": report.rates}

    settings = asdict(point) | {"seed": run.seed, "device": run.device, "weights": fingerprint}
    return cached_point(folder, settings, simulate)


@dataclass(frozen=True)
class FeatureFigure:
    """The sum rate against `axis`, or without one the distribution of the users' rates.

    Attributes:
        system: Changes to `scenario=paper`, whose noise is 1.
        curves: By legend, the further changes of each.
    """

    name: str
    title: str
    system: Mapping[str, Any]
    curves: Mapping[str, Mapping[str, Any]]
    axis: str | None = None

    def cells(self, grid: Mapping[str, list[float]], draws: int) -> dict[tuple[str, float], FeaturePoint]:
        """The points, by legend and value on the axis."""
        return {
            (legend, value): FeaturePoint(
                tuple(sorted({**self.system, **changes, **({self.axis: value} if self.axis else {})}.items())), draws
            )
            for legend, changes in self.curves.items()
            for value in (grid[self.axis] if self.axis else [0])
        }

    def table(self, results: Mapping[tuple[str, float], _Arrays]) -> list[dict[str, Any]]:
        """The rows of the CSV, from the results of `cells`."""
        if self.axis is None:
            return [
                {"curve": legend, "draw": draw, "user": user, "rate": float(rate)}
                for (legend, _), arrays in results.items()
                for (draw, user), rate in np.ndenumerate(arrays["rates"])
            ]
        return [
            {"curve": legend, self.axis: value}
            | dict(zip(("sum_rate", "low", "high"), statistics.mean(arrays["sum_rate"]), strict=True))
            | {"draws": len(arrays["sum_rate"])}
            for (legend, value), arrays in results.items()
        ]

    def _caption(self, rows: Sequence[output.Row]) -> str:
        system = self.system
        if self.axis:
            draws = f"means over {rows[0]['draws']} channels, with 95% confidence bands"
        else:
            draws = f"all users of {rows[-1]['draw'] + 1} channels"
        return (
            f"{captions.sizes(system['users'], system.get('rrhs'), system['antennas'], system['rf_chains'])}\n"
            rf"SNR $P/\sigma^2 = {10 * np.log10(system['power']):g}$ dB, "
            f"fronthaul $C = {system['capacity']:g}$ bit/s/Hz, known one-ring channels\n"
            f"designs by the unrolled network; {draws}"
        )

    def _against_axis(self, panel: Any, rows: Sequence[output.Row], axis: str) -> None:
        for legend, color, marker in zip(self.curves, output.COLORS, "os^", strict=False):
            own = [row for row in rows if row["curve"] == legend]
            output.banded_curve(panel, own, axis, "sum_rate", marker=marker, color=color, label=legend)
        panel.set(xlabel=_AXES[axis], xticks=sorted({row[axis] for row in rows}), ylabel="sum rate (bit/s/Hz)")
        panel.set_ylim(0, 1.1 * max(row["sum_rate"] for row in rows))

    def _distribution(self, panel: Any, rows: Sequence[output.Row]) -> None:
        for legend, color in zip(self.curves, output.COLORS, strict=False):
            rates = np.reshape([row["rate"] for row in rows if row["curve"] == legend], (-1, self.system["users"]))
            unserved = advice.without_rate(torch.from_numpy(rates)).double().mean()
            facts = f"sum {rates.sum(1).mean():.1f} bit/s/Hz, no rate for {unserved:.0%} of users"
            panel.ecdf(rates.ravel(), color=color, label=f"{legend}: {facts}")
        panel.set(xlabel="a user's rate (bit/s/Hz)", ylabel="share of users with at most this rate")

    def draw(self, rows: Sequence[output.Row], folder: Path) -> None:
        """Write the rows of `table` as CSV, PNG and PDF."""
        output.write_csv(folder / f"{self.name}.csv", rows)
        canvas, (panel,) = output.new_figure(height=5)
        if self.axis:
            self._against_axis(panel, rows, self.axis)
        else:
            self._distribution(panel, rows)
        canvas.suptitle(self.title)
        panel.set_title(self._caption(rows), fontsize=9)
        canvas.legend(loc="outside lower center", frameon=False, fontsize=9)
        output.save_figure(canvas, folder / self.name, ("png", "pdf"))


FEATURES = (
    FeatureFigure(
        "user_antennas",
        "Users with several antennas",
        {"users": 2, "rrhs": 2, "antennas": 10, "rf_chains": 4, "power": 10, "capacity": 20},
        {"as many streams as antennas": {}, "one stream for each user": {"streams": 1}},
        "user_antennas",
    ),
    FeatureFigure(
        "fairness",
        "The users' rates under each objective",
        {"users": 4, "rrhs": 2, "antennas": 10, "rf_chains": 2, "power": 10, "capacity": 5},
        {
            "highest sum rate": {"objective": "sum_rate"},
            "proportional fairness": {"objective": "proportional_fair"},
            "max-min fairness": {"objective": "max_min"},
        },
    ),
    FeatureFigure(
        "subarray",
        "Sub-arrays against full connection",
        {"users": 4, "rrhs": 2, "antennas": 16, "rf_chains": 4, "power": 10, "capacity": 10},
        {
            "every antenna wired to every RF chain: 64 phase shifters per RRH": {"connection": "full"},
            "sub-arrays of four antennas: 16 phase shifters per RRH": {"connection": "subarray"},
        },
        "phase_bits",
    ),
    FeatureFigure(
        "multivariate",
        "Multivariate against independent fronthaul compression",
        {"users": 4, "antennas": 1, "rf_chains": 1, "power": 100, "capacity": 4},
        {
            "multivariate: later RRHs cancel the quantization noise of earlier ones": {"compression": "multivariate"},
            "independent: each RRH is quantized by itself": {"compression": "independent"},
        },
        "rrhs",
    ),
)
