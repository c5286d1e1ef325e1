"""A problem with the user's functions: checking them, and calling them for many starts at once."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.optimizing.candidate import Candidate
from unrolled.optimizing.variables import Variables, interval, spread_over
from unrolled.system import checks
from unrolled.system.design import Design
from unrolled.system.problem import Problem
from unrolled.system.report import Report, unchecked_report

Function = Callable[[Candidate], Tensor]
BOUND_TOLERANCE = 1e-4
"""The share of its bound by which a constraint may be missed."""


class Constraint:
    """`lower ≤ function(candidate) ≤ upper`, to 1e-4 of each bound.

    Args:
        function: Gives real values `[B, ...]` in any unit, and must be differentiable.
        lower, upper: They broadcast to those values. None or infinity is no bound, and equal ones ask for equality.
            A bound of zero holds to 1e-4 of the function's median size at the starts.
    """

    def __init__(self, function: Function, lower: Any = None, upper: Any = None) -> None:
        if not callable(function):
            raise InputError("Constraint takes a function first, such as lambda c: c.report.power")
        if lower is None and upper is None:
            raise InputError("Constraint has no bound; give lower, upper or both")
        self.function, (self.lower, self.upper) = function, interval("a Constraint", lower, upper)


class Values(NamedTuple):
    """What the functions give for P starts of each instance, as L = P·B rows."""

    terms: Tensor  # the objective is the least of them [L, n]
    excess: Tensor  # the share of each bound by which it is missed; −∞ for an absent one [L, m]


@dataclass(frozen=True)
class _Bounds:
    """One entry `[B, m]` for each finite bound on the constraints' values, which stand side by side."""

    columns: Tensor  # which value it bounds [m]
    level: Tensor
    slope: Tensor  # one over its size; negative for a lower bound
    present: Tensor
    room: Tensor  # the share of its size that lies halfway to the opposite bound
    tolerance: Tensor


def _checked(name: str, value: Any, count: int, axes: str, most_axes: float = math.inf) -> Tensor:
    """A function's real `value`, with one row for each of `count` instances."""
    if not isinstance(value, Tensor):
        raise InputError(f"{name} gives a {type(value).__name__}, which has no gradient; compute it in torch")
    if value.is_complex():
        raise InputError(f"{name} gives complex values; take their real part or their modulus")
    if value.shape[:1] != (count,) or value.ndim > most_axes or not value.numel():
        raise InputError(f"{name} gives shape {list(value.shape)}; give {axes} with B = {count}, and no mean over B")
    return value.double()


