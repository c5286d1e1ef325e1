"""Figures that need no display and leave pyplot and its backend alone."""

from collections.abc import Mapping
from io import BytesIO
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unrolled.storage import atomic_path

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
"""Distinct under the common kinds of colour blindness."""
_DPI = 120
_UNSTAMPED = {".pdf": "CreationDate", ".png": "Software", ".svg": "Date"}
"""The entry that would make two files of one figure differ."""


class NotebookFigure(Figure):
    """A figure that a notebook shows as a cell's value, whether or not pyplot has been set up."""

    def _repr_png_(self) -> bytes:
        image = BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def tidy(panel: Axes) -> None:
    """Give a panel a faint grid and no frame on the top and right."""
    panel.grid(alpha=0.25)
    panel.set_axisbelow(True)
    panel.spines[["top", "right"]].set_visible(False)


def write_figure(figure: Figure, path: Path, metadata: Mapping[str, str] | None = None) -> None:
    """Write a `.png`, `.pdf` or `.svg` file atomically."""
    with atomic_path(path) as draft:
        figure.savefig(draft, dpi=_DPI, metadata={_UNSTAMPED[path.suffix.lower()]: None, **(metadata or {})})
