"""Tables and plots, written atomically."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from unrolled.plotting.canvas import COLORS as COLORS
from unrolled.plotting.canvas import tidy, write_figure
from unrolled.storage import atomic_path

Row = Mapping[str, Any]


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return f"{value:.8g}" if isinstance(value, float) else value


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    """Write rows; a column that a row lacks stays empty."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    with atomic_path(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Columns aligned for a terminal: the first to the left and the rest to the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in [header, *rows]
    )


def new_figure(panels: int = 1, *, height: float = 4.2, sharey: bool = False) -> tuple[Figure, list[Any]]:
    """A figure with `panels` axes side by side. It needs no display and leaves pyplot's state alone."""
    figure = Figure(figsize=(3 + 4 * panels, height), layout="constrained")
    axes = list(figure.subplots(1, panels, squeeze=False, sharey=sharey)[0])
    for panel in axes:
        tidy(panel)
    return figure, axes


def banded_curve(panel: Any, rows: Sequence[Row], x: str, y: str, *, color: str, **style: Any) -> None:
    """Draw the column `y` against `x`, in a band from the column `low` to `high`."""
    along, values, low, high = ([row[name] for row in rows] for name in (x, y, "low", "high"))
    panel.plot(along, values, markersize=4, linewidth=1.2, color=color, **style)
    panel.fill_between(along, low, high, color=color, alpha=0.15, linewidth=0)


def save_figure(figure: Figure, stem: Path, formats: Sequence[str] = ("png",)) -> None:
    """Write `stem.png` and any other formats."""
    for suffix in formats:
        write_figure(figure, stem.with_suffix(f".{suffix}"))