class Task:
    """All that `optimize` was asked for. The problem's own objective is the default, and `min_rates` a constraint."""

    def __init__(
        self, problem: Problem, objective: Function | None, constraints: Any, x: Any, channel: Callable | None
    ) -> None:
        constraints = [constraints] if isinstance(constraints, Constraint) else constraints
        if not isinstance(constraints, Sequence) or not all(isinstance(each, Constraint) for each in constraints):
            raise InputError("constraints takes a list of Constraint(function, lower, upper)")
        for name, function, example in ("objective", objective, "c: c.report.sum_rate"), ("channel", channel, "x: h"):
            if function is not None and not callable(function):
                raise InputError(f"{name} is a {type(function).__name__}; give a function, such as lambda {example}")
        self.problem, self.channel, self.variables = problem, channel, Variables(x, len(problem), problem.h.device)
        if channel is not None and not self.variables.parts:
            raise InputError("channel needs variables to depend on; pass x=Phases(n) or x=Reals(start, lower, upper)")
        self.objective, self.constraints = objective or self._own_objective, list(constraints)
        self.has_objective = objective is not None
        self.names = ["the objective", *(f"constraint {number}" for number in range(len(constraints)))]
        self.tolerances = [BOUND_TOLERANCE] * len(constraints)
        if problem.min_rates is not None:
            self.constraints.append(
                Constraint(self._mean_rates, problem.min_rates.where(problem.min_rates > 0, -math.inf))
            )
            self.names.append("min_rates")
            self.tolerances.append(checks.TOLERANCE)
        # As in `solve`, a user whom no RRH can reach does not drag a fair objective down for the others.
        self._scored = problem.without_unreachable() if problem.fair and not objective and not channel else problem
        self._tiled: dict[int, Problem] = {}
        self._vectorised = True
        self.bounds: _Bounds

    def _mean_rates(self, candidate: Candidate) -> Tensor:
        return candidate.report.rates.mean(1) if self.problem.wideband else candidate.report.rates

    def _own_objective(self, candidate: Candidate) -> Tensor:
        if self.problem.objective != "max_min":
            return candidate.report.objective
        weights = self._scored.weights
        return torch.where(weights > 0, self._mean_rates(candidate) / weights.where(weights > 0, 1), math.inf)

    def _for_each(self, function: Callable[..., tuple[Tensor, ...]], starts: int, *arguments: Any) -> Sequence[Tensor]:
        """Call `function` on each start of the `arguments [P, B, ...]`, in one call if `vmap` can take it."""
        if self._vectorised and starts > 1:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "There is a performance drop")
                    return torch.vmap(function)(*arguments)
            except Exception:  # A true error comes again in the loop, with a plainer traceback.
                self._vectorised = False

        def one(group: Any, start: int) -> Any:
            return (
                {name: x[start] for name, x in group.items()} if isinstance(group, dict) else [x[start] for x in group]
            )

        results = [function(*(one(group, start) for group in arguments)) for start in range(starts)]
        return [torch.stack(each) for each in zip(*results, strict=True)]

    def _channel(self, x: Sequence[Tensor]) -> tuple[Tensor]:
        assert self.channel is not None
        h = self.channel(self.variables.shown(tuple(x)))
        if not isinstance(h, Tensor):
            raise InputError(f"channel gives a {type(h).__name__}, which has no gradient; compute it in torch")
        checks.check_shape("the result of channel", h, tuple(self.problem.h.shape), "of the problem's h")
        return (h.to(self.problem.h.device, torch.complex128),)

    def tiled(self, starts: int, x: Sequence[Tensor] = ()) -> Problem:
        """The problem `starts` times over, and with the channels of any `x [P, B, ...]`, which are not checked."""
        if starts not in self._tiled:
            self._tiled[starts] = self._scored[torch.arange(len(self.problem)).repeat(starts)]
        problem = copy.copy(self._tiled[starts])
        if self.channel is not None and x:
            problem.h = self._for_each(self._channel, starts, x)[0].flatten(0, 1)
        return problem

    def problem_at(self, x: Sequence[Tensor]) -> Problem:
        """The problem with the checked channel of one `x [B, ...]`."""
        if self.channel is None:
            return self.problem
        h = checks.as_complex("the result of channel", self._channel(x)[0], self.problem.h.device)
        return self.problem.replace(h=h, serving=self.problem.serving)

    def report(self, design: Design, x: Sequence[Tensor], *, judged: bool = False) -> Report:
        """The report on L designs. Only if `judged` does it look at the hardware's limits, which takes time."""
        return unchecked_report(self.tiled(len(design) // len(self.problem), x), design, judged=judged)

    def outputs(self, design: Design, x: Sequence[Tensor]) -> Sequence[Tensor]:
        """The objective's and each constraint's values `[P, B, ...]` for L designs."""
        report, count = self.report(design, x), len(self.problem)

        def call(matrices: dict[str, Any], figures: dict[str, Any], x: Any) -> tuple[Tensor, ...]:
            candidate = Candidate(
                replace(design, **matrices), replace(report, **figures), self.variables.shown(tuple(x))
            )
            found = [_checked(self.names[0], self.objective(candidate), count, "[B] or [B, n]", 2)]
            for name, constraint in zip(self.names[1:], self.constraints, strict=True):
                found.append(_checked(name, constraint.function(candidate), count, "[B, ...]"))
            return tuple(found)

        groups = ({name: x.unflatten(0, (-1, count)) for name, x in each.arrays().items()} for each in (design, report))
        return self._for_each(call, len(design) // count, *groups, x)

    @torch.enable_grad()
    def check_functions(self, design: Design) -> None:
        """Refuse a function through which no gradient reaches `design` or the first `x`."""
        matrices = {name: array.clone().requires_grad_() for name, array in design.arrays().items()}
        x = [value[None].clone().requires_grad_() for value in self.variables.first]
        found = dict(zip(self.names, self.outputs(replace(design, **matrices), x), strict=True))
        if self.channel is not None:
            found["channel"] = self.tiled(1, x).h.real
        for name, value in found.items():
            leaves = [*matrices.values(), *x]
            slopes = (
                torch.autograd.grad(value.sum(), leaves, retain_graph=True, allow_unused=True)
                if value.requires_grad
                else ()
            )
            if all(slope is None for slope in slopes):
                raise InputError(
                    f"{name} has no gradient; compute it from its argument in torch, without detach, item or NumPy, "
                    "and put a smooth function in place of any count or comparison"
                )

    def calibrate(self, design: Design, x: Sequence[Tensor]) -> None:
        """Refuse functions that are finite at none of these starts, and fit the bounds to the constraints' values."""
        outputs, count = self.outputs(design, x), len(self.problem)
        for name, value in zip(self.names, outputs, strict=True):
            value = value.reshape(len(value), count, -1)
            usable = value.amin(-1).isfinite() if name == self.names[0] else value.isfinite().all(-1)
            if lost := (~usable.any(0)).nonzero()[:, 0].tolist():
                raise InputError(
                    f"{name} is NaN or infinite at every start of instances {checks.some(lost)}; "
                    "look for a root, a logarithm or a quotient that needs a small constant added"
                )
        sides = [[self.variables.nothing] for _ in range(4)]
        for name, constraint, tolerance, value in zip(
            self.names[1:], self.constraints, self.tolerances, outputs[1:], strict=True
        ):
            lower, upper = (spread_over(name, bound, value[0]) for bound in (constraint.lower, constraint.upper))
            size = value.abs().nan_to_num(0, 0, 0).median(0).values
            for side, each in zip(sides, (lower, upper, size, torch.full_like(size, tolerance)), strict=True):
                side.append(each.reshape(count, -1))
        lower, upper, size, tolerances = (torch.cat(side, 1) for side in sides)
        level, width = torch.cat([lower, upper], 1), lower.shape[1]
        kept = level.isfinite().any(0).nonzero()[:, 0]
        level, columns = level[:, kept], kept % max(1, width)
        present = level.isfinite()
        level = level.where(present, 0)
        size = level.abs().where(level != 0, size.where(size > 0, 1)[:, columns])
        room = (upper - lower)[:, columns] / (2 * size)
        slope = torch.where(kept < width, -1, 1) / size
        self.bounds = _Bounds(columns, level, slope, present, room, tolerances[:, columns])

    def values(self, design: Design, x: Sequence[Tensor]) -> Values:
        """The functions at L designs, and at the variables `x [P, B, ...]`."""
        terms, *others = self.outputs(design, x)
        terms, bounds = terms.reshape(*terms.shape[:2], -1), self.bounds
        excess = terms.detach()[..., :0]
        if others:
            sides = torch.cat([value.reshape(*terms.shape[:2], -1) for value in others], -1)[..., bounds.columns]
            excess = torch.where(bounds.present, (sides - bounds.level) * bounds.slope, -math.inf)
        return Values(terms.flatten(0, 1), excess.flatten(0, 1))

    def score(self, values: Values, feasible: Tensor) -> Tensor:
        """`[L, 2]`: how far the worst bound is missed beyond its tolerance, and the objective. See `is_better`."""
        objective, starts = values.terms.detach().amin(1), len(values.terms) // len(self.problem)
        beyond = values.excess.detach() - self.bounds.tolerance.repeat(starts, 1)
        missed = torch.nn.functional.pad(beyond, (1, 0)).amax(1)
        valid = feasible & objective.isfinite() & ~missed.isnan()
        return torch.stack([missed.where(valid, math.inf), objective.where(valid, -math.inf)], 1)


def is_better(score: Tensor, other: Tensor) -> Tensor:
    """Whether a score `[..., 2]` comes nearer to the constraints than `other`, or as near with a higher objective."""
    return (score[..., 0] < other[..., 0]) | (score[..., 0] == other[..., 0]) & (score[..., 1] > other[..., 1])
