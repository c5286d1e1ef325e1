"""The `plot` and `view.*` keys of `unrolled solve`."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from unrolled.cli.config import Config
from unrolled.errors import InputError
from unrolled.files import protection
from unrolled.files.writing import target_of
from unrolled.plotting.geometry import View
from unrolled.system import checks
from unrolled.system.design import Design
from unrolled.system.problem import Problem


def check_plot(config: Config, inputs: Iterable[Path]) -> None:
    """Refuse a `plot` that could not be written, or that would cost someone a file."""
    if config["plot"] is not None:
        protection.check_plot(Path(str(config["plot"])), inputs=inputs, overwrite=config["overwrite"])


class Drawing:
    """Waits for one instance among the slices. `instances` are the numbers of all that will come, each like `first`."""

    def __init__(self, config: Config, first: Problem, instances: np.ndarray) -> None:
        options = dict(config["view"])
        self.path, wanted = Path(str(config["plot"])), options.pop("instance")
        self.instance = checks.whole_number(
            "view.instance", instances[0] if wanted is None else wanted, 0, int(instances[-1])
        )
        if self.instance not in instances:
            raise InputError(f"view.instance={wanted} holds NaN or infinity and is skipped; choose another")
        self.view = View.of(first, **options, prefix="view.")

    def add(self, problem: Problem, design: Design, instances: np.ndarray) -> None:
        """Take note of a slice, whose instances have these numbers."""
        if rows := np.flatnonzero(instances == self.instance).tolist():
            self.solved = problem[rows], design[rows]

    def write(self) -> None:
        """Draw the instance into the file."""
        from unrolled.plotting.canvas import write_figure
        from unrolled.plotting.picture import draw

        write_figure(
            draw(*self.solved, self.view, self.instance), target_of(self.path), {"Creator": protection.PLOT_MARK}
        )
        print(f"Drew instance {self.instance} in {self.path}")
