"""Four figures beyond the paper: what several antennas, fairness, sub-arrays and multivariate compression buy."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from unrolled.channels.scenarios import scenario
from unrolled.solving import solve
from unrolled.studies import output, statistics
from unrolled.studies.figures.points import Simulation, cached_point
from unrolled.system import advice
from unrolled.system.report import evaluate

_AXES = {
    "user_antennas": "antennas of each user",
    "phase_bits": "bits of each phase shifter",
    "rrhs": "number of RRHs",
}
_Arrays = Mapping[str, np.ndarray]
_Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class FeaturePoint:
    """The network on `draws` one-ring channels. `system` holds the changes to `scenario=paper`."""

    system: tuple[tuple[str, Any], ...]
    draws: int


def feature_results(point: FeaturePoint, run: Simulation, fingerprint: str, folder: Path) -> dict[str, np.ndarray]:
    """Each draw's `sum_rate`, and its users' `rates` and whether they are `unserved`, kept in `folder`."""

    def simulate() -> dict[str, Tensor]:
        problem = scenario("paper", point.draws, seed=(run.seed, 4), **dict(point.system)).to(run.device)
        report = evaluate(problem, solve(problem, model=run.model))
        return {"sum_rate": report.sum_rate, "rates": report.rates, "unserved": advice.unserved(problem, report.rates)}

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

    def _caption(self) -> str:
        system = self.system
        rrhs = f"{system['rrhs']} RRHs" if "rrhs" in system else "RRHs"
        array = f"{system['antennas']} antennas and {system['rf_chains']} RF chains"
        return (
            f"{system['users']} users, {rrhs} with {array if system['antennas'] > 1 else 'one antenna'} each\n"
            f"fronthaul {system['capacity']:g} bit/s/Hz per RRH, SNR {10 * np.log10(system['power']):g} dB, "
            "one-ring channels, designs by the network"
        )

    def _against_axis(self, panel: Any, results: Mapping[tuple[str, float], _Arrays]) -> _Rows:
        axis = str(self.axis)
        rows: _Rows = [
            {"curve": legend, axis: value}
            | dict(zip(("sum_rate", "low", "high"), statistics.mean(arrays["sum_rate"]), strict=True))
            | {"draws": len(arrays["sum_rate"])}
            for (legend, value), arrays in results.items()
        ]
        for legend, color, marker in zip(self.curves, output.COLORS, "os^", strict=False):
            own = [row for row in rows if row["curve"] == legend]
            x, y, low, high = ([row[name] for row in own] for name in (axis, "sum_rate", "low", "high"))
            panel.plot(x, y, marker=marker, markersize=4, linewidth=1.2, color=color, label=legend)
            panel.fill_between(x, low, high, color=color, alpha=0.15, linewidth=0)
        panel.set(xlabel=_AXES[axis], xticks=x, ylabel="sum rate (bit/s/Hz)")
        panel.set_ylim(0, 1.1 * max(row["sum_rate"] for row in rows))
        return rows

    @staticmethod
    def _distribution(panel: Any, results: Mapping[tuple[str, float], _Arrays]) -> _Rows:
        rows: _Rows = []
        for ((legend, _), arrays), color in zip(results.items(), output.COLORS, strict=False):
            facts = (
                f"sum {arrays['sum_rate'].mean():.1f} bit/s/Hz, no rate for {arrays['unserved'].mean():.0%} of users"
            )
            panel.ecdf(arrays["rates"].ravel(), color=color, label=f"{legend}: {facts}")
            rows += [
                {"curve": legend, "draw": draw, "user": user, "rate": float(rate)}
                for (draw, user), rate in np.ndenumerate(arrays["rates"])
            ]
        panel.set(xlabel="a user's rate (bit/s/Hz)", ylabel="share of users with at most this rate")
        return rows

    def draw(self, results: Mapping[tuple[str, float], _Arrays], folder: Path) -> None:
        """Write CSV, PNG and PDF from the results of `cells`. Bands are 95% confidence intervals of the mean."""
        canvas, (panel,) = output.new_figure(height=5)
        rows = self._against_axis(panel, results) if self.axis else self._distribution(panel, results)
        output.write_csv(folder / f"{self.name}.csv", rows)
        canvas.suptitle(self.title)
        panel.set_title(self._caption(), fontsize=9)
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
