"""One stage of the search: rounds of the method of multipliers from each start, with L-BFGS in each round.

Arrays lead with L = P·B rows, for P starts of B instances. How much each function changes under small random steps
gives its unit. That sets the penalties and the steps, so neither a function's own unit nor its offset matters.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.network.refine.lbfgs import Evaluation, Iterate, ascend
from unrolled.optimizing.lagrangian import Lagrangian
from unrolled.optimizing.parametrisation import Parametrisation
from unrolled.optimizing.task import Task, is_better
from unrolled.system.batch import Batch
from unrolled.system.checks import TOLERANCE
from unrolled.system.design import Design, concatenate

MEMORY, ROUND_STEPS = 10, 12
"""The steps that L-BFGS remembers, and those after which the multipliers are renewed."""
FIRST_SCALE, LONGEST = 0.3, 64.0
"""The first factor on the preconditioner, and the most by which steps grow while they meet no curvature."""
FIRST_STIFFNESS, STIFFENING, MOST_STIFFNESS = 0.7, 2.0, 10.0
"""A penalty's curvature over the objective's: at first, the factor on it after each round, and at most."""
HOLDING_STIFFNESS = 4.0
"""The least for a bound that a start meets already. One that it misses begins softly, so that no stream is lost."""
MARGIN, MOST_MARGIN = 1e-4, 0.01
"""The search aims this share inside each bound, which it approaches from outside. The last rounds double it."""
CLOSING_ROUNDS, EXTRA_ROUNDS = 2, 8
"""Those are so many of the planned ones, and up to so many more while an instance is not within its bounds."""
PROBES, PROBE_LENGTH = 8, 0.03
"""About so many pairs of opposite random steps measure the functions' units in each instance, at this length."""
LEAST_SLOPE = 0.01
"""The least slope that is assumed of the terms, as a share of the objective's unit."""
LEAST_WAY = 0.3
"""The share of a bound that is added to the way there, so that a function at its extreme has a slope too."""
BALANCE_RANGE = (1e-6, 1e3)
"""The least and the greatest factor on the preconditioner of one sort of variable."""
SHAKE = 0.5
"""The length of the random step that every third start takes first, which wakes idle streams."""
SETTLED_GAIN, ARRIVED_GAP = 1e-5, 1e-4
"""In the objective's unit: the gain of a round that ends a stage, and how far a result may lie below the best merit."""
RUNAWAY = 3.0
"""A round is undone if it gains so many of the objective's units by missing the bounds further."""


@dataclass(frozen=True)
class Starts(Batch):
    """P designs for each instance, with all that their search carries from stage to stage."""

    design: Design
    coordinates: Tensor  # of the user's variables [L, n]
    multipliers: Tensor | None = None  # [L, m]
    merit: Tensor | None = None  # the augmented Lagrangian, in the user's unit [L]
    stiffness: float = FIRST_STIFFNESS

    def __len__(self) -> int:
        return len(self.design)

    def __getitem__(self, index: Any) -> "Starts":
        return replace(super().__getitem__(index), design=self.design[index])

    @staticmethod
    def joined(parts: Sequence["Starts"]) -> "Starts":
        """Consecutive groups of starts as one."""
        arrays: dict[str, Any] = {name: torch.cat([getattr(x, name) for x in parts]) for name in parts[0].arrays()}
        return replace(parts[0], design=concatenate([part.design for part in parts]), **arrays)


