"""`plot` and its checked arguments. Matplotlib is slow to load, so that waits for the first call."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from unrolled.errors import InputError
from unrolled.plotting.geometry import View
from unrolled.system import checks
from unrolled.system.design import Design
from unrolled.system.problem import Problem
from unrolled.system.report import Solved, paired

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(
    problem: Problem | Solved,
    design: Design | Solved | None = None,
    instance: int = 0,
    *,
    array: Any = None,
    spacing: float = 0.5,
    elevation: float = 0.0,
    rrhs: Sequence[int] | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """Draw one instance's design: who serves whom, the rates, the use of power and fronthaul, and beam patterns.

    A notebook shows the returned matplotlib figure as a cell's value, and its `savefig` writes a file.

    What an RRH sends to cancel others' errors counts as quantization noise. In the beam patterns, 0 dBi is one
    isotropic antenna with all of the RRH's power. Channels do not say where the antennas stand, so the patterns are
    right only for the `array` that you state. It is the same at every RRH and subcarrier, and later columns lie towards
    positive azimuths.

    Args:
        problem: What was solved, or the result of `optimize`, which holds the design too.
        design: Its design, with as many instances.
        instance: Which one to draw, counted from 0 as users and RRHs are.
        array: Each RRH's antennas, for the beam patterns; by default one row. Give `(rows, columns)` if they are
            numbered down each column in turn, or else their positions `[M, 2]` in wavelengths, sideways and upwards.
        spacing: Between rows and between columns, in wavelengths.
        elevation: Of the cut through the patterns, in degrees above the horizon.
        rrhs: Whose patterns to draw; by default the three that deliver the most rate. Single antennas have none.
        figure: An empty figure to draw in, such as `pyplot.figure()` for a window; by default one unknown to pyplot.
    """
    from matplotlib.figure import Figure

    from unrolled.plotting.picture import draw

    problem, design = paired("plot", problem, design)
    if len(design) != len(problem):
        raise InputError(f"the design has {len(design)} instances and the problem {len(problem)}; index both alike")
    if figure is not None and (not isinstance(figure, Figure) or figure.axes):
        raise InputError("figure is no empty matplotlib figure; pass pyplot.figure(), or leave it out")
    instance = checks.whole_number("instance", instance, 0, len(problem) - 1)
    view = View.of(problem, array, spacing, elevation, rrhs)
    return draw(problem[instance], design[instance], view, instance, figure)
