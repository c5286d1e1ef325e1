"""The method of multipliers around L-BFGS, for the least of several terms and for inequality constraints.

Both are maxima over weights w: the least term is `−max w·(−terms)` for w on the simplex, and the exact penalty is
`max w·excess` for `w ≥ 0` up to a large sum. Subtracting `Σ (w − λ)² / 2ρ` smooths such a maximum into the augmented
Lagrangian of Powell, Hestenes and Rockafellar, and the best w is the next round's λ. Since the sum is bounded,
constraints that cannot be met end with the least worst excess. Each ρ follows from how much its function changes under
small random steps, so no function's unit or offset matters.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.network.refine.lbfgs import Evaluation, Iterate, ascend
from unrolled.optimizing.parametrisation import Parametrisation
from unrolled.optimizing.task import MARGIN, Task, is_better
from unrolled.system.batch import Batch
from unrolled.system.checks import TOLERANCE
from unrolled.system.design import Design, concatenate

MEMORY, ROUND_STEPS = 12, 15
"""The steps that L-BFGS remembers, and those after which the multipliers are renewed."""
FIRST_SCALE, LONGEST = 0.3, 64.0
"""The first factor on the preconditioner, and the most by which steps grow while they meet no curvature."""
FIRST_STIFFNESS, STIFFENING, MOST_STIFFNESS = 0.5, 1.6, 10.0
"""A penalty's curvature over the objective's: at first, the factor on it after each round, and at most."""
TERM_STIFFNESS = 3.0
"""The factor on that for the terms of the objective."""
EXTRA_ROUNDS = 8
"""At most so many ever stiffer rounds follow the last, while an instance has not arrived within its bounds."""
MOST_WEIGHT = 100.0
"""The most that the constraints' multipliers add up to, in units of the objective over those of the constraints."""
PROBES, PROBE_LENGTH = 8, 0.03
"""About so many pairs of opposite random steps measure the functions' units in each instance, at this length."""
SHAKE = 0.5
"""The length of the random step that every third start takes first, which wakes idle streams."""
SETTLED_GAIN, ARRIVED_GAP = 1e-5, 1e-4
"""In the objective's unit: the gain of a round that ends a stage, and how far a result may lie below the best merit."""


@dataclass(frozen=True)
class Starts(Batch):
    """P designs for each instance, as L = P·B rows, with all that their search carries from stage to stage."""

    design: Design
    coordinates: Tensor  # of the user's variables [L, n]
    multipliers: Tensor | None = None  # of the terms, the constraints and the further power limits [L, m]
    merit: Tensor | None = None  # the augmented Lagrangian, in the objective's own unit [L]
    stiffness: float = FIRST_STIFFNESS

    def __len__(self) -> int:
        return len(self.design)

    def __getitem__(self, index: Any) -> "Starts":
        return replace(super().__getitem__(index), design=self.design[index])

    @staticmethod
    def joined(parts: Sequence["Starts"]) -> "Starts":
        """Consecutive groups of starts as one."""
        arrays: dict[str, Any] = {
            name: torch.cat([getattr(part, name) for part in parts]) for name in parts[0].arrays()
        }
        return replace(parts[0], design=concatenate([part.design for part in parts]), **arrays)


def smooth_maximum(
    values: Tensor, multipliers: Tensor, penalties: Tensor, total: Tensor | None, *, exactly: bool = False
) -> tuple[Tensor, Tensor]:
    """`max Σ w·values − (w − multipliers)² / (2 penalties)` `[L]`, and its `w [L, m]`, which is also its gradient.

    The weights are at least zero, and add up to at most `total [L, 1]`, or to `exactly` that. A value may be −∞.
    """
    shift: Tensor | float = 0.0
    pulls = multipliers + penalties * values
    if total is not None and values.shape[1]:
        order = (pulls / penalties).argsort(1, descending=True)
        shifts = (pulls.gather(1, order).cumsum(1) - total) / penalties.gather(1, order).cumsum(1)
        shift = shifts.amax(1, keepdim=True).clamp_min(-math.inf if exactly else 0)
    weights = (pulls - penalties * shift).clamp_min(0)
    gains = weights * values.where(weights != 0, 0) - (weights - multipliers).square() / (2 * penalties)
    return gains.sum(1), weights