class Stage:
    """Steps in one parametrisation. A point `[L, n]` holds its variables, and then the coordinates of the user's."""

    def __init__(self, task: Task, starts: Starts, rounded: float, source: np.random.Generator) -> None:
        self.task, self.starts, self.source, self.width = task, starts, source, len(starts) // len(task.problem)
        self.around = Parametrisation(task.tiled(self.width), starts.design, rounded)
        self.own = self.around.origin.shape[1]
        self.preconditioner = torch.cat([self.around.preconditioner, torch.ones_like(starts.coordinates)], 1)
        self.dimensions = self.preconditioner.sign().sum(1, keepdim=True)

    def candidates(self, point: Tensor, *, backed_off: bool = False) -> tuple[Design, tuple[Tensor, ...], Tensor]:
        """The designs of `point`, the user's variables `[P, B, ...]` and the ratios to further power limits."""
        design, loads = self.around.design(point[:, : self.own], backed_off=backed_off)
        return design, self.task.variables.values(point[:, self.own :].unflatten(0, (self.width, -1))), loads

    def _rows(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The rows of the `Lagrangian` at `point`, and its score."""
        design, x, loads = self.candidates(point)
        values = self.task.values(design, x)
        self.sizes = [values.terms.shape[1], values.excess.shape[1], loads.shape[1]]
        rows = torch.cat([-values.terms, values.excess, loads - 1], 1)
        return rows, self.task.score(values, (loads <= 1 + TOLERANCE).all(1))

    def _evaluate(self, lagrangian: Lagrangian, unit: Tensor, point: Tensor, step: Tensor) -> Evaluation:
        """The merit over its `unit [L]`, as L-BFGS takes it: with vectors `[n, L]`."""
        moved = (point + step).T.requires_grad_()
        with torch.enable_grad():
            rows, score = self._rows(moved)
        merit, weights = lagrangian(rows.detach())
        (gradient,) = torch.autograd.grad(rows, moved, -weights / unit[:, None])
        sound = (merit + gradient.sum(1)).isfinite()
        value, gradient = (merit / unit).where(sound, math.nan), gradient.where(sound[:, None], math.nan)
        return Evaluation(moved.detach().T, value, gradient.T, (rows.detach(), score))

    def _random_step(self, length: Tensor | float) -> Tensor:
        """`[L, n]`, of about that length in the preconditioner's metric."""
        noise = torch.from_numpy(self.source.standard_normal(self.preconditioner.shape)).to(self.preconditioner)
        return noise * (self.preconditioner / self.dimensions).sqrt() * length

    def _typical(self, samples: Tensor) -> Tensor:
        """`[L, m]`: each instance's median over its `samples [some L, m]`, so that its starts' merits compare."""
        samples = samples.where(samples.isfinite(), math.nan).unflatten(0, (-1, len(self.task.problem)))
        return samples.nanmedian(0).values.nan_to_num(0).repeat(self.width, 1)

    def _units(self, point: Tensor, rows: Tensor, multipliers: Tensor, probes: int) -> Tensor:
        """`[L, 1 + m]`: the objective's change over a step of length 1, and then each row's slope.

        Opposite random steps give the norm of a row's gradient, and its mean curvature.
        """
        samples, terms = [], self.sizes[0]
        for _ in range(probes):
            step = self._random_step(PROBE_LENGTH)
            ahead, behind = self._rows(point + step)[0] - rows, self._rows(point - step)[0] - rows
            samples.append(torch.cat([(ahead - behind) / PROBE_LENGTH, (ahead + behind) / PROBE_LENGTH**2], 1).abs())
        slopes, curvatures = self._typical(torch.cat(samples)).tensor_split(2, 1)
        slopes = slopes * (self.dimensions / 2).sqrt()

        def of_objective(values: Tensor) -> Tensor:
            return self._typical((multipliers * values)[:, :terms].sum(1, keepdim=True))

        objective = of_objective(slopes.hypot(curvatures))
        objective = objective.where(objective > 0, 1)
        by_term = of_objective(slopes).maximum(LEAST_SLOPE * objective).expand(-1, terms)
        # A bounded function can be flat where it is, as in the null of a beam. So the way to its bound counts too.
        way = self._typical(rows)
        others = (slopes.square() + curvatures * (way.abs() + LEAST_WAY)).sqrt().maximum(way)
        others = others.maximum(1e-6 * rows.abs().nan_to_num(1, 1, 1)).clamp_min(1e-12)
        return torch.cat([objective, by_term, others[:, terms:]], 1)

    def _balance(self, function: Callable[[Tensor, Tensor], Evaluation], point: Tensor) -> None:
        """Scale the preconditioner of each sort of variable, so that the merit's curvature is alike in all."""
        step = self._random_step(PROBE_LENGTH).T
        here, there = (function(point.T, each).gradient.T for each in (0 * step, step))
        squares = (self.dimensions * ((there - here) / PROBE_LENGTH).square() + here.square()) * self.preconditioner
        # At first the design counts as one sort. A negative objective would else shed its power before it can turn.
        sizes = [*([self.own] if self.starts.multipliers is None else self.around.sizes), *self.task.variables.sizes]
        means = [part.sum(1) / part.count_nonzero(1) for part in (squares, *squares.split(sizes, 1))]
        curvatures = self._typical(torch.stack(means, 1)).sqrt()
        factors = (curvatures[:, :1] / curvatures[:, 1:]).nan_to_num(1, 1).clamp(*BALANCE_RANGE)
        self.preconditioner *= factors.repeat_interleave(torch.tensor(sizes, device=point.device), 1)

    def _begin(self) -> tuple[Tensor, Tensor, Tensor]:
        """The first point, its rows and the multipliers. At first all terms weigh the same, and no bound weighs."""
        point, multipliers = torch.cat([self.around.origin, self.starts.coordinates], 1), self.starts.multipliers
        if multipliers is None:
            shaken = torch.arange(len(point), device=point.device) // len(self.task.problem) % 3 == 2
            point[:, : self.own] += self._random_step(SHAKE * shaken[:, None])[:, : self.own]
        rows = self._rows(point)[0]
        if multipliers is None:
            multipliers, counts = torch.zeros_like(rows), rows[:, : self.sizes[0]] != -math.inf
            multipliers[:, : self.sizes[0]] = counts / counts.sum(1, keepdim=True).clamp_min(1)
        return point, rows, multipliers

    def _temptation(self, rows: Tensor, best: Tensor) -> Tensor:
        """`[L, 1]`: how far the objective lies above that of the `best` score, at points that miss a bound by much."""
        terms = self.sizes[0]
        gap = -rows[:, :terms].amax(1) - best[:, 1]
        return gap.where((rows[:, terms:] > 0.01).any(1) & gap.isfinite(), 0)[:, None]

    def _margins(self, margin: float) -> Tensor:
        """`[L, m]`: none for the terms, and at most half of the way between two bounds."""
        room = torch.nn.functional.pad(self.task.bounds.room.repeat(self.width, 1), (0, self.sizes[2]), value=1.0)
        return torch.nn.functional.pad(room.clamp_max(min(margin, MOST_MARGIN)), (self.sizes[0], 0))

    def _has_arrived(self, merit: Tensor, rows: Tensor, best: Tensor, unit: Tensor) -> bool:
        """Whether each instance's start with the highest merit is within its bounds, or has met a point as good."""
        within = (rows[:, self.sizes[0] :] <= TOLERANCE).all(1)
        arrived = within | (best[:, 0] == 0) & (best[:, 1] > merit - ARRIVED_GAP * unit)
        return bool(arrived.view(self.width, -1).gather(0, merit.view(self.width, -1).argmax(0, keepdim=True)).all())

    def run(self, steps: int, best: Tensor, tick: Callable[[], None], *, last: bool) -> tuple[Starts, list[Tensor]]:
        """The starts after about `steps` evaluations, and points that may beat the `best` score so far `[B, 2]`."""
        point, rows, multipliers = self._begin()
        units = self._units(point, rows, multipliers, math.ceil(PROBES / self.width))
        rounds, stiffness, unit = max(1, steps // ROUND_STEPS), self.starts.stiffness, units[:, 0]
        kept, best, merit = point, best.repeat(self.width, 1), torch.full_like(unit, -math.inf)
        iterate = Iterate.at(point.T, self.preconditioner.T, torch.full_like(unit, FIRST_SCALE), MEMORY)
        stake, held = self._temptation(rows, best), rows <= 0
        held[:, : self.sizes[0]] = False
        for number in range(rounds + EXTRA_ROUNDS * last):
            if number and rows.shape[1] > 1:
                units = (units * self._units(point, rows, multipliers, 1)).sqrt()
            # The penalties must outweigh what missing the bounds can gain, though the objective be flat where it is.
            stake = torch.maximum(units[:, :1], stake.view(self.width, -1).amax(0).repeat(self.width)[:, None])
            closing = max(0, number + 1 + CLOSING_ROUNDS - rounds) if last else 0
            scales, margins = torch.cat([stake, units[:, 1:]], 1), self._margins(MARGIN * 2**closing)
            stiffer = torch.where(held, max(HOLDING_STIFFNESS, stiffness), stiffness)
            lagrangian = Lagrangian.of(self.sizes, rows, multipliers, scales, stiffer, margins)
            function, first, before = partial(self._evaluate, lagrangian, unit), rows, merit
            if not number:
                self._balance(function, point)
            iterate = iterate.reopened() if number and rows.shape[1] > 1 else iterate
            for _ in range(steps // rounds):
                value = iterate.value
                iterate, trial = ascend(iterate, function, self.preconditioner.T, LONGEST)
                gained, record = (trial.value > value)[:, None], is_better(trial.extra[1], best)[:, None]
                rows = trial.extra[0].where(gained, rows)
                kept, best = trial.point.T.where(record, kept), trial.extra[1].where(record, best)
                tick()
            temptation = self._temptation(rows, best)
            undone = (temptation > RUNAWAY * stake) & (temptation > RUNAWAY * self._temptation(first, best))
            stake = torch.maximum(stake / 2, temptation.minimum(100 * stake))
            point, rows = point.where(undone, iterate.point.T), first.where(undone, rows)
            iterate, (merit, weights) = replace(iterate, point=point.T), lagrangian(rows)
            merit = merit.where(iterate.has_value, -math.inf)
            multipliers = weights.where(iterate.has_value[:, None] & ~undone, multipliers)
            stiffness = min(MOST_STIFFNESS * 2 ** max(0, closing - 1), STIFFENING * stiffness)
            size = unit.minimum(merit.abs())
            settled = not ((merit - before).abs() > SETTLED_GAIN * size).any()
            if (settled or number >= rounds - 1) and not undone.any() and self._has_arrived(merit, rows, best, size):
                break
        # The next round's Lagrangian ranks the starts, since the first are too soft to tell who will meet the bounds.
        merit = Lagrangian.of(self.sizes, rows, multipliers, scales, stiffness, margins)(rows)[0]
        merit = merit.where(iterate.has_value, -math.inf)
        reached = Starts(self.candidates(point)[0], point[:, self.own :], multipliers, merit, stiffness)
        return reached, [kept, point] if self.sizes[2] else [kept]
