"""Progress on held-out instances: the layers alone and `fast`, against the reference."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled import progress
from unrolled.network.layer.step_sizes import PERCEPTRONS
from unrolled.network.module import UnrolledWMMSE
from unrolled.reference.alternation import Schedule
from unrolled.system.design import Design
from unrolled.system.problem import Problem
from unrolled.system.report import evaluate
from unrolled.training import labels

_REFERENCE_SECONDS = 60
"""Fewer instances are held out where the reference would need longer for them."""


def _logarithm(objective: Tensor) -> Tensor:
    """Means are geometric, since on a few extreme instances the reference is many times worse."""
    return (objective.cpu() + 1e-9).log()


class Measurement(NamedTuple):
    """The logarithms of the objectives at one step of training."""

    step: int
    by_layer: Tensor  # of one start and after each layer [layers + 1, instances]
    fast: Tensor  # [instances]

    @property
    def means(self) -> tuple[float, float]:
        """The mean logarithms for the layers alone and for `fast`."""
        return float(self.by_layer[-1].mean()), float(self.fast.mean())


class Validation:
    """Held-out `problems` by the name of their source. The reference's values are cached in `folder`."""

    def __init__(self, problems: list[tuple[str, Problem]], schedule: Schedule, folder: Path) -> None:
        self.schedule, self.folder = schedule, folder
        self.problems = [labels.affordable(problem, schedule, _REFERENCE_SECONDS) for _, problem in problems]
        self.names = np.repeat([name for name, _ in problems], list(map(len, self.problems)))
        self.reference: Tensor | None = None

    @property
    def seconds(self) -> float:
        """A forecast for `run_reference`, if nothing is cached."""
        return sum(labels.seconds(problem, self.schedule) for problem in self.problems)

    def run_reference(self, device: torch.device) -> None:
        """Make the yardstick, which `percents` needs."""
        found = []
        with progress.steps(len(self.problems), "the reference") as advance:
            for problem in self.problems:
                found.append(_logarithm(labels.label(problem.to(device), self.schedule, self.folder)))
                advance()
        self.reference = torch.cat(found)

    @torch.no_grad()
    def measure(self, net: UnrolledWMMSE, step: int, device: torch.device) -> Measurement:
        def values(problem: Problem) -> Tensor:
            designs: list[Design] = [*net.trajectory(problem), net.solve(problem)]
            return torch.stack([_logarithm(evaluate(problem, design).objective) for design in designs])

        with progress.hidden():
            found = torch.cat([values(problem.to(device)) for problem in self.problems], 1)
        return Measurement(step, found[:-1], found[-1])

    def percents(self, found: Measurement) -> dict[str, float]:
        """Percent of the reference: of `fast`, in all and by source, and of the layers alone, in all and by layer."""
        assert self.reference is not None
        fast, by_layer = found.fast - self.reference, (found.by_layer - self.reference).mean(1)
        values = {"": fast.mean(), "_layers_alone": by_layer[-1]}
        values |= {f"_by_layer/{number:02}": value for number, value in enumerate(by_layer)}
        values |= {f"_by_source/{name}": fast[torch.from_numpy(self.names == name)].mean() for name in set(self.names)}
        return {f"percent_of_reference{name}": 100 * float(value.exp()) for name, value in values.items()}

    @torch.no_grad()
    def step_sizes(self, net: UnrolledWMMSE, device: torch.device) -> dict[str, float]:
        """Each layer's mean step sizes for an RRH, on the first problem."""
        rows: list[Tensor] = []
        modules: list = [layer.step_sizes for layer in net.layers]
        hooks = [each.register_forward_hook(lambda *seen: rows.append(seen[2][1].mean(0))) for each in modules]
        net(self.problems[0].to(device))
        for hook in hooks:
            hook.remove()
        return {
            f"step_size_{name}/layer_{number:02}": float(value)
            for number, row in enumerate(rows, 1)
            for name, value in zip(PERCEPTRONS[1].outputs, row, strict=True)
        }