class Stage:
    """Some steps from each start, in one parametrisation. Its variables are followed by the user's, as `[L, n]`."""

    def __init__(self, task: Task, starts: Starts, rounded: float, source: np.random.Generator) -> None:
        self.task, self.starts, self.source, self.width = task, starts, source, len(starts.design) // len(task.problem)
        self.around = Parametrisation(task.tiled(self.width), starts.design, rounded)
        self.origin = torch.cat([self.around.origin, starts.coordinates], 1)
        self.preconditioner = torch.cat([self.around.preconditioner, torch.ones_like(starts.coordinates)], 1)
        self.margin = task.bounds.margin.repeat(self.width, 1)

    def candidates(self, point: Tensor, *, backed_off: bool = False) -> tuple[Design, tuple[Tensor, ...], Tensor]:
        """The designs of `point [L, n]`, the user's variables `[P, B, ...]` and the ratios to further power limits."""
        own = self.around.origin.shape[1]
        design, loads = self.around.design(point[:, :own], backed_off=backed_off)
        return design, self.task.variables.values(point[:, own:].unflatten(0, (self.width, -1))), loads

    def _rows(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """All that should be small `[L, m]`, and the score. Those are the negated terms and each bound's excess."""
        design, x, loads = self.candidates(point)
        values = self.task.values(design, x)
        self.sizes = [values.terms.shape[1], values.excess.shape[1], loads.shape[1]]
        rows = torch.cat([-values.terms, values.excess + self.margin, loads - (1 - MARGIN)], 1)
        return rows, self.task.score(values, (loads <= 1 + TOLERANCE).all(1))

    def _random_step(self) -> Tensor:
        """`[L, n]`, of length 1 in the preconditioner's metric."""
        step = torch.from_numpy(self.source.standard_normal(self.origin.shape)).to(self.origin)
        return step * (self.preconditioner / (step.square() * self.preconditioner.sign()).sum(1, keepdim=True)).sqrt()

    def _typical(self, samples: Tensor) -> Tensor:
        """`[L, m]`: each instance's median over its `samples [some L, m]`, so that its starts' merits compare."""
        samples = samples.where(samples.isfinite(), math.nan).unflatten(0, (-1, len(self.task.problem)))
        return samples.nanmedian(0).values.nan_to_num(0).repeat(self.width, 1)

    def _units(self, point: Tensor, rows: Tensor, probes: int) -> Tensor:
        """Each row's change `[L, m]` over a step of length 1, from its gradient's norm and its mean curvature."""
        changes, dimensions = [], self.preconditioner.sign().sum(1, keepdim=True)
        for _ in range(probes):
            step = PROBE_LENGTH * self._random_step()
            ahead, behind = self._rows(point + step)[0] - rows, self._rows(point - step)[0] - rows
            slope, curvature = (ahead - behind) / (2 * PROBE_LENGTH), (ahead + behind) / PROBE_LENGTH**2
            changes.append((2 * dimensions * slope.square() + curvature.square()).sqrt())
        return self._typical(torch.cat(changes))

    def _penalise(self, rows: Tensor, units: Tensor, stiffness: float) -> None:
        """Set each row's ρ, and the most that the constraints' weights add up to."""
        terms, bounds, _ = self.sizes
        # Far from its bound a function can be flat, as in the null of a beam. Its unit is then the way that it must go.
        distance = torch.maximum(self._typical(rows), 1e-6 * rows.abs().nan_to_num(1, 1, 1))
        units, unit = units.maximum(distance).clamp_min(1e-12)[:, terms:], self.unit[:, None]
        self.penalties = stiffness * torch.cat([(TERM_STIFFNESS / unit).expand(-1, terms), unit / units.square()], 1)
        binding = units.where(((rows > 0) | (self.multipliers > 0))[:, terms:], math.inf)[:, :bounds]
        self.total = MOST_WEIGHT * unit / torch.nn.functional.pad(binding, (1, 0), value=1.0).amin(1, keepdim=True)

    def _merit(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The augmented Lagrangian `[L]` that is maximised, and each row's weight `[L, m]` in its gradient."""
        groups = (x.split(self.sizes, 1) for x in (rows, self.multipliers, self.penalties))
        terms, bounds, loads = zip(*groups, strict=True)
        cost, weights = terms[0][:, 0], [terms[1]]
        if self.sizes[0] > 1:
            cost, weights[0] = smooth_maximum(*terms, torch.ones_like(self.total), exactly=True)
        # The hardware's limits have no greatest weight, so they come before constraints that cannot be met.
        for group, total in (bounds, self.total), (loads, None):
            if group[0].numel():
                value, own = smooth_maximum(*group, total)
                cost, weights = cost + value, [*weights, own]
        return -cost, torch.cat(weights, 1)

    def _evaluate(self, point: Tensor, step: Tensor) -> Evaluation:
        """The merit in its unit, as L-BFGS takes it: with vectors `[n, L]`."""
        moved = (point + step).T.requires_grad_()
        with torch.enable_grad():
            rows, score = self._rows(moved)
        merit, weights = self._merit(rows.detach())
        (gradient,) = torch.autograd.grad(rows, moved, -weights / self.unit[:, None])
        sound = (merit + gradient.sum(1)).isfinite()
        value, gradient = (merit / self.unit).where(sound, math.nan), gradient.where(sound[:, None], math.nan)
        return Evaluation(moved.detach().T, value, gradient.T, (rows.detach(), score))

    def _balance(self, point: Tensor) -> None:
        """Scale the preconditioner of each of the user's variables, so that it is as stiff as the design is."""
        step = PROBE_LENGTH * self._random_step().T
        here, there = (self._evaluate(point.T, each).gradient for each in (0 * step, step))
        dimensions = self.preconditioner.sign().sum(1)
        squares = (dimensions * ((there - here) / PROBE_LENGTH).square() + here.square()).T * self.preconditioner
        sizes = [self.around.origin.shape[1], *self.task.variables.sizes]
        stiffness = self._typical(torch.stack([part.mean(1) for part in squares.split(sizes, 1)], 1)).sqrt()
        factors = (stiffness[:, :1] / stiffness).nan_to_num(1).clamp(1e-6, 1e3)
        self.preconditioner = torch.cat(
            [part * factors[:, n, None] for n, part in enumerate(self.preconditioner.split(sizes, 1))], 1
        )

    def _begin(self) -> tuple[Tensor, Tensor, Tensor]:
        """Find the multipliers and the objective's unit, and return the first point, its rows and their units."""
        point, multipliers, own = self.origin, self.starts.multipliers, self.around.origin.shape[1]
        if multipliers is None:
            shaken = torch.arange(len(point), device=point.device) // len(self.task.problem) % 3 == 2
            step = self._random_step() * (SHAKE * shaken[:, None])
            point = torch.cat([(point + step)[:, :own], point[:, own:]], 1)
        rows, terms = self._rows(point)[0], self.sizes[0]
        if multipliers is None:
            multipliers, counts = torch.zeros_like(rows), rows[:, :terms] != -math.inf
            multipliers[:, :terms] = counts / counts.sum(1, keepdim=True).clamp_min(1)
        units = self._units(point, rows, math.ceil(PROBES / self.width))
        unit = self._typical((multipliers * units)[:, :terms].sum(1, keepdim=True))[:, 0]
        self.multipliers, self.unit = multipliers, unit.where(unit > 0, 1)
        return point, rows, units

    def run(self, steps: int, tick: Callable[[], None], *, last: bool) -> tuple[Starts, list[Tensor]]:
        """The starts after about `steps` evaluations, and the points `[L, n]` among which each one's best is."""
        point, rows, units = self._begin()
        rounds, terms = max(1, steps // ROUND_STEPS), self.sizes[0]
        kept, best = point, point.new_tensor([math.inf, -math.inf]).expand(len(point), 2)
        stiffness = FIRST_STIFFNESS if self.starts.merit is None else self.starts.stiffness
        self._penalise(rows, units, stiffness)
        if self.task.variables.parts:
            self._balance(point)
        preconditioner = self.preconditioner.T
        iterate = Iterate.at(point.T, preconditioner, torch.full_like(self.unit, FIRST_SCALE), MEMORY)
        merit = best[:, 1]
        for number in range(rounds + EXTRA_ROUNDS * last):
            if number and rows.shape[1] > 1:
                if rows.shape[1] > terms:
                    units = (units + self._units(iterate.point.T, rows, 1)) / 2
                self._penalise(rows, units, stiffness)
                iterate = iterate.reopened()
            for _ in range(steps // rounds):
                value = iterate.value
                iterate, trial = ascend(iterate, self._evaluate, preconditioner, LONGEST)
                gained, record = (trial.value > value)[:, None], is_better(trial.extra[1], best)[:, None]
                rows = trial.extra[0].where(gained, rows)
                kept, best = trial.point.T.where(record, kept), trial.extra[1].where(record, best)
                tick()
            before, (merit, weights) = merit, self._merit(rows)
            alive = iterate.has_value
            merit, self.multipliers = merit.where(alive, -math.inf), weights.where(alive[:, None], self.multipliers)
            closing = last and number >= rounds - 3
            stiffness = 2 * stiffness if closing else min(MOST_STIFFNESS, STIFFENING * stiffness)
            settled = not ((merit - before).abs() > SETTLED_GAIN * self.unit).any()
            if (settled or number >= rounds - 1) and self._has_arrived(merit, rows, best):
                break
        point = iterate.point.T
        reached = Starts(
            self.candidates(point)[0], point[:, self.around.origin.shape[1] :], self.multipliers, merit, stiffness
        )
        return reached, [kept, point] if self.sizes[2] else [kept]

    def _has_arrived(self, merit: Tensor, rows: Tensor, best: Tensor) -> bool:
        """Whether each instance's start with the highest merit is within its bounds, or has met a point as good."""
        within = (rows[:, self.sizes[0] :] <= MARGIN).all(1)
        arrived = within | (best[:, 0] == 0) & (best[:, 1] > merit - ARRIVED_GAP * self.unit)
        return bool(arrived.view(self.width, -1).gather(0, merit.view(self.width, -1).argmax(0, keepdim=True)).all())
