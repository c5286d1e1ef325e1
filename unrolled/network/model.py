"""What every form of the network offers, whether torch or an export."""

from abc import abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from unrolled import progress
from unrolled.errors import InputError
from unrolled.network import work
from unrolled.network.plan import BY_COST, Plan
from unrolled.network.signature import Signature
from unrolled.system.design import Design, concatenate
from unrolled.system.problem import LIMITS, Problem

_SLICE_ENTRIES = 2**22
_BYTES_PER_ENTRY, _FLOPS_PER_SECOND, _SECONDS_PER_LAYER = 100, 1.2e9, 0.01
"""Of eager torch on one core, roughly."""


class Model:
    """A solver that `unrolled.solve` can use. No `ABC`, whose slow `isinstance` shows in a compiled solve."""

    name: str
    """`torch`, `c`, `onnx` or `pt2`."""
    fingerprint: str
    """A hash of the weights."""

    @abstractmethod
    def solve(self, problem: Problem, effort: str = "fast") -> Design:
        """A feasible design for each instance."""

    @abstractmethod
    def cost(self, problem: Problem, effort: str, count: int) -> progress.Cost:
        """A forecast for `count` instances like those of `problem`."""


def check_effort(effort: str) -> None:
    """Refuse an unknown effort."""
    if effort not in BY_COST:
        raise InputError(f"effort is {effort!r}; set it to {', '.join(BY_COST[:-1])} or {BY_COST[-1]}")


def _slice_length(signature: Signature, plan: Plan, layers: int) -> int:
    return max(1, _SLICE_ENTRIES // work.entries(signature, plan, layers))


def in_slices(problem: Problem, plan: Plan, layers: int, solve: Callable[[Problem], Design]) -> Design:
    """Solve a few instances at a time, so that the working memory does not grow with the batch."""
    step, parts = _slice_length(Signature.of(problem), plan, layers), []
    with progress.steps(len(problem), "solving", min(step, len(problem))) as advance:
        for first in range(0, len(problem), step):
            parts.append(solve(problem[first : first + step]))
            advance()
    return concatenate(parts)


def sliced_cost(problem: Problem, plan: Plan, layers: int, count: int) -> progress.Cost:
    """The forecast for `count` instances through `in_slices`, at torch's speed."""
    signature = Signature.of(problem)
    count = signature.instances(problem, count)
    step = min(count, _slice_length(signature, plan, layers))
    waiting = count / step * work.depth(plan, layers) * _SECONDS_PER_LAYER
    return progress.Cost(
        count * work.flops(signature, plan, layers) / _FLOPS_PER_SECOND + waiting,
        step * work.entries(signature, plan, layers) * _BYTES_PER_ENTRY,
    )


def as_design(problem: Problem, outputs: Sequence[Tensor]) -> Design:
    """The design in the network's real outputs."""
    rf, *rest = (torch.view_as_complex(x.contiguous()) for x in outputs)
    digital, quantization, *cancellation = (x if problem.wideband else x[:, 0] for x in rest)
    return Design(rf, digital, quantization, cancellation=cancellation[0] if cancellation else None)


def _subcarriers_as_instances(problem: Problem) -> Problem:
    """A wideband problem as B·S narrowband instances."""
    given = problem.stacked()
    limits = {name: getattr(given, name).expand(-1, problem.subcarriers, -1).flatten(0, 1) for name in LIMITS}
    error = None if given.error is None else given.error.flatten(0, 1)
    rf = None if problem.rf is None else problem.rf.repeat_interleave(problem.subcarriers, 0)
    return problem.replace(h=given.h.flatten(0, 1), rf=rf, error=error, **limits)


def by_subcarrier(problem: Problem, solve: Callable[[Problem], Design]) -> Design:
    """`solve(problem)`, but with each subcarrier as an instance of its own where the signature says so."""
    if not problem.wideband or Signature.of(problem).subcarriers > 1:
        return solve(problem)
    design = solve(_subcarriers_as_instances(problem))
    digital, quantization = (x.unflatten(0, (len(problem), -1)) for x in (design.digital, design.quantization))
    cancellation = None if design.cancellation is None else design.cancellation.unflatten(0, (len(problem), -1))
    return Design(design.rf[:: problem.subcarriers], digital, quantization, cancellation=cancellation)
