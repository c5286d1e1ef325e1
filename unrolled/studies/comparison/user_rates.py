"""Each user's rate under each method, and their distribution."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unrolled.studies import lettering, output

PERCENTILE = 5
"""The rate that 95% of the users exceed is the usual measure of coverage."""


class Rates(NamedTuple):
    """One method's users.

    Attributes:
        method: For the table.
        legend: For the plot, as is the line's `style`.
        columns: By name, rates `[B, K]` in bit/s/Hz. The first is drawn.
    """

    method: str
    legend: str
    style: dict[str, Any]
    columns: dict[str, np.ndarray]

    @property
    def drawn(self) -> np.ndarray:
        return next(iter(self.columns.values())).ravel()

    @property
    def percentile(self) -> float:
        """The rate at which the drawn curve passes `PERCENTILE`."""
        return float(np.percentile(self.drawn, PERCENTILE, method="inverted_cdf"))


def write_table(path: Path, found: Sequence[Rates], weights: np.ndarray) -> None:
    """A row for each method, instance and user. `weights` is `[B, K]`."""
    rows = [
        {"method": rates.method, "instance": at[0], "user": at[1], "weight": float(weight)}
        | {name: float(values[at]) for name, values in rates.columns.items()}
        for rates in found
        for at, weight in np.ndenumerate(weights)
    ]
    output.write_csv(path, rows)


def draw(stem: Path, found: Sequence[Rates], quantity: str, title: str) -> None:
    """The distribution over all users of all instances. `quantity` names the rate."""
    figure, (panel,) = output.new_figure(height=4.8 + 0.2 * len(found))
    for rates in found:
        panel.ecdf(rates.drawn, label=f"{rates.legend}: {rates.percentile:.2f}", **rates.style)
        panel.plot(rates.percentile, PERCENTILE / 100, "o", color=rates.style["color"], zorder=3, markersize=5)
    panel.axhline(PERCENTILE / 100, color="black", linestyle=":", linewidth=1)
    beside = {"xycoords": "axes fraction", "xytext": (0, 3), "textcoords": "offset points", "ha": "right"}
    panel.annotate(f"{PERCENTILE}th percentile", (1, PERCENTILE / 100), fontsize=9, **beside)
    panel.set(xlabel=f"{quantity} (bit/s/Hz)", ylabel=f"share of the {found[0].drawn.size:,} users below", ylim=(0, 1))
    heading = f"with the {PERCENTILE}th percentile in bit/s/Hz"
    figure.legend(loc="outside lower center", frameon=False, fontsize=9, title=heading, title_fontsize=9)
    lettering.entitle(figure, title)
    output.save_figure(figure, stem, ("png", "pdf"))
