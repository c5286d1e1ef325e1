"""L-BFGS ascent on a batch of functions, with a diagonal preconditioner. It knows no kind of problem.

The direction comes from the two-loop recursion (Nocedal and Wright, Numerical Optimization, algorithm 7.4). There is no
line search: each step evaluates the function once, and a loss shortens the next step. So all functions of a batch take
the same operations. Vectors are `[n, ...]` and values are `[...]`, where `...` is the batch.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unrolled.network.algebra import TINY
from unrolled.network.state import map_tensors, select

MEMORY = 4
"""The steps that L-BFGS remembers by default. In the network, twelve do no better."""
SCALE_RANGE = (0.25, 4.0)
"""The least and the greatest factor by which one step changes the preconditioner's scale."""
LEAST_CURVATURE = 1e-3
"""A step whose slope fell by a smaller share than this tells nothing about the curvature."""
LENGTHEN, SHORTEN = 2.0, 0.4
"""The factors on the step length after a gain and after a loss."""
_LOWEST = -1e30


@dataclass(frozen=True)
class Evaluation:
    """The function at one point. A value that is not a number counts as a loss."""

    point: Any  # a vector, or nested dataclasses of tensors that end in the batch's axes
    value: Tensor  # [...]
    gradient: Tensor  # [n, ...]
    extra: Any = None  # whatever else the caller wants to know of this point


@dataclass(frozen=True)
class _Pair:
    """A step that was tried. All is zero if it showed no curvature."""

    step: Tensor  # [n, ...]
    difference: Tensor  # of the gradients before and after it [n, ...]
    weight: Tensor  # one over their inner product [...]


@dataclass(frozen=True)
class Iterate:
    """All that L-BFGS carries from one step to the next."""

    point: Any  # the one with the highest value so far
    value: Tensor  # there [...]
    gradient: Tensor  # there [n, ...]
    step: Tensor  # to try next [n, ...]
    pairs: tuple[_Pair, ...]  # the newest first
    scale: Tensor  # the factor on the preconditioner [...]
    length: Tensor  # the share of the full step that is tried [...]

    @staticmethod
    def at(point: Any, preconditioner: Tensor, scale: Tensor, memory: int = MEMORY) -> "Iterate":
        """The first step will evaluate `point` itself. The second goes `scale · preconditioner · gradient` from it."""
        nothing, one = torch.zeros_like(preconditioner), torch.ones_like(scale)
        pairs = (_Pair(nothing, nothing, torch.zeros_like(scale)),) * memory
        return Iterate(point, one * _LOWEST, nothing, nothing, pairs, scale, one)

    @property
    def has_value(self) -> Tensor:
        """Whether the function was a number at the point `[...]`."""
        return self.value > _LOWEST

    def reopened(self) -> "Iterate":
        """The iterate for a function that has changed a little. It keeps the curvature and evaluates its point anew."""
        value, step = torch.full_like(self.value, _LOWEST), torch.zeros_like(self.step)
        # That evaluation counts as a gain, which lengthens the step.
        return replace(self, value=value, step=step, length=torch.full_like(self.length, 1 / LENGTHEN))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(0)


def remember(iterate: Iterate, gradient: Tensor, preconditioner: Tensor) -> Iterate:
    """Learn the curvature along the step that led to `gradient`, whether or not it gained."""
    difference = iterate.gradient - gradient
    curvature = _dot(iterate.step, difference)
    useful = curvature > LEAST_CURVATURE * _dot(iterate.step, iterate.gradient).abs() + TINY
    pair = map_tensors(lambda value: torch.where(useful, value, 0.0), _Pair(iterate.step, difference, 1 / curvature))
    change = (curvature / (_dot(difference * preconditioner, difference) * iterate.scale)).clamp(*SCALE_RANGE)
    return replace(iterate, pairs=(pair, *iterate.pairs[:-1]), scale=iterate.scale * torch.where(useful, change, 1.0))


def direction(iterate: Iterate, preconditioner: Tensor) -> Tensor:
    """The next step `[n, ...]`, by the two-loop recursion."""
    step, shares = iterate.gradient, []
    for pair in iterate.pairs:
        shares.append(pair.weight * _dot(pair.step, step))
        step = step - shares[-1] * pair.difference
    step = step * preconditioner * iterate.scale
    for pair, share in zip(reversed(iterate.pairs), reversed(shares), strict=True):
        step = step + (share - pair.weight * _dot(pair.difference, step)) * pair.step
    return step * iterate.length


def ascend(
    iterate: Iterate, function: Callable[[Any, Tensor], Evaluation], preconditioner: Tensor, longest: float = 1
) -> tuple[Iterate, Evaluation]:
    """Try one point, and return the next iterate with what was found there.

    Args:
        function: Evaluates a point after a step `[n, ...]`. For a plain vector, that is at their sum.
        preconditioner: One over the rough curvature along each variable `[n, ...]`. Where it is zero, none moves.
        longest: Steps that gain and meet no curvature grow to this multiple of the full one, to leave a saddle soon.
    """
    trial = function(iterate.point, iterate.step)
    iterate = remember(iterate, trial.gradient, preconditioner)
    # A tie is no gain. At a maximum, rounding noise would otherwise carry the point along its free scales to overflow.
    gained = trial.value > iterate.value
    point, value, gradient = select(
        gained, (trial.point, trial.value, trial.gradient), (iterate.point, iterate.value, iterate.gradient)
    )
    length = torch.where(gained, (iterate.length * LENGTHEN).clamp_max(longest), iterate.length * SHORTEN)
    if longest > 1:
        length = torch.where(iterate.pairs[0].weight == 0, length, length.clamp_max(1))
    iterate = replace(iterate, point=point, value=value, gradient=gradient, length=length)
    return replace(iterate, step=direction(iterate, preconditioner)), trial
